//! The statistics of a variable in equal intervals, from the stored summaries or from the samples.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use encgate_core::model::{Quality, Sample, Timestamp};

use super::variable::Variable;
use crate::clock::wall_time;
use crate::history::{Direction, QueryError, counts_in_summaries};
use crate::opcua::space::{Field, values};

const SAMPLES_PER_PAGE: usize = 2_000;
/// A summary that covers this share of an interval more than the samples do shows that samples were deleted.
const DELETED_SHARE: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub enum Interpolation {
    Stepped,
    Sloped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Statistics {
    pub min: f64,
    pub max: f64,
    pub mean: f64,
    /// Microseconds with a value.
    pub covered: f64,
    pub quality: Quality,
}

/// A sample, reduced to one variable.
#[derive(Clone, Copy)]
struct Point {
    ts: i64,
    /// The time up to which it holds if no other follows.
    hold_end: i64,
    number: Option<f64>,
    quality: Quality,
}

pub struct Intervals {
    times: Range<i64>,
    /// The start of any one interval.
    origin: i64,
    every: i64,
    /// By the start of their interval.
    statistics: HashMap<i64, Statistics>,
}

impl Intervals {
    pub fn new(times: Range<i64>, origin: i64, every: i64) -> Self {
        Self { times, origin, every, statistics: HashMap::new() }
    }

    pub fn starting_at(&self, start: i64) -> Option<&Statistics> {
        self.statistics.get(&start)
    }

    /// Only positions have summaries, and those are stepped.
    pub async fn read(&mut self, variable: &Variable<'_>, interpolation: Interpolation) -> Result<(), QueryError> {
        if variable.field != Field::Position {
            return self.read_samples(variable, interpolation).await;
        }
        let summaries = self.read_summaries(variable).await?;
        if interpolation == Interpolation::Stepped {
            self.statistics = summaries;
        } else {
            self.read_samples(variable, interpolation).await?;
            self.fill_in(summaries);
        }
        Ok(())
    }

    /// Takes a summary, as uncertain, for each interval whose samples retention has deleted.
    fn fill_in(&mut self, summaries: HashMap<i64, Statistics>) {
        for (start, summary) in summaries {
            let from_samples = self.statistics.get(&start).map_or(0.0, |statistics| statistics.covered);
            if from_samples < summary.covered * (1.0 - DELETED_SHARE) {
                self.statistics.insert(start, Statistics { quality: Quality::Uncertain, ..summary });
            }
        }
    }

    async fn read_summaries(&self, variable: &Variable<'_>) -> Result<HashMap<i64, Statistics>, QueryError> {
        let every = Duration::from_micros(self.every.unsigned_abs());
        let selection = variable.selection(&self.times);
        let mut summaries = variable.history.summaries(&selection, every, Timestamp(self.origin)).await?;
        let mut found = HashMap::new();
        while let Some(page) = summaries.next().await? {
            for summary in page.into_iter().filter(|summary| summary.unit == variable.channel.series.unit) {
                if let (Some(min), Some(max), Some(mean)) = (summary.min, summary.max, summary.mean) {
                    let covered = summary.coverage * self.every as f64;
                    found.insert(summary.ts.0, Statistics { min, max, mean, covered, quality: summary.quality });
                }
            }
        }
        Ok(found)
    }

    async fn read_samples(&mut self, variable: &Variable<'_>, interpolation: Interpolation) -> Result<(), QueryError> {
        let Variable { history, run_ends, channel, field } = *variable;
        let point = |sample: Sample| {
            let is_usable = counts_in_summaries(&sample.value) && !variable.has_other_unit(&sample);
            let number = values::sampled(&sample, field).value.filter(|_| is_usable).and_then(|value| value.as_f64());
            Point { ts: sample.ts.0, hold_end: run_ends.hold_end(&sample), number, quality: sample.value.quality }
        };
        let mut held = history.held_at(Some(channel.name()), Timestamp(self.times.start - 1)).await?;
        let mut previous = held.pop().map(point);
        let selection = variable.selection(&self.times);
        let mut after = None;
        loop {
            let page = history.samples(&selection, Direction::Forwards, after, SAMPLES_PER_PAGE).await?;
            for next in page.items.into_iter().map(point) {
                if let Some(previous) = previous.replace(next) {
                    self.add(previous, Some(next), interpolation);
                }
            }
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        if let Some(mut last) = previous {
            let next = variable.bound(self.times.end, Direction::Forwards).await?.map(point);
            if next.is_none() {
                last.hold_end = last.hold_end.min(wall_time().0);
            }
            self.add(last, next, interpolation);
        }
        Ok(())
    }

    /// Adds the time from one sample to the next. No line is drawn across a gap, or to a sample without a number.
    fn add(&mut self, point: Point, next: Option<Point>, interpolation: Interpolation) {
        let Some(number) = point.number else { return };
        let mut slope = 0.0;
        let mut quality = point.quality;
        if let Some(Point { ts, number: Some(next_number), quality: next_quality, .. }) = next
            && interpolation == Interpolation::Sloped
            && ts > point.ts
            && ts <= point.hold_end
        {
            slope = (next_number - number) / (ts - point.ts) as f64;
            quality = quality.max(next_quality);
        }
        let end = point.hold_end.min(next.map_or(i64::MAX, |next| next.ts)).min(self.times.end);
        let mut from = point.ts.max(self.times.start);
        while from < end {
            let start = from - (from - self.origin).rem_euclid(self.every);
            let to = end.min(start + self.every);
            let weight = (to - from) as f64;
            let mean = number + slope * ((from - point.ts) as f64 + weight / 2.0);
            let first = Statistics { min: number, max: number, mean, covered: 0.0, quality };
            let statistics = self.statistics.entry(start).or_insert(first);
            statistics.covered += weight;
            statistics.mean += (mean - statistics.mean) * weight / statistics.covered;
            statistics.min = statistics.min.min(number);
            statistics.max = statistics.max.max(number);
            statistics.quality = statistics.quality.max(quality);
            from = to;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(ts: i64, number: f64) -> Point {
        Point { ts, hold_end: ts + 25, number: Some(number), quality: Quality::Good }
    }

    /// The mean and the covered time of each interval of 10, from 0 to 40.
    fn means(first: Point, next: Point, interpolation: Interpolation) -> Vec<Option<(f64, f64)>> {
        let mut intervals = Intervals::new(0..40, 0, 10);
        intervals.add(first, Some(next), interpolation);
        (0..4).map(|index| intervals.starting_at(index * 10).map(|found| (found.mean, found.covered))).collect()
    }

    #[test]
    fn a_sloped_average_follows_the_line_and_a_stepped_one_the_held_value() {
        let sloped = means(point(0, 100.0), point(20, 140.0), Interpolation::Sloped);
        assert_eq!(sloped, [Some((110.0, 10.0)), Some((130.0, 10.0)), None, None]);
        let stepped = means(point(0, 100.0), point(20, 140.0), Interpolation::Stepped);
        assert_eq!(stepped, [Some((100.0, 10.0)), Some((100.0, 10.0)), None, None]);
    }

    #[test]
    fn no_line_is_drawn_across_a_gap() {
        let sloped = means(point(0, 100.0), point(39, 140.0), Interpolation::Sloped);
        assert_eq!(sloped, [Some((100.0, 10.0)), Some((100.0, 10.0)), Some((100.0, 5.0)), None]);
    }

    #[test]
    fn a_summary_stands_in_for_deleted_samples_as_uncertain() {
        let mut intervals = Intervals::new(0..40, 0, 10);
        intervals.add(point(10, 100.0), Some(point(20, 140.0)), Interpolation::Sloped);
        let summary = Statistics { min: 7.0, max: 7.0, mean: 7.0, covered: 10.0, quality: Quality::Good };
        intervals.fill_in(HashMap::from([(0, summary), (10, summary)]));
        let found = [0, 10].map(|start| intervals.starting_at(start).map(|found| (found.mean, found.quality)));
        assert_eq!(found, [Some((7.0, Quality::Uncertain)), Some((120.0, Quality::Good))]);
    }
}
