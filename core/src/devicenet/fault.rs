//! Why a node gives no readings.

use std::fmt;
use std::time::Duration;

use super::wire::{AllocationChoice, ErrorResponse};
use crate::can::Frame;
use crate::devices::cip::CipError;
use crate::model::{Alarm, format_duration};

#[derive(Debug, Clone, PartialEq)]
pub struct NodeFault {
    pub mac: u8,
    pub cause: Cause,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("does not answer: check its power, address switches, bit rate and cable")]
    Absent,
    #[error("has restarted: check its power")]
    Restarted,
    #[error("was released by node {by}")]
    Released { by: u8 },
    #[error(
        "belongs to {}: to read it beside that master, give the bus role = \"listen\"",
        owner.map_or("another master".to_owned(), |owner| format!("the master at address {owner}"))
    )]
    Owned { owner: Option<u8> },
    #[error("it answers the allocation with the unknown code {code:02X}")]
    UnknownBodyFormat { code: u8 },
    #[error("it refuses the connections {choice}: {error}")]
    AllocationRefused { choice: AllocationChoice, error: ErrorResponse },
    #[error("it refuses a packet rate of {rate_ms} ms: {error}")]
    PacketRateRefused { rate_ms: u16, error: ErrorResponse },
    #[error("it will not give its {attribute}: {error}")]
    AttributeRefused { attribute: &'static str, error: ErrorResponse },
    #[error("there is nothing to read")]
    NoAttributes,
    #[error("it has stopped answering requests")]
    RequestTimeout,
    #[error("its replies contradict each other: check the wiring, and that no two nodes share an address")]
    InconsistentReplies,
    #[error("it has sent no position for {}", format_duration(*timeout))]
    IoTimeout { timeout: Duration },
    #[error("no position was overheard for {}: check that its master is scanning it", format_duration(*timeout))]
    NotSniffed { timeout: Duration },
    #[error("it sends poll responses, but no poll was overheard: check that its master is running and connected")]
    NotPolled,
    #[error(transparent)]
    Flood(Flood),
    #[error(transparent)]
    Device(#[from] CipError),
}

/// The bus carries nothing but copies of one frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "the frame {0} is repeated without end, because no node acknowledges it: its sender is alone on the bus, so check \
     that the PLC and the encoders are powered and connected"
)]
pub struct Flood(pub Frame);

impl NodeFault {
    pub fn alarm(&self) -> Alarm {
        match self.cause {
            Cause::Owned { .. } => Alarm::OwnedByOtherMaster,
            _ => Alarm::Offline,
        }
    }
}

impl fmt::Display for NodeFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mac, cause } = self;
        match cause {
            // The node is the subject of these sentences.
            Cause::Absent | Cause::Restarted | Cause::Released { .. } | Cause::Owned { .. } => {
                write!(f, "node {mac} {cause}")
            }
            _ => write!(f, "node {mac}: {cause}"),
        }
    }
}

impl std::error::Error for NodeFault {}
