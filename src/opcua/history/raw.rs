//! Stored samples, forwards or backwards, with their bounds.

use std::collections::VecDeque;
use std::ops::Range;

use encgate_core::model::{Quality, Sample};
use opcua::types::{DataValue, ReadRawModifiedDetails, StatusCode};

use super::times::{missing, specified};
use super::variable::Variable;
use crate::history::{Cursor, Direction, QueryError};
use crate::opcua::space::values;

const SECOND: i64 = 1_000_000;
/// The values that a continuation point may hold: the bounds and the gaps beside them.
const MAX_UNSENT: usize = 5;

#[derive(Clone)]
pub struct Raw {
    direction: Direction,
    /// In the order of reading: `first` is included, and `last` is not. None is open.
    first: Option<i64>,
    last: Option<i64>,
    has_bounds: bool,
    page_size: usize,
    stage: Stage,
    /// The last sample that was read.
    previous: Option<Sample>,
    unsent: VecDeque<DataValue>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    New,
    After(Cursor),
    Done,
}

impl Raw {
    pub fn new(details: &ReadRawModifiedDetails) -> Result<Self, StatusCode> {
        if details.is_read_modified {
            return Err(StatusCode::BadHistoryOperationUnsupported);
        }
        let (direction, first, last) = match (specified(details.start_time), specified(details.end_time)) {
            (Some(start), Some(end)) if start > end => (Direction::Backwards, Some(start), Some(end)),
            // The same time twice asks for the value of that instant.
            (Some(start), end) => (Direction::Forwards, Some(start), end.map(|end| end.max(start + 1))),
            (None, end) => (Direction::Backwards, end, None),
        };
        let page_size =
            if details.num_values_per_node == 0 { usize::MAX } else { details.num_values_per_node as usize };
        Ok(Self {
            direction,
            first,
            last,
            has_bounds: details.return_bounds,
            page_size,
            stage: Stage::New,
            previous: None,
            unsent: VecDeque::new(),
        })
    }

    /// The next values, and whether more follow.
    pub async fn next(&mut self, variable: &Variable<'_>, limit: usize) -> Result<(Vec<DataValue>, bool), QueryError> {
        let limit = limit.min(self.page_size);
        if self.stage != Stage::Done && self.unsent.len() < limit {
            let samples = limit - self.unsent.len();
            let before = self.clone();
            self.read(variable, samples).await?;
            if self.unsent.len() > limit + MAX_UNSENT {
                // Each sample brings at most one gap, so half as many fit.
                *self = before;
                self.read(variable, samples.div_ceil(2)).await?;
            }
        }
        let values = self.unsent.drain(..limit.min(self.unsent.len())).collect();
        self.unsent.shrink_to_fit();
        Ok((values, self.stage != Stage::Done || !self.unsent.is_empty()))
    }

    /// The times that are asked for, without the bounds.
    fn times(&self) -> Range<i64> {
        match self.direction {
            Direction::Forwards => self.first.unwrap_or(i64::MIN)..self.last.unwrap_or(i64::MAX),
            Direction::Backwards => self.last.map_or(i64::MIN, |ts| ts + 1)..self.first.map_or(i64::MAX, |ts| ts + 1),
        }
    }

    async fn read(&mut self, variable: &Variable<'_>, limit: usize) -> Result<(), QueryError> {
        let is_forwards = self.direction == Direction::Forwards;
        let mut first_bound = None;
        if let Some(first) = self.first.filter(|_| self.has_bounds && self.stage == Stage::New) {
            let outwards = if is_forwards { Direction::Backwards } else { Direction::Forwards };
            match variable.bound(first, outwards).await? {
                // A sample at the very time is its own bound, and comes with the page.
                Some(sample) => first_bound = (sample.ts.0 != first).then_some(sample),
                None => self.unsent.push_back(missing(StatusCode::BadBoundNotFound, first)),
            }
        }
        let after = if let Stage::After(cursor) = self.stage { Some(cursor) } else { None };
        let page = variable.history.samples(&variable.selection(&self.times()), self.direction, after, limit).await?;
        self.stage = page.next.map_or(Stage::Done, Stage::After);
        let last_bound = match self.last.filter(|_| self.has_bounds && self.stage == Stage::Done) {
            Some(last) => variable.bound(last, self.direction).await?,
            None => None,
        };
        let lost = variable.lost_times().await?;

        let ends_without_bound = self.stage == Stage::Done && last_bound.is_none();
        for sample in first_bound.into_iter().chain(page.items).chain(last_bound) {
            self.push_gap(variable, Some(&sample), &lost);
            self.push(variable, sample);
        }
        if ends_without_bound {
            let gap = self.push_gap(variable, None, &lost);
            let reached = gap.or(self.previous.as_ref().map(|sample| sample.ts.0)).or(self.first);
            let beyond = reached.map(|ts| if is_forwards { ts + SECOND } else { ts - SECOND });
            let at = self.last.or(beyond).filter(|_| self.has_bounds);
            self.unsent.extend(at.map(|at| missing(StatusCode::BadBoundNotFound, at)));
        }
        Ok(())
    }

    fn push(&mut self, variable: &Variable<'_>, sample: Sample) {
        let mut value = values::sampled(&sample, variable.field);
        // A client would read it in the unit that the variable has now.
        if variable.has_other_unit(&sample) && value.status().is_good() {
            value.status = Some(StatusCode::Uncertain);
        }
        self.unsent.push_back(value);
        self.previous = Some(sample);
    }

    /// Marks where a trend must show a gap between the previous sample and `next`, and returns that time. Where one of
    /// the two is absent, the edge of the request takes its place.
    fn push_gap(&mut self, variable: &Variable<'_>, next: Option<&Sample>, lost: &[Range<i64>]) -> Option<i64> {
        let [earlier, later] = match self.direction {
            Direction::Forwards => [self.previous.as_ref(), next],
            Direction::Backwards => [next, self.previous.as_ref()],
        };
        let times = self.times();
        let end = later.map_or(times.end, |later| later.ts.0);
        let loss = lost.iter().find_map(|lost| match earlier {
            Some(earlier) => (earlier.ts.0 < lost.start).then_some(lost.start),
            None => (times.start < lost.end).then_some(lost.start.max(times.start)),
        });
        let loss = loss.filter(|&at| at < end);
        // As in a power cut, a sample has stopped holding before the next came.
        let holding = earlier.filter(|earlier| later.is_some() && earlier.value.quality != Quality::Bad);
        let hold_end = holding.map(|earlier| variable.run_ends.hold_end(earlier)).filter(|&at| at < end);

        let at = loss.into_iter().chain(hold_end).min()?;
        let status = if loss.is_some() { StatusCode::BadDataLost } else { StatusCode::BadNoData };
        self.unsent.push_back(missing(status, at));
        Some(at)
    }
}
