//! A file's name: `samples/date=2026-03-01/GATEWAY-20260301T101530123456Z-RUN-SEGMENT-CHECKSUM.parquet`.

use std::path::PathBuf;
use std::sync::Arc;

use chrono::NaiveDateTime;
use encgate_core::model::Timestamp;

use crate::history::key::Stream;

const TIME: &str = "%Y%m%dT%H%M%S%6fZ";

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FileName {
    pub stream: Stream,
    pub gateway: Arc<str>,
    /// The time of its first row.
    pub first: i64,
    pub run: u64,
    /// Of its segment within the run.
    pub number: u32,
    /// Of its footer.
    pub checksum: u32,
}

pub fn stream_folder(stream: Stream) -> &'static str {
    match stream {
        Stream::Samples => "samples",
        Stream::Events => "events",
    }
}

impl FileName {
    /// Within the archive's folder.
    pub fn path(&self) -> PathBuf {
        let Self { stream, gateway, first, run, number, checksum } = self;
        let first = Timestamp(*first).to_utc();
        let folder = stream_folder(*stream);
        let date = first.format("%F");
        format!("{folder}/date={date}/{gateway}-{}-{run}-{number}-{checksum:08x}.parquet", first.format(TIME)).into()
    }

    /// `None` unless it is the name of a file of one of these gateways.
    pub fn parse(stream: Stream, name: &str, gateways: &[Arc<str>]) -> Option<Self> {
        let mut parts = name.strip_suffix(".parquet")?.rsplitn(5, '-');
        let checksum = u32::from_str_radix(parts.next()?, 16).ok()?;
        let number = parts.next()?.parse().ok()?;
        let run = parts.next()?.parse().ok()?;
        let first = NaiveDateTime::parse_from_str(parts.next()?, TIME).ok()?.and_utc().timestamp_micros();
        let gateway = parts.next()?;
        let gateway = gateways.iter().find(|known| ***known == *gateway)?.clone();
        Some(Self { stream, gateway, first, run, number, checksum })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_reads_back_and_another_gateways_is_not_taken_for_ours() {
        let gateway: Arc<str> = "line-1".into();
        let first = 1_772_360_130_000_456;
        let name =
            FileName { stream: Stream::Events, gateway: gateway.clone(), first, run: 44, number: 2, checksum: 10 };
        let text = "line-1-20260301T101530000456Z-44-2-0000000a.parquet";
        assert_eq!(name.path(), PathBuf::from(format!("events/date=2026-03-01/{text}")));
        assert_eq!(FileName::parse(Stream::Events, text, &[gateway]), Some(name));
        assert_eq!(FileName::parse(Stream::Events, text, &["line".into()]), None);
    }
}
