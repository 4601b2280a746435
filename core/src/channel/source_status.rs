//! What a channel tells the axes that are made from it. No deadband applies to this.

use super::conversion::Range;
use super::motion::Point;
use crate::model::{Alarms, Unit};

#[derive(Debug, Clone, PartialEq)]
pub enum SourceStatus {
    /// It has had no reading since it began, or since its zero changed.
    Waiting,
    Measured(Measurement),
    /// Its latest reading is not trusted, and it has these alarms.
    Doubted(Alarms),
    /// It is bad, for this cause.
    Lost(String),
    /// It is bad only because the gateway has stopped reading it, as for a reload. That is no alarm.
    Stopped(String),
}

/// The latest trusted reading.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Measurement {
    pub point: Point,
    pub velocity: Option<f64>,
    pub alarms: Alarms,
    pub unit: Unit,
    /// Changes whenever the position gets a new zero or scale.
    pub zero: u32,
    pub extent: Extent,
}

/// The positions that a channel gives.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Extent {
    pub range: Range,
    /// The smallest step.
    pub resolution: f64,
}

/// An axis's sources at one instant, in the unit of the first.
#[derive(Debug, Clone, PartialEq)]
pub struct AxisValues {
    pub positions: Vec<f64>,
    /// How far apart they lie, if there are several.
    pub skew: Option<f64>,
    /// Of the axis itself, in its own unit.
    pub extent: Extent,
}
