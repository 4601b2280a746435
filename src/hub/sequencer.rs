//! Numbers and times samples and events, turns changes of alarms into events, and hands all to the subscribers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use encgate_core::model::{Alarm, Alarms, Event, NewEvent, Notice, Observation, Sample, Severity};
use serde_json::json;

use super::alarms::SharedAlarms;
use super::channel_info::ChannelInfo;
use super::clock::{Clock, Stamp};
use super::subscriber::Subscriber;
use super::throttle::Throttle;

pub(super) struct Sequencer {
    pub clock: Clock,
    pub clock_steps: u64,
    pub subscribers: Vec<Arc<dyn Subscriber>>,
    gateway: String,
    run: u64,
    alarms: Arc<SharedAlarms>,
    events: u64,
    /// By `ChannelInfo::index`. A name keeps its entry for the whole run, so that `seq` goes on after a reload.
    per_name: Vec<PerName>,
    indexes: HashMap<String, usize>,
    /// By channel and code.
    log_throttles: HashMap<(Option<String>, String), Throttle>,
}

#[derive(Default)]
struct PerName {
    seq: u64,
    alarms: Alarms,
    /// Raised when the channel started, and since neither raised again nor seen to have ended.
    inherited: Alarms,
}

impl Sequencer {
    pub fn new(gateway: &str, run: u64, alarms: Arc<SharedAlarms>) -> Self {
        Self {
            clock: Clock::new(),
            clock_steps: 0,
            subscribers: Vec::new(),
            gateway: gateway.into(),
            run,
            alarms,
            events: 0,
            per_name: Vec::new(),
            indexes: HashMap::new(),
            log_throttles: HashMap::new(),
        }
    }

    pub fn index_of(&mut self, name: &str) -> usize {
        *self.indexes.entry(name.into()).or_insert_with(|| {
            self.per_name.push(PerName::default());
            self.per_name.len() - 1
        })
    }

    pub fn inherited_alarms(&mut self, info: &ChannelInfo) -> &mut Alarms {
        &mut self.per_name[info.index].inherited
    }

    pub fn publish(
        &mut self,
        info: &Arc<ChannelInfo>,
        at: Instant,
        value: Observation,
        cause: &dyn Fn(Alarm) -> Option<String>,
    ) {
        let alarms = value.alarms.union(self.settle_inherited(info, value.alarms));
        let before = std::mem::replace(&mut self.per_name[info.index].alarms, alarms);
        if before != alarms {
            self.emit_cleared(info.name(), before.without(alarms), NewEvent::SEEN_TO_CLEAR);
            self.emit_raised(info, alarms.without(before), cause);
        }
        self.fan_out(info, at, value);
    }

    /// Clears all that the channel's samples have raised.
    pub fn clear_alarms(&mut self, info: &ChannelInfo, cause: &str) {
        let raised = std::mem::take(&mut self.per_name[info.index].alarms);
        self.emit_cleared(info.name(), raised, cause);
    }

    pub fn emit_cleared(&mut self, name: &str, alarms: Alarms, cause: &str) {
        for alarm in alarms.iter() {
            self.emit(Instant::now(), NewEvent::alarm_cleared(alarm, cause).about(name));
        }
    }

    pub fn fan_out(&mut self, info: &Arc<ChannelInfo>, at: Instant, value: Observation) {
        let Stamp { segment, ts, clock_synced } = self.stamp(at);
        let per_name = &mut self.per_name[info.index];
        per_name.seq += 1;
        let sample = Sample { series: info.series.clone(), seq: per_name.seq, segment, ts, clock_synced, value };
        let has_changed = info.set_latest(&sample, at);
        for subscriber in &self.subscribers {
            if has_changed {
                subscriber.changed(info);
            }
            subscriber.sample(info, &sample);
        }
    }

    /// Only a trusted reading shows that an inherited alarm has ended. Returns those that stay raised until then.
    fn settle_inherited(&mut self, info: &ChannelInfo, alarms: Alarms) -> Alarms {
        let per_name = &mut self.per_name[info.index];
        per_name.inherited = per_name.inherited.without(alarms);
        if per_name.inherited.is_empty() {
            return Alarms::NONE;
        }
        let of_earlier_runs = per_name.inherited.without(per_name.alarms);
        if !alarms.is_of_trusted_reading() {
            return per_name.inherited.without(of_earlier_runs);
        }
        per_name.inherited = Alarms::NONE;
        self.emit_cleared(info.name(), of_earlier_runs, "it ended while the gateway was stopped");
        Alarms::NONE
    }

    fn emit_raised(&mut self, info: &ChannelInfo, alarms: Alarms, cause: &dyn Fn(Alarm) -> Option<String>) {
        for alarm in alarms.iter() {
            let event = NewEvent::alarm_raised(alarm, cause(alarm).as_deref().unwrap_or(alarm.meaning()));
            // A bus logs its own fault, once for all of its encoders.
            let is_bus_fault = alarm == Alarm::Offline && info.outage().is_some_and(|outage| outage.is_bus_fault);
            self.emit_and_log(Instant::now(), event.about(info.name()), !is_bus_fault);
        }
    }

    fn stamp(&mut self, at: Instant) -> Stamp {
        self.read_clock(at);
        self.clock.stamp(at)
    }

    pub fn read_clock(&mut self, at: Instant) {
        if let Some(step) = self.clock.read() {
            self.clock_steps += 1;
            let seconds = (step.new.0 - step.old.0) as f64 / 1e6;
            let message = format!("the clock stepped by {seconds:+.3} s");
            let data = json!({ "old": step.old, "new": step.new });
            self.emit(at, NewEvent::notice(Notice::ClockStepped, Severity::Info, message, data));
        }
    }

    pub fn emit(&mut self, at: Instant, event: NewEvent) {
        let is_warning = event.severity != Severity::Info;
        self.emit_and_log(at, event, is_warning);
    }

    fn emit_and_log(&mut self, at: Instant, event: NewEvent, is_warning: bool) {
        let stamp = self.stamp(at);
        let NewEvent { encoder, kind, code, severity, message, data } = event;
        self.events += 1;
        let mut event = Event {
            gateway: self.gateway.clone(),
            run: self.run,
            id: self.events,
            ts: stamp.ts,
            encoder,
            kind,
            code,
            severity,
            message,
            data,
        };
        self.alarms.apply(&mut event);
        self.log(&event, is_warning);
        self.subscribers.iter().for_each(|subscriber| subscriber.event(&event, stamp));
    }

    fn log(&mut self, event: &Event, is_warning: bool) {
        let encoder = event.encoder.as_deref();
        let text = encoder.map_or(event.message.clone(), |encoder| format!("{encoder}: {}", event.message));
        if !is_warning {
            tracing::info!(encoder, code = %event.code, "{text}");
            return;
        }
        let throttle = self.log_throttles.entry((event.encoder.clone(), event.code.clone())).or_default();
        if let Some(repeats) = throttle.admit(Instant::now()) {
            tracing::warn!(encoder, code = %event.code, "{text}{repeats}");
        }
    }
}
