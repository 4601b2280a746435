//! The statements that write rows. Each is one transaction and one round trip, with an array for each column.
//!
//! A statement writes only if the schema's version is `$1`, and returns the version that it found.

use std::borrow::Cow;

use encgate_core::model::{Alarms, Event, Sample};
use sqlx::postgres::{PgArguments, PgHasArrayType};
use sqlx::{Arguments, Encode, Postgres, Type};

use super::schema::VERSION;

macro_rules! if_version_matches {
    ($insert:literal, $on_conflict:literal) => {
        concat!(
            "WITH found AS (SELECT coalesce(max(version), 0) AS version FROM encgate_migrations), written AS (",
            $insert,
            " WHERE (SELECT version FROM found) = $1 ",
            $on_conflict,
            ") SELECT version FROM found"
        )
    };
}

const INSERT_SAMPLES: &str = if_version_matches!(
    "INSERT INTO samples
         (gateway, encoder, run, seq, ts, position, velocity, unit, counts, quality, alarms, hold_us, clock_synced)
     SELECT gateway, encoder, run, seq, timestamptz 'epoch' + ts_us * interval '1 microsecond', position, velocity,
         unit, counts, quality, alarms::jsonb, hold_us, clock_synced
     FROM unnest($2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14) AS given
         (gateway, encoder, run, seq, ts_us, position, velocity, unit, counts, quality, alarms, hold_us, clock_synced)",
    "ON CONFLICT DO NOTHING"
);

const INSERT_EVENTS: &str = if_version_matches!(
    "INSERT INTO events (gateway, run, id, ts, encoder, kind, code, severity, message, data)
     SELECT gateway, run, id, timestamptz 'epoch' + ts_us * interval '1 microsecond', encoder, kind, code, severity,
         message, data::jsonb
     FROM unnest($2, $3, $4, $5, $6, $7, $8, $9, $10, $11) AS given
         (gateway, run, id, ts_us, encoder, kind, code, severity, message, data)",
    "ON CONFLICT DO NOTHING"
);

const UPSERT_GATEWAY: &str = if_version_matches!(
    "INSERT INTO gateways (gateway, run, version, seen) SELECT $2, $3, $4, now()",
    "ON CONFLICT (gateway) DO UPDATE SET run = excluded.run, version = excluded.version, seen = excluded.seen"
);

pub struct Statement {
    pub sql: &'static str,
    pub arguments: PgArguments,
}

impl Statement {
    pub fn samples(samples: &[Sample]) -> sqlx::Result<Self> {
        Self::new(INSERT_SAMPLES)?
            .column(samples, |sample| sample.series.gateway.as_str())?
            .column(samples, |sample| sample.series.encoder.as_str())?
            .column(samples, |sample| sample.series.run as i64)?
            .column(samples, |sample| sample.seq as i64)?
            .column(samples, |sample| sample.ts.0)?
            .column(samples, |sample| sample.value.position)?
            .column(samples, |sample| sample.value.velocity)?
            .column(samples, |sample| sample.series.unit.as_str())?
            .column(samples, |sample| sample.value.counts)?
            .column(samples, |sample| sample.value.quality.as_str())?
            .column(samples, |sample| alarms_json(sample.value.alarms))?
            .column(samples, |sample| sample.series.hold.as_micros() as i64)?
            .column(samples, |sample| sample.clock_synced)
    }

    pub fn events(events: &[Event]) -> sqlx::Result<Self> {
        Self::new(INSERT_EVENTS)?
            .column(events, |event| event.gateway.as_str())?
            .column(events, |event| event.run as i64)?
            .column(events, |event| event.id as i64)?
            .column(events, |event| event.ts.0)?
            .column(events, |event| event.encoder.as_deref().map(without_nul))?
            .column(events, |event| event.kind.as_str())?
            .column(events, |event| without_nul(&event.code))?
            .column(events, |event| event.severity.as_str())?
            .column(events, |event| without_nul(&event.message))?
            .column(events, |event| json_without_nul(&event.data))
    }

    pub fn heartbeat(gateway: &str, run: u64) -> sqlx::Result<Self> {
        Self::new(UPSERT_GATEWAY)?.value(gateway)?.value(run as i64)?.value(env!("CARGO_PKG_VERSION"))
    }

    fn new(sql: &'static str) -> sqlx::Result<Self> {
        Self { sql, arguments: PgArguments::default() }.value(VERSION)
    }

    fn value<'a>(mut self, value: impl Encode<'a, Postgres> + Type<Postgres>) -> sqlx::Result<Self> {
        self.arguments.add(value).map_err(sqlx::Error::Encode)?;
        Ok(self)
    }

    fn column<'a, Row, T>(self, rows: &'a [Row], field: impl Fn(&'a Row) -> T) -> sqlx::Result<Self>
    where
        T: Encode<'a, Postgres> + Type<Postgres> + PgHasArrayType,
    {
        self.value(rows.iter().map(field).collect::<Vec<T>>())
    }
}

/// Most samples have no alarm, and so need no allocation.
fn alarms_json(alarms: Alarms) -> Cow<'static, str> {
    if alarms.is_empty() { "[]".into() } else { serde_json::json!(alarms).to_string().into() }
}

/// PostgreSQL refuses NUL in text, so an event that quotes one would hold up the backlog for good.
fn without_nul(text: &str) -> String {
    text.replace('\0', "\u{FFFD}")
}

/// `jsonb` refuses NUL too. Splitting at escaped backslashes keeps a text such as `\u0000` itself as it is.
fn json_without_nul(data: &serde_json::Value) -> String {
    let json = data.to_string();
    json.split(r"\\").map(|part| part.replace(r"\u0000", "\u{FFFD}")).collect::<Vec<_>>().join(r"\\")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn only_nul_is_replaced_in_json(text in r#"(\x00|\\|u0000|"|a){0,8}"#) {
            let written: Value = serde_json::from_str(&json_without_nul(&json!({ &text: [&text] }))).unwrap();
            let meant = without_nul(&text);
            prop_assert_eq!(written, json!({ &meant: [&meant] }));
        }
    }
}
