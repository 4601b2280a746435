//! The thread that commits each `flush`, and goes on through a full disk and a damaged or deleted file.

mod commit;
mod opening;
mod report;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::model::NewEvent;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::appender::Appender;
use super::archiver::{Archiver, Link};
use super::budget::Budget;
use super::losses;
use super::monitor::Monitor;
use super::queue::{Item, Queue, UsageBatch};
use crate::config;
use crate::history::error::describe;
use crate::history::outbox::Outbox;
use crate::history::storage::{RunLock, file};
use crate::hub::{Hub, Throttle};
use crate::state::DatabaseError;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Between two steps of a long job of retention, to leave the disk to others.
const RETENTION_PAUSE: Duration = Duration::from_millis(20);
/// Between two commits that do not wait for `flush`, so that a flood of commands does not wear the disk.
const EARLY_COMMIT_SPACING: Duration = Duration::from_millis(100);

pub struct Writer {
    path: PathBuf,
    settings: config::History,
    hub: Arc<Hub>,
    queue: Arc<Queue>,
    outbox: Outbox,
    appender: Option<Appender>,
    /// `None` without an archiver.
    archive: Option<Arc<Link>>,
    /// Whether the file has all of the archive's segments that it will get in this run.
    has_adopted: bool,
    /// Rows that were stored since the archiver was last woken.
    unannounced_rows: u64,
    /// Of the file that was last opened.
    inode: Option<u64>,
    /// When SQLite's cache was last dropped.
    cache_dropped: Instant,
    /// Taken from the queue, and not yet committed.
    batch: Vec<Item>,
    usage: Option<UsageBatch>,
    /// Events that wait until the outputs have subscribed.
    deferred_events: Vec<NewEvent>,
    has_retention_left: bool,
    last_expiry: Option<Instant>,
    reported: [Option<Instant>; 2],
    stored_samples: u64,
    monitor: Monitor,
    run_lock: Option<RunLock>,
    is_failing: bool,
    warning: Option<String>,
    warnings: Throttle,
}

enum Fault {
    Database(DatabaseError),
    /// A reader keeps the log from being emptied, and it has taken all the room.
    NoRoom(String),
}

fn is_due(last: Option<Instant>, period: Duration) -> bool {
    last.is_none_or(|last| last.elapsed() >= period)
}

impl Writer {
    pub(in crate::history) async fn open(
        path: &Path,
        settings: config::History,
        hub: Arc<Hub>,
        queue: Arc<Queue>,
        outbox: Outbox,
    ) -> Self {
        let was_deleted = matches!(file::inode(path), Ok(None)) && path.with_file_name("state.db").exists();
        let mut writer = Self {
            monitor: Monitor::new(hub.clone(), queue.clone(), settings.flush),
            path: path.into(),
            settings,
            hub,
            queue,
            outbox,
            appender: None,
            archive: None,
            has_adopted: false,
            unannounced_rows: 0,
            inode: None,
            cache_dropped: Instant::now(),
            batch: Vec::new(),
            usage: None,
            deferred_events: was_deleted.then(|| losses::deleted(path)).into_iter().collect(),
            has_retention_left: true,
            last_expiry: None,
            reported: [None; 2],
            stored_samples: 0,
            run_lock: None,
            is_failing: false,
            warning: None,
            warnings: Throttle::default(),
        };
        if !writer.has_long_upgrade().await {
            // The file exists once the gateway is ready. A failure here comes again at the first flush, which reports it.
            writer.appender = writer.open_file().await.ok();
        }
        writer
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// `None` where the archive is off. Once there is one, retention waits for it.
    pub(in crate::history) fn archiver(&mut self) -> Option<Archiver> {
        let link = self.settings.archive.is_on().then(|| Arc::new(Link::new(self.queue.clone())))?;
        if self.inode.is_some() {
            link.begin_generation();
        }
        self.archive = Some(link.clone());
        let archive = self.outbox.0.archive.clone();
        Some(Archiver::new(
            self.path.clone(),
            self.settings.clone(),
            archive,
            self.hub.clone(),
            self.outbox.clone(),
            link,
        ))
    }

    /// Commits on a thread of its own, where neither a busy runtime holds it up nor a hung disk holds up the runtime.
    pub async fn run(mut self, stop: CancellationToken) {
        // The last commit may still need the archiver's reconciliation.
        let writer_ended = CancellationToken::new();
        let _stop_archiver = writer_ended.clone().drop_guard();
        if let Some(archiver) = self.archiver() {
            archiver.spawn(writer_ended);
        }
        let monitor = self.monitor();
        let runtime = Handle::current();
        let (running, ended) = oneshot::channel::<()>();
        let work = move || {
            let _running = running;
            runtime.block_on(self.commit_until(stop));
        };
        if let Err(error) = std::thread::Builder::new().name("history".into()).spawn(work) {
            tracing::error!("the history's writer cannot start: {error}");
        }
        tokio::select! {
            _ = ended => {}
            () = monitor.run() => {}
        }
    }

    async fn commit_until(mut self, stop: CancellationToken) {
        if self.has_long_upgrade().await {
            self.monitor
                .set_failure(Some(format!("{} is being copied, and upgraded to a new format", self.path.display())));
        }
        let mut flushes = tokio::time::interval(self.settings.flush);
        flushes.set_missed_tick_behavior(MissedTickBehavior::Skip);
        flushes.tick().await;
        let mut next_early_commit = tokio::time::Instant::now();
        while !stop.is_cancelled() {
            self.flush(false).await;
            tokio::select! {
                () = stop.cancelled() => {}
                () = tokio::time::sleep(RETRY_DELAY), if self.is_failing => {}
                _ = flushes.tick(), if !self.is_failing => {}
                () = self.queue.commit_wanted.notified(), if !self.is_failing => {
                    tokio::time::sleep_until(next_early_commit).await;
                    next_early_commit = tokio::time::Instant::now() + EARLY_COMMIT_SPACING;
                }
                () = tokio::time::sleep(RETENTION_PAUSE), if !self.is_failing && self.has_retention_left => {}
            }
        }
        self.close().await;
    }

    pub(in crate::history) async fn close(mut self) {
        self.flush(true).await;
        // That flush may itself have raised an event, such as `history_resumed`.
        if !self.is_failing && !self.queue.backlog().waiting.is_zero() {
            self.flush(true).await;
        }
        if !self.is_failing {
            self.monitor.set_closed_cleanly();
        }
        if let Some(appender) = self.appender.take() {
            appender.database.close().await;
        }
    }

    #[cfg(test)]
    pub(in crate::history) fn expire_at_next_commit(&mut self) {
        self.last_expiry = None;
    }

    /// Ends without a last commit, as a crash does.
    #[cfg(test)]
    pub(in crate::history) async fn abandon(self) {
        if let Some(appender) = self.appender {
            appender.database.close().await;
        }
    }

    /// Commits all that is waiting, if anything is.
    pub(in crate::history) async fn flush(&mut self, is_last: bool) {
        let mut outcome = self.try_flush(is_last).await;
        if let Err(Fault::Database(error)) = &outcome {
            if let Some(appender) = self.appender.take() {
                appender.database.close().await;
            }
            if error.is_corrupt() && self.set_aside(&describe(error)) {
                outcome = self.try_flush(is_last).await;
            }
        }
        let failure = match outcome {
            Ok(()) => None,
            Err(Fault::NoRoom(cause)) => Some(cause),
            Err(Fault::Database(error)) => {
                self.appender = None;
                Some(describe(&error))
            }
        };
        self.deferred_events.drain(..).for_each(|event| self.hub.event(event));
        self.is_failing = failure.is_some();
        self.monitor.set_failure(failure);
        self.report().await;
    }

    async fn try_flush(&mut self, is_last: bool) -> Result<(), Fault> {
        self.release_lost_file().await;
        let mut appender = match self.appender.take() {
            Some(appender) => appender,
            None => self.open_file().await.map_err(Fault::Database)?,
        };
        let outcome = self.write(&mut appender, is_last).await;
        self.appender = Some(appender);
        match outcome {
            Ok(None) => Ok(()),
            Ok(Some(cause)) => Err(Fault::NoRoom(cause)),
            Err(cause) => Err(Fault::Database(DatabaseError::failed(&self.path, cause))),
        }
    }

    fn budget(&self) -> Budget {
        Budget::of(self.settings.max_size, &self.path, self.archive.as_ref().map_or(0, |link| link.reclaimable()))
    }
}
