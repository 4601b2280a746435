//! A channel's status, as the API gives it.

use encgate_core::channel::{Combine, Cycle, Limits, Range, Service};
use encgate_core::model::{Alarms, Counters, Identity, SampleJson, Scale, Timestamp, Unit};
use serde::{Deserialize, Serialize};

use super::link_counters::LinkStatus;

/// One encoder's configuration, identity and latest sample.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct EncoderStatus {
    pub name: String,
    pub model: String,
    pub description: String,
    /// The address, or the bus and node.
    pub address: String,
    /// The name of its `[[bus]]`, if it is on one.
    pub bus: Option<String>,
    pub enabled: bool,
    /// Whether commands may change the device.
    pub writable: bool,
    pub online: bool,
    /// Why it is not online.
    pub problem: Option<String>,
    pub run: u64,
    /// When this status was made.
    pub ts: Timestamp,
    pub alarms: Alarms,
    /// False on a listen bus, where the device's own alarms cannot be read.
    pub device_alarms_visible: bool,
    pub unit: Unit,
    pub range: Option<Range>,
    /// One count, in `unit`.
    pub resolution: Option<f64>,
    pub limits: Limits,
    pub scale: Option<Scale>,
    pub identity: Identity,
    pub link: LinkStatus,
    pub sample: Option<SampleJson>,
    /// Null while the channel is parked.
    #[serde(default)]
    pub counters: Option<Counters>,
    #[serde(default)]
    pub cycle: Option<Cycle>,
    #[serde(default)]
    pub service: Option<Service>,
    /// Null for an encoder.
    #[serde(default)]
    pub axis: Option<AxisStatus>,
}

/// An axis's sources, at the instant for which it was last worked out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct AxisStatus {
    pub combine: Combine,
    /// The first source's. Every number here is in it.
    pub unit: Unit,
    pub sources: Vec<AxisSource>,
    /// How far apart the sources lie. Null with one source, and while the axis is bad.
    pub skew: Option<f64>,
    /// The configured `skew.max`.
    pub max_skew: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct AxisSource {
    pub name: String,
    /// Null while the axis is bad.
    pub position: Option<f64>,
}
