//! What the state machines of an encoder's channel and of an axis have in common.

use std::time::Instant;

use serde_json::{Map, Value};
use smallvec::SmallVec;

use super::causes;
use super::messages::{Outage, Output};
use super::motion::Motion;
use super::record::ChannelRecord;
use super::source_status::{AxisValues, SourceStatus};
use crate::model::{Alarm, Alarms, NewEvent, Now, Observation, SinceService, Timestamp};

/// After each call of a state machine, its owner drains [`Self::poll_output`].
pub trait ChannelMachine: Send {
    fn poll_output(&mut self) -> Option<Output>;

    /// These were raised when the channel last ran. A limit or `skew` among them goes on as if there had been no
    /// restart: without its delay, within its hysteresis, and while there is no velocity yet.
    fn presume_raised(&mut self, alarms: Alarms);

    /// No sample from before a step of the wall clock holds after it, so the present state is published again.
    fn handle_clock_step(&mut self, now: Instant);

    /// The latest value, whether or not it became a sample, and the instant that it is of.
    fn latest(&self) -> Option<(Instant, Observation)>;

    /// Why `value`, the latest sample, has this alarm, where there is more to say than the alarm's meaning.
    fn cause(&self, alarm: Alarm, value: &Observation) -> Option<String>;

    /// For an axis that is made from this channel.
    fn source_status(&self) -> SourceStatus;

    /// `None` for an encoder, and while an axis has no value.
    fn axis_values(&self) -> Option<&AxisValues> {
        None
    }

    fn motion(&mut self) -> &mut Motion;

    /// Zeroes `since_service`, and returns what it was.
    fn reset_service(&mut self, ts: Timestamp, now: Instant) -> SinceService;

    fn record(&self, now: &Now) -> ChannelRecord;

    /// The record, if the disk should have it now. It then counts as persisted, until [`Self::mark_unpersisted`].
    fn take_record(&mut self, now: &Now) -> Option<ChannelRecord>;

    fn mark_unpersisted(&mut self);

    /// Ends the channel. Returns the bad sample that ends its samples, the first time only.
    fn stop(&mut self, cause: &str) -> Option<Observation>;
}

#[derive(Debug)]
pub struct Common {
    name: String,
    pub record: ChannelRecord,
    pub is_persisted: bool,
    pub outage: Option<Outage>,
    pub is_stopped: bool,
    /// A reading mostly causes one, and a buffer elsewhere would cost it a cache miss.
    pub outputs: SmallVec<[Output; 1]>,
}

impl Common {
    pub fn new(name: &str, record: ChannelRecord) -> Self {
        let outputs = SmallVec::new();
        Self { name: name.into(), record, is_persisted: false, outage: None, is_stopped: false, outputs }
    }

    pub fn next_output(&mut self) -> Option<Output> {
        if self.outputs.is_empty() {
            self.outputs.shrink_to_fit();
            return None;
        }
        Some(self.outputs.remove(0))
    }

    pub fn request_persist(&mut self) {
        self.is_persisted = false;
        self.outputs.push(Output::Persist);
    }

    /// Takes the keys that shape the position or its limits, with a notice if any has changed.
    pub fn set_shaping_keys(&mut self, keys: Map<String, Value>) {
        if let Some(notice) = causes::settings_changed(&self.record.shaping_keys, &keys) {
            self.emit(notice);
        }
        self.record.shaping_keys = keys;
        self.request_persist();
    }

    pub fn set_outage(&mut self, outage: Option<Outage>) {
        if self.outage != outage && !self.is_stopped {
            self.outage.clone_from(&outage);
            self.outputs.push(Output::Outage(outage));
        }
    }

    pub fn stop(&mut self, cause: &str) {
        self.set_outage(Some(Outage::offline(cause)));
        self.is_stopped = true;
    }

    pub fn publish(&mut self, at: Instant, value: Observation) {
        if self.is_stopped {
            return;
        }
        let stored = self.record.alarms;
        if !stored.is_empty() {
            // The alarm list takes over those that are raised again, and a trusted reading clears the rest.
            self.record.alarms =
                if value.alarms.is_of_trusted_reading() { Alarms::NONE } else { stored.without(value.alarms) };
            self.is_persisted &= self.record.alarms == stored;
        }
        self.outputs.push(Output::Sample { at, value });
    }

    pub fn emit(&mut self, event: NewEvent) {
        self.outputs.push(Output::Event(event.about(&self.name).into()));
    }
}
