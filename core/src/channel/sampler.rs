//! Decides which of a channel's values become samples.

use std::time::{Duration, Instant};

use crate::model::{Alarm, Observation};

/// How long a position stays in one place before its move counts as ended.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// A value as the plant would be told it. `T` is a position without the jumps of a rollover or the modulo.
#[derive(Debug, Clone, Copy)]
pub struct Observed<T> {
    pub at: Instant,
    pub value: Observation,
    /// `None` unless the value is trusted.
    pub unwrapped: Option<T>,
}

#[derive(Debug, Clone, Copy)]
struct Published<T> {
    at: Instant,
    value: Observation,
    /// Of the latest trusted sample. `None` once positions have stopped being comparable with it.
    unwrapped: Option<T>,
    in_a_move: bool,
    /// The next value is a sample, whatever it is.
    is_outdated: bool,
}

/// Measures the movement between two unwrapped positions, in the unit.
pub trait Metric<T> {
    fn between(&self, from: T, to: T) -> f64;

    /// A smaller difference is a rounding error.
    fn tolerance(&self) -> f64;
}

#[derive(Debug, Default)]
pub struct Sampler<T> {
    published: Option<Published<T>>,
}

impl<T: Copy> Sampler<T> {
    /// The sample that the value becomes, if any.
    pub fn offer(
        &mut self,
        observed: Observed<T>,
        deadband: f64,
        max_silence: Duration,
        metric: &impl Metric<T>,
    ) -> Option<Observation> {
        let in_a_move = self.is_due(&observed, deadband, max_silence)?;
        Some(self.publish(observed, in_a_move, metric))
    }

    /// The `current` value, or else the last sample, as a sample once more, with the time at which it was observed.
    pub fn repeat(
        &mut self,
        current: Option<(Observed<T>, &impl Metric<T>)>,
        now: Instant,
    ) -> Option<(Instant, Observation)> {
        let published = self.published?;
        match current {
            Some((current, metric)) => Some((current.at, self.publish(current, published.in_a_move, metric))),
            None => Some((now, published.value)),
        }
    }

    /// A bad value becomes a sample only where it differs from the last.
    pub fn offer_bad(&mut self, at: Instant, value: Observation) -> Option<Observation> {
        let has_changed = self.published.is_none_or(|published| published.value != value);
        self.published = Some(Published { at, value, unwrapped: None, in_a_move: false, is_outdated: false });
        has_changed.then_some(value)
    }

    /// No later position compares with the last sample's, so the next trusted one is a sample.
    pub fn break_comparison(&mut self) {
        if let Some(published) = &mut self.published {
            published.unwrapped = None;
        }
    }

    /// Makes the next value a sample.
    pub fn mark_outdated(&mut self) {
        if let Some(published) = &mut self.published {
            published.is_outdated = true;
        }
    }

    /// `Some` if the value is to be published, with whether a move is then under way.
    fn is_due(&self, observed: &Observed<T>, deadband: f64, max_silence: Duration) -> Option<bool> {
        let Observed { at, value, unwrapped } = observed;
        let Some(last) = self.published else { return Some(false) };
        let Some((from, to)) = last.value.position.zip(value.position) else { return Some(false) };
        // A change of exactly the deadband must not pass by a rounding error.
        if (to - from).abs() > deadband * (1.0 + 1e-9) {
            return Some(true);
        }
        let silence = at.saturating_duration_since(last.at);
        let came_to_rest = value.velocity == Some(0.0) && last.value.velocity != Some(0.0);
        let settled =
            last.in_a_move && silence >= SETTLING_TIME && (to != from || value.velocity != last.value.velocity);
        if came_to_rest || settled {
            return Some(false);
        }
        let has_new_zero = last.unwrapped.is_none() && unwrapped.is_some();
        let has_changed = last.is_outdated || value.alarms != last.value.alarms || value.state != last.value.state;
        (has_changed || has_new_zero || silence >= max_silence).then_some(last.in_a_move)
    }

    fn publish(&mut self, observed: Observed<T>, in_a_move: bool, metric: &impl Metric<T>) -> Observation {
        let value = Observation { moved: self.movement_across_a_jump(&observed, metric), ..observed.value };
        let unwrapped = match self.published {
            Some(last) if value.alarms.contains(Alarm::Implausible) => last.unwrapped,
            _ => observed.unwrapped,
        };
        self.published = Some(Published { at: observed.at, value, unwrapped, in_a_move, is_outdated: false });
        value
    }

    fn movement_across_a_jump(&self, observed: &Observed<T>, metric: &impl Metric<T>) -> Option<f64> {
        let last = self.published?;
        let difference = observed.value.position? - last.value.position?;
        let Some((from, to)) = last.unwrapped.zip(observed.unwrapped) else {
            return Some(0.0);
        };
        let moved = metric.between(from, to);
        let is_jump = (moved - difference).abs() > metric.tolerance();
        (is_jump || last.value.alarms.contains(Alarm::Implausible)).then_some(moved)
    }
}
