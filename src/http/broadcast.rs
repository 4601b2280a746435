//! Carries what the hub publishes to the open streams.
//!
//! Readers share a ring, which the hub fills only while someone reads it. A reader that falls a whole ring behind
//! loses its place, so it costs nobody else memory or time.

use std::sync::{Arc, OnceLock};

use encgate_core::model::{Event, Sample};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast};

use crate::hub::{ChannelInfo, Hub, Stamp, Subscriber};

pub const MAX_STREAMS: usize = 64;
/// The admin token has these besides, so that other clients cannot lock out the command line.
const MAX_ADMIN_STREAMS: usize = 8;
pub const RING_CAPACITY: usize = 8192;

#[derive(Clone)]
pub enum Item {
    Sample(usize, Sample),
    Event(Arc<Event>),
    Changed(Arc<ChannelInfo>),
    Removed(String),
}

/// A ring takes no memory before its first reader.
#[derive(Default)]
struct Ring(OnceLock<broadcast::Sender<Item>>);

impl Ring {
    fn put(&self, item: impl FnOnce() -> Item) {
        if let Some(sender) = self.0.get().filter(|sender| sender.receiver_count() > 0) {
            let _ = sender.send(item());
        }
    }
}

pub struct Broadcaster {
    everything: Ring,
    /// For readers with `every`, who fetch the latest samples themselves.
    without_samples: Ring,
    permits: Arc<Semaphore>,
    admin_permits: Arc<Semaphore>,
}

/// Counts as one open stream until it is dropped.
pub struct Subscription {
    pub items: broadcast::Receiver<Item>,
    _permit: OwnedSemaphorePermit,
}

impl Broadcaster {
    pub fn start(hub: &Hub) -> Arc<Self> {
        let broadcaster = Arc::new(Self {
            everything: Ring::default(),
            without_samples: Ring::default(),
            permits: Arc::new(Semaphore::new(MAX_STREAMS)),
            admin_permits: Arc::new(Semaphore::new(MAX_ADMIN_STREAMS)),
        });
        hub.subscribe(broadcaster.clone());
        broadcaster
    }

    /// `None` when too many streams are open.
    pub fn subscribe(&self, with_samples: bool, is_admin: bool) -> Option<Subscription> {
        let acquire = |permits: &Arc<Semaphore>| permits.clone().try_acquire_owned().ok();
        let _permit = acquire(&self.permits).or_else(|| acquire(&self.admin_permits).filter(|_| is_admin))?;
        let ring = if with_samples { &self.everything } else { &self.without_samples };
        Some(Subscription { items: ring.0.get_or_init(|| broadcast::Sender::new(RING_CAPACITY)).subscribe(), _permit })
    }

    #[cfg(test)]
    pub fn has_allocated(&self) -> bool {
        self.everything.0.get().is_some()
    }

    fn send_to_all(&self, item: impl Fn() -> Item) {
        self.everything.put(&item);
        self.without_samples.put(&item);
    }
}

impl Subscriber for Broadcaster {
    fn sample(&self, channel: &ChannelInfo, sample: &Sample) {
        self.everything.put(|| Item::Sample(channel.index, sample.clone()));
    }

    fn event(&self, event: &Event, _: Stamp) {
        self.send_to_all(|| Item::Event(Arc::new(event.clone())));
    }

    fn changed(&self, channel: &Arc<ChannelInfo>) {
        self.send_to_all(|| Item::Changed(channel.clone()));
    }

    fn removed(&self, channel: &ChannelInfo) {
        self.send_to_all(|| Item::Removed(channel.name().into()));
    }
}
