//! The types of value that keys take: numbers, durations, sizes, names, addresses and passwords.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use encgate_core::model::keywords::quoted;
use encgate_core::model::{Exact, format_duration, parse_duration};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer};

use super::diagnostic::{Diagnostic, Key};

#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error(transparent)]
    Duration(Box<dyn std::error::Error + Send + Sync>),
    #[error("{} is not a size: give a number and a unit, as in 500MB or 2GiB", quoted(.0))]
    ByteSize(String),
    #[error("{} {problem}: use letters, digits, \"-\" and \"_\"", quoted(text))]
    Name { text: String, problem: NameProblem },
    #[error("{} {problem}: write HOST:PORT, as in 192.168.1.10:502", quoted(text))]
    Endpoint { text: String, problem: EndpointProblem },
    #[error("{} is not an IP address and port: write 127.0.0.1:PORT, or 0.0.0.0:PORT for every network", quoted(.0))]
    ListenAddress(String),
}

#[derive(Debug, thiserror::Error)]
pub enum NameProblem {
    #[error("holds {0:?}, which is a wildcard in MQTT topics")]
    MqttWildcard(char),
    #[error("holds '/', which separates the levels of an MQTT topic")]
    TopicSeparator,
    #[error("holds '.', which separates the parts of an OPC UA node id")]
    NodeIdSeparator,
    #[error("holds {0:?}")]
    Character(char),
    #[error("begins with '-', so the command line would take it for a flag")]
    LeadingHyphen,
    #[error("must have 1 to 64 characters")]
    Length,
}

#[derive(Debug, thiserror::Error)]
pub enum EndpointProblem {
    #[error("has no port")]
    NoPort,
    #[error("has no valid port")]
    InvalidPort,
    #[error("is not an IP address of four numbers up to 255, without leading zeros")]
    InvalidIpv4,
    #[error("is not a host")]
    InvalidHost,
}

/// Any single value as text. Numbers and text are taken alike, since the environment has only text.
struct Scalar(String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Scalar;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number or text")
            }

            fn visit_i64<E>(self, value: i64) -> Result<Scalar, E> {
                Ok(Scalar(value.to_string()))
            }

            fn visit_u64<E>(self, value: u64) -> Result<Scalar, E> {
                Ok(Scalar(value.to_string()))
            }

            fn visit_f64<E>(self, value: f64) -> Result<Scalar, E> {
                Ok(Scalar(value.to_string()))
            }

            fn visit_str<E>(self, value: &str) -> Result<Scalar, E> {
                Ok(Scalar(value.into()))
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

/// A value that is read by its `FromStr`, from text or a number.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Scalar::deserialize(deserializer)?.0.trim().parse().map(Self).map_err(de::Error::custom)
    }
}

impl<T> JsonSchema for Parsed<T> {
    fn schema_name() -> Cow<'static, str> {
        "TextOrNumber".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "number"] })
    }
}

pub type Number = Parsed<Exact>;

pub(super) fn number(given: Option<Number>) -> Option<f64> {
    given.map(|Parsed(value)| value.to_f64())
}

pub(super) fn positive(key: Key, given: Option<Number>) -> Result<Option<f64>, Diagnostic> {
    match number(given) {
        Some(value) if value <= 0.0 => Err(key.diagnostic("must be above 0")),
        value => Ok(value),
    }
}

pub(super) fn not_negative(key: Key, given: Option<Number>) -> Result<f64, Diagnostic> {
    let value = number(given).unwrap_or(0.0);
    if value < 0.0 { Err(key.diagnostic("must be 0 or more")) } else { Ok(value) }
}

pub(super) fn description(entry: &Key, given: Option<&str>) -> Result<String, Diagnostic> {
    let text = given.unwrap_or_default();
    if text.chars().count() > 1000 {
        return Err(entry.key("description").diagnostic("is longer than the limit of 1000 characters: shorten it"));
    }
    Ok(text.into())
}

/// A whole number within bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Integer<const MIN: i64, const MAX: i64>(pub i64);

impl<'de, const MIN: i64, const MAX: i64> Deserialize<'de> for Integer<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        let value = text.trim().parse().ok().filter(|value| (MIN..=MAX).contains(value));
        value.map(Self).ok_or_else(|| {
            de::Error::custom(format!("must be a whole number from {MIN} to {MAX}, not {}", quoted(&text)))
        })
    }
}

impl<const MIN: i64, const MAX: i64> JsonSchema for Integer<MIN, MAX> {
    fn schema_name() -> Cow<'static, str> {
        format!("From{MIN}To{MAX}").into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "integer", "minimum": MIN, "maximum": MAX })
    }
}

/// A duration with its unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeSpan(pub Duration);

impl FromStr for TimeSpan {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        parse_duration(text).map(Self).map_err(|error| ValueError::Duration(error.into()))
    }
}

/// The duration under `key`, else `default`, if it lies within `bounds`.
pub(super) fn duration(
    key: Key,
    given: Option<Parsed<TimeSpan>>,
    default: Duration,
    bounds: RangeInclusive<Duration>,
) -> Result<Duration, Diagnostic> {
    let value = given.map_or(default, |Parsed(TimeSpan(value))| value);
    if bounds.contains(&value) {
        return Ok(value);
    }
    let [min, max, shown] = [*bounds.start(), *bounds.end(), value].map(format_duration);
    Err(key.diagnostic(format!("must be from {min} to {max}, not {shown}")))
}

/// A number of bytes, as `2GiB` or `500 MB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ByteSize(pub u64);

impl FromStr for ByteSize {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let lower = text.trim().to_lowercase();
        let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
        let sizes = [("b", 1.0), ("kb", 1e3), ("mb", 1e6), ("gb", 1e9), ("tb", 1e12)].into_iter();
        let mut sizes =
            sizes.chain(["kib", "mib", "gib", "tib"].into_iter().zip((1..).map(|power| 1024_f64.powi(power))));
        (sizes.find(|(name, _)| *name == unit).zip(number.trim().parse::<f64>().ok()))
            .map(|((_, size), number)| size * number)
            .filter(|bytes| (0.0..1e18).contains(bytes))
            .map(|bytes| Self(bytes as u64))
            .ok_or_else(|| ValueError::ByteSize(text.into()))
    }
}

/// A name that is safe in a topic, a node id, a route and a file name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name(pub String);

impl FromStr for Name {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        // Scripts such as Devanagari and Thai, and text from a Mac, join marks to their letters.
        let is_allowed =
            |c: char| c.is_alphanumeric() || c == '-' || c == '_' || unicode_normalization::char::is_combining_mark(c);
        let problem = match text.chars().find(|&c| !is_allowed(c)) {
            Some(c @ ('+' | '#')) => NameProblem::MqttWildcard(c),
            Some('/') => NameProblem::TopicSeparator,
            Some('.') => NameProblem::NodeIdSeparator,
            Some(c) => NameProblem::Character(c),
            None if text.starts_with('-') => NameProblem::LeadingHyphen,
            None if (1..=64).contains(&text.chars().count()) => return Ok(Self(text.into())),
            None => NameProblem::Length,
        };
        Err(ValueError::Name { text: text.into(), problem })
    }
}

/// A host and port to connect to.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Endpoint {
    /// A name in lower case, or an address without brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, ValueError> {
        let text = text.trim();
        let wrong = |problem| ValueError::Endpoint { text: text.into(), problem };
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if text.parse::<IpAddr>().is_err() && !text.ends_with(']') => (
                host.trim(),
                Some(
                    port.trim()
                        .parse()
                        .ok()
                        .filter(|&port| port != 0)
                        .ok_or_else(|| wrong(EndpointProblem::InvalidPort))?,
                ),
            ),
            _ => (text, default_port),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let host = match host.parse::<IpAddr>() {
            Ok(address) => address.to_string(),
            // The resolver would read 192.168.001.010 as octal, and reach another device.
            Err(_) if host.chars().all(|c| c.is_ascii_digit() || c == '.') => {
                return Err(wrong(EndpointProblem::InvalidIpv4));
            }
            Err(_) if host.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) => host.to_lowercase(),
            Err(_) => return Err(wrong(EndpointProblem::InvalidHost)),
        };
        Ok(Self { host, port: port.ok_or_else(|| wrong(EndpointProblem::NoPort))? })
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        f.pad(&if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") })
    }
}

/// An address to listen on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let address = text.trim().to_lowercase().replace("localhost", "127.0.0.1");
        address.parse().map(Self).map_err(|_| ValueError::ListenAddress(text.into()))
    }
}

/// A password. It prints as `<secret>`.
#[derive(Clone, PartialEq, Eq, serde::Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// The scheme of a URL in lower case, and the rest.
pub(super) fn split_url(text: &str) -> (String, &str) {
    text.trim().split_once("://").map_or((String::new(), text), |(scheme, rest)| (scheme.to_lowercase(), rest))
}
