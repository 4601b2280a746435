//! Notices that the gateway was held up while it waited for a reply, which may then have lain unread for that long.
//!
//! A slow device is no stall, since the task still wakes on time while it waits.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Watches one request.
pub struct StallDetector {
    /// When the task last ran.
    pub awake_at: Instant,
    /// The longest time for which the task did not run, if that was unusually long.
    pub longest: Duration,
}

impl StallDetector {
    pub fn start() -> Self {
        Self { awake_at: Instant::now(), longest: Duration::ZERO }
    }

    pub async fn watch<F: Future>(&mut self, mut future: Pin<&mut F>) -> F::Output {
        loop {
            if let Some(output) = self.wait(CHECK_INTERVAL, future.as_mut()).await {
                return output;
            }
        }
    }

    /// Like [`Self::watch`], but gives up after `timeout`. One timer serves both, since each request pays for it.
    pub async fn timeout<F: Future>(&mut self, timeout: Duration, mut future: Pin<&mut F>) -> Option<F::Output> {
        let deadline = self.awake_at + timeout;
        loop {
            let output = self.wait(CHECK_INTERVAL.min(deadline - self.awake_at), future.as_mut()).await;
            if output.is_some() || self.awake_at >= deadline {
                return output;
            }
        }
    }

    async fn wait<F: Future>(&mut self, time: Duration, future: Pin<&mut F>) -> Option<F::Output> {
        let outcome = timeout_at(self.awake_at + time, future).await;
        let now = Instant::now();
        let asleep = now - std::mem::replace(&mut self.awake_at, now);
        if asleep > 2 * CHECK_INTERVAL {
            self.longest = self.longest.max(asleep);
        }
        outcome.ok()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::pin::pin;

    use super::*;

    #[tokio::test]
    async fn a_timeout_longer_than_the_check_interval_is_waited_out() {
        let timeout = 5 * CHECK_INTERVAL / 2;
        let began = Instant::now();
        assert_eq!(StallDetector::start().timeout(timeout, pin!(pending::<()>())).await, None);
        assert!(began.elapsed() >= timeout);
    }

    #[tokio::test]
    async fn a_reply_that_is_there_after_a_stall_past_the_timeout_is_taken_with_that_stall() {
        let held_up = 3 * CHECK_INTERVAL;
        let mut stall = StallDetector::start();
        let reply = async {
            tokio::task::yield_now().await;
            std::thread::sleep(held_up);
            7
        };
        assert_eq!(stall.timeout(CHECK_INTERVAL, pin!(reply)).await, Some(7));
        assert!(stall.longest >= held_up);
    }
}
