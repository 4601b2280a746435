//! What a file says of itself, as JSON under the key `encgate` in its Parquet metadata.

use std::ops::Range;

use chrono::DateTime;
use crc::{CRC_32_ISO_HDLC, Crc, Table};
use encgate_core::model::Unit;
use serde::{Deserialize, Serialize};

pub const KEY: &str = "encgate";
pub static CHECKSUM: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISO_HDLC);

/// The segment that a file's rows are of.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Origin {
    pub gateway: String,
    pub run: u64,
    /// Counts the segments of the run.
    pub number: u32,
    /// Its id in `history.db`, which tells the order of the runs where the clock does not.
    pub id: i64,
    pub start_us: i64,
    pub clock_synced: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SeriesName {
    pub encoder: String,
    pub unit: Unit,
    pub hold_us: i64,
}

/// Adjacent rows in the order of time: one series' samples, or events.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Block {
    pub series: Option<SeriesName>,
    pub rows: usize,
    pub first_us: i64,
    pub last_us: i64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RowGroup {
    pub bytes: Range<u64>,
    pub checksum: u32,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Footer {
    pub segment: Origin,
    pub row_groups: Vec<RowGroup>,
}

impl Footer {
    fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.row_groups.iter().flat_map(|group| &group.blocks)
    }

    /// Whether each time is a date, so that a little can be added to it.
    pub fn has_possible_times(&self) -> bool {
        let times = self.blocks().flat_map(|block| [block.first_us, block.last_us]);
        times.chain([self.segment.start_us]).all(|time| DateTime::from_timestamp_micros(time).is_some())
    }

    pub fn rows(&self) -> u64 {
        self.blocks().map(|block| block.rows as u64).sum()
    }

    pub fn first(&self) -> i64 {
        self.blocks().map(|block| block.first_us).min().unwrap_or(self.segment.start_us)
    }

    pub fn last(&self) -> i64 {
        self.blocks().map(|block| block.last_us).max().unwrap_or(self.segment.start_us)
    }

    pub fn series(&self) -> impl Iterator<Item = &SeriesName> {
        self.blocks().filter_map(|block| block.series.as_ref())
    }
}
