//! One output's place in the history: guards for its live items, and batches from its backlog.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use encgate_core::model::{Event, Sample};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::guard::{DeliveryGuard, SharedTracker};
use crate::clock::wall_time;
use crate::history::{Consumer, Key, Outbox, PendingRanges, QueryError};
use crate::hub::{OutputStatus, Report, Stamp, Throttle};

const RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct SampleBatch {
    /// Each is one encoder's samples in the order taken, and none is empty. They may be of an earlier run.
    pub groups: Vec<Vec<Sample>>,
    pub guard: DeliveryGuard,
}

#[derive(Debug)]
pub struct EventBatch {
    pub events: Vec<Event>,
    pub guard: DeliveryGuard,
}

#[derive(Clone)]
pub struct OutputCursor(pub(super) Arc<Output>);

pub(super) struct Output {
    pub name: String,
    samples: Arc<SharedTracker>,
    pub events: Arc<SharedTracker>,
    takes_events: bool,
    is_restored: AtomicBool,
    /// Locked while it is measured, so that an older figure never replaces a newer one.
    measuring: tokio::sync::Mutex<()>,
    report: Report<OutputStatus>,
    read_runtime: Handle,
    failures: Mutex<Throttle>,
}

impl OutputCursor {
    pub(super) fn new(
        name: &str,
        outbox: &Outbox,
        report: Report<OutputStatus>,
        takes_events: bool,
        read_runtime: Handle,
    ) -> Self {
        let new_tracker = || {
            Arc::new(SharedTracker {
                tracker: Mutex::default(),
                backlog_grew: Default::default(),
                outbox: outbox.clone(),
            })
        };
        let output = Arc::new(Output {
            name: name.into(),
            samples: new_tracker(),
            events: new_tracker(),
            takes_events,
            is_restored: false.into(),
            measuring: Default::default(),
            report,
            read_runtime,
            failures: Mutex::default(),
        });
        outbox.register(name, output.clone());
        Self(output)
    }

    /// For every sample that the hub hands over, in its order, also while there is no broker.
    pub fn sample(&self, sample: &Sample) -> DeliveryGuard {
        DeliveryGuard::new(&self.0.samples, self.0.samples.tracker.lock().add_live(sample.into()))
    }

    /// For every event that the hub hands over, in its order, also while there is no broker.
    pub fn event(&self, stamp: Stamp) -> DeliveryGuard {
        DeliveryGuard::new(&self.0.events, self.0.events.tracker.lock().add_live(stamp.into()))
    }

    /// Waits until there is a backlog of samples, and claims the oldest of them. It is safe to cancel.
    pub async fn next_samples(&self, limit: usize) -> SampleBatch {
        let read = |outbox: Outbox, keys| async move {
            let (samples, end) = outbox.samples(keys, limit.max(1)).await?;
            Ok((by_encoder(samples), end))
        };
        let (groups, guard) = self.next(&self.0.samples, read).await;
        SampleBatch { groups, guard }
    }

    /// Waits until there is a backlog of events, and claims the oldest of them. It is safe to cancel.
    pub async fn next_events(&self, limit: usize) -> EventBatch {
        let read = |outbox: Outbox, keys| async move { outbox.events(keys, limit.max(1)).await };
        let (events, guard) = self.next(&self.0.events, read).await;
        EventBatch { events, guard }
    }

    async fn next<T, F>(
        &self,
        shared: &Arc<SharedTracker>,
        read: impl Fn(Outbox, Range<Key>) -> F,
    ) -> (Vec<T>, DeliveryGuard)
    where
        T: Send + 'static,
        F: Future<Output = Result<(Vec<T>, Key), QueryError>> + Send + 'static,
    {
        loop {
            let (guard, keys) = claim(shared).await;
            let outcome = self.0.read_runtime.spawn(read(shared.outbox.clone(), keys)).await;
            match outcome.unwrap_or_else(|error| Err(QueryError::internal(error))) {
                Ok((items, _)) if items.is_empty() => guard.confirm(),
                Ok((items, end)) => {
                    guard.truncate_claim(end);
                    return (items, guard);
                }
                Err(error) => {
                    drop(guard);
                    if let Some(repeats) = self.0.failures.lock().admit(Instant::now()) {
                        tracing::warn!("the backlog of {} has to wait, since {error}{repeats}", self.0.name);
                    }
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }
}

async fn claim(shared: &Arc<SharedTracker>) -> (DeliveryGuard, Range<Key>) {
    let mut committed = shared.outbox.committed();
    loop {
        let backlog_grew = shared.backlog_grew.notified();
        let limit = *committed.borrow_and_update();
        let claimed = shared.tracker.lock().claim(limit);
        if let Some((id, keys)) = claimed {
            return (DeliveryGuard::new(shared, id), keys);
        }
        // Without a backlog, a commit need not wake the output.
        let has_backlog = shared.tracker.lock().has_backlog();
        tokio::select! {
            () = backlog_grew => {}
            _ = committed.changed(), if has_backlog => {}
        }
    }
}

fn by_encoder(samples: Vec<Sample>) -> Vec<Vec<Sample>> {
    let mut groups: Vec<Vec<Sample>> = Vec::new();
    let mut indexes: HashMap<String, usize> = HashMap::new();
    for sample in samples {
        match indexes.get(&sample.series.encoder) {
            Some(&index) => groups[index].push(sample),
            None => {
                indexes.insert(sample.series.encoder.clone(), groups.len());
                groups.push(vec![sample]);
            }
        }
    }
    groups
}

impl Output {
    pub fn add_to_backlog(&self, pending: &PendingRanges) {
        for (shared, keys) in [(&self.samples, &pending.samples), (&self.events, &pending.events)] {
            if self.takes_events || Arc::ptr_eq(shared, &self.samples) {
                keys.iter().for_each(|keys| shared.tracker.lock().add_to_backlog(keys));
                shared.backlog_grew.notify_waiters();
            }
        }
    }

    /// The figures stay as they are while the history cannot be read, and unknown until it has been.
    pub async fn measure(&self) {
        let _alone = self.measuring.lock().await;
        if !self.is_restored.load(Ordering::Acquire) {
            return;
        }
        let pending = PendingRanges { samples: self.samples.tracker.lock().backlog(), ..Default::default() };
        if let Ok([samples, _]) = self.samples.outbox.measure(&pending).await {
            let age = samples.oldest.map_or(0, |oldest| (wall_time().0 - oldest.0).max(0) / 1000);
            let report = &mut *self.report.lock();
            report.backlog = Some(samples.count);
            report.backlog_age_seconds = Some(age as f64 / 1000.0);
        }
    }
}

impl Consumer for Output {
    fn pending(&self) -> PendingRanges {
        let samples = self.samples.tracker.lock().pending();
        PendingRanges {
            samples,
            events: if self.takes_events { self.events.tracker.lock().pending() } else { Default::default() },
        }
    }

    fn restore(&self, earlier: PendingRanges) {
        self.add_to_backlog(&earlier);
        self.is_restored.store(true, Ordering::Release);
    }
}
