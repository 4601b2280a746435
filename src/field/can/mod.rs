//! CAN buses: the transports, and the link that runs a DeviceNet master or listener on one.

mod driver;
mod error;
mod frame_log;
mod health;
mod link;
mod node;
mod port;
mod probe;
mod role;
mod scan;
mod slcan;
mod socketcan;
mod transport;

pub use self::link::run;
pub use self::probe::probe_encoders;
pub use self::scan::{Sniffed, identify, sniff};
