//! An MQTT client for versions 3.1.1 and 5. It owns its socket, so that many packets go in one write. It resends
//! nothing: what a connection leaves unacknowledged is read from the history again.

mod ack_coalescing;
mod codec;
mod connect;
mod error;
mod packet;
mod rate_limit;
mod session;
mod size_limit;
#[cfg(test)]
mod tests;
mod tls;
mod transport;

pub use codec::Reader;
pub use connect::{connect, try_broker};
pub use error::{ConnectionError, LeaveReason, PACKET_TOO_LARGE, SESSION_TAKEN_OVER, reason};
pub use packet::{Message, PublishOptions, Version, Will, WillAction};
pub use session::{Mark, Rejection, RejectionCause, Session};
pub use size_limit::SizeLimit;
pub use transport::Transport;
