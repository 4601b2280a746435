//! Summaries of any length and origin: from the coarsest stored ones that fit, and from finer ones and raw samples
//! at the edges.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use encgate_core::model::{Quality, Timestamp, Unit, Usage};
use serde::{Deserialize, Serialize};

use super::lease::Lease;
use super::request::Selection;
use super::usage::UsageInWindow;
use crate::clock::wall_time;
use crate::history::storage::Era;
use crate::history::summary::{Buckets, Grid, HeldSamples, LEVELS, Statistics};

/// The summaries that are in memory at once.
const WINDOW_ROWS: i64 = 10_000;

/// What one encoder did in one bucket of time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Summary {
    pub gateway: String,
    pub encoder: String,
    /// The bucket's start.
    pub ts: Timestamp,
    /// The samples taken in it.
    pub count: u64,
    pub min: Option<f64>,
    pub max: Option<f64>,
    /// Weighted by time.
    pub mean: Option<f64>,
    /// The position held at the start, or else the first after it.
    pub first: Option<f64>,
    pub last: Option<f64>,
    /// The net movement, without the jumps of a rollover, modulo or preset.
    pub travel: f64,
    /// The share of the bucket with a position, from 0 to 1.
    pub coverage: f64,
    /// The worst in it.
    pub quality: Quality,
    pub unit: Unit,
    /// The whole way, in both directions. This and all below are null unless `every` is a whole number of minutes.
    #[serde(default)]
    pub distance: Option<f64>,
    /// The seconds in motion.
    #[serde(default)]
    pub moving_s: Option<f64>,
    /// The cycles that ended in it.
    #[serde(default)]
    pub cycles: Option<u64>,
    /// Their mean stroke times.
    #[serde(default)]
    pub rise_s: Option<f64>,
    #[serde(default)]
    pub fall_s: Option<f64>,
}

pub enum Bucketing {
    Even(Grid),
    /// Each bucket lies between two of these times, which reach over the whole selection.
    Between(Vec<i64>),
}

impl Bucketing {
    /// A grid that has the bucket in which `ts` lies.
    fn grid_at(&self, ts: i64) -> Grid {
        match self {
            Self::Even(grid) => *grid,
            Self::Between(boundaries) => {
                let next =
                    boundaries.partition_point(|&start| start <= ts).min(boundaries.len().saturating_sub(1)).max(1);
                let bucket = boundaries.get(next - 1).zip(boundaries.get(next));
                bucket.map_or(LEVELS[2], |(&start, &end)| Grid { every: end - start, origin: start })
            }
        }
    }
}

pub struct Aggregation {
    database: Lease,
    bucketing: Bucketing,
    /// Of the window that is being read.
    grid: Grid,
    series: Option<Vec<i64>>,
    eras: Vec<Era>,
    /// The part of the selection in which there can be summaries.
    whole: Range<i64>,
    /// Up to when they have been read.
    done: i64,
    /// The last era's samples hold no further than this.
    present: i64,
    /// By era: where the last piece read from samples ended, to go on from there without searching back.
    held: HashMap<i64, (i64, HeldSamples)>,
}

/// A range of time, and the stored level that it is read from. Without one it is read from the samples.
type Piece = (Option<usize>, Range<i64>);

/// Covers `times` with pieces of `level` or finer, given the times for which each level is stored.
fn plan(times: Range<i64>, level: Option<usize>, stored: &[Range<i64>; 3], pieces: &mut Vec<Piece>) {
    let Some(level) = level else {
        return pieces.extend((!times.is_empty()).then_some((None, times)));
    };
    let grid = LEVELS[level];
    let finer = level.checked_sub(1);
    let inner = grid.ceil(times.start.max(stored[level].start))..grid.floor(times.end.min(stored[level].end));
    if inner.is_empty() {
        return plan(times, finer, stored, pieces);
    }
    plan(times.start..inner.start, finer, stored, pieces);
    pieces.push((Some(level), inner.clone()));
    plan(inner.end..times.end, finer, stored, pieces);
}

impl Aggregation {
    pub(super) async fn new(mut database: Lease, of: &Selection, bucketing: Bucketing) -> sqlx::Result<Self> {
        let series = database.dictionary.filter(&of.encoders);
        let times = of.times();
        let newest = database.last_segment().await?.map_or(i64::MIN, |last| last.newest_us + 1);
        let present = wall_time().0.max(newest);
        let mut eras = database.eras().await?;
        eras.retain(|era| era.overlaps(&times));
        // Rounded outwards, since an edge inside a bucket would have to be read from the samples.
        let start = eras.iter().map(|era| era.start).min().map_or(times.end, |ts| bucketing.grid_at(ts).floor(ts));
        let end = eras.iter().map(|era| era.end.unwrap_or(present)).max();
        let end = end.map_or(times.end, |ts| bucketing.grid_at(ts).ceil(ts));
        let grid = bucketing.grid_at(start);
        let whole = times.start.max(start)..times.end.min(end);
        Ok(Self { database, bucketing, grid, series, eras, done: whole.start, whole, present, held: HashMap::new() })
    }

    /// How far it has come, from 0 to 1.
    pub fn progress(&self) -> f64 {
        (self.done - self.whole.start) as f64 / (self.whole.end - self.whole.start).max(1) as f64
    }

    pub fn is_done(&self) -> bool {
        self.done >= self.whole.end
    }

    /// The next summaries, by time and then by encoder. Empty only at the end.
    pub async fn next(&mut self) -> sqlx::Result<Vec<Summary>> {
        let series_count = self.series.as_ref().map_or_else(|| self.database.dictionary.ids(None).len(), Vec::len);
        let buckets = match self.bucketing {
            Bucketing::Even(_) => (WINDOW_ROWS / series_count.max(1) as i64).max(1),
            Bucketing::Between(_) => 1,
        };
        while !self.is_done() {
            self.grid = self.bucketing.grid_at(self.done);
            let length = self.grid.every.saturating_mul(buckets);
            let window = self.done..self.grid.floor(self.done).saturating_add(length).min(self.whole.end);
            let summaries = self.window(&window).await?;
            self.done = window.end;
            if !summaries.is_empty() {
                return Ok(summaries);
            }
        }
        Ok(Vec::new())
    }

    async fn window(&mut self, times: &Range<i64>) -> sqlx::Result<Vec<Summary>> {
        let mut all: BTreeMap<(i64, i64), (Statistics, usize)> = BTreeMap::new();
        for index in 0..self.eras.len() {
            if self.eras[index].overlaps(times) {
                for (key, later) in self.read_era(&self.eras[index].clone(), times).await?.0 {
                    all.entry(key).and_modify(|(statistics, _)| statistics.append(&later)).or_insert((later, index));
                }
            }
        }
        if all.keys().any(|key| self.database.dictionary.series(key.1).is_err()) {
            self.database.refresh_dictionary().await?;
        }
        let is_first = times.start == self.whole.start;
        let series = self.series.as_deref();
        let usage = UsageInWindow::read(&mut self.database, &self.eras, series, self.grid, times, is_first).await?;
        let mut summaries = Vec::with_capacity(all.len());
        for ((ts, series), (statistics, era)) in all {
            let usage = usage.of(self.eras[era].id, ts, series).map(Usage::rounded);
            let series = self.database.dictionary.series(series)?;
            let positions = statistics.positions;
            summaries.push(Summary {
                gateway: self.eras[era].gateway.clone(),
                encoder: series.name.clone(),
                ts: Timestamp(ts),
                count: statistics.count,
                min: positions.map(|p| p.min),
                max: positions.map(|p| p.max),
                mean: positions.map(|p| p.mean),
                first: positions.map(|p| p.first),
                last: positions.map(|p| p.last),
                travel: statistics.travel,
                // Time that passed twice, as the clock was set back, is counted twice.
                coverage: (statistics.covered as f64 / self.grid.every as f64).min(1.0),
                quality: statistics.quality,
                unit: series.unit,
                distance: usage.map(|usage| usage.distance),
                moving_s: usage.map(|usage| usage.moving_s),
                cycles: usage.map(|usage| usage.cycles),
                rise_s: usage.and_then(|usage| usage.rises.mean()),
                fall_s: usage.and_then(|usage| usage.falls.mean()),
            });
        }
        summaries.sort_by(|a, b| (a.ts, &a.encoder).cmp(&(b.ts, &b.encoder)));
        Ok(summaries)
    }

    async fn read_era(&mut self, era: &Era, times: &Range<i64>) -> sqlx::Result<Buckets> {
        let grid = self.grid;
        let mut pieces = Vec::new();
        let level = match self.bucketing {
            Bucketing::Even(_) => LEVELS.iter().rposition(|&level| grid.is_made_of(level)),
            // The window is one bucket, so any stored summary within it fits.
            Bucketing::Between(_) => Some(LEVELS.len() - 1),
        };
        let stored = self.database.summarised_times(era).await?;
        let mut planned = times.start;
        for hole in self.database.unsummarised_times(era.id).await? {
            let hole = hole.start.max(planned)..hole.end.min(times.end);
            if !hole.is_empty() {
                plan(planned..hole.start, level, &stored, &mut pieces);
                planned = hole.end;
                pieces.push((None, hole));
            }
        }
        plan(planned..times.end, level, &stored, &mut pieces);
        let database = &mut self.database;
        let series = self.series.as_deref();
        let mut buckets = Buckets::default();
        for (level, times) in pieces {
            if let Some(level) = level {
                database.add_stored_summaries(level, era.id, times, series, grid, &mut buckets).await?;
            } else if era.overlaps(&times) {
                let mut held = match self.held.remove(&era.id) {
                    Some((at, held)) if at == times.start => held,
                    _ => database.held_samples(era.keys.clone(), times.start, series).await?,
                };
                database
                    .summarise_samples(era.keys.clone(), times.clone(), series, grid, &mut held, &mut buckets)
                    .await?;
                held.count_until(times.end.min(era.end.unwrap_or(self.present)), grid, &mut buckets);
                self.held.insert(era.id, (times.end, held));
            }
        }
        Ok(buckets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const S: i64 = 1_000_000;

    #[test]
    fn only_the_edges_and_what_is_not_closed_are_read_from_finer_levels() {
        let mut pieces = Vec::new();
        plan(3525 * S..7300 * S, Some(2), &[0..7280 * S, 0..7280 * S, 0..7280 * S], &mut pieces);
        let seconds: Vec<_> =
            pieces.into_iter().map(|(level, times)| (level, times.start / S, times.end / S)).collect();
        let expected = [
            (None, 3525, 3530),
            (Some(0), 3530, 3540),
            (Some(1), 3540, 3600),
            (Some(2), 3600, 7200),
            (Some(1), 7200, 7260),
            (Some(0), 7260, 7280),
            (None, 7280, 7300),
        ];
        assert_eq!(seconds, expected);
    }
}
