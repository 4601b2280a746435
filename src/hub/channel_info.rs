//! What is known of one channel at present.

use std::sync::Arc;
use std::time::Instant;

use encgate_core::channel::{AxisValues, ChannelSpec, Converter, Extent, Outage, Range};
use encgate_core::model::{Alarms, Counters, Description, Observation, Quality, Sample, Series};
use encgate_core::registers::Snapshot;
use parking_lot::Mutex;

use super::channel_status::{AxisSource, AxisStatus, EncoderStatus};
use super::link_counters::LinkCounters;
use crate::clock::wall_time;

/// One configured channel. A reload that changes its configuration replaces this.
pub struct ChannelInfo {
    /// Small, and the same for this name throughout the run: an output may index its own tables by it.
    pub index: usize,
    pub spec: ChannelSpec,
    pub series: Arc<Series>,
    pub link: Arc<LinkCounters>,
    state: Mutex<State>,
    snapshot: Mutex<Snapshot>,
}

#[derive(Default, Clone)]
struct State {
    latest: Option<(Sample, Instant)>,
    description: Option<Arc<Description>>,
    outage: Option<Outage>,
    counters: Counters,
    /// Of an axis, while it is not bad.
    axis_values: Option<AxisValues>,
    /// Of an axis, once it has had a value.
    extent: Option<Extent>,
}

impl ChannelInfo {
    pub(super) fn new(index: usize, spec: ChannelSpec, series: Series, link: Arc<LinkCounters>) -> Self {
        Self { index, spec, series: series.into(), link, state: Mutex::default(), snapshot: Mutex::default() }
    }

    /// Takes over what is still true of the channel that this one replaces.
    pub(super) fn inherit(&self, old: &Self) {
        let mut state = old.state.lock().clone();
        state.latest.take_if(|_| self.series.unit != old.series.unit);
        state.extent.take_if(|_| self.series.unit != old.series.unit);
        let mut snapshot = if old.spec.addresses.registers.is_some() { old.snapshot() } else { Snapshot::default() };
        snapshot.value.take_if(|_| state.latest.is_none());
        *self.snapshot.lock() = snapshot;
        *self.state.lock() = state;
    }

    /// Returns whether the sample changes the encoder's status.
    pub(super) fn set_latest(&self, sample: &Sample, at: Instant) -> bool {
        let before = self.state.lock().latest.replace((sample.clone(), at));
        before.is_none_or(|(before, _)| before.value.alarms != sample.value.alarms)
    }

    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// The latest sample, and when it arrived.
    pub fn latest(&self) -> Option<(Sample, Instant)> {
        self.state.lock().latest.clone()
    }

    /// What the Modbus server gives. It is kept only for a channel that has registers.
    pub fn snapshot(&self) -> Snapshot {
        *self.snapshot.lock()
    }

    /// Comes after the samples that the channel's latest `reading` has caused.
    pub fn take_snapshot(&self, reading: impl FnOnce() -> Option<(Instant, Observation)>) {
        if self.spec.addresses.registers.is_none() {
            return;
        }
        let state = self.state.lock();
        let snapshot = &mut *self.snapshot.lock();
        snapshot.cycles = state.counters.cycles;
        snapshot.distance = Some(state.counters.distance);
        // Without a sample, the reading is in the unit from before a reload.
        let Some((sample, _)) = &state.latest else { return };
        if sample.value.quality == Quality::Bad {
            snapshot.value = Some(sample.value);
        } else if let Some((at, value)) = reading() {
            snapshot.value = Some(value);
            snapshot.state_code = self.spec.motion.code_of(value.state);
            snapshot.count_reading(at);
        }
    }

    pub fn is_online(&self) -> bool {
        self.state.lock().latest.as_ref().is_some_and(|(sample, _)| sample.value.quality != Quality::Bad)
    }

    /// As last read; it outlasts the connection.
    pub fn description(&self) -> Option<Arc<Description>> {
        self.state.lock().description.clone()
    }

    pub fn range(&self) -> Option<Range> {
        let extent = self.state.lock().extent;
        extent.map(|extent| extent.range).or_else(|| self.converter().map(|converter| converter.range()))
    }

    /// As of the latest reading, whether or not that became a sample.
    pub fn counters(&self) -> Counters {
        let counters = self.state.lock().counters;
        counters.rounded()
    }

    pub fn set_counters(&self, counters: Counters) {
        self.state.lock().counters = counters;
    }

    /// Returns whether the axis's range or resolution has changed.
    pub fn set_axis_values(&self, values: Option<&AxisValues>) -> bool {
        let state = &mut *self.state.lock();
        match (&mut state.axis_values, values) {
            // This runs at each reading of a source, so it keeps the allocation.
            (Some(old), Some(new)) => {
                old.positions.clone_from(&new.positions);
                old.skew = new.skew;
                old.extent = new.extent;
            }
            (old, new) => *old = new.cloned(),
        }
        let extent = values.map(|values| values.extent).or(state.extent);
        std::mem::replace(&mut state.extent, extent) != extent
    }

    fn axis_status(&self, values: Option<&AxisValues>) -> Option<AxisStatus> {
        let axis = self.spec.axis.as_ref()?;
        let position = |index: usize| values?.positions.get(index).copied();
        let names = axis.sources.iter().map(|source| source.name.clone());
        Some(AxisStatus {
            combine: axis.combine,
            unit: axis.source_unit,
            sources: names.enumerate().map(|(index, name)| AxisSource { name, position: position(index) }).collect(),
            skew: values.and_then(|values| values.skew),
            max_skew: axis.skew.map(|skew| skew.max),
        })
    }

    /// Converts between counts and positions, once the device has told its scale.
    pub fn converter(&self) -> Option<Converter> {
        Some(self.spec.device.as_ref()?.conversion.of(&*self.description()?))
    }

    pub fn set_description(&self, description: Arc<Description>) {
        self.state.lock().description = Some(description);
    }

    pub fn outage(&self) -> Option<Outage> {
        self.state.lock().outage.clone()
    }

    /// Returns the outage that it replaces.
    pub fn set_outage(&self, outage: Option<Outage>) -> Option<Outage> {
        std::mem::replace(&mut self.state.lock().outage, outage)
    }

    pub fn status(&self) -> EncoderStatus {
        let State { latest, description, outage, counters, axis_values, extent } = self.state.lock().clone();
        let spec = &self.spec;
        let sample = latest.map(|(sample, _)| sample);
        let resolution = self.converter().map(|converter| converter.distance(1.0).abs());
        EncoderStatus {
            name: spec.name.clone(),
            model: spec.model.clone(),
            description: spec.description.clone(),
            address: spec.address.clone(),
            bus: spec.device.as_ref().and_then(|device| device.bus.clone()),
            enabled: spec.enabled,
            writable: spec.writable,
            online: sample.as_ref().is_some_and(|sample| sample.value.quality != Quality::Bad),
            problem: outage.map(|outage| outage.cause),
            run: self.series.run,
            ts: wall_time(),
            alarms: sample.as_ref().map_or(Alarms::NONE, |sample| sample.value.alarms),
            device_alarms_visible: spec.device.as_ref().is_none_or(|device| device.alarms_visible),
            unit: self.series.unit,
            range: self.range(),
            resolution: resolution.or(extent.map(|extent| extent.resolution)),
            limits: spec.limits,
            scale: description.as_ref().map(|description| description.scale),
            identity: description.map(|description| description.identity.clone()).unwrap_or_default(),
            link: self.link.get(),
            sample: sample.as_ref().map(Sample::json),
            counters: spec.enabled.then(|| counters.rounded()),
            cycle: spec.motion.cycle,
            service: spec.motion.service,
            axis: self.axis_status(axis_values.as_ref()),
        }
    }
}
