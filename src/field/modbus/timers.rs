//! One timer for all the links whose polls are due at the same moment.
//!
//! tokio visits each timer twice: to move it to a finer level of its wheel, and when it expires. For a hundred links
//! the first visit alone costs as much as several polls.

use std::collections::BTreeMap;

use futures_util::FutureExt;
use futures_util::future::{Shared, WeakShared};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct PollTimers(Mutex<BTreeMap<Instant, WeakShared<Sleep>>>);

impl PollTimers {
    pub fn sleep_until(&self, due: Instant) -> Shared<Sleep> {
        let timers = &mut *self.0.lock();
        if let Some(timer) = timers.get(&due).and_then(WeakShared::upgrade) {
            return timer;
        }
        while let Some(unused) = timers.first_entry().filter(|first| first.get().upgrade().is_none()) {
            unused.remove();
        }
        let timer = sleep_until(due).shared();
        timers.extend(timer.downgrade().map(|weak| (due, weak)));
        timer
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const INTERVAL: Duration = Duration::from_millis(20);

    #[tokio::test]
    async fn a_shared_timer_wakes_each_task_also_after_the_last_to_wait_has_left() {
        let timers = PollTimers::default();
        let due = Instant::now() + INTERVAL;
        let tasks = [0, 1, 2].map(|_| tokio::spawn(timers.sleep_until(due)));
        assert_eq!(timers.sleep_until(due).strong_count(), Some(4));
        tokio::task::yield_now().await;
        let [first, second, last] = tasks;
        last.abort();
        for task in [first, second] {
            tokio::time::timeout(Duration::from_secs(60), task).await.unwrap().unwrap();
        }
        assert!(Instant::now() >= due);
    }

    #[tokio::test]
    async fn timers_that_nobody_waits_for_are_forgotten() {
        let timers = PollTimers::default();
        let start = Instant::now();
        let _slow_link = timers.sleep_until(start + 10_000 * INTERVAL);
        for round in 0..1000 {
            drop(timers.sleep_until(start + round * INTERVAL));
        }
        assert_eq!(timers.0.lock().len(), 2);
    }
}
