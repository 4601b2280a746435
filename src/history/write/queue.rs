//! The samples and events that wait between the hub and the disk, and the count of all that is not yet stored.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::model::{Event, Notice, Sample, Series, Timestamp, Usage};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::losses::{Counts, Extent};
use crate::history::key::Key;
use crate::history::storage::{EventRank, EventRow, UsageSpan};
use crate::hub::{ChannelInfo, Stamp, Subscriber};

/// About 15 MiB: two minutes of 100 encoders at 10 Hz.
pub const MAX_SAMPLES: usize = 1 << 17;
const MAX_EVENTS: usize = 1 << 14;
const MAX_EVENT_BYTES: usize = 6 << 20;
/// Minutes of one channel each. Samples find no room long before this.
const MAX_USAGE_ROWS: usize = 1 << 14;
/// So many items are committed without waiting for `flush`.
const EARLY_COMMIT_ITEMS: usize = MAX_SAMPLES / 4;
/// The room that an empty queue or batch keeps.
pub const SPARE_ITEMS: usize = 2048;

pub enum Item {
    Sample(Sample),
    Event(Box<EventRow>, Stamp),
}

impl Item {
    pub fn stamp(&self) -> Stamp {
        match self {
            Self::Sample(sample) => Stamp { segment: sample.segment, ts: sample.ts, clock_synced: sample.clock_synced },
            Self::Event(_, stamp) => *stamp,
        }
    }
}

/// What the counters have gained, by the start of its minute and by its channel.
type Gained = HashMap<(i64, Arc<Series>), Usage>;

/// The usage of one commit.
pub struct UsageBatch {
    /// Random.
    pub id: u64,
    pub gained: Gained,
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    /// Asks the writer not to wait for `flush`.
    pub commit_wanted: Notify,
    /// How many events of this run are in the file.
    stored_events: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    items: VecDeque<Item>,
    /// Of `items`.
    events: usize,
    event_bytes: usize,
    /// How many events of this run have found room.
    queued_events: u64,
    /// The last item that was offered, whether or not there was room.
    newest: Option<Key>,
    /// When `items` last stopped being empty.
    waiting_since: Option<Instant>,
    batch: Option<Batch>,
    /// What found no room, and has no event yet.
    overflow: Extent,
    /// What found no room, and has an event that may not be stored yet.
    reported_overflow: Counts,
    dropped: Counts,
    usage: Gained,
}

/// What the writer has taken, and not yet committed.
struct Batch {
    counts: Counts,
    waiting_since: Instant,
    taken: Instant,
}

/// How far the writer is behind.
pub struct Backlog {
    /// In the queue, and in the commit under way.
    pub waiting: Counts,
    /// For how long the oldest of them has waited.
    pub age: Duration,
    /// For how long the commit under way has lasted.
    pub commit_time: Duration,
    /// Dropped, without a stored event that says so.
    pub unrecorded: Counts,
    /// In this run.
    pub dropped: Counts,
}

impl Queue {
    /// Moves the oldest items into `batch` until it has `max_items`. Returns the key before which nothing is left here.
    pub fn take(&self, batch: &mut Vec<Item>, max_items: usize) -> Key {
        let state = &mut *self.state.lock();
        let count = max_items.saturating_sub(batch.len()).min(state.items.len());
        if let Some(waiting_since) = state.waiting_since {
            let new = Batch { counts: Counts::default(), waiting_since, taken: Instant::now() };
            let counts = &mut state.batch.get_or_insert(new).counts;
            for item in state.items.range(..count) {
                match item {
                    Item::Sample(_) => counts.samples += 1,
                    Item::Event(event, _) => {
                        counts.events += 1;
                        state.events -= 1;
                        state.event_bytes -= event.memory_bytes();
                    }
                }
            }
        }
        if batch.is_empty() && count == state.items.len() {
            // The two exchange their buffers, since a copy would double the memory.
            let empty = VecDeque::from(std::mem::take(batch));
            *batch = std::mem::replace(&mut state.items, empty).into();
        } else {
            batch.extend(state.items.drain(..count));
        }
        if state.items.is_empty() {
            state.items.shrink_to(SPARE_ITEMS);
            state.waiting_since = None;
        }
        let after_all = state.newest.map_or(Key::RUN_START, Key::next);
        state.items.front().map_or(after_all, |item| item.stamp().into())
    }

    pub fn take_usage(&self) -> Option<UsageBatch> {
        let gained = std::mem::take(&mut self.state.lock().usage);
        (!gained.is_empty()).then(|| UsageBatch { id: rand::random(), gained })
    }

    /// So many of the items taken are in the file.
    pub fn mark_stored(&self, stored: Counts) {
        let state = &mut *self.state.lock();
        if let Some(batch) = &mut state.batch {
            batch.counts.samples -= stored.samples;
            batch.counts.events -= stored.events;
        }
        state.batch.take_if(|batch| batch.counts.is_zero());
        self.stored_events.send_modify(|count| *count += stored.events);
    }

    /// Waits until the events that are queued now are in the file.
    pub async fn events_stored(&self) {
        let queued = self.state.lock().queued_events;
        let _ = self.stored_events.subscribe().wait_for(|stored| *stored >= queued).await;
    }

    /// What found no room since the last call. Call it when all that was queued then is stored, that call's event
    /// included.
    pub fn take_overflow(&self) -> Extent {
        let state = &mut *self.state.lock();
        state.reported_overflow = state.overflow.counts();
        std::mem::take(&mut state.overflow)
    }

    pub fn backlog(&self) -> Backlog {
        let state = self.state.lock();
        let queued = Counts { samples: (state.items.len() - state.events) as u64, events: state.events as u64 };
        let batch = state.batch.as_ref();
        let oldest = batch.map(|batch| batch.waiting_since).or(state.waiting_since);
        Backlog {
            waiting: queued + batch.map_or_else(Counts::default, |batch| batch.counts),
            age: oldest.map_or(Duration::ZERO, |oldest| oldest.elapsed()),
            commit_time: batch.map_or(Duration::ZERO, |batch| batch.taken.elapsed()),
            unrecorded: state.overflow.counts() + state.reported_overflow,
            dropped: state.dropped,
        }
    }
}

impl State {
    fn push(&mut self, item: Item) {
        self.waiting_since.get_or_insert_with(Instant::now);
        self.items.push_back(item);
    }

    fn count_dropped(&mut self, lost: Extent) {
        self.dropped = self.dropped + lost.counts();
        self.overflow.add(lost);
    }

    /// Commands and changes of reference have an eighth more room, so that a flood of alarms drops none of them.
    fn has_room_for(&self, event: &EventRow, rank: EventRank) -> bool {
        let eighths = if rank == EventRank::Audit { 9 } else { 8 };
        self.events < MAX_EVENTS / 8 * eighths
            && self.event_bytes + event.memory_bytes() <= MAX_EVENT_BYTES / 8 * eighths
    }
}

impl Subscriber for Queue {
    fn sample(&self, _: &ChannelInfo, sample: &Sample) {
        let state = &mut *self.state.lock();
        state.newest = Some(sample.into());
        if state.items.len() - state.events < MAX_SAMPLES {
            state.push(Item::Sample(sample.clone()));
        } else {
            state.count_dropped(Extent { samples: 1, events: 0, times: Some((sample.ts, sample.ts)) });
        }
        if state.items.len() == EARLY_COMMIT_ITEMS {
            self.commit_wanted.notify_one();
        }
    }

    fn usage(&self, channel: &ChannelInfo, ts: Timestamp, usage: &Usage) {
        let gained = &mut self.state.lock().usage;
        let key = (UsageSpan::Minute.grid().floor(ts.0), channel.series.clone());
        if gained.len() < MAX_USAGE_ROWS || gained.contains_key(&key) {
            gained.entry(key).or_default().add(usage);
        }
    }

    fn event(&self, event: &Event, stamp: Stamp) {
        let row = Box::new(EventRow::from(event));
        let rank = EventRank::of(event);
        let state = &mut *self.state.lock();
        state.newest = Some(stamp.into());
        if state.has_room_for(&row, rank) {
            state.events += 1;
            state.queued_events += 1;
            state.event_bytes += row.memory_bytes();
            state.push(Item::Event(row, stamp));
        } else {
            state.count_dropped(Extent { samples: 0, events: 1, times: Some((event.ts, event.ts)) });
        }
        let is_filling = state.items.len() == EARLY_COMMIT_ITEMS
            || state.events >= MAX_EVENTS / 2
            || state.event_bytes >= MAX_EVENT_BYTES / 2;
        // Whoever gave a command or a reload looks for its event next.
        let is_awaited = rank > EventRank::Routine || event.code == Notice::Reloaded.as_str();
        if is_filling || is_awaited {
            self.commit_wanted.notify_one();
        }
    }
}
