//! Modbus TCP and RTU. One link serves each connection, and polls its devices in turn.

mod connection;
mod device;
mod error;
mod frame;
mod grid;
mod link;
mod options;
mod probe;
mod rtu;
mod rtu_frame;
mod scheduler;
mod socket;
mod stall;
mod tcp;
mod tcp_frame;
mod timers;

pub use connection::Line;
pub use frame::ExpectedPdu;
pub use link::run;
pub use probe::{ProbeError, Probed, probe, probe_address};
pub use rtu_frame::{Found, SentRequest};
pub use tcp_frame::{check_reply, incomplete};
pub use timers::PollTimers;
