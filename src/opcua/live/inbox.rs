//! Takes samples and alarms from the hub. Without subscribers it costs the polling thread one load of a flag.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use encgate_core::model::{Event, EventKind, Sample};
use parking_lot::Mutex;

use crate::hub::{ChannelInfo, Stamp, Subscriber};

const MAX_SAMPLES: usize = 50_000;
const MAX_EVENTS: usize = 10_000;

#[derive(Default)]
pub struct Inbox {
    pub(super) wants_samples: AtomicBool,
    pub(super) wants_events: AtomicBool,
    batch: Mutex<Batch>,
}

#[derive(Default)]
pub(super) struct Batch {
    pub updates: Vec<Update>,
    /// Some updates were left out.
    pub has_overflowed: bool,
    pub alarms: Vec<Event>,
}

pub(super) enum Update {
    Sample(Sample, Instant),
    /// This channel was added or removed, or something other than its sample has changed.
    Changed(String),
}

impl Inbox {
    pub(super) fn take(&self) -> Batch {
        std::mem::take(&mut *self.batch.lock())
    }

    fn push(&self, update: impl FnOnce() -> Update) {
        if self.wants_samples.load(Ordering::SeqCst) {
            let batch = &mut *self.batch.lock();
            if batch.updates.len() < MAX_SAMPLES {
                batch.updates.push(update());
            } else {
                batch.has_overflowed = true;
            }
        }
    }
}

impl Subscriber for Inbox {
    fn sample(&self, _channel: &ChannelInfo, sample: &Sample) {
        self.push(|| Update::Sample(sample.clone(), Instant::now()));
    }

    fn event(&self, event: &Event, _stamp: Stamp) {
        if matches!(event.kind, EventKind::AlarmRaised | EventKind::AlarmCleared)
            && self.wants_events.load(Ordering::SeqCst)
        {
            let alarms = &mut self.batch.lock().alarms;
            if alarms.len() < MAX_EVENTS {
                alarms.push(event.clone());
            }
        }
    }

    fn changed(&self, channel: &Arc<ChannelInfo>) {
        self.push(|| Update::Changed(channel.name().into()));
    }

    fn removed(&self, channel: &ChannelInfo) {
        self.push(|| Update::Changed(channel.name().into()));
    }
}
