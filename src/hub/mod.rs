//! Numbers and times every sample and event, keeps the latest, and hands each to the outputs.
//!
//! The hub is a call, not a task. One lock covers stamping and handing over, so every subscriber sees one order,
//! and in it `(segment, ts)` strictly increases.

mod alarms;
mod channel_info;
mod channel_list;
mod channel_status;
mod clock;
mod dispatch;
mod link_counters;
mod reporting;
mod sequencer;
mod status;
mod subscriber;
#[cfg(test)]
mod tests;
mod throttle;

pub use channel_info::ChannelInfo;
pub use channel_status::EncoderStatus;
pub use clock::Stamp;
pub use dispatch::Hub;
pub use link_counters::{LinkCounters, LinkStatus};
pub use status::{
    ArchiveStatus, BlockedBy, BrokerStatus, BusStatus, CanCounters, Forecast, GatewayStatus, HistoryStatus,
    ModbusServerStatus, OutputStatus, Report,
};
pub use subscriber::Subscriber;
pub use throttle::Throttle;
