//! An encoder as a Sparkplug device.

use encgate_core::channel::Range;
use encgate_core::model::{Counters, Identity, Observation, Quality, Reply, Sample, Timestamp, Unit};

use super::proto::{DOUBLE, INT64, Metric, STRING, Value};
use crate::config::QualityCodes;
use crate::hub::ChannelInfo;

const MEASURED: [(&str, u32); 4] = [("Position", DOUBLE), ("Velocity", DOUBLE), ("Counts", INT64), ("Alarms", STRING)];
// A metric's offset gives its alias. That of a measured one is its index in `MEASURED`.
const POSITION: u64 = 0;
const VELOCITY: u64 = 1;
const ALARMS: u64 = 3;
pub const PRESET: (&str, u64) = ("Preset", 4);
const PRESET_RESULT: (&str, u64) = ("Preset Result", 5);
const FIRST_PROPERTY: u64 = 6;
const STATE: (&str, u64) = ("State", 13);
const DISTANCE: (&str, u64) = ("Distance", 14);
const CYCLES: (&str, u64) = ("Cycles", 15);
const ALIASES_PER_DEVICE: u64 = 16;

pub fn millis(ts: Timestamp) -> u64 {
    (ts.0 / 1000).max(0) as u64
}

/// What a DBIRTH declares besides the values. A change to it needs a new DBIRTH.
#[derive(Debug, Clone, PartialEq)]
pub struct Metadata {
    pub unit: Unit,
    range: Option<Range>,
    model: Option<String>,
    description: Option<String>,
    identity: Identity,
    takes_presets: bool,
    pub has_state: bool,
    pub has_counters: bool,
}

impl Metadata {
    pub fn of(channel: &ChannelInfo, takes_commands: bool) -> Self {
        let status = channel.status();
        Self {
            unit: status.unit,
            range: status.range,
            model: Some(status.model),
            description: Some(status.description).filter(|text| !text.is_empty()),
            identity: status.identity,
            takes_presets: takes_commands && status.writable,
            has_state: !channel.series.zones.is_empty(),
            has_counters: channel.spec.motion.publishes_counters(),
        }
    }

    /// For an encoder that is known only from its stored samples.
    pub fn unknown(unit: Unit) -> Self {
        Self {
            unit,
            range: None,
            model: None,
            description: None,
            identity: Identity::default(),
            takes_presets: false,
            has_state: false,
            has_counters: false,
        }
    }
}

/// The metrics of one DBIRTH. Each DBIRTH has aliases of its own, since Eclipse Tahu's host rejects an alias that was
/// declared before, also by the same device.
#[derive(Debug, Clone, Copy)]
pub struct MetricSet {
    /// Counts the DBIRTHs of the run.
    pub number: u64,
    pub quality_codes: QualityCodes,
}

impl MetricSet {
    pub fn alias(self, offset: u64) -> Option<u64> {
        Some(self.number * ALIASES_PER_DEVICE + offset + 1)
    }

    /// The type is given although the birth has it, since some decoders need it to read a signed or null value.
    fn metric(self, offset: u64, datatype: u32, value: Option<Value>, timestamp: u64) -> Metric {
        Metric { alias: self.alias(offset), datatype: Some(datatype), ..Metric::holding(value, timestamp) }
    }

    /// The value of the property `Quality`. Sparkplug has no code for uncertain.
    fn code(self, quality: Quality) -> i32 {
        match (self.quality_codes, quality) {
            (_, Quality::Good) => 192,
            (QualityCodes::Sparkplug, _) => 0,
            (QualityCodes::Ignition, Quality::Uncertain) => 1_073_742_080,
            (QualityCodes::Ignition, Quality::Bad) => -2_147_483_136,
        }
    }

    /// The alarms of an uncertain sample stay good, since they tell why.
    fn quality(self, value: &Observation, offset: u64) -> i32 {
        self.code(match (offset, value.quality) {
            (VELOCITY, _) if value.velocity.is_none() => Quality::Bad,
            (ALARMS, Quality::Uncertain) => Quality::Good,
            (_, quality) => quality,
        })
    }

    /// Without `sample`, every measured metric is null and bad.
    pub fn birth(self, metadata: &Metadata, sample: Option<&Sample>, counters: &Counters, now: u64) -> Vec<Metric> {
        let unit = metadata.unit.as_str();
        let value = sample.map(|sample| &sample.value);
        let mut metrics = Vec::new();
        for ((offset, (name, datatype)), given) in (0..).zip(MEASURED).zip(value.map(values).unwrap_or_default()) {
            let quality = value.map_or(self.code(Quality::Bad), |value| self.quality(value, offset));
            let metric = Metric { alias: self.alias(offset), ..Metric::declared(name, datatype, given, now) };
            let metric = metric.with("Quality", quality);
            metrics.push(match (offset, metadata.range) {
                (POSITION, Some(Range { low, high })) => {
                    metric.with("engUnit", unit).with("engLow", low).with("engHigh", high)
                }
                (POSITION, None) => metric.with("engUnit", unit),
                (VELOCITY, _) => metric.with("engUnit", format!("{unit}/s").as_str()),
                _ => metric,
            });
        }
        let named = |(name, _): (&str, u64), metric: Metric| Metric { name: Some(name.into()), ..metric };
        if metadata.has_state {
            metrics.push(named(STATE, self.state(sample, now)));
        }
        if metadata.has_counters {
            let [distance, cycles] = self.counters(counters, now);
            metrics.extend([named(DISTANCE, distance).with("engUnit", unit), named(CYCLES, cycles)]);
        }
        let mut declare = |(name, offset), datatype, value| {
            metrics.push(Metric { alias: self.alias(offset), ..Metric::declared(name, datatype, value, now) });
        };
        let texts = [
            ("Properties/Model", &metadata.model),
            ("Properties/Description", &metadata.description),
            ("Properties/Vendor", &metadata.identity.vendor),
            ("Properties/Product", &metadata.identity.product),
            ("Properties/Serial Number", &metadata.identity.serial),
            ("Properties/Software Revision", &metadata.identity.software_revision),
            ("Properties/Hardware Revision", &metadata.identity.hardware_revision),
        ];
        for (offset, (name, text)) in (FIRST_PROPERTY..).zip(texts) {
            declare((name, offset), STRING, text.clone().map(Value::Text));
        }
        if metadata.takes_presets {
            declare(PRESET_RESULT, STRING, None);
            declare(PRESET, DOUBLE, None);
            let preset = metrics.pop().map(|preset| preset.with("engUnit", unit));
            metrics.extend(preset);
        }
        metrics
    }

    /// The metrics whose value or quality differs from `before`.
    pub fn changes(self, before: &Observation, sample: &Sample) -> Vec<Metric> {
        let pairs = (0..).zip(values(before).into_iter().zip(values(&sample.value)));
        pairs
            .filter(|(offset, (old, new))| {
                old != new || self.quality(before, *offset) != self.quality(&sample.value, *offset)
            })
            .map(|(offset, (_, new))| {
                self.measured(offset, new, sample).with("Quality", self.quality(&sample.value, offset))
            })
            .collect()
    }

    /// `State`, which has the quality of the position.
    pub fn state(self, sample: Option<&Sample>, timestamp: u64) -> Metric {
        let name = sample.and_then(Sample::state_name);
        let quality = name.and(sample).map_or(Quality::Bad, |sample| sample.value.quality);
        let value = name.map(|name| Value::Text(name.into()));
        self.metric(STATE.1, STRING, value, timestamp).with("Quality", self.code(quality))
    }

    /// `Distance` and `Cycles`.
    pub fn counters(self, counters: &Counters, now: u64) -> [Metric; 2] {
        [
            self.metric(DISTANCE.1, DOUBLE, Some(Value::Double(counters.distance)), now),
            self.metric(CYCLES.1, INT64, Some(Value::Long(counters.cycles)), now),
        ]
    }

    /// A host reads values in the unit of the birth. So one stored in another unit goes as bad, and names its own.
    pub fn historical(self, sample: &Sample, birth_unit: Unit) -> impl Iterator<Item = Metric> {
        (0..).zip(values(&sample.value)).map(move |(offset, value)| {
            let metric = Metric { is_historical: Some(true), ..self.measured(offset, value, sample) };
            let unit = sample.series.unit;
            match offset {
                POSITION if unit != birth_unit => {
                    metric.with("Quality", self.code(Quality::Bad)).with("engUnit", unit.as_str())
                }
                VELOCITY if unit != birth_unit => {
                    metric.with("Quality", self.code(Quality::Bad)).with("engUnit", format!("{unit}/s").as_str())
                }
                _ => metric.with("Quality", self.quality(&sample.value, offset)),
            }
        })
    }

    fn measured(self, offset: u64, value: Option<Value>, sample: &Sample) -> Metric {
        self.metric(offset, MEASURED[offset as usize].1, value, millis(sample.ts))
    }

    pub fn preset_result(self, metadata: &Metadata, reply: &Reply, now: u64) -> Vec<Metric> {
        if !metadata.takes_presets {
            return Vec::new();
        }
        let text = reply.code.map_or("ok".into(), |code| format!("{code}: {}", reply.error.as_deref().unwrap_or("")));
        let result = self.metric(PRESET_RESULT.1, STRING, Some(Value::Text(text)), now);
        let position = reply.new.as_f64().filter(|_| reply.ok);
        let preset = position.map(|position| self.metric(PRESET.1, DOUBLE, Some(Value::Double(position)), now));
        preset.into_iter().chain([result]).collect()
    }
}

fn values(value: &Observation) -> [Option<Value>; 4] {
    [
        value.position.map(Value::Double),
        value.velocity.map(Value::Double),
        value.counts.map(|counts| Value::Long(counts as u64)),
        Some(Value::Text(value.alarms.to_string())),
    ]
}
