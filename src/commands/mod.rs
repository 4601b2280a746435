//! The one path of every command: authorise, validate, record the intent, write, read back, save, audit, reply.

mod alarm_store;
mod audit;
mod dispatch;
mod execution;
mod log;
mod reload;
mod reset_service;

pub use alarm_store::AlarmStore;
pub use dispatch::Commands;
pub use reload::{ReloadRequests, Reloaded, Reloader};
