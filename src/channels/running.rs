//! Runs the state machine of an encoder's channel or of an axis: locks it, and passes its outputs to the hub.

use std::sync::Arc;

use encgate_core::channel::{ChannelMachine, ChannelRecord, ChannelSpec, Output, SourceStatus};
use encgate_core::model::{Alarms, Timestamp};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::clock;
use crate::hub::{ChannelInfo, Hub, LinkCounters};

/// Tells an axis the status of one of its sources. It is called under that source's lock, and takes the axis's: axes
/// form no cycle, so neither do the locks.
pub(super) type Follower = Box<dyn Fn(&SourceStatus) + Send + Sync>;

/// Where a channel's outputs go.
pub(super) struct Destination {
    pub hub: Arc<Hub>,
    pub persister: Arc<Notify>,
}

pub(super) struct Running<M: ?Sized> {
    destination: Destination,
    inner: Mutex<Inner<M>>,
}

struct Inner<M: ?Sized> {
    info: Arc<ChannelInfo>,
    followers: Vec<Follower>,
    /// What an axis last told its followers.
    told: SourceStatus,
    machine: M,
}

impl<M: ChannelMachine> Running<M> {
    /// `stored_alarms` are those in the channel's record.
    pub fn start(
        destination: Destination,
        mut machine: M,
        spec: ChannelSpec,
        counters: Arc<LinkCounters>,
        stored_alarms: Alarms,
    ) -> Arc<Self> {
        machine.presume_raised(destination.hub.alarms.list.lock().active(&spec.name));
        let info = destination.hub.add(spec, counters);
        destination.hub.inherit_alarms(&info, stored_alarms);
        let inner = Inner { info, followers: Vec::new(), told: SourceStatus::Waiting, machine };
        let running = Self { destination, inner: Mutex::new(inner) };
        running.forward_outputs(&mut running.inner.lock());
        running.into()
    }
}

impl<M: ChannelMachine + ?Sized> Running<M> {
    /// Calls the state machine, and passes on what it puts out before anyone else can call it.
    pub fn with<T>(&self, call: impl FnOnce(&mut M) -> T) -> T {
        let inner = &mut *self.inner.lock();
        let result = call(&mut inner.machine);
        self.forward_outputs(inner);
        result
    }

    /// For a call that causes no output.
    pub fn without_outputs<T>(&self, call: impl FnOnce(&mut M) -> T) -> T {
        call(&mut self.inner.lock().machine)
    }

    pub fn index(&self) -> usize {
        self.inner.lock().info.index
    }

    /// `change` gives the state machine the settings that go with `spec`.
    pub fn reconfigure(&self, spec: ChannelSpec, change: impl FnOnce(&mut M)) {
        let inner = &mut *self.inner.lock();
        // The usage so far goes out in the unit that it was counted in.
        self.forward_usage(inner, clock::wall_time());
        inner.info = self.destination.hub.reconfigure(&inner.info, spec);
        change(&mut inner.machine);
        self.forward_outputs(inner);
    }

    /// From now on these are told the channel's status, the present one first.
    pub fn set_followers(&self, followers: Vec<Follower>) {
        let inner = &mut *self.inner.lock();
        inner.followers = followers;
        inner.told = SourceStatus::Waiting;
        self.forward_outputs(inner);
    }

    /// Hands what the counters have gained to the hub.
    pub fn publish_usage(&self, ts: Timestamp) {
        self.forward_usage(&mut self.inner.lock(), ts);
    }

    /// Publishes the bad sample that ends the channel's samples, and returns its last record.
    pub fn stop(&self, cause: &str) -> ChannelRecord {
        let inner = &mut *self.inner.lock();
        let last = inner.machine.stop(cause);
        self.forward_outputs(inner);
        inner.followers.clear();
        self.forward_usage(inner, clock::wall_time());
        if let Some(last) = last {
            self.destination.hub.publish_interruption(&inner.info, last);
            inner.info.take_snapshot(|| None);
        }
        inner.machine.record(&clock::now())
    }

    fn forward_usage(&self, inner: &mut Inner<M>, ts: Timestamp) {
        if let Some(usage) = inner.machine.motion().take_usage() {
            self.destination.hub.publish_usage(&inner.info, ts, &usage);
        }
    }

    fn forward_outputs(&self, Inner { info, followers, told, machine }: &mut Inner<M>) {
        let is_axis = info.spec.axis.is_some();
        if let Some(counters) = machine.motion().take_counters() {
            info.set_counters(counters);
        }
        let has_new_extent = is_axis && info.set_axis_values(machine.axis_values());
        while let Some(output) = machine.poll_output() {
            self.forward(info, machine, output);
        }
        info.take_snapshot(|| machine.latest());
        if has_new_extent {
            self.destination.hub.announce(info);
        }
        if followers.is_empty() {
            return;
        }
        let status = machine.source_status();
        // An axis passes on only a change, or each level of axes would multiply the calls.
        if is_axis {
            if status == *told {
                return;
            }
            told.clone_from(&status);
        }
        followers.iter().for_each(|follower| follower(&status));
    }

    fn forward(&self, info: &Arc<ChannelInfo>, machine: &M, output: Output) {
        let Destination { hub, persister } = &self.destination;
        match output {
            Output::Sample { at, value } => hub.publish(info, at, value, &|alarm| machine.cause(alarm, &value)),
            Output::Interruption(value) => hub.publish_interruption(info, value),
            Output::Event(event) => hub.event(*event),
            Output::Described { description, has_changed } => {
                let has_new_identity = info.description().is_none_or(|old| old.identity != description.identity);
                info.set_description(description);
                if has_changed || has_new_identity {
                    hub.announce(info);
                }
            }
            Output::Outage(outage) => {
                let goes_on = outage.is_some();
                // The beginning and the end of an outage come with a sample.
                if info.set_outage(outage).is_some() && goes_on {
                    hub.announce(info);
                }
            }
            Output::Persist => persister.notify_one(),
        }
    }
}
