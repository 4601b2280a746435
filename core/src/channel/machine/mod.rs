//! The state machine of an encoder's channel.
//!
//! Descriptions, readings, outages, commands' results and the time go in. The owner calls [`Channel::handle_timeout`]
//! once [`Channel::poll_timeout`] has passed.

mod commands;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::causes::{self, Evidence};
use super::common::{ChannelMachine, Common};
use super::messages::{Outage, Output};
use super::motion::Motion;
use super::plausibility::ReferenceLoss;
use super::record::{ChannelRecord, DeviceState, Rollovers};
use super::reference::Fingerprint;
use super::settings::{ChannelSettings, FirstSight};
use super::source_status::SourceStatus;
use super::tracker::Tracker;
use crate::model::{
    Alarm, Alarms, Description, Now, Observation, Parameters, Reading, SinceService, SniffedParameters, SniffedState,
    Timestamp, format_duration,
};

/// How old the stored rollover count may get. Its age counts as a gap after a crash, and each write wears the disk.
const MAX_STORED_AGE_MOVING: Duration = Duration::from_secs(10);
const MAX_STORED_AGE_AT_REST: Duration = Duration::from_secs(300);
/// A reading that may be older than this is no news of the machine.
const MAX_AGE_MARGIN: Duration = Duration::from_secs(1);
/// A command may pause the samples for this long, also where the deadline is shorter.
const MIN_PAUSE_DEADLINE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Channel {
    settings: Arc<ChannelSettings>,
    tracker: Tracker,
    common: Common,
    persisted_counts: Option<(i64, Instant)>,
    /// Counts the losses of the reference, so that an acceptance can tell whether one came while it was being synced.
    losses: u64,
    /// What the link gave last. While the channel is paused, the tracker has not seen them.
    description: Option<Arc<Description>>,
    reading: Option<Reading>,
    epoch: u64,
    /// The deadline counts from here. `None` while the channel is bad, or has had no reading.
    alive_at: Option<Instant>,
    is_paused: bool,
    /// From the start, an outage or a new connection until the next description.
    may_have_rebooted: bool,
}

impl Channel {
    pub fn new(settings: Arc<ChannelSettings>, mut record: ChannelRecord, now: &Now) -> Self {
        let device = format!("{} at {}", settings.model.name(), settings.address);
        let earlier = record.sniffed.take();
        record.sniffed = settings.is_listen_only.then(|| SniffedState::resume(earlier, device, &settings.parameters));
        let mut tracker = Tracker::new(settings.tracking.clone());
        tracker.motion = Motion::resume(record.motion, settings.tracking.conversion.unit);
        let shaping_keys = settings.tracking.shaping_keys();
        if causes::has_new_conversion(&record.shaping_keys, &shaping_keys) {
            tracker.motion.restart();
        }
        tracker.set_latched(Alarm::ReferenceLost, record.reference.lost.is_some());
        tracker.set_latched(Alarm::UnsavedParameters, record.unsaved);
        if let Some(Rollovers { unwrapped, at }) = &record.rollovers {
            tracker.resume(*unwrapped, at.as_ref().and_then(|at| now.instant_of(at)));
        }
        if record.reference.lost.is_none() {
            record.accept_scale();
        }
        let mut common = Common::new(&settings.name, record);
        common.set_shaping_keys(shaping_keys);
        Self {
            common,
            settings,
            tracker,
            persisted_counts: None,
            losses: 0,
            description: None,
            reading: None,
            epoch: 0,
            alive_at: None,
            is_paused: false,
            may_have_rebooted: true,
        }
    }

    pub fn settings(&self) -> &Arc<ChannelSettings> {
        &self.settings
    }

    /// Takes settings that leave the model and the link as they are.
    pub fn reconfigure(&mut self, settings: Arc<ChannelSettings>, now: Instant) {
        let has_new_unit = settings.tracking.conversion.unit != self.settings.tracking.conversion.unit;
        self.tracker.reconfigure(settings.tracking.clone(), self.description.as_deref());
        self.settings = settings;
        self.common.set_shaping_keys(self.settings.tracking.shaping_keys());
        self.apply_description();
        // The bad sample in the old unit is no longer shown, and no reading will replace it.
        if let Some(outage) = self.common.outage.as_ref().filter(|_| has_new_unit) {
            self.common.publish(now, self.tracker.bad(outage.alarm));
        }
    }
}

/// What the link reports, and the deadline.
impl Channel {
    /// A new connection, which may have come without an outage.
    pub fn handle_connected(&mut self) {
        self.epoch += 1;
        self.may_have_rebooted = true;
    }

    /// Comes before a connection's first reading, and before the first reading that follows any change.
    pub fn handle_description(&mut self, description: Description) {
        if std::mem::take(&mut self.may_have_rebooted) && self.is_as_last_saved(&description) {
            self.set_unsaved(false);
        }
        self.description = Some(description.into());
        self.reading = None;
        if !self.is_paused {
            self.apply_description();
        }
    }

    pub fn handle_reading(&mut self, reading: Reading) {
        if reading.age_margin > MAX_AGE_MARGIN {
            self.tracker.note_gap();
            // The position shown is out of date, and a change-of-state encoder may not send again for long.
            if self.reading.take_if(|shown| shown.counts != reading.counts).is_some() {
                self.turn_bad(Outage::offline("it moved while the gateway was held up"), reading.at);
            }
        } else if reading.alarms.contains(Alarm::NoMeasurement) {
            let alarm = Alarm::NoMeasurement;
            self.reading = None;
            self.tracker.set_device_alarms(reading.alarms.without(Alarms::NONE.with(alarm)));
            self.turn_bad(Outage { alarm, ..Outage::offline(alarm.meaning()) }, reading.at);
        } else {
            self.reading = Some(reading);
            if !self.is_paused {
                self.apply_reading(&reading);
            }
        }
    }

    /// Reporting the same outage again changes nothing.
    pub fn handle_outage(&mut self, outage: Outage, now: Instant) {
        self.reading = None;
        self.may_have_rebooted = true;
        self.turn_bad(outage, now);
    }

    /// A device on the same line answered at `at`, so this one may only be waiting for its turn.
    pub fn handle_line_activity(&mut self, at: Instant) {
        if !self.is_paused {
            self.alive_at = self.alive_at.map(|alive_at| alive_at.max(at));
        }
    }

    /// When the channel turns bad, unless a reading comes first.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.alive_at.map(|alive_at| alive_at + self.deadline())
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_none_or(|timeout| now < timeout) {
            return;
        }
        let deadline = format_duration(self.deadline());
        let cause = if self.is_paused {
            format!("a command has been changing the device for over {deadline}")
        } else {
            self.reading = None;
            format!("no reading for {deadline}: its line is cut or busy, or the gateway was held up")
        };
        self.turn_bad(Outage::offline(cause), now);
    }

    /// The writable parameters as last read, also in an earlier run.
    pub fn last_settings(&self) -> &Parameters {
        &self.common.record.settings
    }

    /// On a listen bus: the parameters as last known, also in an earlier run, and whether the reference is unsaved.
    pub fn sniffed(&self) -> Option<(SniffedParameters, bool)> {
        Some((self.common.record.sniffed.as_ref()?.parameters.clone(), self.common.record.unsaved_reference))
    }

    pub fn set_sniffed(&mut self, parameters: SniffedParameters) {
        if let Some(sniffed) = self.common.record.sniffed.as_mut().filter(|sniffed| sniffed.parameters != parameters) {
            sniffed.parameters = parameters;
            self.common.request_persist();
        }
    }

    pub fn set_unsaved_reference(&mut self, is_unsaved: bool) {
        self.common.record.unsaved_reference = is_unsaved;
        self.common.request_persist();
    }

    /// Raises `reference_lost` for a cause that no description shows, such as another master's preset.
    pub fn void_reference(&mut self, cause: String) {
        if self.common.record.reference.lost.as_ref() == Some(&cause) {
            self.losses += 1;
        } else {
            self.common.record.reference.lost = Some(cause);
            self.note_loss();
        }
    }
}

impl ChannelMachine for Channel {
    fn poll_output(&mut self) -> Option<Output> {
        self.common.next_output()
    }

    fn presume_raised(&mut self, alarms: Alarms) {
        self.tracker.presumed_alarms = alarms;
    }

    fn handle_clock_step(&mut self, now: Instant) {
        if let Some((at, value)) = self.tracker.repeat(now) {
            self.common.publish(at, value);
        }
    }

    fn latest(&self) -> Option<(Instant, Observation)> {
        self.tracker.latest()
    }

    fn cause(&self, alarm: Alarm, value: &Observation) -> Option<String> {
        let evidence = Evidence {
            settings: &self.settings,
            record: &self.common.record,
            description: self.description.as_deref(),
            outage: self.common.outage.as_ref().map(|outage| outage.cause.as_str()),
            doubted_step: self.tracker.doubted_step(),
        };
        evidence.cause(alarm, value).or_else(|| self.tracker.motion.cause(&self.settings.tracking.motion, alarm))
    }

    fn source_status(&self) -> SourceStatus {
        match &self.common.outage {
            Some(outage) if self.common.is_stopped => SourceStatus::Stopped(outage.cause.clone()),
            Some(outage) => SourceStatus::Lost(outage.cause.clone()),
            None => self.tracker.source_status(),
        }
    }

    fn motion(&mut self) -> &mut Motion {
        &mut self.tracker.motion
    }

    fn reset_service(&mut self, ts: Timestamp, now: Instant) -> SinceService {
        let old = self.tracker.motion.reset_service(ts);
        self.common.request_persist();
        if let Some(outage) = self.common.outage.clone() {
            self.turn_bad(outage, now);
        } else if let Some((at, value)) = self.tracker.withdraw(Alarm::ServiceDue, now) {
            self.common.publish(at, value);
        }
        old
    }

    fn record(&self, now: &Now) -> ChannelRecord {
        let rollovers =
            |(unwrapped, at): (i64, Option<Instant>)| Rollovers { unwrapped, at: at.map(|at| now.moment_of(at)) };
        let rollovers = self.tracker.unwrapped_counts().map(rollovers);
        ChannelRecord { rollovers, motion: self.tracker.motion.record(), ..self.common.record.clone() }
    }

    fn take_record(&mut self, now: &Now) -> Option<ChannelRecord> {
        if self.common.is_persisted && !self.has_stale_rollovers() {
            return None;
        }
        self.common.is_persisted = true;
        self.persisted_counts = self.tracker.unwrapped_counts().and_then(|(unwrapped, at)| Some((unwrapped, at?)));
        Some(self.record(now))
    }

    fn mark_unpersisted(&mut self) {
        self.common.is_persisted = false;
    }

    fn stop(&mut self, cause: &str) -> Option<Observation> {
        if self.common.is_stopped {
            return None;
        }
        // The next run would take the doubted place for a first reading.
        if self.tracker.doubted_step().is_some() && self.common.record.reference.lost.is_none() {
            self.void_reference(ReferenceLoss::StoppedInDoubt.to_string());
        }
        self.common.stop(cause);
        self.alive_at = None;
        Some(self.tracker.bad(Alarm::Offline))
    }
}

impl Channel {
    fn has_stale_rollovers(&self) -> bool {
        let (Some((unwrapped, Some(at))), Some(description)) = (self.tracker.unwrapped_counts(), &self.description)
        else {
            return false;
        };
        self.persisted_counts.is_none_or(|(persisted, persisted_at)| {
            let moved = unwrapped.abs_diff(persisted);
            let max_age = if moved == 0 { MAX_STORED_AGE_AT_REST } else { MAX_STORED_AGE_MOVING };
            // After a crash the shortest way from the stored value must still be the right one.
            moved > description.scale.total_range().unsigned_abs() / 8
                || at.saturating_duration_since(persisted_at) >= max_age
        })
    }

    /// A device that comes back as its flash last held it has lost the unsaved change, or never took it.
    fn is_as_last_saved(&self, description: &Description) -> bool {
        let model = &self.settings.model;
        let settings = model.settings(&description.parameters);
        let state = DeviceState { settings, preset: description.preset, offset: description.offset };
        self.common.record.unsaved
            && self.common.record.last_saved.as_ref().is_some_and(|saved| saved.matches(&state, model))
    }

    fn deadline(&self) -> Duration {
        let deadline = self.settings.tracking.deadline;
        if self.is_paused { deadline.max(MIN_PAUSE_DEADLINE) } else { deadline }
    }

    fn apply_description(&mut self) {
        let Some(description) = self.description.clone() else { return };
        let before = self.common.record.clone();
        let fingerprint = self.fingerprint(&description);
        let old = before.reference.fingerprint.as_ref();
        if old.is_some_and(|old| old.model != fingerprint.model) {
            self.common.record.accepted_scale.clear();
        }
        if old.is_some_and(|old| fingerprint.replaces(old)) {
            self.set_unsaved(false);
        }
        if let Some(notices) = self.common.record.reference.observe(fingerprint) {
            self.tracker.restart();
            self.note_loss();
            notices.into_iter().for_each(|notice| self.common.emit(notice));
        }
        if old.is_none() && before.reference.lost.is_none() {
            match self.settings.first_sight {
                FirstSight::Accept => self.common.emit(causes::reference_taken(&self.common.record)),
                FirstSight::Uncertain => self.void_reference("no reference is stored for this encoder".into()),
            }
        }
        self.tracker.describe(&description);
        self.common.record.settings = self.settings.model.settings(&description.parameters);
        if self.common.record.reference.lost.is_none() {
            self.common.record.accept_scale();
        }
        let has_changed = self.common.record != before;
        if has_changed {
            self.common.request_persist();
        }
        self.tracker.set_latched(Alarm::ParameterDrift, self.settings.drift(&description.parameters).is_some());
        self.common.outputs.push(Output::Described { description, has_changed });
    }

    fn apply_reading(&mut self, reading: &Reading) {
        if self.common.is_stopped {
            return;
        }
        if let Some(mismatch) = self.tracker.unit_mismatch() {
            self.reading = None;
            return self.turn_bad(Outage::offline(mismatch.to_string()), reading.at);
        }
        self.alive_at = Some(reading.at);
        self.common.set_outage(None);
        let value = self.tracker.reading(reading);
        if let Some(loss) = self.tracker.take_loss() {
            self.void_reference(loss.to_string());
        }
        if let Some(value) = value {
            self.common.publish(reading.at, value);
        }
    }

    fn turn_bad(&mut self, outage: Outage, now: Instant) {
        let value = self.tracker.lost(now, outage.alarm);
        self.alive_at = None;
        self.common.set_outage(Some(outage));
        if let Some(value) = value {
            self.common.publish(now, value);
        }
    }

    fn note_loss(&mut self) {
        self.losses += 1;
        self.tracker.set_latched(Alarm::ReferenceLost, true);
        self.common.request_persist();
    }

    fn fingerprint(&self, description: &Description) -> Fingerprint {
        Fingerprint::new(self.settings.model.name(), &self.settings.address, description)
    }
}
