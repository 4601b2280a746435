//! The running channels: a thin shell around each state machine, and the persistence of their records.

mod handle;
mod line;
mod link;
mod registry;
mod running;

pub use handle::ChannelHandle;
pub use line::LineActivity;
pub use link::{Control, Controls, Encoder, Request};
pub use registry::{AcceptError, Channels};
