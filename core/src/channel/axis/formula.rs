//! From the sources' values at one instant to the axis's: combine, then map.

use super::settings::{AxisSettings, Combine, Mapping};
use super::source::SourceValue;
use crate::channel::Range;
use crate::channel::source_status::{AxisValues, Extent};
use crate::model::round_to_digits;

/// The digits that the few steps of the formula leave right.
const DIGITS: i32 = 14;

/// The axis at one instant.
#[derive(Debug, Clone)]
pub struct Outcome {
    sources: Vec<SourceValue>,
    /// Each source's position, on a circle by the shorter way from the first's.
    aligned: Vec<f64>,
    /// What goes into the table.
    pub combined: f64,
    pub position: f64,
    pub velocity: Option<f64>,
    /// What the sources' `standstill.within` come to.
    pub within: f64,
    pub values: AxisValues,
}

impl AxisSettings {
    pub(super) fn work_out(&self, sources: Vec<SourceValue>, extents: &[Extent], last_skew: Option<f64>) -> Outcome {
        let positions = || sources.iter().map(|source| source.point.position);
        let magnitude = max(positions().map(f64::abs)).max(self.source_modulo.unwrap_or(0.0));
        let round = |value: f64| round_to_digits(value, magnitude, DIGITS);
        let align = |position: f64| match self.source_modulo {
            Some(modulo) => position - ((position - sources[0].point.position) / modulo).round() * modulo,
            None => position,
        };
        let aligned: Vec<f64> = positions().map(align).collect();
        let mut combined = round(self.combine.of(aligned.iter().copied()));
        if let Some(modulo) = self.source_modulo.filter(|_| self.combine != Combine::Difference) {
            combined = round(combined.rem_euclid(modulo));
        }
        let slope = self.mapping.slope(combined);
        let mapped = self.mapping.apply(combined);
        let position = round_to_digits(mapped, mapped.abs().max(magnitude * slope.abs()), DIGITS);
        let velocity = self.combined_velocity(&sources, &aligned).map(|velocity| velocity * slope);
        let within = self.combine.uncertainty(sources.iter().map(|source| source.point.within));
        let change = |input: f64| (self.mapping.apply(input) - mapped).abs();
        let values = AxisValues {
            positions: positions().map(round).collect(),
            skew: (aligned.len() > 1).then(|| round(skew(&sources, &aligned, last_skew))),
            extent: self.extent(extents),
        };
        Outcome {
            position,
            velocity: velocity.map(|velocity| round_to_digits(velocity, velocity, DIGITS)),
            within: change(combined - within).max(change(combined + within)),
            sources,
            aligned,
            combined,
            values,
        }
    }

    /// By how much more than the real movement the position has changed, where it or a source has wrapped round.
    pub(super) fn jump(&self, from: &Outcome, to: &Outcome) -> f64 {
        let pairs = || from.sources.iter().zip(&to.sources);
        let has_wrapped = pairs().any(|(from, to)| from.point.jump_to(&to.point).is_some());
        if !has_wrapped && self.source_modulo.is_none() {
            return 0.0;
        }
        let steps = pairs().map(|(from, to)| to.point.unwrapped - from.point.unwrapped);
        let moved = from.aligned.iter().zip(steps).map(|(position, step)| position + step);
        let combined = from.combined + self.combine.of(moved) - self.combine.of(from.aligned.iter().copied());
        let jump = to.position - self.mapping.apply(combined);
        if jump.abs() > to.values.extent.resolution / 2.0 { jump } else { 0.0 }
    }

    fn combined_velocity(&self, sources: &[SourceValue], aligned: &[f64]) -> Option<f64> {
        if matches!(self.combine, Combine::Min | Combine::Max) {
            let extreme = self.combine.of(aligned.iter().copied());
            return sources.get(aligned.iter().position(|&position| position == extreme)?)?.velocity;
        }
        let are_known = sources.iter().all(|source| source.velocity.is_some());
        are_known.then(|| self.combine.of(sources.iter().map(|source| source.velocity.unwrap_or_default())))
    }

    fn extent(&self, sources: &[Extent]) -> Extent {
        let resolution = min(sources.iter().map(|source| source.resolution));
        let factor = match &self.mapping {
            Mapping::Factor(factor) => *factor,
            Mapping::Table(table) => {
                let inputs = table.inputs();
                let range = table.outputs();
                let resolution = resolution * (range.high - range.low) / (inputs.high - inputs.low);
                return Extent { range, resolution };
            }
        };
        let lows = sources.iter().map(|source| source.range.low);
        let highs = sources.iter().map(|source| source.range.high);
        let ends = match (self.combine, self.source_modulo, sources) {
            (Combine::Difference, Some(modulo), _) => [-modulo / 2.0, modulo / 2.0],
            (_, Some(modulo), _) => [0.0, modulo],
            (Combine::Difference, None, [a, b]) => [a.range.low - b.range.high, a.range.high - b.range.low],
            (combine, ..) => [combine.of(lows), combine.of(highs)],
        };
        let [low, high] = ends.map(|end| round_to_digits(end * factor, end * factor, DIGITS));
        Extent { range: Range { low, high }, resolution: resolution * factor }
    }
}

impl Combine {
    fn of(self, values: impl ExactSizeIterator<Item = f64>) -> f64 {
        let count = values.len() as f64;
        match self {
            Self::Mean => values.sum::<f64>() / count,
            Self::Min => min(values),
            Self::Max => max(values),
            Self::Sum => values.sum(),
            Self::Difference => values.reduce(|first, second| first - second).unwrap_or(0.0),
        }
    }

    /// How far the result can change when each value changes by so much.
    fn uncertainty(self, changes: impl ExactSizeIterator<Item = f64>) -> f64 {
        let count = changes.len() as f64;
        match self {
            Self::Mean => changes.sum::<f64>() / count,
            Self::Min | Self::Max => max(changes),
            Self::Sum | Self::Difference => changes.sum(),
        }
    }
}

impl Mapping {
    fn apply(&self, input: f64) -> f64 {
        match self {
            Self::Factor(factor) => input * factor,
            Self::Table(table) => table.output(input),
        }
    }

    fn slope(&self, input: f64) -> f64 {
        match self {
            Self::Factor(factor) => *factor,
            Self::Table(table) => table.slope(input),
        }
    }
}

/// At a start or a stop the readings leave room for several skews. Of those, this is the nearest to the `last`.
fn skew(sources: &[SourceValue], aligned: &[f64], last: Option<f64>) -> f64 {
    let Some(last) = last else { return max(aligned.iter().copied()) - min(aligned.iter().copied()) };
    let lows = || aligned.iter().zip(sources).map(|(position, source)| position + source.slack.min(0.0));
    let highs = || aligned.iter().zip(sources).map(|(position, source)| position + source.slack.max(0.0));
    last.min(max(highs()) - min(lows())).max(max(lows()) - min(highs()))
}

fn min(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(f64::INFINITY, f64::min)
}

fn max(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(f64::NEG_INFINITY, f64::max)
}
