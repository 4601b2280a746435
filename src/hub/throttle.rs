//! Keeps a fault that repeats from filling the log.

use std::fmt;
use std::time::{Duration, Instant};

const LOG_INTERVAL: Duration = Duration::from_secs(600);

/// Lets a fault that repeats into the log once, and then every ten minutes with a count.
#[derive(Debug, Default)]
pub struct Throttle {
    logged: Option<Instant>,
    suppressed: u64,
}

/// Displays as nothing, or as a remark to append to the message.
#[derive(Debug, PartialEq, Eq)]
pub struct Repeats(u64);

impl Throttle {
    pub fn admit(&mut self, now: Instant) -> Option<Repeats> {
        if self.logged.is_some_and(|then| now.saturating_duration_since(then) < LOG_INTERVAL) {
            self.suppressed += 1;
            return None;
        }
        self.logged = Some(now);
        Some(Repeats(std::mem::take(&mut self.suppressed)))
    }
}

impl fmt::Display for Repeats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 { Ok(()) } else { write!(f, " (and {} times more since it was last logged)", self.0) }
    }
}
