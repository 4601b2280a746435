//! The queries that the command line, HTTP and OPC UA can make. Each goes through the reader's pool, which its
//! clones share, and stops when its future is dropped.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use encgate_core::model::{Sample, Timestamp, keywords};

use super::aggregate::{Aggregation, Bucketing};
use super::lease::{Lease, SharedConnection};
use super::pages::{Pager, Pages, Rows};
use super::pool::Pool;
use super::request::{Cursor, Query, Selection};
use super::result::{QueryResult, Summaries};
use crate::config::{self, Config};
use crate::history::archive::Archive;
use crate::history::error::{QueryError, Refusal};
use crate::history::key::{Direction, Key, Stream};
use crate::history::storage::{EventFilter, Gap, RunEnds, file};
use crate::history::summary::MAX_TIME;
use crate::hub::{HistoryStatus, Report};

const MAX_NEWEST_EVENTS: usize = 10_000;
/// A result of more rows counts as open until its client has taken it.
const MAX_SHORT_RESULT_ROWS: usize = 500;

#[derive(Debug)]
pub struct Page {
    pub items: Vec<Sample>,
    /// `None` exactly when nothing follows.
    pub next: Option<Cursor>,
}

/// How far back retention has left each kind of row. Before the oldest sample, only summaries can be read.
#[derive(Debug, Clone, Copy)]
pub struct Oldest {
    pub sample: Option<i64>,
    /// By level: the start of the oldest one.
    pub summaries: [Option<i64>; 3],
}

#[derive(Clone)]
pub struct Reader {
    path: Arc<PathBuf>,
    archive: Archive,
    pool: Arc<Pool>,
    /// `None` where each query opens a connection of its own.
    connection: Option<SharedConnection>,
}

impl Reader {
    /// With the archive in its default place.
    pub fn new(data_dir: &Path) -> Self {
        Self::reporting_to(data_dir, &data_dir.join(config::Archive::DEFAULT_DIR), Report::default())
    }

    pub fn of(config: &Config) -> Self {
        Self::reporting_to(&config.gateway.data_dir, &config.history.archive.dir, Report::default())
    }

    pub(in crate::history) fn reporting_to(data_dir: &Path, archive_dir: &Path, report: Report<HistoryStatus>) -> Self {
        Self {
            path: data_dir.join(file::NAME).into(),
            archive: Archive::new(archive_dir),
            pool: Pool::new(report).into(),
            connection: None,
        }
    }

    /// A reader whose queries share a connection. Drop it with the request, since it keeps to the file as first opened.
    pub fn for_request(&self) -> Self {
        Self { connection: Some(SharedConnection::default()), ..self.clone() }
    }

    pub(in crate::history) fn archive(&self) -> &Archive {
        &self.archive
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Runs `query` in the pool.
    async fn run<T, F>(&self, query: impl FnOnce(Lease) -> F + Send + 'static) -> Result<T, QueryError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, QueryError>> + Send + 'static,
    {
        let path = self.path.clone();
        let archive = self.archive.clone();
        let connection = self.connection.clone().unwrap_or_default();
        self.pool.run(async move { query(connection.lease(&path, archive).await?).await }).await
    }

    /// Reads the first page of what `open` gives.
    async fn start<F>(
        &self,
        max_free_rows: usize,
        open: impl FnOnce(Lease) -> F + Send + 'static,
    ) -> Result<QueryResult, QueryError>
    where
        F: Future<Output = sqlx::Result<Pages>> + Send + 'static,
    {
        let first_page = |database| async move {
            let pages = Box::new(open(database).await?);
            pages.read().await
        };
        let (first, rest) = self.run(first_page).await?;
        QueryResult::new(&self.pool, first, rest, max_free_rows)
    }

    /// The encoders of which there have been samples.
    pub async fn encoders(&self) -> Result<Vec<String>, QueryError> {
        self.run(|database| async move { Ok(database.dictionary.names().map(String::from).collect()) }).await
    }

    /// An encoder may be asked about if it is configured, or once was.
    pub async fn check_encoder(&self, name: &str, mut configured: Vec<String>) -> Result<(), QueryError> {
        if configured.iter().any(|known| known == name) {
            return Ok(());
        }
        configured.extend(self.encoders().await?);
        configured.sort();
        configured.dedup();
        let known: Vec<&str> = configured.iter().map(String::as_str).collect();
        if known.contains(&name) {
            Ok(())
        } else {
            Err(QueryError::UnknownEncoder(keywords::unknown("encoder", name, &known)))
        }
    }

    pub async fn oldest(&self) -> Result<Oldest, QueryError> {
        self.run(|mut database| async move {
            let sample = database.first_key(Stream::Samples, &Key::ALL).await?.map(|key| key.ts);
            let mut summaries = [None; 3];
            for (level, oldest) in summaries.iter_mut().enumerate() {
                *oldest = database.summary_key_at(level, 0).await?.map(|key| key.ts);
            }
            Ok(Oldest { sample, summaries })
        })
        .await
    }

    /// The rows of these times that are known to be lost with a damaged or deleted file of the archive.
    pub async fn gaps(&self, stream: Stream, times: Range<Timestamp>) -> Result<Vec<Gap>, QueryError> {
        self.run(move |mut database| async move { Ok(database.gaps(stream, &(times.start.0..times.end.0)).await?) })
            .await
    }

    /// The bytes that the archive takes.
    pub async fn archive_bytes(&self) -> Result<u64, QueryError> {
        self.run(|mut database| async move {
            Ok(if database.has_catalog() { database.archive_totals().await?.bytes } else { 0 })
        })
        .await
    }

    /// Tells until when the samples of `samples` and `bound` hold. The other queries allow for that themselves.
    pub async fn run_ends(&self) -> Result<RunEnds, QueryError> {
        self.run(|database| async move { Ok(database.run_ends.clone()) }).await
    }

    pub async fn query(&self, query: &Query) -> Result<QueryResult, QueryError> {
        match query.clone() {
            Query::Samples(of) => {
                let open = move |database: Lease| async move {
                    let series = database.dictionary.filter(&of.encoders);
                    Ok(Pages::Samples(Pager::new(database, &of).await?, series))
                };
                self.start(MAX_SHORT_RESULT_ROWS, open).await
            }
            Query::Summaries { of, every, origin } => {
                let grid = of.grid(every, origin)?;
                self.aggregate(of, Bucketing::Even(grid), MAX_SHORT_RESULT_ROWS).await
            }
            Query::Calendar { of, boundaries } => {
                self.aggregate(of, Bucketing::Between(boundaries), MAX_SHORT_RESULT_ROWS).await
            }
            Query::Held { encoders, at } => {
                let samples = self.held_by(encoders, at).await?;
                QueryResult::new(&self.pool, Rows::Samples(samples), None, MAX_SHORT_RESULT_ROWS)
            }
        }
    }

    /// The events that pass the filter, or only the `newest` of them, in the order in which they happened. The
    /// selection has one encoder at most.
    pub async fn query_events(
        &self,
        of: &Selection,
        filter: EventFilter,
        newest: Option<usize>,
    ) -> Result<QueryResult, QueryError> {
        let filter = EventFilter { encoder: of.encoders.first().cloned(), ..filter };
        match newest {
            None => {
                let of = of.clone();
                let open = move |database| async move { Ok(Pages::Events(Pager::new(database, &of).await?, filter)) };
                self.start(MAX_SHORT_RESULT_ROWS, open).await
            }
            Some(limit @ 1..=MAX_NEWEST_EVENTS) => {
                let scan = of.scan(Direction::Backwards, None, limit);
                let rows = self.run(move |mut database| async move { Ok(database.scan_events(&scan, &filter).await?) });
                let events = rows.await?.into_iter().rev().map(|(_, event)| event).collect();
                QueryResult::new(&self.pool, Rows::Events(events), None, MAX_SHORT_RESULT_ROWS)
            }
            Some(_) => Err(Refusal::LimitOutOfRange { max: MAX_NEWEST_EVENTS }.into()),
        }
    }

    pub async fn samples(
        &self,
        of: &Selection,
        direction: Direction,
        after: Option<Cursor>,
        limit: usize,
    ) -> Result<Page, QueryError> {
        let limit = limit.max(1);
        let scan = of.scan(direction, after, limit.saturating_add(1));
        let encoders = of.encoders.clone();
        self.run(move |mut database| async move {
            let series = database.dictionary.filter(&encoders);
            let mut rows = database.scan_samples(&scan, series.as_deref()).await?;
            let has_more = rows.len() > limit;
            rows.truncate(limit);
            let next = rows.last().filter(|_| has_more).map(|row| Cursor(row.key));
            Ok(Page { items: database.as_published(&rows).await?, next })
        })
        .await
    }

    /// Each encoder's sample that held at `at`, in the order of their names. Where the clock passed `at` more than
    /// once, the last time counts.
    pub async fn held_at(&self, encoder: Option<&str>, at: Timestamp) -> Result<Vec<Sample>, QueryError> {
        self.held_by(encoder.map(String::from).into_iter().collect(), at).await
    }

    async fn held_by(&self, encoders: Vec<String>, at: Timestamp) -> Result<Vec<Sample>, QueryError> {
        let at = at.0.clamp(-MAX_TIME, MAX_TIME);
        self.run(move |mut database| async move {
            let series = database.dictionary.filter(&encoders);
            let mut eras = database.eras().await?;
            eras.retain(|era| era.overlaps(&(at..at + 1)));
            let mut held = Vec::new();
            for era in eras.into_iter().rev() {
                let mut rows = database.latest_before(era.keys, at + 1, series.as_deref()).await?;
                rows.retain(|row| database.point(row).is_ok_and(|point| at < point.hold_end));
                held.extend(database.as_published(&rows).await?);
            }
            let losses = database.losses(&(at..at + 1)).await?;
            held.retain(|sample| losses.iter().all(|&loss| loss <= sample.ts.0));
            held.sort_by(|a, b| a.series.encoder.cmp(&b.series.encoder));
            held.dedup_by(|a, b| a.series.encoder == b.series.encoder);
            Ok(held)
        })
        .await
    }

    /// The nearest sample at or after `at`, or at or before it, however far away.
    pub async fn bound(
        &self,
        encoder: &str,
        at: Timestamp,
        direction: Direction,
    ) -> Result<Option<Sample>, QueryError> {
        let times = match direction {
            Direction::Forwards => at.0..i64::MAX,
            Direction::Backwards => i64::MIN..at.0.saturating_add(1),
        };
        let of = Selection { encoders: Vec::new(), from: Timestamp(times.start), to: Timestamp(times.end) };
        let scan = of.scan(direction, None, 1);
        let encoder = encoder.to_owned();
        self.run(move |mut database| async move {
            let series = database.dictionary.filter(&[encoder]);
            let rows = database.scan_samples(&scan, series.as_deref()).await?;
            Ok(database.as_published(&rows).await?.pop())
        })
        .await
    }

    /// Buckets of `every`, one of which begins at `origin`. The first and the last count only what lies in the range.
    /// This is for a caller that takes each page at once.
    pub async fn summaries(&self, of: &Selection, every: Duration, origin: Timestamp) -> Result<Summaries, QueryError> {
        self.aggregate(of.clone(), Bucketing::Even(of.grid(every, origin)?), usize::MAX).await.map(Summaries)
    }

    async fn aggregate(
        &self,
        of: Selection,
        bucketing: Bucketing,
        max_free_rows: usize,
    ) -> Result<QueryResult, QueryError> {
        let open =
            move |database| async move { Ok(Pages::Summaries(Aggregation::new(database, &of, bucketing).await?)) };
        self.start(max_free_rows, open).await
    }
}
