//! Turns one encoder's readings into samples: units, wrap, velocity, deadband, limits and quality.

#[cfg(test)]
mod tests;

use std::time::Instant;

use super::conversion::{Converter, UnitMismatch, Wrap};
use super::limits::LimitMonitor;
use super::motion::{Motion, MotionRecord, Point};
use super::plausibility::{Plausibility, ReferenceLoss};
use super::sampler::{Metric, Observed, Sampler};
use super::source_status::{Extent, Measurement, SourceStatus};
use super::tracking::Tracking;
use super::velocity::{DerivedVelocity, without_noise};
use crate::model::{Alarm, Alarms, Description, Observation, Quality, Reading, State};

/// A reported velocity of this many times `max_speed` is a damaged one.
const MAX_VELOCITY_FACTOR: f64 = 10.0;

impl Metric<i64> for Converter {
    fn between(&self, from: i64, to: i64) -> f64 {
        self.distance(to.wrapping_sub(from) as f64)
    }

    fn tolerance(&self) -> f64 {
        self.resolution() / 2.0
    }
}

#[derive(Debug)]
pub struct Tracker {
    settings: Tracking,
    converter: Option<Converter>,
    plausibility: Plausibility,
    loss: Option<ReferenceLoss>,
    derived: DerivedVelocity,
    pub(super) motion: Motion,
    /// Alarms that the owner sets, and that last from reading to reading.
    latched: Alarms,
    /// The latest reading's own alarms. They stay raised during an outage: nobody saw them clear.
    device_alarms: Alarms,
    limits: LimitMonitor,
    /// Raised before this tracker began. The first trusted reading is judged as if they still were.
    pub presumed_alarms: Alarms,
    current: Option<Observed<i64>>,
    sampler: Sampler<i64>,
}

impl Tracker {
    pub fn new(settings: Tracking) -> Self {
        Self {
            motion: Motion::resume(MotionRecord::default(), settings.conversion.unit),
            settings,
            converter: None,
            plausibility: Plausibility::default(),
            loss: None,
            derived: DerivedVelocity::default(),
            latched: Alarms::NONE,
            device_alarms: Alarms::NONE,
            limits: LimitMonitor::default(),
            presumed_alarms: Alarms::NONE,
            current: None,
            sampler: Sampler::default(),
        }
    }

    /// Takes new settings without losing count of the rollovers. The next reading is a sample.
    pub fn reconfigure(&mut self, settings: Tracking, device: Option<&Description>) {
        let was_continuous = self.is_continuous();
        if settings.conversion != self.settings.conversion {
            self.motion.restart();
            self.sampler.break_comparison();
        }
        self.motion.reconfigure(&self.settings.motion, &settings.motion);
        self.motion.set_unit(settings.conversion.unit);
        // Its state may be a zone that is gone.
        if let Some(current) = self.current.as_mut().filter(|_| settings.motion.zones != self.settings.motion.zones) {
            current.value.state = self.motion.state(&settings.motion);
        }
        self.settings = settings;
        self.converter = device.map(|device| self.settings.conversion.of(device));
        if self.is_continuous() && !was_continuous {
            match &self.converter {
                Some(converter) => self.plausibility.forget_rollovers(converter),
                None => self.plausibility = Plausibility::default(),
            }
            self.forget_motion();
        }
        self.sampler.mark_outdated();
    }

    /// Takes the device's scale and preset.
    pub fn describe(&mut self, device: &Description) {
        self.converter = Some(self.settings.conversion.of(device));
    }

    /// Why the device's scale gives no positions in the unit, if it does not.
    pub fn unit_mismatch(&self) -> Option<UnitMismatch> {
        self.settings.conversion.check(self.converter.as_ref()?.scale).err()
    }

    /// Takes up the rollovers of an earlier run, as they stood at `at`.
    pub fn resume(&mut self, unwrapped: i64, at: Option<Instant>) {
        if self.is_continuous() {
            self.plausibility = Plausibility::resume(unwrapped, at);
        }
    }

    /// The counts have a new zero or scale, so nothing before compares with them.
    pub fn restart(&mut self) {
        self.plausibility = Plausibility::default();
        self.forget_motion();
    }

    /// `reading` is the first after the gateway's own preset, and `unwrapped` what its counts stand for.
    pub fn restart_at_preset(&mut self, unwrapped: i64, reading: &Reading) {
        self.plausibility = self.plausibility.after_preset(unwrapped, reading);
        self.forget_motion();
    }

    /// Readings have been missed.
    pub fn note_gap(&mut self) {
        self.plausibility.note_gap();
        self.motion.note_gap();
        self.limits.restart_delays();
    }

    pub fn set_latched(&mut self, alarm: Alarm, raised: bool) {
        self.latched.set(alarm, raised);
    }

    /// For a device that gives its alarms and no position.
    pub fn set_device_alarms(&mut self, alarms: Alarms) {
        self.device_alarms = alarms;
    }

    /// The counts with every rollover, and when they were read, if they must outlast a restart.
    pub fn unwrapped_counts(&self) -> Option<(i64, Option<Instant>)> {
        self.plausibility.trusted().filter(|_| self.is_continuous())
    }

    /// Why the latest reading raised `reference_lost`, if it did.
    pub fn take_loss(&mut self) -> Option<ReferenceLoss> {
        self.loss.take()
    }

    /// While readings are implausible: how far the latest lies from the last trusted one, in the unit.
    pub fn doubted_step(&self) -> Option<f64> {
        Some(self.converter.as_ref()?.distance(self.plausibility.doubted_step()? as f64))
    }

    /// The latest reading, whether or not it became a sample, and when it was read.
    pub fn latest(&self) -> Option<(Instant, Observation)> {
        self.current.map(|current| (current.at, current.value))
    }

    /// The latest reading, for an axis.
    pub fn source_status(&self) -> SourceStatus {
        match (self.current, self.motion.latest(), &self.converter) {
            (Some(Observed { value, unwrapped: None, .. }), ..) => SourceStatus::Doubted(value.alarms),
            (Some(Observed { value, .. }), Some(point), Some(converter)) => SourceStatus::Measured(Measurement {
                point,
                velocity: value.velocity,
                alarms: value.alarms,
                unit: self.settings.conversion.unit,
                zero: self.motion.zero(),
                extent: Extent { range: converter.range(), resolution: converter.resolution() },
            }),
            _ => SourceStatus::Waiting,
        }
    }

    /// The sample that this reading becomes, if any. Without a scale it becomes none.
    pub fn reading(&mut self, reading: &Reading) -> Option<Observation> {
        let converter = self.converter.clone()?;
        // The manuals' formula lets the counts reach the range itself.
        let in_range = reading.counts.unsigned_abs() <= converter.scale.total_range().unsigned_abs()
            && !reading.alarms.contains(Alarm::OutOfRange);
        let verdict = in_range.then(|| self.plausibility.judge(&self.settings, &converter, reading));
        let is_implausible = verdict.is_some_and(|verdict| !verdict.is_trusted);
        let trusted = verdict.filter(|verdict| verdict.is_trusted);
        if let Some(verdict) = trusted {
            if verdict.is_discontinuous {
                self.derived.reset();
            }
            if let Some(loss) = verdict.loss {
                self.latched.set(Alarm::ReferenceLost, true);
                self.loss = Some(loss);
            }
            if matches!(verdict.loss, Some(ReferenceLoss::Jump { .. })) {
                self.sampler.break_comparison();
                self.motion.restart();
            }
        }
        let unwrapped = trusted.map(|verdict| verdict.unwrapped);
        let wrapped = verdict.map_or(reading.counts, |verdict| converter.wrapped(reading.counts, verdict.unwrapped));
        let position = converter.position(wrapped);
        let mut velocity = None;
        if !is_implausible {
            velocity = self.velocity(&converter, reading, unwrapped);
            self.limits.presume_raised(&self.settings.limits, std::mem::take(&mut self.presumed_alarms));
            self.limits.update(&self.settings.limits, self.settings.limit_delays, reading.at, position, velocity);
        }
        self.device_alarms = reading.alarms;
        self.device_alarms.set(Alarm::OutOfRange, !in_range);
        self.device_alarms.set(Alarm::Implausible, is_implausible);
        if let Some(unwrapped) = unwrapped {
            let point = Point {
                at: reading.at,
                position,
                unwrapped: converter.travel(unwrapped),
                within: self.settings.standstill_distance(&converter),
                is_good: self.device_alarms.union(self.latched).quality() == Quality::Good,
            };
            self.motion.update(&self.settings.motion, point, self.settings.reports_every_move);
        }

        let alarms = self.alarms();
        let value = Observation {
            position: Some(position),
            velocity,
            counts: Some(reading.counts),
            quality: alarms.quality(),
            alarms,
            state: self.motion.state(&self.settings.motion),
            moved: None,
        };
        let observed = Observed { at: reading.at, value, unwrapped };
        self.current = Some(observed);
        self.sampler.offer(observed, self.settings.deadband, self.settings.max_silence, &converter)
    }

    /// The present state as a sample once more, with the time at which it was observed.
    pub fn repeat(&mut self, now: Instant) -> Option<(Instant, Observation)> {
        self.sampler.repeat(self.current.zip(self.converter.as_ref()), now)
    }

    /// Takes an alarm that leaves the quality as it is off the latest reading, and gives the sample that shows it.
    pub fn withdraw(&mut self, alarm: Alarm, now: Instant) -> Option<(Instant, Observation)> {
        self.current.as_mut().filter(|current| current.value.alarms.contains(alarm))?.value.alarms.set(alarm, false);
        self.repeat(now)
    }

    /// The one bad sample of an encoder that gives no readings, and another when its alarms change.
    pub fn lost(&mut self, at: Instant, alarm: Alarm) -> Option<Observation> {
        self.note_gap();
        self.current = None;
        self.sampler.offer_bad(at, self.bad(alarm))
    }

    pub fn bad(&self, alarm: Alarm) -> Observation {
        let state = self.motion.state(&self.settings.motion).map(|_| State::Unknown);
        Observation::bad(self.alarms().with(alarm), state)
    }

    fn alarms(&self) -> Alarms {
        let of_motion = self.motion.alarms(&self.settings.motion);
        self.device_alarms.union(self.limits.raised).union(self.latched).union(of_motion)
    }

    fn is_continuous(&self) -> bool {
        self.settings.conversion.wrap == Some(Wrap::Continuous)
    }

    fn forget_motion(&mut self) {
        self.derived.reset();
        self.motion.restart();
        self.sampler.break_comparison();
    }

    /// In the unit per second.
    fn velocity(&mut self, converter: &Converter, reading: &Reading, unwrapped: Option<i64>) -> Option<f64> {
        if !reading.age_margin.is_zero() {
            self.derived.reset();
            return None;
        }
        let speed = match reading.velocity {
            Some(speed) => speed.counts_per_second(converter.scale),
            None => self.derived.update(reading.at, unwrapped?)?,
        };
        let velocity = converter.distance(speed);
        if self.settings.max_speed.is_some_and(|max_speed| velocity.abs() > MAX_VELOCITY_FACTOR * max_speed) {
            return None;
        }
        if unwrapped.is_some() {
            self.plausibility.set_speed(speed);
        }
        Some(if reading.velocity.is_some() { velocity } else { without_noise(velocity) })
    }
}
