//! One connection to a database whose schema is ready. A write that returns without an error has committed.

use std::collections::BTreeSet;
use std::time::Duration;

use encgate_core::model::{Event, Sample};
use sqlx::{Connection, PgConnection};

use super::connect::connect;
use super::error::{PostgresError, within};
use super::rows::Statement;
use super::schema::{self, Month};
use crate::config::Postgres;

/// Longer than the session's `lock_timeout`, whose error names the cause.
const TIMEOUT: Duration = Duration::from_secs(15);
const MICROS_PER_DAY: i64 = 86_400_000_000;

pub struct Database {
    connection: PgConnection,
    schema: String,
    /// Has a partition. No older month is remembered, since those may be dropped at any time.
    last_month: Option<Month>,
}

impl Database {
    pub async fn open(config: &Postgres) -> Result<Self, PostgresError> {
        let mut connection = connect(config).await?;
        within(TIMEOUT, schema::migrate(&mut connection, &config.schema)).await?;
        Ok(Self { connection, schema: config.schema.clone(), last_month: None })
    }

    pub async fn write_samples(&mut self, samples: &[Sample]) -> Result<(), PostgresError> {
        if samples.is_empty() {
            return Ok(());
        }
        for month in months(samples) {
            if self.last_month != Some(month) {
                within(TIMEOUT, schema::add_partition(&mut self.connection, &self.schema, month)).await?;
                self.last_month = Some(month);
            }
        }
        self.write(Statement::samples(samples)?).await
    }

    pub async fn write_events(&mut self, events: &[Event]) -> Result<(), PostgresError> {
        if events.is_empty() {
            return Ok(());
        }
        self.write(Statement::events(events)?).await
    }

    pub async fn write_heartbeat(&mut self, gateway: &str, run: u64) -> Result<(), PostgresError> {
        self.write(Statement::heartbeat(gateway, run)?).await
    }

    async fn write(&mut self, Statement { sql, arguments }: Statement) -> Result<(), PostgresError> {
        // The row comes before the commit. `fetch_all` reads on until the server is ready again, which is after it.
        let query = sqlx::query_scalar_with(sql, arguments);
        let versions: Vec<i64> = within(TIMEOUT, async { Ok(query.fetch_all(&mut self.connection).await?) }).await?;
        schema::expect_version(versions.first().copied().unwrap_or(0))
    }

    pub async fn close(self) {
        let _ = self.connection.close().await;
    }
}

fn months(samples: &[Sample]) -> BTreeSet<Month> {
    // The date is worked out once a day, not for each sample.
    let day = |sample: &Sample| sample.ts.0.div_euclid(MICROS_PER_DAY);
    samples.chunk_by(|a, b| day(a) == day(b)).map(|same_day| Month::of(same_day[0].ts)).collect()
}

/// Logs in and looks at the schema, changing nothing. Returns what it found.
pub async fn probe(config: &Postgres) -> Result<String, PostgresError> {
    let mut connection = connect(config).await?;
    let needs_migration = within(TIMEOUT, schema::needs_migration(&mut connection, &config.schema)).await?;
    let _ = tokio::time::timeout(TIMEOUT, connection.close()).await;
    let state = if needs_migration { "will be set up at the start" } else { "is ready" };
    Ok(format!("logged in; the schema {} {state}", config.schema))
}
