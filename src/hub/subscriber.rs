//! How an output gets samples and events.

use std::sync::Arc;

use encgate_core::model::{Event, Sample, Timestamp, Usage};

use super::channel_info::ChannelInfo;
use super::clock::Stamp;

/// Every method runs under the hub's lock, mostly on the polling thread. It may read the hub, but must never wait,
/// publish, subscribe or change the channels.
pub trait Subscriber: Send + Sync {
    fn sample(&self, _channel: &ChannelInfo, _sample: &Sample) {}

    fn event(&self, _event: &Event, _stamp: Stamp) {}

    /// What the channel's counters have gained in the few seconds around `ts`.
    fn usage(&self, _channel: &ChannelInfo, _ts: Timestamp, _usage: &Usage) {}

    /// The channel is new or reconfigured, or its description, its alarms or the cause of its outage has changed.
    fn changed(&self, _channel: &Arc<ChannelInfo>) {}

    fn removed(&self, _channel: &ChannelInfo) {}
}
