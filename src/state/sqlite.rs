//! What both databases do about a file that is newer than this release, or damaged.

use std::io;
use std::path::{Path, PathBuf};

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{Connection, SqliteConnection};

use crate::clock::wall_time;

const SQLITE_CORRUPT: i32 = 11;
const SQLITE_NOTADB: i32 = 26;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error(
        "{} is from a newer release of encgate (format {found}; this one knows {known}) and was left untouched: \
         install that release again, or move the file away",
        path.display()
    )]
    Newer { path: PathBuf, found: i64, known: i64 },
    #[error("{}: {cause}", path.display())]
    Failed { path: PathBuf, cause: sqlx::Error },
}

impl DatabaseError {
    pub fn failed(path: &Path, cause: sqlx::Error) -> Self {
        Self::Failed { path: path.into(), cause }
    }

    /// Only these two errors justify setting a file aside. A full or failing disk does not.
    pub fn is_corrupt(&self) -> bool {
        let Self::Failed { cause: sqlx::Error::Database(error), .. } = self else {
            return false;
        };
        error
            .code()
            .and_then(|code| code.parse::<i32>().ok())
            .is_some_and(|code| matches!(code & 0xFF, SQLITE_CORRUPT | SQLITE_NOTADB))
    }
}

/// Only reads. Fails on a database of a newer release.
pub async fn needs_migration(
    db: &mut SqliteConnection,
    path: &Path,
    migrations: &Migrator,
) -> Result<bool, DatabaseError> {
    let found = format_version(db).await.map_err(|cause| DatabaseError::failed(path, cause))?;
    let known = migrations.iter().map(|migration| migration.version).max().unwrap_or(0);
    if found > known { Err(DatabaseError::Newer { path: path.into(), found, known }) } else { Ok(found < known) }
}

/// The last migration applied, or 0.
pub async fn format_version(db: &mut SqliteConnection) -> sqlx::Result<i64> {
    let is_set_up =
        sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations'").fetch_optional(&mut *db).await?;
    if is_set_up.is_none() {
        return Ok(0);
    }
    sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM _sqlx_migrations").fetch_one(db).await
}

pub async fn migrate(db: &mut SqliteConnection, path: &Path, migrations: &Migrator) -> Result<(), DatabaseError> {
    let failed = |cause| DatabaseError::failed(path, cause);
    if format_version(db).await.map_err(failed)? > 0 {
        return apply(db, path, migrations).await;
    }
    // A new file gets all in one commit, since the first start waits for each sync.
    let mut transaction = db.begin().await.map_err(failed)?;
    apply(&mut transaction, path, migrations).await?;
    transaction.commit().await.map_err(failed)
}

async fn apply(db: &mut SqliteConnection, path: &Path, migrations: &Migrator) -> Result<(), DatabaseError> {
    // `run` would do, but its future cannot be sent between threads.
    migrations.run_direct(None, db, false).await.map_err(|error| match error {
        MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => DatabaseError::failed(path, cause),
        other => DatabaseError::failed(path, other.into()),
    })
}

/// Renames a database together with its log, and returns the new name. Nothing is overwritten.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let aside = path.with_added_extension(format!("corrupt-{}", wall_time().to_utc().format("%Y%m%dT%H%M%S%6f")));
    let suffixed =
        |path: &Path, suffix: &str| [path.as_os_str(), suffix.as_ref()].into_iter().collect::<std::ffi::OsString>();
    // The database goes last: a log left beside a new one would be played into it.
    for suffix in ["-wal", "-shm", "-journal", ""] {
        match std::fs::rename(suffixed(path, suffix), suffixed(&aside, suffix)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(aside)
}
