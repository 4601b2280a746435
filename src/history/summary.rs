//! The arithmetic of summaries. The writer and the queries share it, so that stored and computed figures agree.

use std::collections::BTreeMap;
use std::time::Duration;

use encgate_core::model::{Alarm, Observation, Quality};
use foldhash::HashMap;

/// Times are brought within this distance of 1970, some 70,000 years, so that no sum of two overflows.
pub const MAX_TIME: i64 = 1 << 61;

pub fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

/// The numbers of an implausible sample are in no summary or aggregate.
pub fn counts_in_summaries(value: &Observation) -> bool {
    !value.alarms.contains(Alarm::Implausible)
}

/// Buckets of `every` microseconds, one of which begins at `origin`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grid {
    pub every: i64,
    pub origin: i64,
}

/// The stored summaries, from the finest.
pub const LEVELS: [Grid; 3] = [Grid::of_seconds(10), Grid::of_seconds(60), Grid::of_seconds(3600)];

impl Grid {
    const fn of_seconds(seconds: i64) -> Self {
        Self { every: seconds * 1_000_000, origin: 0 }
    }

    pub fn seconds(self) -> i64 {
        self.every / 1_000_000
    }

    pub fn floor(self, ts: i64) -> i64 {
        ts - (ts - self.origin).rem_euclid(self.every)
    }

    pub fn ceil(self, ts: i64) -> i64 {
        self.floor(ts + self.every - 1)
    }

    /// Whether each bucket is a whole number of `finer` ones.
    pub fn is_made_of(self, finer: Self) -> bool {
        self.every % finer.every == 0 && finer.floor(self.origin) == self.origin
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Positions {
    pub min: f64,
    pub max: f64,
    pub mean: f64,
    pub first: f64,
    pub last: f64,
}

/// What one encoder did in a range of time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Statistics {
    pub count: u64,
    pub positions: Option<Positions>,
    pub travel: f64,
    /// Microseconds with a position.
    pub covered: i64,
    pub quality: Quality,
}

impl Statistics {
    fn of(point: &Point, duration: i64) -> Self {
        let positions = point.position().map(|p| Positions { min: p, max: p, mean: p, first: p, last: p });
        let covered = if positions.is_some() { duration } else { 0 };
        Self { count: 0, positions, travel: 0.0, covered, quality: point.value.quality }
    }

    pub fn append(&mut self, later: &Self) {
        self.count += later.count;
        self.travel += later.travel;
        self.covered += later.covered;
        self.quality = self.quality.max(later.quality);
        let weight = later.covered as f64 / self.covered.max(1) as f64;
        self.positions = match (self.positions, later.positions) {
            (Some(a), Some(b)) => {
                // In this form the mean of a still encoder is exactly its position.
                let mean = a.mean + (b.mean - a.mean) * weight;
                Some(Positions { min: a.min.min(b.min), max: a.max.max(b.max), mean, first: a.first, last: b.last })
            }
            (a, b) => a.or(b),
        };
    }
}

/// Statistics by the start of their bucket and by [`Point::summary_series`].
#[derive(Debug, Clone, Default)]
pub struct Buckets(pub BTreeMap<(i64, i64), Statistics>);

impl Buckets {
    pub fn append(&mut self, bucket: i64, series: i64, later: Statistics) {
        self.0.entry((bucket, series)).and_modify(|statistics| statistics.append(&later)).or_insert(later);
    }

    pub fn take_before(&mut self, ts: i64) -> Self {
        let rest = self.0.split_off(&(ts, i64::MIN));
        Self(std::mem::replace(&mut self.0, rest))
    }

    pub fn add_finer(&mut self, grid: Grid, finer: &Self) {
        for (&(ts, series), &statistics) in &finer.0 {
            self.append(grid.floor(ts), series, statistics);
        }
    }
}

/// A sample, as summaries need it.
#[derive(Debug, Clone, Copy)]
pub struct Point {
    pub ts: i64,
    /// When it stops holding, if no other sample follows.
    pub hold_end: i64,
    /// The id of its encoder's first series, which stands for the encoder.
    pub encoder: i64,
    /// The id of the first series with its encoder and unit. Summaries are stored under it.
    pub summary_series: i64,
    pub seq: u64,
    pub value: Observation,
}

impl Point {
    fn position(&self) -> Option<f64> {
        self.value.position.filter(|_| counts_in_summaries(&self.value))
    }

    /// Stops it holding at the next of these times, at each of which lost samples begin.
    pub fn end_at_loss(&mut self, losses: &[i64]) {
        self.hold_end = losses.iter().copied().filter(|&loss| loss > self.ts).fold(self.hold_end, i64::min);
    }

    /// What moved during a gap, a restart or a change of unit is not known.
    fn travel_since(&self, before: &Self) -> Option<f64> {
        let follows =
            self.seq == before.seq + 1 && self.summary_series == before.summary_series && self.ts <= before.hold_end;
        // After an implausible sample, `moved` is the way from the last trusted one.
        let difference = self.position()? - before.value.position?;
        follows.then(|| self.value.moved.unwrap_or(difference))
    }

    /// Adds the time from `from` to `to` to the buckets, as far as the sample holds.
    fn count_time(&self, mut from: i64, to: i64, grid: Grid, buckets: &mut Buckets) {
        let to = to.min(self.hold_end);
        while from < to {
            let bucket = grid.floor(from);
            let end = to.min(bucket + grid.every);
            buckets.append(bucket, self.summary_series, Statistics::of(self, end - from));
            from = end;
        }
    }
}

/// Each encoder's latest sample, and up to when its time has been counted.
#[derive(Debug, Clone, Default)]
pub struct HeldSamples(HashMap<i64, (Point, i64)>);

impl HeldSamples {
    /// Begins at `at`, with the latest samples before it.
    pub fn starting(at: i64, points: impl IntoIterator<Item = Point>) -> Self {
        Self(points.into_iter().map(|point| (point.encoder, (point, at))).collect())
    }

    /// Points come in time order.
    pub fn add(&mut self, point: Point, grid: Grid, buckets: &mut Buckets) {
        let mut travel = 0.0;
        if let Some((before, counted)) = self.0.insert(point.encoder, (point, point.ts)) {
            before.count_time(counted, point.ts, grid, buckets);
            travel = point.travel_since(&before).unwrap_or(0.0);
        }
        let statistics = Statistics { count: 1, travel, ..Statistics::of(&point, 0) };
        buckets.append(grid.floor(point.ts), point.summary_series, statistics);
    }

    pub fn end_at_loss(&mut self, losses: &[i64]) {
        self.0.values_mut().for_each(|(point, _)| point.end_at_loss(losses));
    }

    /// Counts the time of every sample up to `ts`.
    pub fn count_until(&mut self, ts: i64, grid: Grid, buckets: &mut Buckets) {
        self.0.retain(|_, (point, counted)| {
            point.count_time(*counted, ts, grid, buckets);
            *counted = ts.max(*counted);
            point.hold_end >= ts
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
