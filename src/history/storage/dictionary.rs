//! The tables `series` and `condition`, which a sample's row refers to by id.
//!
//! Units and alarms are stored as words. A release that adds one adds a migration too, if only an empty one, so that
//! older releases refuse the file instead of failing on the word.

use std::sync::Arc;

use encgate_core::model::{Alarms, Quality, Sample, State, Unit};
// Faster than the standard hasher, and each sample needs several lookups.
use foldhash::HashMap;
use sqlx::{Row, SqliteConnection};

use super::sql::unreadable;
use crate::history::archive::SeriesName;

#[derive(Debug, Clone)]
pub struct SeriesEntry {
    pub name: String,
    pub unit: Unit,
    pub hold: i64,
    /// The id of this encoder's first series.
    pub encoder: i64,
    /// The id of this encoder's first series in this unit. Summaries are stored under it.
    pub summary_series: i64,
}

impl SeriesEntry {
    pub fn series_name(&self) -> SeriesName {
        SeriesName { encoder: self.name.clone(), unit: self.unit, hold_us: self.hold }
    }
}

/// What many samples have in common.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Condition {
    pub quality: Quality,
    pub alarms: Alarms,
    /// A zone has the index 0 here, whichever it had in its channel.
    pub state: Option<State>,
    /// The name of that zone.
    pub zone: Option<Arc<str>>,
}

impl Condition {
    pub fn of(sample: &Sample) -> Self {
        let value = &sample.value;
        let zone = match value.state {
            Some(State::Zone(index)) => sample.series.zones.get(usize::from(index)).cloned(),
            _ => None,
        };
        let state = if zone.is_some() { Some(State::Zone(0)) } else { value.state };
        Self { quality: value.quality, alarms: value.alarms, state, zone }
    }

    fn from_columns(quality: &str, alarms: &str, stored_state: Option<&str>) -> sqlx::Result<Self> {
        let (state, zone) = stored_state.map(State::from_stored).unzip();
        Ok(Self {
            quality: quality.parse().map_err(unreadable)?,
            alarms: serde_json::from_str(alarms).map_err(unreadable)?,
            state,
            zone: zone.flatten(),
        })
    }

    /// The column `state`.
    pub fn stored_state(&self) -> Option<&str> {
        self.state.map(|state| state.name(self.zone.as_slice()).unwrap_or_default())
    }
}

#[derive(Default)]
pub struct Dictionary {
    series: HashMap<i64, SeriesEntry>,
    by_name: HashMap<String, Vec<i64>>,
    conditions: HashMap<i64, Condition>,
    condition_ids: HashMap<Condition, i64>,
    archived_zones: HashMap<Arc<str>, i64>,
}

impl Dictionary {
    /// Reads the rows that are new since the last time.
    pub(super) async fn refresh(&mut self, db: &mut SqliteConnection) -> sqlx::Result<()> {
        let query = sqlx::query_as("SELECT id, encoder, unit, hold_us FROM series WHERE id > ? ORDER BY id");
        let rows: Vec<(i64, String, String, i64)> =
            query.bind(self.series.keys().copied().max().unwrap_or(-1)).fetch_all(&mut *db).await?;
        for (id, name, unit, hold) in rows {
            self.cache_series(id, name, unit.parse().map_err(unreadable)?, hold);
        }
        let query = sqlx::query("SELECT * FROM condition WHERE id > ?").persistent(false);
        for row in query.bind(self.conditions.keys().copied().max().unwrap_or(-1)).fetch_all(db).await? {
            // The column came with format 3.
            let state = if row.len() > 3 { row.try_get(3)? } else { None };
            self.cache_condition(row.try_get(0)?, Condition::from_columns(row.try_get(1)?, row.try_get(2)?, state)?);
        }
        Ok(())
    }

    pub fn series(&self, id: i64) -> sqlx::Result<&SeriesEntry> {
        self.series.get(&id).ok_or_else(|| unreadable(format!("series {id} is missing")))
    }

    pub fn condition(&self, id: i64) -> sqlx::Result<&Condition> {
        self.conditions.get(&id).ok_or_else(|| unreadable(format!("condition {id} is missing")))
    }

    /// For a sample from the archive, whose own condition the file may lack: the id of one with this zone. It is
    /// negative, and stands for nothing else of the sample.
    pub(super) fn id_for_zone(&mut self, zone: Option<&Arc<str>>) -> i64 {
        let Some(zone) = zone else { return 0 };
        let next = -1 - self.archived_zones.len() as i64;
        let id = *self.archived_zones.entry(zone.clone()).or_insert(next);
        self.conditions.entry(id).or_insert_with(|| Condition {
            quality: Quality::Good,
            alarms: Alarms::NONE,
            state: Some(State::Zone(0)),
            zone: Some(zone.clone()),
        });
        id
    }

    pub(super) fn contains(&self, series: i64, condition: i64) -> bool {
        self.series.contains_key(&series) && self.conditions.contains_key(&condition)
    }

    /// The longest that any sample holds.
    pub fn max_hold(&self) -> i64 {
        self.series.values().map(|entry| entry.hold).max().unwrap_or(0)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// The filter for these encoders' rows. Without any it is `None`, which lets all pass.
    pub fn filter(&self, encoders: &[String]) -> Option<Vec<i64>> {
        (!encoders.is_empty()).then(|| encoders.iter().flat_map(|name| self.ids(Some(name))).collect())
    }

    /// The series of one encoder, or of all.
    pub fn ids(&self, encoder: Option<&str>) -> Vec<i64> {
        match encoder {
            Some(name) => self.by_name.get(name).cloned().unwrap_or_default(),
            None => self.series.keys().copied().collect(),
        }
    }

    pub(super) async fn series_id(
        &mut self,
        db: &mut SqliteConnection,
        encoder: &str,
        unit: Unit,
        hold: i64,
    ) -> sqlx::Result<i64> {
        let is_same = |id: &&i64| self.series.get(id).is_some_and(|entry| entry.unit == unit && entry.hold == hold);
        if let Some(&id) = self.by_name.get(encoder).and_then(|ids| ids.iter().find(is_same)) {
            return Ok(id);
        }
        let insert = sqlx::query("INSERT INTO series (encoder, unit, hold_us) VALUES (?, ?, ?)");
        let id = insert.bind(encoder).bind(unit.as_str()).bind(hold).execute(db).await?;
        self.cache_series(id.last_insert_rowid(), encoder.into(), unit, hold);
        Ok(id.last_insert_rowid())
    }

    pub(super) async fn condition_id(&mut self, db: &mut SqliteConnection, condition: Condition) -> sqlx::Result<i64> {
        if let Some(&id) = self.condition_ids.get(&condition) {
            return Ok(id);
        }
        let alarms = serde_json::to_string(&condition.alarms).map_err(unreadable)?;
        let insert = sqlx::query("INSERT INTO condition (quality, alarms, state) VALUES (?, ?, ?)");
        let insert = insert.bind(condition.quality.as_str()).bind(alarms).bind(condition.stored_state());
        let id = insert.execute(db).await?.last_insert_rowid();
        self.cache_condition(id, condition);
        Ok(id)
    }

    fn cache_series(&mut self, id: i64, name: String, unit: Unit, hold: i64) {
        let ids = self.by_name.entry(name.clone()).or_default();
        let encoder = ids.first().copied().unwrap_or(id);
        let summary_series =
            ids.iter().copied().find(|id| self.series.get(id).is_some_and(|e| e.unit == unit)).unwrap_or(id);
        ids.push(id);
        self.series.insert(id, SeriesEntry { name, unit, hold, encoder, summary_series });
    }

    fn cache_condition(&mut self, id: i64, condition: Condition) {
        self.conditions.insert(id, condition.clone());
        self.condition_ids.insert(condition, id);
    }
}
