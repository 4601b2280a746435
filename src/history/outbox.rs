//! The history as the outputs' buffer: it saves each output's pending ranges, and reads their rows back.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use encgate_core::model::{Event, Sample, Timestamp};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::archive::{Archive, ArchiveAccess, Windows};
use super::error::{QueryError, describe};
use super::key::{Key, Stream};
use super::ranges::{PendingRanges, Ranges};
use super::storage::{Database, EventFilter, Scan, Segment, file};
use crate::state::DatabaseError;

/// An output, as the writer sees it.
pub trait Consumer: Send + Sync {
    fn pending(&self) -> PendingRanges;

    /// Called once, before `pending`, with what earlier runs left undelivered.
    fn restore(&self, earlier: PendingRanges);
}

pub(super) struct Registration {
    pub name: String,
    pub consumer: Arc<dyn Consumer>,
    pub is_restored: AtomicBool,
}

/// Damage that the backfill ran into.
pub(super) struct Damage {
    /// Of the file that was read.
    pub inode: Option<u64>,
    pub cause: String,
}

/// What the writer shares with the outputs.
pub(super) struct Shared {
    path: PathBuf,
    pub archive: Archive,
    windows: Windows,
    run: u64,
    pub consumers: Mutex<Vec<Arc<Registration>>>,
    /// All before it is stored, or never will be.
    pub committed: watch::Sender<Key>,
    pub is_save_requested: AtomicBool,
    pub damage: Mutex<Option<Damage>>,
}

#[derive(Clone)]
pub struct Outbox(pub(super) Arc<Shared>);

/// How much of some ranges is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Amount {
    pub count: u64,
    pub oldest: Option<Timestamp>,
}

impl Outbox {
    pub(super) fn new(path: &Path, archive: Archive, run: u64) -> Self {
        Self(Arc::new(Shared {
            path: path.into(),
            archive,
            windows: Windows::default(),
            run,
            consumers: Mutex::default(),
            committed: watch::Sender::new(Key::RUN_START),
            is_save_requested: false.into(),
            damage: Mutex::default(),
        }))
    }

    pub fn register(&self, name: &str, consumer: Arc<dyn Consumer>) {
        self.0.consumers.lock().push(Arc::new(Registration { name: name.into(), consumer, is_restored: false.into() }));
    }

    /// What each output has yet to deliver, by its name.
    pub(super) fn pending(&self) -> Vec<(String, PendingRanges)> {
        let consumers = self.0.consumers.lock().clone();
        consumers.iter().map(|registration| (registration.name.clone(), registration.consumer.pending())).collect()
    }

    /// Whether [`Self::pending`] has what earlier runs left undelivered.
    pub(super) fn is_restored(&self) -> bool {
        self.0.consumers.lock().iter().all(|registration| registration.is_restored.load(Ordering::Relaxed))
    }

    /// Has the writer set the present file aside.
    pub(super) fn report_damage(&self, cause: &DatabaseError) {
        let inode = file::inode(&self.0.path).ok().flatten();
        *self.0.damage.lock() = Some(Damage { inode, cause: describe(cause) });
    }

    /// The key before which all is stored that ever will be.
    pub fn committed(&self) -> watch::Receiver<Key> {
        self.0.committed.subscribe()
    }

    /// Has the pending ranges saved at the next flush, even if there is nothing else to store.
    pub fn save_soon(&self) {
        self.0.is_save_requested.store(true, Ordering::Relaxed);
    }

    /// The first samples within `keys`, and the key up to which that is all of them.
    pub async fn samples(&self, keys: Range<Key>, limit: usize) -> Result<(Vec<Sample>, Key), QueryError> {
        let read = async {
            let (mut database, shift) = self.connect().await?;
            let scan = Scan::forwards(keys.start.shifted(shift)..keys.end.shifted(shift), limit);
            let rows = database.scan_samples(&scan, None).await?;
            let end = rows.get(limit - 1).map_or(keys.end, |last| last.key.next().shifted(-shift));
            Ok((database.as_published(&rows).await?, end))
        };
        self.reporting_damage(read).await
    }

    /// The first events within `keys`, and the key up to which that is all of them.
    pub async fn events(&self, keys: Range<Key>, limit: usize) -> Result<(Vec<Event>, Key), QueryError> {
        let read = async {
            let (mut database, shift) = self.connect().await?;
            let scan = Scan::forwards(keys.start.shifted(shift)..keys.end.shifted(shift), limit);
            let rows = database.scan_events(&scan, &EventFilter::default()).await?;
            let end = rows.get(limit - 1).map_or(keys.end, |last| last.0.next().shifted(-shift));
            Ok((rows.into_iter().map(|(_, event)| event).collect(), end))
        };
        self.reporting_damage(read).await
    }

    /// The samples and the events that are stored of `pending`.
    pub async fn measure(&self, pending: &PendingRanges) -> Result<[Amount; 2], QueryError> {
        let mut amounts = [Amount::default(); 2];
        if pending.samples.is_empty() && pending.events.is_empty() {
            return Ok(amounts);
        }
        let (mut database, shift) = self.connect().await?;
        for (stream, amount) in Stream::BOTH.into_iter().zip(&mut amounts) {
            for keys in pending.of(stream).shifted(shift).iter() {
                amount.count += database.count(stream, &keys).await?;
                if amount.oldest.is_none() {
                    amount.oldest = database.first_key(stream, &keys).await?.map(|key| Timestamp(key.ts));
                }
            }
        }
        Ok(amounts)
    }

    /// The keys of all that is stored with these times.
    pub async fn keys_of(&self, times: Range<Timestamp>) -> Result<Ranges, QueryError> {
        let (mut database, shift) = self.connect().await?;
        let keys = database.keys_of(times.start.0..times.end.0).await?;
        Ok(keys.shifted(-shift).before(*self.0.committed.borrow()))
    }

    /// Also returns the shift that makes a key of this run a key of the file.
    async fn connect(&self) -> Result<(Database, i64), QueryError> {
        let mut database = Database::open_to_read(&self.0.path).await?;
        let Shared { archive, windows, .. } = &*self.0;
        database.archive = Some(ArchiveAccess { archive: archive.clone(), windows: windows.clone(), may_block: false });
        let last = database.last_segment().await?;
        Ok((database, Segment::first_of_run(last.as_ref(), self.0.run)))
    }

    /// The writer only touches the two ends of the file. Damage in between would stop the backfill for ever.
    async fn reporting_damage<T>(&self, read: impl Future<Output = Result<T, QueryError>>) -> Result<T, QueryError> {
        let path = self.0.path.clone();
        let inode = tokio::task::spawn_blocking(move || file::inode(&path)).await.map_err(QueryError::internal)?;
        let inode = inode.ok().flatten();
        read.await.inspect_err(|error| {
            if let QueryError::Damaged(cause) = error {
                *self.0.damage.lock() = Some(Damage { inode, cause: describe(cause) });
            }
        })
    }
}
