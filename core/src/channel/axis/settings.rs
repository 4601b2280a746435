//! The configuration of an axis.

use std::time::Duration;

use serde_json::{Map, Value, json};

use super::table::Table;
use crate::channel::{Delays, Limits, MotionSettings};
use crate::model::Unit;
use crate::model::keywords::keyword_enum;

keyword_enum! {
    pub enum Combine: "way to combine" {
        Mean = "mean" | "average",
        Min = "min",
        Max = "max",
        Sum = "sum",
        /// The first less the second.
        Difference = "difference",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct AxisSettings {
    pub name: String,
    /// One to [`Self::MAX_SOURCES`], and two for a difference.
    pub sources: Vec<SourceSettings>,
    /// The first source's, in which all are combined.
    pub source_unit: Unit,
    /// In `source_unit`: the modulo that all the sources have. They are then combined on its circle.
    pub source_modulo: Option<f64>,
    pub combine: Combine,
    pub mapping: Mapping,
    pub unit: Unit,
    pub skew: Option<Skew>,
    pub deadband: f64,
    pub max_silence: Duration,
    pub limits: Limits,
    pub limit_delays: Delays,
    pub motion: MotionSettings,
}

#[derive(Debug, Clone, PartialEq)]
pub struct SourceSettings {
    pub name: String,
    pub unit: Unit,
    /// Gives its values in the unit of the first source.
    pub factor: f64,
    /// The time between two readings.
    pub interval: Duration,
    /// Its silence means rest.
    pub reports_every_move: bool,
}

/// From the combined value to the position.
#[derive(Debug, Clone, PartialEq)]
pub enum Mapping {
    Factor(f64),
    Table(Table),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Skew {
    /// In the unit of the first source.
    pub max: f64,
    pub time: Duration,
}

impl AxisSettings {
    pub const MAX_SOURCES: usize = 8;

    /// The interval of the slowest source that is polled. `None` where all report every move.
    pub fn poll_interval(&self) -> Option<Duration> {
        self.sources.iter().filter(|source| !source.reports_every_move).map(|source| source.interval).max()
    }

    /// The time between two values.
    pub fn interval(&self) -> Duration {
        self.poll_interval().or_else(|| self.sources.iter().map(|source| source.interval).min()).unwrap_or_default()
    }

    /// In `unit`, if the position wraps round from there to 0.
    pub fn modulo(&self) -> Option<f64> {
        match self.mapping {
            Mapping::Factor(factor) if self.combine != Combine::Difference => Some(self.source_modulo? * factor),
            _ => None,
        }
    }

    /// The configuration keys that shape the position or its limits. They are stored, so keys may only be added.
    pub(super) fn shaping_keys(&self) -> Map<String, Value> {
        let names: Vec<&str> = self.sources.iter().map(|source| source.name.as_str()).collect();
        let table = match &self.mapping {
            Mapping::Table(table) => {
                Some(format!("{} points (checksum {:08x})", table.point_count(), table.checksum()))
            }
            Mapping::Factor(_) => None,
        };
        let keys = [
            ("unit", json!(self.unit)),
            ("from", json!(names.join(", "))),
            ("combine", json!(self.combine)),
            ("table", json!(table)),
            ("skew.max", json!(self.skew.map(|skew| skew.max))),
        ];
        keys.into_iter().chain(self.limits.keys(self.limit_delays)).map(|(key, value)| (key.into(), value)).collect()
    }
}
