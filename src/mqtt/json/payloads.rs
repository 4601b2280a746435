//! The payloads that only MQTT has. Samples, events, commands and replies are the model's.

use encgate_core::channel::{Limits, Range};
use encgate_core::model::{Alarms, Counters, Event, Identity, Sample, Timestamp, Unit};
use serde::Serialize;
use serde_json::Value;

use crate::clock::wall_time;
use crate::hub::{ChannelInfo, EncoderStatus};

/// Retained on `<prefix>/<gateway>/status`.
#[derive(Debug, Serialize, schemars::JsonSchema)]
pub struct GatewayPresence<'a> {
    /// False after a clean stop, and in the will.
    pub online: bool,
    pub gateway: &'a str,
    pub run: u64,
    pub version: &'a str,
    /// When this status was made. Null in the will, which is written in advance.
    pub ts: Option<Timestamp>,
}

/// Retained on `<prefix>/<gateway>/<encoder>/status`. It is true only while the gateway's status is online and has the
/// same `run`.
#[derive(Debug, Clone, PartialEq, Serialize, schemars::JsonSchema)]
pub struct EncoderPresence {
    pub online: bool,
    pub gateway: String,
    pub encoder: String,
    pub run: u64,
    /// When this status was made.
    pub ts: Timestamp,
    /// Why it is not online.
    pub problem: Option<String>,
    pub alarms: Alarms,
    /// False on a listen bus, where the device's own alarms cannot be read.
    pub device_alarms_visible: bool,
    pub unit: Unit,
    pub range: Option<Range>,
    pub limits: Limits,
    pub model: String,
    pub description: String,
    pub identity: Identity,
    /// False for an encoder that is parked.
    pub enabled: bool,
    /// Whether commands may change the device.
    pub writable: bool,
}

impl EncoderPresence {
    pub fn of(channel: &ChannelInfo) -> Self {
        let status: EncoderStatus = channel.status();
        Self {
            online: status.online,
            gateway: channel.series.gateway.clone(),
            encoder: status.name,
            run: status.run,
            ts: status.ts,
            problem: status.problem,
            alarms: status.alarms,
            device_alarms_visible: status.device_alarms_visible,
            unit: status.unit,
            range: status.range,
            limits: status.limits,
            model: status.model,
            description: status.description,
            identity: status.identity,
            enabled: status.enabled,
            writable: status.writable,
        }
    }

    pub fn equals_apart_from_ts(&self, other: &Self) -> bool {
        *self == Self { ts: self.ts, ..other.clone() }
    }
}

/// Retained on `<prefix>/<gateway>/<encoder>/counters`.
#[derive(Debug, Serialize)]
pub struct CountersMessage<'a> {
    gateway: &'a str,
    encoder: &'a str,
    /// When this message was made.
    ts: Timestamp,
    unit: Unit,
    #[serde(flatten)]
    counters: Counters,
}

impl<'a> CountersMessage<'a> {
    pub fn new(channel: &'a ChannelInfo, counters: Counters) -> Self {
        let series = &channel.series;
        Self { gateway: &series.gateway, encoder: &series.encoder, ts: wall_time(), unit: series.unit, counters }
    }
}

pub fn write<'a>(buffer: &'a mut Vec<u8>, value: &impl Serialize) -> &'a [u8] {
    buffer.clear();
    // None of our types can fail to serialise.
    let _ = serde_json::to_writer(&mut *buffer, value);
    buffer
}

pub fn write_sample<'a>(buffer: &'a mut Vec<u8>, sample: &Sample) -> &'a [u8] {
    buffer.clear();
    sample.append_json(buffer);
    buffer
}

/// Writes as many of the samples as fit, but at least one, and says how many.
pub fn write_array(buffer: &mut Vec<u8>, samples: &[Sample], max_bytes: usize) -> usize {
    buffer.clear();
    let mut count = 0;
    for sample in samples {
        let end = buffer.len();
        buffer.push(if count == 0 { b'[' } else { b',' });
        sample.append_json(buffer);
        if count > 0 && buffer.len() >= max_bytes {
            buffer.truncate(end);
            break;
        }
        count += 1;
    }
    buffer.push(b']');
    count
}

/// An event over the broker's size limit goes without its data, rather than never. The history has all of it.
pub fn write_event<'a>(buffer: &'a mut Vec<u8>, event: &Event, max_bytes: usize) -> &'a [u8] {
    if write(buffer, event).len() > max_bytes {
        let message = format!("{}...", &event.message[..event.message.floor_char_boundary(120)]);
        write(buffer, &Event { message, data: Value::Null, ..event.clone() });
    }
    buffer
}
