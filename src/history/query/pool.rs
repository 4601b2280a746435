//! Limits what queries may take: how many run, wait and stay open, and at what priority.
//!
//! A query runs on a thread of its own, with a lower priority than the writer and the polls. SQLite's thread for its
//! connection inherits that priority. A long result returns its permit after each page, so a slow client delays nobody.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::history::error::QueryError;
use crate::history::priority;
use crate::hub::{HistoryStatus, Report, Throttle};

const MAX_RUNNING: usize = 4;
const MAX_WAITING: usize = 16;
const WAIT_TIMEOUT: Duration = Duration::from_secs(15);
/// Results that a client is still reading. Each holds a connection and a page of rows.
pub const MAX_OPEN_RESULTS: usize = 12;

pub struct Pool {
    running: Arc<Semaphore>,
    /// Running or waiting.
    admitted: Semaphore,
    open_results: Arc<Semaphore>,
    report: Report<HistoryStatus>,
    refusals: Mutex<Throttle>,
}

impl Pool {
    pub fn new(report: Report<HistoryStatus>) -> Self {
        Self {
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
            admitted: Semaphore::new(MAX_RUNNING + MAX_WAITING),
            open_results: Arc::new(Semaphore::new(MAX_OPEN_RESULTS)),
            report,
            refusals: Mutex::default(),
        }
    }

    /// Runs a new query, or refuses it. Dropping the future drops the query.
    pub async fn run<T, F>(&self, query: F) -> Result<T, QueryError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, QueryError>> + Send + 'static,
    {
        let _admitted = self.admitted.try_acquire().map_err(|_| self.refuse())?;
        let permit = tokio::time::timeout(WAIT_TIMEOUT, self.acquire()).await.map_err(|_| self.refuse())?;
        on_own_thread(permit?, query).await
    }

    /// Reads a further page of an open result. It is never refused, since that would cut a download short.
    pub async fn resume<T, F>(&self, page: F) -> Result<T, QueryError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, QueryError>> + Send + 'static,
    {
        on_own_thread(self.acquire().await?, page).await
    }

    /// The permit that a long result holds until it is dropped.
    pub fn open_result(&self) -> Result<OwnedSemaphorePermit, QueryError> {
        self.open_results.clone().try_acquire_owned().map_err(|_| self.refuse())
    }

    async fn acquire(&self) -> Result<OwnedSemaphorePermit, QueryError> {
        self.running.clone().acquire_owned().await.map_err(QueryError::internal)
    }

    fn refuse(&self) -> QueryError {
        self.report.lock().refused_queries += 1;
        if let Some(repeats) = self.refusals.lock().admit(Instant::now()) {
            tracing::warn!("a query was refused, since the history is busy with others{repeats}");
        }
        QueryError::Busy
    }
}

async fn on_own_thread<T, F>(permit: OwnedSemaphorePermit, query: F) -> Result<T, QueryError>
where
    T: Send + 'static,
    F: Future<Output = Result<T, QueryError>> + Send + 'static,
{
    let (mut sender, receiver) = oneshot::channel();
    let runtime = Handle::current();
    let query = Box::pin(query);
    let work = move || {
        priority::lower_for_this_thread();
        let outcome = runtime.block_on(async {
            tokio::select! {
                biased;
                () = sender.closed() => None,
                outcome = query => Some(outcome),
            }
        });
        drop(permit);
        if let Some(outcome) = outcome {
            let _ = sender.send(outcome);
        }
    };
    std::thread::Builder::new().name("query".into()).spawn(work).map_err(QueryError::internal)?;
    receiver.await.map_err(QueryError::internal)?
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::poll;
    use rustix::process::getpriority_process;
    use tokio::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn four_run_sixteen_wait_the_rest_are_refused_and_a_dropped_one_frees_its_turn() {
        let report = Report::default();
        let pool = Pool::new(report.clone());
        let (started, mut starts) = mpsc::unbounded_channel();
        let mut queries = Vec::new();
        for number in 0..MAX_RUNNING + MAX_WAITING {
            let started = started.clone();
            let mut query = Box::pin(pool.run(async move {
                started.send(number).unwrap();
                pending::<Result<(), _>>().await
            }));
            assert!(poll!(query.as_mut()).is_pending());
            queries.push(query);
        }
        for _ in 0..MAX_RUNNING {
            assert!(starts.recv().await.unwrap() < MAX_RUNNING);
        }
        assert!(matches!(pool.run(async { Ok(()) }).await, Err(QueryError::Busy)));
        assert_eq!(report.lock().refused_queries, 1);

        drop(queries.remove(0));
        tokio::select! {
            _ = futures_util::future::join_all(&mut queries) => panic!("the queries have no end"),
            next = starts.recv() => assert_eq!(next, Some(MAX_RUNNING)),
        }
    }

    #[tokio::test]
    async fn a_query_runs_at_a_lower_priority_than_its_caller() {
        let own = getpriority_process(None).unwrap();
        let of_query = Pool::new(Report::default()).run(async { Ok(getpriority_process(None).unwrap()) }).await;
        assert_eq!(of_query.unwrap(), (own + priority::NICENESS).min(19));
        assert_eq!(getpriority_process(None).unwrap(), own);
    }
}
