//! Points in time and durations, as they are published and as people type them.

use std::fmt;
use std::time::Duration;

use chrono::{DateTime, Datelike, LocalResult, NaiveDate, NaiveDateTime, TimeZone, Timelike, Utc};

use super::keywords::quoted;

const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);
const UNITS: [(u64, &[&str]); 8] = [
    (31_536_000_000_000, &["y", "year", "years"]),
    (604_800_000_000, &["w", "week", "weeks"]),
    (86_400_000_000, &["d", "day", "days"]),
    (3_600_000_000, &["h", "hr", "hour", "hours"]),
    (60_000_000, &["m", "min", "mins", "minute", "minutes"]),
    (1_000_000, &["s", "sec", "secs", "second", "seconds"]),
    (1_000, &["ms", "msec", "milliseconds"]),
    (1, &["us", "µs"]),
];

/// Microseconds since the Unix epoch. It displays and serialises as RFC 3339 in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// An offset can take a time out of the years 0 to 9999, which are all that can be printed.
    fn of(time: DateTime<impl TimeZone>) -> Self {
        Self(time.timestamp_micros().clamp(-62_167_219_200_000_000, 253_402_300_799_999_999))
    }

    pub fn to_utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_micros(self.0).unwrap_or_default()
    }

    /// Written by hand because every sample needs it, and a format string costs more than the rest of its JSON.
    pub(super) fn text(self) -> [u8; 27] {
        let time = self.to_utc().naive_utc();
        let mut text = *b"0000-00-00T00:00:00.000000Z";
        let fields = [
            (0..4, time.year().clamp(0, 9999) as u32),
            (5..7, time.month()),
            (8..10, time.day()),
            (11..13, time.hour()),
            (14..16, time.minute()),
            (17..19, time.second()),
            (20..26, time.nanosecond() / 1000),
        ];
        for (place, mut value) in fields {
            for digit in text[place].iter_mut().rev() {
                *digit = b'0' + (value % 10) as u8;
                value /= 10;
            }
        }
        text
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(str::from_utf8(&self.text()).unwrap_or_default())
    }
}

impl serde::Serialize for Timestamp {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(str::from_utf8(&self.text()).unwrap_or_default())
    }
}

impl<'de> serde::Deserialize<'de> for Timestamp {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = DateTime::parse_from_rfc3339(&String::deserialize(deserializer)?);
        time.map(Self::of).map_err(serde::de::Error::custom)
    }
}

impl schemars::JsonSchema for Timestamp {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Timestamp".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "type": "string", "format": "date-time" })
    }
}

/// Reads `20ms`, `100 ms`, `1.5s` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let malformed = || format!("{} is not a duration: give a number and a unit, as in 20ms, 1s or 30d", quoted(text));
    let lower = text.trim().to_lowercase();
    let mut rest = lower.as_str();
    let mut micros = 0.0;
    loop {
        let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
        let (unit, after) = split_while(after, char::is_alphabetic);
        let size = UNITS.iter().find(|(_, names)| names.contains(&unit)).ok_or_else(malformed)?.0;
        micros += number.parse::<f64>().map_err(|_| malformed())? * size as f64;
        rest = after;
        if rest.is_empty() {
            break;
        }
    }
    if micros > MAX_DURATION.as_micros() as f64 {
        return Err(format!("{} is longer than 100 years", quoted(text)));
    }
    Ok(Duration::from_micros(micros.round() as u64))
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    let (head, tail) = text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()));
    (head, tail.trim_start())
}

/// The duration in the largest unit, up to days, that holds it whole.
pub fn format_duration(duration: Duration) -> String {
    let micros = duration.as_micros() as u64;
    match UNITS[2..].iter().find(|(size, _)| micros != 0 && micros.is_multiple_of(*size)) {
        Some((size, names)) => format!("{}{}", micros / size, names[0]),
        None => "0s".into(),
    }
}

/// Reads RFC 3339, a date or a date and time in `zone`, `now`, or an age such as `15m` or `-15m`.
pub fn parse_time(text: &str, now: Timestamp, zone: &impl TimeZone) -> Result<Timestamp, String> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("now") {
        return Ok(now);
    }
    if let Ok(age) = parse_duration(text.strip_prefix('-').unwrap_or(text)) {
        return Ok(Timestamp(now.0.saturating_sub(age.as_micros() as i64)));
    }
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Ok(Timestamp::of(time));
    }
    let spaced = text.replacen(['T', 't'], " ", 1);
    let local = ["%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M"]
        .iter()
        .find_map(|format| NaiveDateTime::parse_from_str(&spaced, format).ok())
        .or_else(|| NaiveDate::parse_from_str(text, "%Y-%m-%d").ok()?.and_hms_opt(0, 0, 0))
        .filter(|local| (1000..=9999).contains(&local.year()));
    let problem = match local.map(|local| zone.from_local_datetime(&local)) {
        Some(LocalResult::Single(time)) => return Ok(Timestamp::of(time)),
        Some(LocalResult::Ambiguous(..)) => {
            "comes twice, as summer time ends: add its offset, as in 2026-10-25T02:30:00+02:00"
        }
        Some(LocalResult::None) => "is skipped, as summer time begins: add its offset, as in 2026-03-29T02:30:00+01:00",
        None => {
            "is not a time: give 2026-03-01T10:15:00Z, \"2026-03-01 10:15\", 2026-03-01, now, or an age such as 15m"
        }
    };
    Err(format!("{} {problem}", quoted(text)))
}

#[cfg(test)]
mod tests {
    use chrono::FixedOffset;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn durations_read_as_people_type_them() {
        for (text, millis) in [("20ms", 20), (" 100 MS ", 100), ("1.5s", 1500), ("1h 30m", 5_400_000), ("0s", 0)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        assert_eq!(parse_duration("1y 2w"), Ok(Duration::from_secs(379 * 86_400)));
        for text in ["", "100", "ms", "-1s", "1e3s", "1..2s", "5 parsecs", "99999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_read_as_people_type_them() {
        let zone = FixedOffset::east_opt(3600).unwrap();
        let read = |text| parse_time(text, Timestamp(1_772_360_130_123_456), &zone).map(|time| time.to_string());
        assert_eq!(read("now").unwrap(), "2026-03-01T10:15:30.123456Z");
        assert_eq!(read("15m").unwrap(), "2026-03-01T10:00:30.123456Z");
        assert_eq!(read("-15m"), read("15m"));
        assert_eq!(read("2026-03-01").unwrap(), "2026-02-28T23:00:00.000000Z");
        assert_eq!(read("2026-03-01 06:00").unwrap(), "2026-03-01T05:00:00.000000Z");
        assert_eq!(read("2026-03-01T06:00:01.5").unwrap(), "2026-03-01T05:00:01.500000Z");
        assert_eq!(read("2026-03-01T06:00:00-05:00").unwrap(), "2026-03-01T11:00:00.000000Z");
        assert!(read("01/02/2026").is_err());
        assert!(read("01-02-26").is_err());
    }

    #[test]
    fn a_time_beyond_the_printable_years_becomes_the_nearest_within_them() {
        let read = |text| parse_time(text, Timestamp(0), &Utc).unwrap().to_string();
        assert_eq!(read("9999-12-31T23:59:59-05:00"), "9999-12-31T23:59:59.999999Z");
        assert_eq!(read("9999-12-31 23:59:60"), "9999-12-31T23:59:59.999999Z");
        assert_eq!(read("0000-01-01T00:00:00+01:00"), "0000-01-01T00:00:00.000000Z");
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn no_text_panics_the_parsers(text in "[-0-9a-zµ:. TZ+]{0,30}") {
            let duration = parse_duration(&text);
            prop_assert!(parse_time(&text, Timestamp(0), &Utc).is_ok() || duration.is_err());
        }

        #[test]
        fn what_is_printed_reads_back(micros in 0..3_000_000_000_000_000_i64) {
            prop_assert_eq!(parse_time(&Timestamp(micros).to_string(), Timestamp(0), &Utc), Ok(Timestamp(micros)));
            let duration = Duration::from_micros(micros as u64);
            prop_assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
    }
}
