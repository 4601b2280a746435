//! Tells motion from rest, by the span of the latest readings.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::point::Point;

const MAX_EXTREMES: usize = 256;

#[derive(Debug, Default)]
pub struct StandstillDetector {
    highs: Maxima,
    /// Of the negated positions.
    lows: Maxima,
    /// Since when the readings have stayed together. `None` if they always have.
    still_since: Option<Instant>,
}

impl StandstillDetector {
    /// Returns whether the channel is moving.
    pub fn update(&mut self, point: &Point, time: Duration) -> bool {
        let fell = self.highs.update(point.at, point.unwrapped, point.within, time);
        let rose = self.lows.update(point.at, -point.unwrapped, point.within, time);
        self.still_since = self.still_since.max(fell).max(rose);
        self.still_since.take_if(|since| point.at.saturating_duration_since(*since) >= time);
        self.still_since.is_some()
    }
}

/// The recent values that no later one has reached, so from the highest and oldest down to the latest.
///
/// At rest and in a brisk move there are at most two, and a buffer elsewhere would cost each reading a cache miss.
#[derive(Debug, Default)]
struct Maxima(SmallVec<[Extreme; 2]>);

#[derive(Debug, Clone, Copy)]
struct Extreme {
    value: f64,
    /// The time of the next reading.
    until: Instant,
}

impl Maxima {
    /// Returns until when a value held that lies more than `within` above this one, if a recent one does.
    fn update(&mut self, at: Instant, value: f64, within: f64, time: Duration) -> Option<Instant> {
        let values = &mut self.0;
        if let Some(previous) = values.last_mut() {
            previous.until = at;
        }
        while values.last().is_some_and(|last| last.value <= value) {
            values.pop();
        }
        let mut too_high_until = None;
        let mut outdated = 0;
        for extreme in values.iter() {
            if extreme.value - value > within {
                too_high_until = Some(extreme.until);
            } else if at.saturating_duration_since(extreme.until) < time {
                break;
            }
            outdated += 1;
        }
        values.drain(..outdated);
        // Without room, the higher value before this one stands for both, which errs towards motion.
        if values.len() < MAX_EXTREMES {
            values.push(Extreme { value, until: at });
        }
        too_high_until
    }
}
