//! The hub itself: the list of channels, and the calls by which they publish.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use encgate_core::alarm_list::ListedAlarm;
use encgate_core::channel::ChannelSpec;
use encgate_core::model::{Alarm, Alarms, NewEvent, Observation, Series, Timestamp, Usage};
use parking_lot::{Mutex, RwLock};

use super::alarms::SharedAlarms;
use super::channel_info::ChannelInfo;
use super::channel_list::ChannelList;
use super::link_counters::LinkCounters;
use super::sequencer::Sequencer;
use super::status::Reports;
use super::subscriber::Subscriber;

pub struct Hub {
    pub alarms: Arc<SharedAlarms>,
    gateway: String,
    run: u64,
    pub(super) started: Instant,
    sequencer: Mutex<Sequencer>,
    channels: RwLock<ChannelList>,
    pub(super) heartbeat: Mutex<Instant>,
    pub(super) reports: Reports,
}

impl Hub {
    pub fn new(gateway: &str) -> Arc<Self> {
        // Below 2^53, so that JavaScript reads it exactly.
        let run = rand::random_range(1..1 << 53);
        let alarms = Arc::new(SharedAlarms::default());
        let sequencer = Sequencer::new(gateway, run, alarms.clone());
        Arc::new(Self {
            alarms,
            gateway: gateway.into(),
            run,
            started: Instant::now(),
            sequencer: Mutex::new(sequencer),
            channels: RwLock::default(),
            heartbeat: Mutex::new(Instant::now()),
            reports: Reports::default(),
        })
    }

    pub fn gateway(&self) -> &str {
        &self.gateway
    }

    pub fn run(&self) -> u64 {
        self.run
    }

    /// The subscriber gets all that follows, for as long as the hub lasts.
    pub fn subscribe(&self, subscriber: Arc<dyn Subscriber>) {
        self.sequencer.lock().subscribers.push(subscriber);
    }

    /// In the configuration's order, parked ones too.
    pub fn channels(&self) -> Vec<Arc<ChannelInfo>> {
        self.channels.read().in_order()
    }

    pub fn channel(&self, name: &str) -> Option<Arc<ChannelInfo>> {
        self.channels.read().get(name).cloned()
    }

    /// The channel that has this as its `topic`.
    pub fn channel_at_topic(&self, topic: &str) -> Option<Arc<ChannelInfo>> {
        self.channels.read().at_topic(topic).cloned()
    }

    /// Adds a channel, or replaces the one of that name.
    pub fn add(&self, spec: ChannelSpec, link: Arc<LinkCounters>) -> Arc<ChannelInfo> {
        self.insert(spec, link, None)
    }

    /// Replaces a channel whose link stays as it is, and keeps its latest sample and description.
    pub fn reconfigure(&self, old: &ChannelInfo, spec: ChannelSpec) -> Arc<ChannelInfo> {
        self.insert(spec, old.link.clone(), Some(old))
    }

    fn insert(&self, spec: ChannelSpec, link: Arc<LinkCounters>, old: Option<&ChannelInfo>) -> Arc<ChannelInfo> {
        let sequencer = &mut *self.sequencer.lock();
        let index = sequencer.index_of(&spec.name);
        let series = Series {
            gateway: self.gateway.clone(),
            encoder: spec.name.clone(),
            run: self.run,
            unit: spec.unit,
            hold: spec.hold,
            zones: spec.motion.zone_names(),
        };
        let info = Arc::new(ChannelInfo::new(index, spec, series, link));
        if let Some(old) = old {
            info.inherit(old);
        } else {
            *sequencer.inherited_alarms(&info) = self.alarms.list.lock().active(info.name());
        }
        self.channels.write().insert(info.clone());
        if !info.spec.enabled {
            sequencer.clear_alarms(&info, "the encoder is parked");
        }
        sequencer.subscribers.iter().for_each(|subscriber| subscriber.changed(&info));
        info
    }

    /// Takes these too as raised by an earlier run, although the alarm list may lack them.
    pub fn inherit_alarms(&self, info: &ChannelInfo, alarms: Alarms) {
        let sequencer = &mut *self.sequencer.lock();
        let inherited = sequencer.inherited_alarms(info);
        *inherited = inherited.union(alarms);
    }

    pub fn remove(&self, name: &str) {
        let sequencer = &mut *self.sequencer.lock();
        let removed = self.channels.write().remove(name);
        if let Some(info) = removed {
            sequencer.clear_alarms(&info, "the encoder is no longer configured");
            sequencer.subscribers.iter().for_each(|subscriber| subscriber.removed(&info));
        }
    }

    /// Lists the channels in this order.
    pub fn arrange(&self, names: Vec<String>) {
        self.channels.write().arrange(names);
    }

    /// Clears the listed alarms of parked channels, and drops the rows of those that are no longer configured.
    pub fn prune_alarms(&self) {
        let sequencer = &mut *self.sequencer.lock();
        let names = self.alarms.list.lock().channels();
        for name in names {
            let is_enabled = self.channel(&name).map(|info| info.spec.enabled);
            if is_enabled != Some(true) {
                let active = self.alarms.list.lock().active(&name);
                sequencer.emit_cleared(&name, active, "the encoder is parked, or no longer configured");
            }
            if is_enabled.is_none() {
                self.alarms.list.lock().remove(&name);
                self.alarms.changed.notify_one();
            }
        }
    }

    /// The rows to store, and whether an event has changed any. Each such event has reached all subscribers.
    pub fn take_changed_alarms(&self) -> (BTreeMap<String, Vec<ListedAlarm>>, bool) {
        let _no_event_under_way = self.sequencer.lock();
        self.alarms.take_changed()
    }

    /// Publishes a sample that arrived at `at`, after an event for each alarm that it raises or clears.
    pub fn publish(
        &self,
        info: &Arc<ChannelInfo>,
        at: Instant,
        value: Observation,
        cause: &dyn Fn(Alarm) -> Option<String>,
    ) {
        self.sequencer.lock().publish(info, at, value, cause);
    }

    /// Publishes the bad sample of a channel that the gateway itself stops reading, which is no alarm.
    pub fn publish_interruption(&self, info: &Arc<ChannelInfo>, value: Observation) {
        self.sequencer.lock().fan_out(info, Instant::now(), value);
    }

    /// Tells the outputs that the channel's description or problem has changed.
    pub fn announce(&self, info: &Arc<ChannelInfo>) {
        self.sequencer.lock().subscribers.iter().for_each(|subscriber| subscriber.changed(info));
    }

    pub fn publish_usage(&self, info: &ChannelInfo, ts: Timestamp, usage: &Usage) {
        self.sequencer.lock().subscribers.iter().for_each(|subscriber| subscriber.usage(info, ts, usage));
    }

    pub fn event(&self, event: NewEvent) {
        self.sequencer.lock().emit(Instant::now(), event);
    }

    /// Looks whether the wall clock has stepped, and returns how often it has in this run.
    pub fn clock_steps(&self) -> u64 {
        let sequencer = &mut *self.sequencer.lock();
        sequencer.read_clock(Instant::now());
        sequencer.clock_steps
    }

    /// Moves the wall clock as the hub sees it.
    #[cfg(test)]
    pub fn step_clock(&self, micros: i64) {
        self.sequencer.lock().clock.skew += micros;
    }
}
