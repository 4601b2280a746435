//! The keys that any channel takes: `standstill`, `zones`, `creep`, `cycle` and `service`.

use std::collections::BTreeMap;
use std::time::Duration;

use encgate_core::channel::{Cycle, MotionSettings, Service, Standstill, Zone};
use encgate_core::model::State;
use serde::Deserialize;

use super::values::{Integer, Name, Number, Parsed, TimeSpan, duration, number, positive};
use super::{Diagnostic, Key};

const STANDSTILL_TIMES: std::ops::RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StandstillTable {
    /// In `unit`. The default is the larger of `deadband` and four counts.
    within: Option<Number>,
    /// The channel is at rest while the readings of so long a time span no more than `within`.
    #[serde(rename = "for")]
    time: Option<Parsed<TimeSpan>>,
}

#[derive(Debug, Clone, Copy, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ZoneTable {
    above: Option<Number>,
    below: Option<Number>,
    /// The state as a number, for outputs that have no text.
    code: Option<Integer<3, 65535>>,
}

pub type ZoneTables = BTreeMap<String, ZoneTable>;

#[derive(Debug, Clone, Copy, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CycleTable {
    low: Option<Number>,
    high: Option<Number>,
}

#[derive(Debug, Clone, Copy, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServiceTable {
    /// In `unit`.
    distance: Option<Number>,
    cycles: Option<Integer<1, 1_000_000_000_000>>,
}

/// The keys as one channel's table has them.
pub(super) struct MotionKeys<'a> {
    pub standstill: Option<StandstillTable>,
    pub zones: Option<&'a ZoneTables>,
    pub creep: Option<Number>,
    pub cycle: Option<CycleTable>,
    pub service: Option<ServiceTable>,
}

impl MotionKeys<'_> {
    pub fn resolve(self, entry: &Key) -> Result<MotionSettings, Diagnostic> {
        let key = entry.key("standstill");
        let table = self.standstill.unwrap_or_default();
        let standstill = Standstill {
            within: positive(key.key("within"), table.within)?,
            time: duration(key.key("for"), table.time, Standstill::default().time, STANDSTILL_TIMES)?,
        };
        let creep = positive(entry.key("creep"), self.creep)?;
        match (creep, standstill.within) {
            (Some(_), None) => {
                return Err(entry.key("creep").diagnostic(
                    "needs to know what counts as a move: add standstill = { within = 0.5, for = \"1s\" }",
                ));
            }
            (Some(creep), Some(within)) if creep <= within => {
                return Err(entry
                    .key("creep")
                    .diagnostic(format!("must be above standstill.within, which is {within}")));
            }
            _ => {}
        }
        let cycle = self.cycle.map(|table| table.resolve(&entry.key("cycle"))).transpose()?;
        let service = self.service.map(|table| table.resolve(&entry.key("service"), cycle)).transpose()?;
        let zones = self.zones.map(|tables| zones(&entry.key("zones"), tables)).transpose()?.unwrap_or_default();
        Ok(MotionSettings { standstill, zones, creep, cycle, service })
    }
}

impl CycleTable {
    fn resolve(self, key: &Key) -> Result<Cycle, Diagnostic> {
        let low = key.required("low", number(self.low), "320, where a cycle begins and ends")?;
        let high = key.required("high", number(self.high), "600, which a cycle must reach")?;
        if low >= high {
            return Err(key.key("high").diagnostic(format!("must be above low, which is {low}")));
        }
        Ok(Cycle { low, high })
    }
}

impl ServiceTable {
    fn resolve(self, key: &Key, cycle: Option<Cycle>) -> Result<Service, Diagnostic> {
        let distance = positive(key.key("distance"), self.distance)?;
        let cycles = self.cycles.map(|Integer(cycles)| cycles.unsigned_abs());
        if distance.is_none() && cycles.is_none() {
            return Err(key.diagnostic("needs distance, cycles or both"));
        }
        if cycles.is_some() && cycle.is_none() {
            return Err(key.key("cycles").diagnostic("no cycles are counted: add cycle = { low = 320, high = 600 }"));
        }
        Ok(Service { distance, cycles })
    }
}

fn zones(key: &Key, tables: &ZoneTables) -> Result<Vec<Zone>, Diagnostic> {
    if tables.len() > MotionSettings::MAX_ZONES {
        return Err(key.diagnostic(format!("has {}, and the limit is {}", tables.len(), MotionSettings::MAX_ZONES)));
    }
    let mut zones: Vec<Zone> = Vec::new();
    for (name, table) in tables {
        let key = key.key(name);
        let Name(name) = name.parse().map_err(|problem| key.diagnostic(problem))?;
        if [State::MOVING, State::STOPPED].contains(&name.as_str()) {
            return Err(key.diagnostic("is a state that every channel with zones has: rename the zone"));
        }
        if table.above.or(table.below).is_none() {
            return Err(key.diagnostic("needs above, below or both"));
        }
        let zone = Zone {
            name: name.into(),
            above: number(table.above).unwrap_or(f64::NEG_INFINITY),
            below: number(table.below).unwrap_or(f64::INFINITY),
            code: table.code.map(|Integer(code)| code as u16),
        };
        if zone.above >= zone.below {
            return Err(key.key("below").diagnostic(format!("must be more than above, which is {}", zone.above)));
        }
        if let Some(other) = zones.iter().find(|other| other.overlaps(&zone)) {
            return Err(key.diagnostic(format!("overlaps the zone {}: a position can be in only one", other.name)));
        }
        zones.push(zone);
    }
    Ok(zones)
}
