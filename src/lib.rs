//! encgate's entry point. The product is the binary, so nothing else is public but what the fuzz targets call.
//!
//! The modules are listed from the top layer down, and imports run only downwards: see `docs/architecture.md`.

mod cli;
#[doc(hidden)]
pub mod fuzzing;

mod service;
mod sim;

mod backup;

mod http;
mod modbus_server;
mod mqtt;
mod notify;
mod opcua;
mod postgres;

mod commands;
mod delivery;

mod field;

mod channels;
mod history;

mod access;
mod hub;
mod state;

mod config;

mod clock;
mod resolver;
mod sheet;
#[cfg(test)]
mod testing;
mod text;

pub use cli::main;
