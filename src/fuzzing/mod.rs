//! The parsers of this crate, for the targets in `fuzz/`. Only the core crate's types and plain ones pass through, so
//! that nothing else becomes public.

pub mod archive;
pub mod backup;
pub mod config;
pub mod modbus;
pub mod mqtt;
pub mod opcua;
