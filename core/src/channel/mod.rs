//! A channel: one position that the plant is told about.
//!
//! [`Channel`] is the state machine. Its [`Tracker`] turns readings into samples, and its [`ChannelRecord`] is what
//! must outlast a restart. An [`Axis`] is a channel that other channels feed. Both are a [`ChannelMachine`], and
//! have a [`Motion`] with the state and the counters.

mod addresses;
mod axis;
mod causes;
mod common;
mod conversion;
mod delay;
mod limits;
mod machine;
mod messages;
mod motion;
mod plausibility;
mod record;
mod reference;
mod rounding;
mod sampler;
mod settings;
mod source_status;
mod spec;
#[cfg(test)]
pub(crate) mod tests;
mod tracker;
mod tracking;
mod velocity;

pub use addresses::{Addresses, RegisterBlock};
pub use axis::{Axis, AxisSettings, Combine, Mapping, Skew, SourceSettings, Table, TableError};
pub use common::ChannelMachine;
pub use conversion::{Conversion, Converter, PositionError, Range, Wrap};
pub use delay::Delays;
pub use limits::Limits;
pub use machine::Channel;
pub use messages::{Acceptance, LostAgain, NoReading, Outage, Output, Readout};
pub use motion::{Cycle, Motion, MotionRecord, MotionSettings, Service, Standstill, Zone};
pub use record::{ChannelRecord, Rollovers};
pub use reference::{Fingerprint, Reference};
pub use settings::{ChannelSettings, FirstSight};
pub use source_status::{AxisValues, Extent, SourceStatus};
pub use spec::{ChannelSpec, DeviceSpec};
pub use tracker::Tracker;
pub use tracking::Tracking;
