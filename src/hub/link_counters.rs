//! What a link counts for each of its encoders.

use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// How an encoder's link has fared since it was set up.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct LinkStatus {
    pub readings: u64,
    /// Requests that failed, timeouts among them.
    pub errors: u64,
    pub timeouts: u64,
    pub connections: u64,
    /// Polls left out because the one before was still under way.
    pub skipped_polls: u64,
    /// Polls that were answered, and the time that they took together.
    pub polls: u64,
    pub poll_seconds: f64,
    pub last_poll_seconds: Option<f64>,
}

#[derive(Debug, Default)]
pub struct LinkCounters(Mutex<LinkStatus>);

impl LinkCounters {
    pub fn get(&self) -> LinkStatus {
        *self.0.lock()
    }

    pub fn count(&self, change: impl FnOnce(&mut LinkStatus)) {
        change(&mut self.0.lock());
    }

    pub fn poll_took(&self, time: Duration) {
        let status = &mut *self.0.lock();
        status.polls += 1;
        status.poll_seconds += time.as_secs_f64();
        status.last_poll_seconds = Some(time.as_secs_f64());
    }
}
