//! Reads a result from the database, a page at a time.

use std::ops::Range;

use encgate_core::model::{Event, Sample};

use super::aggregate::{Aggregation, Summary};
use super::lease::Lease;
use super::request::Selection;
use crate::history::error::QueryError;
use crate::history::key::{Direction, Key};
use crate::history::storage::{EventFilter, PAGE_ROWS, Scan};

/// One page. It is empty only where the whole result is.
pub enum Rows {
    Samples(Vec<Sample>),
    Summaries(Vec<Summary>),
    Events(Vec<Event>),
}

impl Rows {
    pub fn count(&self) -> usize {
        match self {
            Self::Samples(rows) => rows.len(),
            Self::Summaries(rows) => rows.len(),
            Self::Events(rows) => rows.len(),
        }
    }
}

pub enum Pages {
    Samples(Pager, Option<Vec<i64>>),
    Events(Pager, EventFilter),
    Summaries(Aggregation),
}

pub struct Pager {
    database: Lease,
    scan: Scan,
    /// From the first time in the result to the last that can be in it.
    times: Range<i64>,
    reached: i64,
    is_done: bool,
}

impl Pager {
    pub async fn new(mut database: Lease, of: &Selection) -> sqlx::Result<Self> {
        let scan = of.scan(Direction::Forwards, None, PAGE_ROWS);
        let end = database.last_segment().await?.map_or(scan.times.end, |last| last.newest_us.min(scan.times.end));
        Ok(Self { database, scan, times: end..end, reached: end, is_done: false })
    }

    /// Moves past the rows of a page.
    fn advance(&mut self, keys: impl ExactSizeIterator<Item = Key>) {
        self.is_done = keys.len() < self.scan.limit;
        for key in keys {
            self.times.start = self.times.start.min(key.ts);
            self.reached = key.ts;
            self.scan.continue_after(key);
        }
    }
}

impl Pages {
    /// The next page, and the pages after it unless there is none.
    pub async fn read(mut self: Box<Self>) -> Result<(Rows, Option<Box<Self>>), QueryError> {
        let (rows, is_done) = match &mut *self {
            Self::Samples(pager, series) => {
                let rows = pager.database.scan_samples(&pager.scan, series.as_deref()).await?;
                pager.advance(rows.iter().map(|row| row.key));
                (Rows::Samples(pager.database.as_published(&rows).await?), pager.is_done)
            }
            Self::Events(pager, filter) => {
                let rows = pager.database.scan_events(&pager.scan, filter).await?;
                pager.advance(rows.iter().map(|row| row.0));
                (Rows::Events(rows.into_iter().map(|(_, event)| event).collect()), pager.is_done)
            }
            Self::Summaries(aggregation) => (Rows::Summaries(aggregation.next().await?), aggregation.is_done()),
        };
        Ok((rows, (!is_done).then_some(self)))
    }

    pub fn progress(&self) -> f64 {
        match self {
            Self::Samples(pager, _) | Self::Events(pager, _) => {
                (pager.reached - pager.times.start) as f64 / (pager.times.end - pager.times.start).max(1) as f64
            }
            Self::Summaries(aggregation) => aggregation.progress(),
        }
    }
}
