//! The state machine of an axis. The statuses of its sources and the time go in.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::formula::Outcome;
use super::settings::{AxisSettings, Mapping};
use super::source::Source;
use crate::channel::common::{ChannelMachine, Common};
use crate::channel::delay::{DelayTimer, Delays};
use crate::channel::limits::LimitMonitor;
use crate::channel::motion::{Motion, Point};
use crate::channel::rounding::{rounded, rounded_beside};
use crate::channel::sampler::{Metric, Observed, Sampler};
use crate::channel::source_status::{AxisValues, Measurement, SourceStatus};
use crate::channel::tracking::MIN_STANDSTILL_COUNTS;
use crate::channel::{ChannelRecord, Outage, Output, causes};
use crate::model::{Alarm, Alarms, Now, Observation, Quality, SinceService, State, Timestamp};

/// Sources that are polled together answer within this time, and the axis is worked out for only one of them.
const MAX_SPACING: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub struct Axis {
    settings: Arc<AxisSettings>,
    sources: Vec<Source>,
    common: Common,
    /// The instant that was last worked out.
    worked_out: Option<Instant>,
    /// `None` until the axis has been worked out since its start, an outage or a new zero.
    outcome: Option<Outcome>,
    /// The sum of the position's jumps, where it has wrapped round.
    jumps: f64,
    current: Option<Observed<f64>>,
    /// `out_of_range`, `skew` and `source_uncertain`. They stay raised during an outage: nobody saw them clear.
    own_alarms: Alarms,
    /// Raised before this axis began. Its first value is judged as if they still were.
    presumed_alarms: Alarms,
    skew_timer: DelayTimer,
    limits: LimitMonitor,
    motion: Motion,
    sampler: Sampler<f64>,
    /// Whether the outage has no other cause than a source that the gateway has stopped.
    is_interrupted: bool,
}

/// An axis's unwrapped positions are in its unit already.
struct InUnit;

impl Metric<f64> for InUnit {
    fn between(&self, from: f64, to: f64) -> f64 {
        to - from
    }

    fn tolerance(&self) -> f64 {
        1e-6
    }
}

impl Axis {
    pub fn new(settings: Arc<AxisSettings>, record: ChannelRecord) -> Self {
        let mut axis = Self {
            sources: settings.sources.iter().map(|_| Source::default()).collect(),
            motion: Motion::resume(record.motion, settings.unit),
            common: Common::new(&settings.name, record),
            settings,
            worked_out: None,
            outcome: None,
            jumps: 0.0,
            current: None,
            own_alarms: Alarms::NONE,
            presumed_alarms: Alarms::NONE,
            skew_timer: DelayTimer::default(),
            limits: LimitMonitor::default(),
            sampler: Sampler::default(),
            is_interrupted: false,
        };
        axis.compare_settings();
        axis
    }

    /// The owner gives every source's status again afterwards.
    pub fn reconfigure(&mut self, settings: Arc<AxisSettings>, now: Instant) {
        let old = std::mem::replace(&mut self.settings, settings);
        if old.sources != self.settings.sources {
            self.sources = self.settings.sources.iter().map(|_| Source::default()).collect();
            self.note_gap();
            // A new zero of a source would go unseen.
            self.sampler.break_comparison();
        }
        self.motion.reconfigure(&old.motion, &self.settings.motion);
        self.motion.set_unit(self.settings.unit);
        self.compare_settings();
        // The next value is a sample, and need not wait for a new reading.
        self.current = None;
        self.worked_out = None;
        self.sampler.mark_outdated();
        // The bad sample in the old unit is no longer shown, and no value will replace it.
        if self.common.outage.is_some() && old.unit != self.settings.unit {
            self.publish(now, self.bad());
        }
    }

    /// Takes the status of the source with this index. The same status again lets time pass.
    pub fn handle_source(&mut self, index: usize, status: &SourceStatus, now: Instant) {
        let Some((source, settings)) = self.sources.get_mut(index).zip(self.settings.sources.get(index)) else {
            return;
        };
        if self.common.is_stopped {
            return;
        }
        if source.update(settings, status) {
            self.restart();
        }
        self.handle_time(now);
    }

    /// Lets time pass. Only that shows that a source which reports every move has come to rest.
    pub fn handle_time(&mut self, now: Instant) {
        if self.common.is_stopped {
            return;
        }
        if let Some(cause) = self.source_problem(|source| source.outage.clone().filter(|_| !source.is_stopped)) {
            self.end_interruption();
            return self.turn_bad(Outage::offline(cause), now);
        }
        if let Some(cause) = self.source_problem(|source| source.outage.clone()) {
            self.is_interrupted |= self.common.outage.is_none();
            return self.turn_bad(Outage::offline(cause), now);
        }
        match self.next_instant(now) {
            Some(at) => self.work_out(at),
            None => self.hold(now),
        }
    }
}

impl ChannelMachine for Axis {
    fn poll_output(&mut self) -> Option<Output> {
        self.common.next_output()
    }

    fn presume_raised(&mut self, alarms: Alarms) {
        self.presumed_alarms = alarms;
    }

    fn handle_clock_step(&mut self, now: Instant) {
        if let Some((at, value)) = self.sampler.repeat(self.current.map(|current| (current, &InUnit)), now) {
            self.publish(at, value);
        }
    }

    fn latest(&self) -> Option<(Instant, Observation)> {
        self.worked_out.zip(self.current.map(|current| current.value))
    }

    fn cause(&self, alarm: Alarm, value: &Observation) -> Option<String> {
        let AxisSettings { source_unit, unit, limits, motion, .. } = &*self.settings;
        match (alarm, &self.settings.mapping) {
            (Alarm::Offline, _) => self.common.outage.as_ref().map(|outage| outage.cause.clone()),
            (Alarm::SourceUncertain, _) => self.source_problem(|source| {
                let alarms: Alarms = source.uncertain_alarms.iter().filter(|a| a.quality() != Quality::Good).collect();
                source.is_uncertain().then(|| alarms.to_string())
            }),
            (Alarm::OutOfRange, Mapping::Table(table)) => {
                let combined = rounded(self.outcome.as_ref()?.combined);
                let inputs = table.inputs();
                Some(format!("{combined} {source_unit} is beyond the table's {} to {}", inputs.low, inputs.high))
            }
            (Alarm::Skew, _) => {
                let values = self.axis_values()?;
                let sources = self.settings.sources.iter().zip(&values.positions);
                let places: Vec<_> =
                    sources.map(|(source, &at)| format!("{} at {}", source.name, rounded(at))).collect();
                let max = self.settings.skew?.max;
                let skew = rounded_beside(values.skew?, max);
                Some(format!("{skew} {source_unit} apart, more than {max}: {}", places.join(", ")))
            }
            _ => limits.cause(alarm, value, *unit).or_else(|| self.motion.cause(motion, alarm)),
        }
    }

    fn source_status(&self) -> SourceStatus {
        if let Some(outage) = &self.common.outage {
            let cause = outage.cause.clone();
            let is_fault = !self.common.is_stopped && !self.is_interrupted;
            return if is_fault { SourceStatus::Lost(cause) } else { SourceStatus::Stopped(cause) };
        }
        let Some(Observed { value, .. }) = self.current else { return SourceStatus::Waiting };
        if self.sources.iter().any(|source| source.is_doubted) {
            return SourceStatus::Doubted(value.alarms);
        }
        let Some((point, values)) = self.motion.latest().zip(self.axis_values()) else { return SourceStatus::Waiting };
        SourceStatus::Measured(Measurement {
            point,
            velocity: value.velocity,
            alarms: value.alarms,
            unit: self.settings.unit,
            zero: self.motion.zero(),
            extent: values.extent,
        })
    }

    fn axis_values(&self) -> Option<&AxisValues> {
        self.outcome.as_ref().map(|outcome| &outcome.values)
    }

    fn motion(&mut self) -> &mut Motion {
        &mut self.motion
    }

    fn reset_service(&mut self, ts: Timestamp, now: Instant) -> SinceService {
        let old = self.motion.reset_service(ts);
        self.common.request_persist();
        if let Some(outage) = self.common.outage.clone() {
            self.turn_bad(outage, now);
        } else if let Some(mut current) = self.current {
            current.value.alarms.set(Alarm::ServiceDue, false);
            self.offer(Observed { at: now, ..current });
        }
        old
    }

    fn record(&self, _: &Now) -> ChannelRecord {
        ChannelRecord { motion: self.motion.record(), ..self.common.record.clone() }
    }

    fn take_record(&mut self, now: &Now) -> Option<ChannelRecord> {
        (!std::mem::replace(&mut self.common.is_persisted, true)).then(|| self.record(now))
    }

    fn mark_unpersisted(&mut self) {
        self.common.is_persisted = false;
    }

    fn stop(&mut self, cause: &str) -> Option<Observation> {
        if self.common.is_stopped {
            return None;
        }
        self.common.stop(cause);
        Some(self.bad())
    }
}

impl Axis {
    fn compare_settings(&mut self) {
        let new = self.settings.shaping_keys();
        if causes::has_new_conversion(&self.common.record.shaping_keys, &new) {
            self.restart();
        }
        self.common.set_shaping_keys(new);
    }

    /// The first source of which `problem` has something to say, with its name.
    fn source_problem(&self, problem: impl Fn(&Source) -> Option<String>) -> Option<String> {
        let mut sources = self.sources.iter().zip(&self.settings.sources);
        sources.find_map(|(source, settings)| problem(source).map(|text| format!("{}: {text}", settings.name)))
    }

    /// The latest instant for which every source's value is known, if that is a new one.
    fn next_instant(&self, now: Instant) -> Option<Instant> {
        let sources = || self.sources.iter().zip(&self.settings.sources);
        // `None` is the least, so one source without a reading leaves nothing known.
        let known_until = sources().map(|(source, settings)| source.known_until(settings, now)).min()??;
        let known_from = self.sources.iter().filter_map(Source::first_at).max()?;
        let interval = self.settings.poll_interval();
        let slowest = sources().filter(|(_, source)| {
            interval.is_none_or(|interval| source.interval == interval && !source.reports_every_move)
        });
        let at = slowest.filter_map(|(source, _)| source.reading_until(known_until)).max()?;
        let spacing = interval.map_or(Duration::ZERO, |interval| MAX_SPACING.min(interval / 2));
        (at >= known_from && self.worked_out.is_none_or(|last| at > last + spacing)).then_some(at)
    }

    fn work_out(&mut self, at: Instant) {
        let settings = self.settings.clone();
        let sources = self.sources.iter_mut().zip(&settings.sources);
        let both = sources.map(|(source, settings)| source.advance_to(settings, at).zip(source.extent(settings)));
        let Some((values, extents)) = both.collect::<Option<(Vec<_>, Vec<_>)>>() else { return };
        let are_sources_good = values.iter().all(|value| value.point.is_good);
        let outcome = settings.work_out(values, &extents, self.axis_values().and_then(|values| values.skew));
        let Outcome { position, velocity, .. } = outcome;
        if let Some(previous) = &self.outcome {
            self.jumps += settings.jump(previous, &outcome);
        }
        let is_in_range = match &settings.mapping {
            Mapping::Table(table) => table.covers(outcome.combined),
            Mapping::Factor(_) => true,
        };
        self.own_alarms.set(Alarm::OutOfRange, !is_in_range);
        self.own_alarms.set(Alarm::SourceUncertain, self.sources.iter().any(Source::is_uncertain));
        let presumed = std::mem::take(&mut self.presumed_alarms);
        self.limits.presume_raised(&settings.limits, presumed);
        if presumed.contains(Alarm::Skew) {
            self.own_alarms.set(Alarm::Skew, true);
        }
        // The sources' flicker must not make the alarm come and go.
        let flicker = extents.iter().map(|extent| MIN_STANDSTILL_COUNTS * extent.resolution).fold(0.0, f64::max);
        self.watch_skew(outcome.values.skew, flicker, at);
        self.limits.update(&settings.limits, settings.limit_delays, at, position, velocity);
        let unwrapped = position - self.jumps;
        let within = settings.motion.standstill.within_or(settings.deadband.max(outcome.within));
        let point = Point { at, position, unwrapped, within, is_good: are_sources_good && is_in_range };
        self.motion.update(&settings.motion, point, settings.poll_interval().is_none());
        self.outcome = Some(outcome);
        self.worked_out = Some(at);
        self.end_interruption();
        self.common.set_outage(None);

        let alarms = self.alarms();
        let value = Observation {
            position: Some(position),
            velocity,
            counts: None,
            quality: alarms.quality(),
            alarms,
            state: self.motion.state(&settings.motion),
            moved: None,
        };
        self.offer(Observed { at, value, unwrapped: Some(unwrapped) });
    }

    /// Without a new value the old one stays, and its quality can only get worse.
    fn hold(&mut self, now: Instant) {
        let is_doubted = self.sources.iter().any(|source| source.is_doubted);
        match self.current {
            Some(mut current) => {
                let was_marked = current.value.alarms.contains(Alarm::SourceUncertain);
                if is_doubted || (!was_marked && self.sources.iter().any(Source::is_uncertain)) {
                    self.own_alarms.set(Alarm::SourceUncertain, true);
                    current.value.alarms.set(Alarm::SourceUncertain, true);
                    current.value.quality = Quality::Uncertain;
                    self.offer(Observed { at: now, ..current });
                }
            }
            None => {
                let doubt = |source: &Source| source.is_doubted.then(|| "its readings cannot be trusted".into());
                if let Some(cause) = self.source_problem(doubt) {
                    self.end_interruption();
                    self.turn_bad(Outage::offline(cause), now);
                }
            }
        }
    }

    fn watch_skew(&mut self, skew: Option<f64>, hysteresis: f64, at: Instant) {
        let was_raised = self.own_alarms.contains(Alarm::Skew);
        let is_raised = self.settings.skew.zip(skew).is_some_and(|(limit, skew)| {
            let max = if was_raised { limit.max - hysteresis.min(limit.max / 2.0) } else { limit.max };
            self.skew_timer.update(Delays { raise: limit.time, clear: Duration::ZERO }, was_raised, skew > max, at)
        });
        self.own_alarms.set(Alarm::Skew, is_raised);
    }

    fn offer(&mut self, observed: Observed<f64>) {
        self.current = Some(observed);
        if let Some(value) = self.sampler.offer(observed, self.settings.deadband, self.settings.max_silence, &InUnit) {
            self.publish(observed.at, value);
        }
    }

    fn alarms(&self) -> Alarms {
        self.own_alarms.union(self.limits.raised).union(self.motion.alarms(&self.settings.motion))
    }

    fn bad(&self) -> Observation {
        let state = self.motion.state(&self.settings.motion).map(|_| State::Unknown);
        Observation::bad(self.alarms().with(Alarm::Offline), state)
    }

    fn note_gap(&mut self) {
        self.outcome = None;
        self.motion.note_gap();
        self.limits.restart_delays();
        self.skew_timer = DelayTimer::default();
    }

    /// The position has a new zero or scale, so nothing before compares with it.
    fn restart(&mut self) {
        self.note_gap();
        self.motion.restart();
        self.sampler.break_comparison();
        if let Some(current) = &mut self.current {
            current.unwrapped = None;
        }
    }

    fn turn_bad(&mut self, outage: Outage, now: Instant) {
        self.note_gap();
        self.current = None;
        self.common.set_outage(Some(outage));
        if let Some(value) = self.sampler.offer_bad(now, self.bad()) {
            self.publish(now, value);
        }
    }

    /// The next value is then a sample even if it is as bad as the last, so that it raises `offline`.
    fn end_interruption(&mut self) {
        if std::mem::take(&mut self.is_interrupted) {
            self.sampler = Sampler::default();
        }
    }

    fn publish(&mut self, at: Instant, value: Observation) {
        if self.is_interrupted && !self.common.is_stopped {
            return self.common.outputs.push(Output::Interruption(value));
        }
        self.common.publish(at, value);
    }
}
