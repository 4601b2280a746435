//! `[mqtt]` and `[sparkplug]`.

use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use encgate_core::model::keywords::keyword_enum;
use serde::Deserialize;

use super::listeners::reads_anonymously;
use super::values::{
    ByteSize, Endpoint, Integer, ListenAddress, Name, Parsed, Secret, TimeSpan, ValueError, duration, split_url,
};
use super::{Context, Diagnostic, Gateway, Key, User};

const SECOND: Duration = Duration::from_secs(1);
/// The least has room for a status or a DBIRTH. The most bounds the memory of a connection.
const MESSAGE_SIZES: RangeInclusive<u64> = 1000..=1024 * 1024;

keyword_enum! {
    pub enum MqttVersion: "MQTT version" {
        Auto = "auto",
        V5 = "5" | "5.0",
        V311 = "3.1.1",
    }
}

keyword_enum! {
    pub enum QualityCodes: "set of quality codes" {
        Sparkplug = "sparkplug",
        Ignition = "ignition",
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BrokerUrl {
    pub endpoint: Endpoint,
    pub tls: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error("must not hold a login, which would show in logs: use username and password")]
    HasLogin,
    #[error("must begin with mqtt:// or mqtts://, as in \"mqtt://127.0.0.1:1883\"")]
    Scheme,
    #[error(transparent)]
    Endpoint(#[from] ValueError),
}

impl FromStr for BrokerUrl {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        if text.contains('@') {
            return Err(UrlError::HasLogin);
        }
        let (scheme, rest) = split_url(text);
        let (tls, port) = match scheme.as_str() {
            "mqtt" | "tcp" => (false, 1883),
            "mqtts" | "ssl" => (true, 8883),
            _ => return Err(UrlError::Scheme),
        };
        Ok(Self { endpoint: Endpoint::parse(rest.trim_end_matches('/'), Some(port))?, tls })
    }
}

impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls { "mqtts" } else { "mqtt" }, self.endpoint)
    }
}

/// How to reach a broker.
#[derive(Debug, Clone, PartialEq)]
pub struct Connection {
    /// Tried in turn. Empty for the embedded broker, whose address and login the service supplies.
    pub urls: Vec<BrokerUrl>,
    pub version: MqttVersion,
    pub client_id: String,
    pub keep_alive: Duration,
    /// Messages a second.
    pub max_rate: Option<u32>,
    /// The largest payload, in bytes.
    pub max_message: usize,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    /// The client's certificate chain and key.
    pub certificate: Option<(PathBuf, PathBuf)>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct EmbeddedBroker {
    pub listen: SocketAddr,
    pub websocket: Option<SocketAddr>,
    /// True too if every one of its listeners is on loopback.
    pub anonymous_read: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Mqtt {
    pub connection: Connection,
    pub embedded: Option<EmbeddedBroker>,
    pub prefix: String,
    pub commands: bool,
    pub retain: bool,
    pub retain_status: bool,
    pub values: bool,
    pub qos: u8,
    pub batch: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Sparkplug {
    pub connection: Connection,
    pub group: String,
    pub primary_host: Option<String>,
    pub quality_codes: QualityCodes,
    pub commands: bool,
}

#[derive(Debug, Deserialize, schemars::JsonSchema)]
#[serde(untagged, expecting = "must be a URL, or a list of them")]
enum Urls {
    One(String),
    Several(Vec<String>),
}

/// Declares a table with the keys of a connection and then its own, since serde cannot both flatten and deny
/// unknown keys.
macro_rules! broker_table {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Debug, Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            /// `mqtt://` or `mqtts://`. A list is tried in turn.
            url: Option<Urls>,
            /// `auto`, `5` or `3.1.1`.
            version: Option<Parsed<MqttVersion>>,
            client_id: Option<String>,
            keep_alive: Option<Parsed<TimeSpan>>,
            /// The broker's quota of messages a second. What does not fit goes as backlog.
            max_rate: Option<Integer<1, 1_000_000>>,
            /// The largest payload.
            max_message: Option<Parsed<ByteSize>>,
            username: Option<String>,
            password: Option<Secret>,
            password_file: Option<PathBuf>,
            /// PEM certificates to trust instead of the system's.
            ca_file: Option<PathBuf>,
            /// The client's own PEM certificate.
            cert_file: Option<PathBuf>,
            key_file: Option<PathBuf>,
            $($own)*
        }

        impl $name {
            /// `base` gives what the table leaves out.
            fn connection(&mut self, table: &Key, base: Connection, context: &mut Context<'_>) -> Result<Connection, Diagnostic> {
                let connection = Connection {
                    urls: urls(table, self.url.take())?.unwrap_or(base.urls),
                    version: self.version.map_or(base.version, |Parsed(version)| version),
                    client_id: self.client_id.take().unwrap_or(base.client_id),
                    keep_alive: duration(table.key("keep_alive"), self.keep_alive, base.keep_alive, 5 * SECOND..=3600 * SECOND)?,
                    max_rate: self.max_rate.map(|Integer(rate)| rate as u32).or(base.max_rate),
                    max_message: max_message(table, self.max_message)?.unwrap_or(base.max_message),
                    username: self.username.take().or(base.username),
                    password: context.password(table, self.password.take(), self.password_file.take())?.or(base.password),
                    ca_file: context.file(table.key("ca_file"), self.ca_file.take())?.or(base.ca_file),
                    certificate: context.certificate(table, self.cert_file.take(), self.key_file.take())?.or(base.certificate),
                };
                connection.check(table, context)?;
                Ok(connection)
            }
        }
    };
}

broker_table!(MqttTable {
    /// Instead of `url`: run the embedded broker on this address.
    listen: Option<Parsed<ListenAddress>>,
    /// A second address of the embedded broker, for MQTT over WebSocket.
    websocket: Option<Parsed<ListenAddress>>,
    /// Lets anyone subscribe at the embedded broker without a login, also off loopback.
    anonymous_read: Option<bool>,
    /// The first level or levels of every topic.
    prefix: Option<String>,
    /// Takes commands on `<encoder>/command`.
    commands: Option<bool>,
    /// Retains each encoder's latest sample.
    retain: Option<bool>,
    /// False for a broker that has no retained messages.
    retain_status: Option<bool>,
    /// Also publishes bare values, one a topic.
    values: Option<bool>,
    qos: Option<Integer<0, 1>>,
    /// Gathers each encoder's live samples for this long into one message.
    batch: Option<Parsed<TimeSpan>>,
});

broker_table!(SparkplugTable {
    /// Required. The Sparkplug group id.
    group: Option<Parsed<Name>>,
    /// Publishes only while this host application is online.
    primary_host: Option<String>,
    /// `ignition` for Ignition 8, which reads the bad quality of `sparkplug` as good.
    quality_codes: Option<Parsed<QualityCodes>>,
    /// Takes a preset by DCMD.
    commands: Option<bool>,
});

fn urls(table: &Key, given: Option<Urls>) -> Result<Option<Vec<BrokerUrl>>, Diagnostic> {
    let texts = match given {
        None => return Ok(None),
        Some(Urls::One(text)) => vec![text],
        Some(Urls::Several(texts)) if texts.is_empty() => {
            return Err(table.key("url").diagnostic("is empty: name a broker"));
        }
        Some(Urls::Several(texts)) => texts,
    };
    texts
        .iter()
        .map(|text| text.parse())
        .collect::<Result<_, UrlError>>()
        .map(Some)
        .map_err(|error| table.key("url").diagnostic(error))
}

fn max_message(table: &Key, given: Option<Parsed<ByteSize>>) -> Result<Option<usize>, Diagnostic> {
    match given {
        None => Ok(None),
        Some(Parsed(ByteSize(bytes))) if MESSAGE_SIZES.contains(&bytes) => Ok(Some(bytes as usize)),
        Some(Parsed(ByteSize(bytes))) => {
            Err(table.key("max_message").diagnostic(format!("must be from 1kB to 1MiB, not {bytes} bytes")))
        }
    }
}

impl Connection {
    fn to_local_broker(gateway: &Gateway) -> Self {
        Self {
            urls: vec![BrokerUrl { endpoint: Endpoint { host: "127.0.0.1".into(), port: 1883 }, tls: false }],
            version: MqttVersion::Auto,
            client_id: format!("encgate-{}", gateway.id),
            keep_alive: 15 * SECOND,
            max_rate: None,
            max_message: 64 * 1024,
            username: None,
            password: None,
            ca_file: None,
            certificate: None,
        }
    }

    fn check(&self, table: &Key, context: &mut Context<'_>) -> Result<(), Diagnostic> {
        if self.client_id.trim() != self.client_id || !(1..=256).contains(&self.client_id.len()) {
            return Err(table.key("client_id").diagnostic("must have 1 to 256 characters, and no space at either end"));
        }
        let password = self.password.as_ref().map(Secret::reveal);
        for (key, text) in [("username", self.username.as_deref()), ("password", password)] {
            if text.is_some_and(|text| text.len() > usize::from(u16::MAX)) {
                return Err(table.key(key).diagnostic("is longer than the 65,535 bytes that MQTT allows"));
            }
        }
        if self.password.is_some() {
            table.required("username", self.username.as_ref(), "\"...\", which the password belongs to")?;
            if self.urls.iter().any(|url| !url.tls && !url.endpoint.is_loopback()) {
                context.warn(table.key("url"), "the password crosses the network unencrypted: use mqtts://");
            }
        }
        if (self.ca_file.is_some() || self.certificate.is_some()) && self.urls.iter().any(|url| !url.tls) {
            context
                .warn(table.key("url"), "certificates are used only with mqtts://, so this connection is unencrypted");
        }
        Ok(())
    }
}

impl MqttTable {
    pub(super) fn resolve(
        mut self,
        gateway: &Gateway,
        users: &[User],
        context: &mut Context<'_>,
    ) -> Result<Mqtt, Diagnostic> {
        let table = Key::table("mqtt");
        let embedded = self.embedded(&table, users, context)?;
        let mut base = Connection::to_local_broker(gateway);
        if embedded.is_some() {
            base.urls.clear();
        }
        let connection = self.connection(&table, base, context)?;
        let prefix = self.prefix.as_deref().unwrap_or("encgate").trim().trim_end_matches('/');
        check_topic_text(table.key("prefix"), prefix, &['+', '#'])?;
        warn_of_braces(table.key("prefix"), prefix, context);
        let batch = self.batch.filter(|Parsed(TimeSpan(batch))| !batch.is_zero());
        let batch = batch.map(|batch| duration(table.key("batch"), Some(batch), SECOND, SECOND / 1000..=60 * SECOND));
        let commands = self.commands.unwrap_or(false);
        let qos = self.qos.map_or(1, |Integer(qos)| qos as u8);
        if qos == 0 {
            context.warn(
                table.key("qos"),
                "at QoS 0 a broker may drop samples without saying so, and keeps none for a subscriber that is away",
            );
        }
        if commands && embedded.is_none() {
            context.warn(
                table.key("commands"),
                "whoever the broker lets publish on a command topic can command the encoders",
            );
        }
        let retain = self.retain.unwrap_or(false);
        let values = self.values.unwrap_or(false);
        if retain && batch.is_some() && !values {
            context.warn(table.key("retain"), "has no effect with batch, since `samples` is never retained");
        }
        Ok(Mqtt {
            connection,
            embedded,
            prefix: prefix.into(),
            commands,
            retain,
            retain_status: self.retain_status.unwrap_or(true),
            values,
            qos,
            batch: batch.transpose()?,
        })
    }

    fn embedded(
        &self,
        table: &Key,
        users: &[User],
        context: &mut Context<'_>,
    ) -> Result<Option<EmbeddedBroker>, Diagnostic> {
        let Some(Parsed(ListenAddress(listen))) = self.listen else {
            let keys = [("websocket", self.websocket.is_some()), ("anonymous_read", self.anonymous_read.is_some())];
            return table.forbid(&keys, "only the embedded broker (listen) has this").map(|()| None);
        };
        let outside = [
            ("url", self.url.is_some()),
            ("username", self.username.is_some()),
            ("password", self.password.is_some()),
            ("password_file", self.password_file.is_some()),
            ("ca_file", self.ca_file.is_some()),
            ("cert_file", self.cert_file.is_some()),
            ("key_file", self.key_file.is_some()),
        ];
        table.forbid(&outside, "this is for an outside broker, but listen runs the embedded one")?;
        let websocket = self.websocket.map(|Parsed(ListenAddress(address))| address);
        let exposed = websocket.filter(|_| listen.ip().is_loopback()).unwrap_or(listen);
        let anonymous_read = reads_anonymously(table, exposed, self.anonymous_read, users, context)?;
        Ok(Some(EmbeddedBroker { listen, websocket, anonymous_read }))
    }
}

impl SparkplugTable {
    pub(super) fn resolve(
        mut self,
        gateway: &Gateway,
        mqtt: Option<&Mqtt>,
        context: &mut Context<'_>,
    ) -> Result<Sparkplug, Diagnostic> {
        let table = Key::table("sparkplug");
        let mut base = mqtt.map_or_else(|| Connection::to_local_broker(gateway), |mqtt| mqtt.connection.clone());
        base.client_id.push_str("-sparkplug");
        let connection = self.connection(&table, base, context)?;
        if mqtt.is_some_and(|mqtt| mqtt.connection.client_id == connection.client_id) {
            return Err(table
                .key("client_id")
                .diagnostic("is that of [mqtt], so each would end the other's connection: change one"));
        }
        let Parsed(Name(group)) = table.required("group", self.group, "\"plant1\"")?;
        let primary_host = self.primary_host.map(|host| host.trim().to_owned());
        primary_host.iter().try_for_each(|host| check_topic_text(table.key("primary_host"), host, &['+', '#', '/']))?;
        if self.quality_codes.is_none() {
            context.warn(
                table.key("quality_codes"),
                "is not set, and Ignition 8 shows Sparkplug's code for a bad position as good: write \"ignition\" if that \
                 is the host, or else \"sparkplug\"",
            );
        }
        let quality_codes = self.quality_codes.map_or(QualityCodes::Sparkplug, |Parsed(codes)| codes);
        Ok(Sparkplug { connection, group, primary_host, quality_codes, commands: self.commands.unwrap_or(false) })
    }
}

/// Other gateways fill in `{name}` and the like.
pub(super) fn warn_of_braces(key: Key, text: &str, context: &mut Context<'_>) {
    if text.contains(['{', '}']) {
        context.warn(key, "has braces, which are published as they are: there are no placeholders");
    }
}

pub(super) fn check_topic_text(key: Key, text: &str, special: &[char]) -> Result<(), Diagnostic> {
    match text.chars().find(|c| special.contains(c) || c.is_control()) {
        Some(c) => {
            Err(key.diagnostic(format!("holds {c:?}, which has a meaning of its own in MQTT topics: remove it")))
        }
        None if text.starts_with('$') => {
            Err(key.diagnostic("begins with '$', as only a broker's own topics do: remove it"))
        }
        None if !(1..=200).contains(&text.len()) => Err(key.diagnostic("must have 1 to 200 characters")),
        None => Ok(()),
    }
}
