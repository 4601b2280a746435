//! The devices of the edge node: their births, data and deaths.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::model::{Counters, Quality, Reply, Sample};
use prost::Message as _;

use super::metrics::{Metadata, MetricSet, millis};
use super::node::{Node, now};
use super::proto::Metric;
use crate::config::QualityCodes;
use crate::hub::{ChannelInfo, Hub};
use crate::mqtt::publisher::Session;

/// A device that was born only for its backfill gets its DDEATH once it has had none for this long.
const BACKFILL_PAUSE: Duration = Duration::from_secs(3);
const COUNTERS_INTERVAL: Duration = Duration::from_secs(1);
/// A payload's timestamp and `seq`.
const PAYLOAD_HEADER_BYTES: usize = 16;

/// A device between its DBIRTH and its DDEATH.
struct Device {
    metrics: MetricSet,
    metadata: Metadata,
    ddata_topic: Arc<str>,
    state: State,
    /// As last sent.
    counters: Counters,
}

enum State {
    /// With the last sample that was sent as live.
    Online(Sample),
    /// The channel is offline or gone. DDATA needs a DBIRTH, so the device has had one without values.
    Backfilling { until: Instant },
}

pub struct Devices {
    hub: Arc<Hub>,
    quality_codes: QualityCodes,
    takes_commands: bool,
    /// By name, since stored samples may be of a channel that is no longer configured.
    born: HashMap<String, Device>,
    birth_count: u64,
    /// The time of the last NBIRTH, in milliseconds.
    node_born: u64,
    /// When to look for devices whose backfill has ended.
    next_check: Option<Instant>,
    /// When the counters are next compared, and the devices that are left of the last time.
    counters_due: Option<Instant>,
    counters_round: Vec<String>,
}

impl Devices {
    pub fn new(hub: Arc<Hub>, quality_codes: QualityCodes, takes_commands: bool) -> Self {
        Self {
            hub,
            quality_codes,
            takes_commands,
            born: HashMap::new(),
            birth_count: 0,
            node_born: 0,
            next_check: None,
            counters_due: None,
            counters_round: Vec::new(),
        }
    }

    pub fn metrics(&self, name: &str) -> Option<MetricSet> {
        self.born.get(name).map(|device| device.metrics)
    }

    /// To follow an NBIRTH, after which a host knows no device.
    pub fn publish_births(&mut self, node: &mut Node, session: &mut Session) {
        self.born.clear();
        self.node_born = now();
        for channel in self.hub.channels() {
            self.publish_latest_as_birth(node, session, &channel);
        }
    }

    fn publish_latest_as_birth(&mut self, node: &mut Node, session: &mut Session, channel: &ChannelInfo) {
        if let Some((latest, _)) = channel.latest().filter(|(latest, _)| latest.value.quality != Quality::Bad) {
            let state = State::Online(latest);
            self.publish_dbirth(
                node,
                session,
                channel.name(),
                Metadata::of(channel, self.takes_commands),
                state,
                now(),
            );
        }
    }

    fn publish_dbirth(
        &mut self,
        node: &mut Node,
        session: &mut Session,
        name: &str,
        metadata: Metadata,
        state: State,
        timestamp: u64,
    ) {
        self.publish_ddeath(node, session, name);
        let metrics = MetricSet { number: self.birth_count, quality_codes: self.quality_codes };
        let counters = self.hub.channel(name).map(|channel| channel.counters()).unwrap_or_default();
        let sample = match &state {
            State::Online(sample) => Some(sample),
            State::Backfilling { .. } => None,
        };
        if node.publish(
            session,
            &node.topic("DBIRTH", Some(name)),
            metrics.birth(&metadata, sample, &counters, timestamp),
        ) {
            self.birth_count += 1;
            let ddata_topic = node.topic("DDATA", Some(name));
            self.born.insert(name.into(), Device { metrics, metadata, ddata_topic, state, counters });
        }
    }

    /// The channel is offline or gone. A device that was born for its backfill stays until that ends.
    pub fn set_offline(&mut self, node: &mut Node, session: &mut Session, name: &str) {
        if self.born.get(name).is_some_and(|device| matches!(device.state, State::Online(_))) {
            self.publish_ddeath(node, session, name);
        }
    }

    fn publish_ddeath(&mut self, node: &mut Node, session: &mut Session, name: &str) {
        if self.born.remove(name).is_some() {
            node.publish(session, &node.topic("DDEATH", Some(name)), Vec::new());
        }
    }

    /// Changed metadata needs a new DBIRTH. It carries the latest sample, since an earlier one may not fit the new
    /// metadata.
    pub fn changed(&mut self, node: &mut Node, session: &mut Session, channel: &ChannelInfo) {
        let is_outdated = |device: &Device| device.metadata != Metadata::of(channel, self.takes_commands);
        if self.born.get(channel.name()).is_some_and(is_outdated) {
            self.publish_ddeath(node, session, channel.name());
            self.publish_latest_as_birth(node, session, channel);
        }
    }

    pub fn publish_live(&mut self, node: &mut Node, session: &mut Session, sample: &Sample) {
        let name = sample.series.encoder.as_str();
        let is_bad = sample.value.quality == Quality::Bad;
        match self.born.get_mut(name) {
            Some(Device { state: State::Online(last), .. }) if sample.seq == last.seq => {}
            Some(Device { state: State::Online(last), .. }) if sample.seq < last.seq => {
                // A DBIRTH has already carried a later sample.
                self.publish_late(node, session, sample);
            }
            // Without it, the host would take the last historical value as holding on.
            Some(Device { state: State::Backfilling { .. }, .. }) if is_bad => {
                self.publish_late(node, session, sample);
            }
            // The outage began just before the NBIRTH, so the samples that this one ends are yet to come as backlog.
            None if is_bad && sample.seq > 1 && millis(sample.ts) <= self.node_born => {
                self.publish_late(node, session, sample);
            }
            _ if is_bad => self.set_offline(node, session, name),
            Some(Device { metrics, metadata, ddata_topic, state: State::Online(last), .. })
                if metadata.unit == sample.series.unit =>
            {
                let mut changes = metrics.changes(&last.value, sample);
                let is_same = last.state_name() == sample.state_name() && last.value.quality == sample.value.quality;
                if metadata.has_state && !is_same {
                    changes.push(metrics.state(Some(sample), millis(sample.ts)));
                }
                if changes.is_empty() || node.publish(session, ddata_topic, changes) {
                    last.clone_from(sample);
                }
            }
            _ => match self.hub.channel(name).filter(|channel| channel.series.unit == sample.series.unit) {
                Some(channel) => {
                    let metadata = Metadata::of(&channel, self.takes_commands);
                    let state = State::Online(sample.clone());
                    self.publish_dbirth(node, session, name, metadata, state, millis(sample.ts));
                }
                None => self.publish_late(node, session, sample),
            },
        }
    }

    /// Sends a live sample as historical, since it is not the device's present value.
    fn publish_late(&mut self, node: &mut Node, session: &mut Session, sample: &Sample) {
        self.publish_historical(node, session, std::slice::from_ref(sample), usize::MAX);
    }

    /// Sends as many of one channel's samples as fit in `max_bytes`, at least one, and returns how many.
    pub fn publish_historical(
        &mut self,
        node: &mut Node,
        session: &mut Session,
        samples: &[Sample],
        max_bytes: usize,
    ) -> usize {
        let Some(first) = samples.first() else { return 0 };
        let name = first.series.encoder.as_str();
        let until = session.now() + BACKFILL_PAUSE;
        if !self.born.contains_key(name) {
            let metadata = self.hub.channel(name).map(|channel| Metadata::of(&channel, self.takes_commands));
            let metadata = metadata.unwrap_or(Metadata::unknown(first.series.unit));
            self.publish_dbirth(node, session, name, metadata, State::Backfilling { until }, now());
            self.next_check.get_or_insert(until);
        }
        // A DBIRTH that is too large has failed the open set, so these samples stay in the backlog.
        let Some(device) = self.born.get_mut(name) else { return samples.len() };
        if let State::Backfilling { .. } = device.state {
            device.state = State::Backfilling { until };
        }
        let max_bytes = max_bytes.min(session.max_payload(&device.ddata_topic));
        let mut metrics = Vec::new();
        let mut count = 0;
        let mut bytes = PAYLOAD_HEADER_BYTES;
        for sample in samples {
            let end = metrics.len();
            metrics.extend(device.metrics.historical(sample, device.metadata.unit));
            if device.metadata.has_state && sample.value.state.is_some() {
                let state = device.metrics.state(Some(sample), millis(sample.ts));
                metrics.push(Metric { is_historical: Some(true), ..state });
            }
            bytes += metrics[end..].iter().map(|metric| metric.encoded_len() + 3).sum::<usize>();
            if count > 0 && bytes > max_bytes {
                metrics.truncate(end);
                break;
            }
            count += 1;
        }
        node.publish(session, &device.ddata_topic, metrics);
        count
    }

    /// Sends the counters that have changed, at most once a second.
    pub fn publish_counters(&mut self, node: &mut Node, session: &mut Session) {
        if self.counters_round.is_empty() && self.counters_due.is_none_or(|due| session.now() >= due) {
            self.counters_due = Some(session.now() + COUNTERS_INTERVAL);
            let counting = self.born.iter().filter(|(_, device)| device.metadata.has_counters);
            self.counters_round.extend(counting.map(|(name, _)| name.clone()));
        }
        while session.has_room()
            && let Some(name) = self.counters_round.pop()
        {
            let Some((device, channel)) = self.born.get_mut(&name).zip(self.hub.channel(&name)) else { continue };
            let counters = channel.counters();
            let has_changed =
                counters.distance != device.counters.distance || counters.cycles != device.counters.cycles;
            let fits_birth = device.metadata.has_counters && device.metadata.unit == channel.series.unit;
            if has_changed
                && fits_birth
                && node.publish(session, &device.ddata_topic, device.metrics.counters(&counters, now()).into())
            {
                device.counters = counters;
            }
        }
    }

    /// Sends the DDEATH of each device whose backfill has ended.
    pub fn end_backfills(&mut self, node: &mut Node, session: &mut Session) {
        let now = session.now();
        if self.next_check.take_if(|at| now >= *at).is_none() {
            return;
        }
        let mut ended = Vec::new();
        for (name, device) in &self.born {
            match device.state {
                State::Backfilling { until } if now >= until => ended.push(name.clone()),
                State::Backfilling { .. } => self.next_check = Some(now + BACKFILL_PAUSE / 3),
                State::Online(_) => {}
            }
        }
        ended.iter().for_each(|name| self.publish_ddeath(node, session, name));
    }

    pub fn publish_preset_result(&self, node: &mut Node, session: &mut Session, name: &str, reply: &Reply) {
        if let Some(device) = self.born.get(name) {
            let metrics = device.metrics.preset_result(&device.metadata, reply, now());
            if !metrics.is_empty() {
                node.publish(session, &device.ddata_topic, metrics);
            }
        }
    }
}
