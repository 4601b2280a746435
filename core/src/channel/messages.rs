//! What goes into and comes out of a channel, beside readings and samples.

use std::sync::Arc;
use std::time::Instant;

use super::record::ChannelRecord;
use crate::model::{Alarm, Description, NewEvent, Observation, Reading};

/// Why a device gives no readings.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outage {
    /// One whose quality is bad.
    pub alarm: Alarm,
    pub cause: String,
    /// The whole bus has failed, and reports that itself.
    pub is_bus_fault: bool,
}

impl Outage {
    pub fn offline(cause: impl Into<String>) -> Self {
        Self { alarm: Alarm::Offline, cause: cause.into(), is_bus_fault: false }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    /// A reading that arrived at `at` has become a sample, or the channel has turned bad.
    Sample {
        at: Instant,
        value: Observation,
    },
    /// An axis has turned bad because the gateway has stopped reading a source. This sample raises no alarm.
    Interruption(Observation),
    Event(Box<NewEvent>),
    /// The device has been described. `has_changed` tells whether its reference or its settings differ.
    Described {
        description: Arc<Description>,
        has_changed: bool,
    },
    /// An outage has begun, has a new cause, or has ended.
    Outage(Option<Outage>),
    /// [`super::ChannelMachine::take_record`] has a record that should reach the disk soon.
    Persist,
}

/// The device as its link last gave it.
#[derive(Debug, Clone, PartialEq)]
pub struct Readout {
    pub description: Arc<Description>,
    pub reading: Reading,
    /// Counts the connections. A device may have lost its power between two epochs.
    pub epoch: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NoReading {
    #[error("{}", .0.cause)]
    Outage(Outage),
    #[error("it has not answered yet")]
    NotYet,
}

/// A reference on its way to the disk. It takes effect once `record` is there.
#[derive(Debug)]
pub struct Acceptance {
    pub record: ChannelRecord,
    pub(super) losses: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the reference was lost again: {cause}")]
pub struct LostAgain {
    pub cause: String,
}
