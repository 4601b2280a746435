//! `state.db`: each channel's reference, rollover count and counters, recent commands, and the alarm list.
//!
//! It is apart from the history, so that losing the one does not lose the other. It is opened for each use, so a file
//! that was damaged or deleted meanwhile is noticed.

mod alarm_list;
mod command_log;
pub mod sqlite;
mod store;

pub use command_log::{CommandEntry, UnreadableEntry};
pub use sqlite::DatabaseError;
pub use store::{FILE, Store};
