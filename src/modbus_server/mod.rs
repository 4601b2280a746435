//! A read-only Modbus TCP server, on tokio-modbus. It answers from each channel's latest reading, in memory.

mod blocks;
mod connections;
mod handler;
mod server;
#[cfg(test)]
mod tests;
mod transport;

pub use server::Server;
pub use transport::well_formed;
