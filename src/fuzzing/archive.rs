//! The archive's files, of one gateway with two channels.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use encgate_core::model::{Event, Observation, Unit};

use crate::history::archive::{ArchivedFile, FileName, FileReader, FileWriter, Folder};
use crate::history::archive::{Origin, Row, SeriesName, Written};
use crate::history::{Direction, Stream};

pub const GATEWAY: &str = "line-1";
pub const RUN: u64 = 7;
pub const SERIES: [i64; 2] = [0, 1];

#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub series: i64,
    pub ts: i64,
    pub seq: u64,
    pub value: Observation,
    pub zone: Option<Arc<str>>,
}

/// In the order of time.
#[derive(Debug, Clone, PartialEq)]
pub enum Rows {
    Samples(Vec<Sample>),
    Events(Vec<Event>),
}

fn series_name(series: i64) -> SeriesName {
    SeriesName { encoder: format!("gate-{series}"), unit: Unit::Millimetre, hold_us: 1_000_000 }
}

/// Where a file of samples with this name belongs, if it is one of the gateway's.
pub fn path_of(name: &str) -> Option<PathBuf> {
    FileName::parse(Stream::Samples, name, &[GATEWAY.into()]).map(|name| name.path())
}

/// Writes one file, and returns its path within the folder.
pub fn write(folder: &Path, rows: &Rows, rows_per_group: usize) -> anyhow::Result<PathBuf> {
    let folder = Folder::new(folder);
    let origin = Origin { gateway: GATEWAY.into(), run: RUN, number: 0, id: 1, start_us: 0, clock_synced: true };
    let stream = if matches!(rows, Rows::Samples(_)) { Stream::Samples } else { Stream::Events };
    let mut writer = FileWriter::create(&folder, stream, origin)?;
    match rows {
        Rows::Events(events) => events.chunks(rows_per_group).try_for_each(|group| writer.add_events(group))?,
        Rows::Samples(samples) => {
            for group in samples.chunks(rows_per_group) {
                let row = |Sample { series, ts, seq, value, zone }| Row { series, ts, seq, value, zone };
                let rows_of = |id| group.iter().filter(|sample| sample.series == id).cloned().map(row).collect();
                writer.add_samples(&SERIES.map(|id| (series_name(id), rows_of(id))), i64::MAX)?;
            }
        }
    }
    Ok(writer.finish(&folder)?.context("there are no rows")?.name.path())
}

/// Finds the folder's one file, enters it as the catalog would, and reads the rows of these times.
pub fn read(folder: &Path, times: Range<i64>, is_backwards: bool) -> anyhow::Result<Rows> {
    let folder = Folder::new(folder);
    let name = folder.list(&[GATEWAY.into()])?.into_iter().next().context("there is no file")?;
    let reader = FileReader::open(&folder, &name)?;
    let written = Written { name, footer: reader.footer.clone(), bytes: reader.bytes };
    let keys = ArchivedFile::new(0, &written).keys();
    let times = times.start.max(keys.start.ts)..times.end.min(keys.end.ts);
    reader.measure(&times)?;
    if written.name.stream == Stream::Events {
        return Ok(Rows::Events(reader.events(&times)?));
    }
    let ids = HashMap::from(SERIES.map(|id| (series_name(id), id)));
    let direction = if is_backwards { Direction::Backwards } else { Direction::Forwards };
    let rows = reader.samples(&ids, times, direction)?.rows.into_iter();
    Ok(Rows::Samples(
        rows.map(|Row { series, ts, seq, value, zone }| Sample { series, ts, seq, value, zone }).collect(),
    ))
}
