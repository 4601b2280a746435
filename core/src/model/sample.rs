use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Alarms, Quality, State, Timestamp, Unit};

/// What the samples of one encoder share. A reload that changes any of it makes a new one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Series {
    pub gateway: String,
    pub encoder: String,
    pub run: u64,
    pub unit: Unit,
    /// The longest that a sample holds when no other follows.
    pub hold: Duration,
    /// The names that [`State::Zone`] refers to.
    pub zones: Vec<Arc<str>>,
}

/// A sample before the hub has numbered and timed it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Observation {
    pub position: Option<f64>,
    pub velocity: Option<f64>,
    pub counts: Option<i64>,
    pub quality: Quality,
    pub alarms: Alarms,
    /// `None` for a channel without `zones`.
    pub state: Option<State>,
    /// The real movement since the sample before, given only where the two positions' difference is not that:
    /// across a rollover, the modulo, a preset, a new scale or an implausible reading.
    pub moved: Option<f64>,
}

impl Observation {
    pub fn bad(alarms: Alarms, state: Option<State>) -> Self {
        Self { position: None, velocity: None, counts: None, quality: Quality::Bad, alarms, state, moved: None }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub series: Arc<Series>,
    pub seq: u64,
    /// Counts from 0 within a run. A new one begins when the clock steps or its synchronisation changes.
    pub segment: u32,
    /// Strictly increasing within a segment, over all encoders' samples and events.
    pub ts: Timestamp,
    pub clock_synced: bool,
    pub value: Observation,
}

/// One encoder's position at one time. `(gateway, encoder, run, seq)` names it for ever.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[schemars(rename = "Sample")]
pub struct SampleJson<Text = String> {
    pub gateway: Text,
    pub encoder: Text,
    /// Random, and new at each start of the gateway.
    pub run: u64,
    /// Counts this encoder's samples within the run, from 1 and without holes.
    pub seq: u64,
    /// When the reading arrived.
    pub ts: Timestamp,
    /// In `unit`. Null when the quality is bad.
    pub position: Option<f64>,
    /// In `unit` per second. Null until known.
    pub velocity: Option<f64>,
    pub unit: Unit,
    /// The device's own value. Null for an axis.
    pub counts: Option<i64>,
    pub quality: Quality,
    pub alarms: Alarms,
    /// Present only with `zones`: `moving`, else the zone's name, else `stopped`. Null when the quality is bad.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<Option<Text>>,
    /// Present, as false, only while the kernel calls the clock unsynchronised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock_synced: Option<bool>,
}

impl Sample {
    /// `None` without `zones`, and while the quality is bad.
    pub fn state_name(&self) -> Option<&str> {
        self.value.state?.name(&self.series.zones)
    }

    /// The published form, with its names borrowed (`&str`) or owned (`String`).
    pub fn json<'a, Text: From<&'a str>>(&'a self) -> SampleJson<Text> {
        SampleJson {
            gateway: self.series.gateway.as_str().into(),
            encoder: self.series.encoder.as_str().into(),
            run: self.series.run,
            seq: self.seq,
            ts: self.ts,
            position: self.value.position,
            velocity: self.value.velocity,
            unit: self.series.unit,
            counts: self.value.counts,
            quality: self.value.quality,
            alarms: self.value.alarms,
            state: self.value.state.map(|_| self.state_name().map(Text::from)),
            clock_synced: (!self.clock_synced).then_some(false),
        }
    }
}

impl Sample {
    /// Appends the same bytes as serialising does. Every published sample needs them, and serde would spend most of the
    /// time on looking for characters to escape in the keys.
    pub fn append_json(&self, out: &mut Vec<u8>) {
        let Self { series, value, .. } = self;
        append(out, r#"{"gateway":"#, &series.gateway);
        append(out, r#","encoder":"#, &series.encoder);
        append(out, r#","run":"#, series.run);
        append(out, r#","seq":"#, self.seq);
        out.extend_from_slice(br#","ts":""#);
        out.extend_from_slice(&self.ts.text());
        append(out, r#"","position":"#, value.position);
        append(out, r#","velocity":"#, value.velocity);
        append(out, r#","unit":"#, series.unit);
        append(out, r#","counts":"#, value.counts);
        append(out, r#","quality":"#, value.quality);
        append(out, r#","alarms":"#, value.alarms);
        if value.state.is_some() {
            append(out, r#","state":"#, self.state_name());
        }
        if !self.clock_synced {
            append(out, r#","clock_synced":"#, false);
        }
        out.push(b'}');
    }
}

fn append(out: &mut Vec<u8>, before: &str, value: impl Serialize) {
    out.extend_from_slice(before.as_bytes());
    // None of a sample's fields can fail to serialise.
    let _ = serde_json::to_writer(out, &value);
}

impl Serialize for Sample {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json::<&str>().serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use proptest::option;
    use proptest::prelude::*;

    use super::*;
    use crate::model::Alarm;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn appended_json_is_what_serde_writes(
            names in any::<[String; 3]>(),
            (run, seq, ts, clock_synced) in any::<(u64, u64, i64, bool)>(),
            numbers in prop::array::uniform2(option::of(prop::num::f64::ANY)),
            counts: Option<i64>,
            alarms in prop::sample::subsequence(Alarm::named().collect::<Vec<_>>(), 0..4),
            state in option::of(prop::sample::select(&[State::Zone(0), State::Moving, State::Unknown][..])),
        ) {
            let [gateway, encoder, zone] = names;
            let [position, velocity] = numbers;
            let alarms: Alarms = alarms.into_iter().collect();
            let value = Observation { position, velocity, counts, quality: alarms.quality(), alarms, state, moved: None };
            let series = Series { gateway, encoder, run, unit: Unit::Millimetre, hold: Duration::ZERO, zones: vec![zone.into()] };
            let sample = Sample { series: series.into(), seq, segment: 0, ts: Timestamp(ts), clock_synced, value };
            let mut appended = Vec::new();
            sample.append_json(&mut appended);
            prop_assert_eq!(String::from_utf8(appended).unwrap(), serde_json::to_string(&sample).unwrap());
        }
    }

    #[test]
    fn a_sample_is_published_with_these_fields_in_this_order() {
        let series = Series {
            gateway: "line1".into(),
            encoder: "gate-left".into(),
            run: 4_417_290_351,
            unit: Unit::Millimetre,
            hold: Duration::ZERO,
            zones: vec!["open".into()],
        };
        let value = Observation {
            position: Some(299.609375),
            velocity: Some(-12.5),
            counts: Some(12272),
            quality: Quality::Good,
            alarms: Alarms::NONE,
            state: None,
            moved: None,
        };
        let ts = Timestamp(1_772_360_130_123_456);
        let mut sample = Sample { series: series.into(), seq: 1042, segment: 0, ts, clock_synced: true, value };
        assert_eq!(
            serde_json::to_string(&sample).unwrap(),
            r#"{"gateway":"line1","encoder":"gate-left","run":4417290351,"seq":1042,"ts":"2026-03-01T10:15:30.123456Z","position":299.609375,"velocity":-12.5,"unit":"mm","counts":12272,"quality":"good","alarms":[]}"#
        );
        sample.clock_synced = false;
        assert!(serde_json::to_string(&sample).unwrap().ends_with(r#""alarms":[],"clock_synced":false}"#));
        for (state, json) in [(State::Zone(0), r#""state":"open","#), (State::Unknown, r#""state":null,"#)] {
            sample.value.state = Some(state);
            assert!(serde_json::to_string(&sample).unwrap().contains(json), "{json}");
        }
    }
}
