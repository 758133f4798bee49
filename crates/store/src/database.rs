//! Opening a database, and bringing its schema up to date.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{Connection, SqliteConnection};

/// What the write-ahead log shrinks back to, in bytes.
const JOURNAL_LIMIT: &str = "4194304";

/// The tables of one part of overt. Its version is the number of migrations that have been applied.
pub(crate) struct Schema {
    pub(crate) component: &'static str,
    /// A migration that has been released never changes.
    pub(crate) migrations: &'static [&'static str],
    /// How long another program's lock is waited for.
    pub(crate) patience: Duration,
    /// Whether a commit waits for the disk.
    pub(crate) synchronous: SqliteSynchronous,
}

impl Schema {
    pub(crate) fn options(&self, path: &Path) -> SqliteConnectOptions {
        SqliteConnectOptions::new()
            .filename(path)
            .busy_timeout(self.patience)
            .synchronous(self.synchronous)
            .pragma("journal_size_limit", JOURNAL_LIMIT)
    }
}

/// Refuses a file that [`open`] would refuse, and changes nothing.
pub(crate) async fn check(path: &Path, schema: &Schema) -> Result<(), Error> {
    if path.exists() {
        let (connection, _) = connect(path, schema).await?;
        connection.close().await.map_err(|cause| Error::new(path, cause))?;
    }
    Ok(())
}

pub(crate) async fn open(path: &Path, schema: &Schema) -> Result<SqliteConnection, Error> {
    let failed = |cause| Error::new(path, cause);
    // It tells who went where, so it is its owner's alone. If it cannot be made, SQLite says why.
    #[cfg(unix)]
    drop(
        std::os::unix::fs::OpenOptionsExt::mode(std::fs::File::options().write(true).create_new(true), 0o600)
            .open(path),
    );
    let (mut connection, found) = connect(path, schema).await?;
    // Only now is the file known to be one that this release may change.
    sqlx::raw_sql("PRAGMA journal_mode = WAL").execute(&mut connection).await.map_err(failed)?;
    if found < schema.migrations.len() {
        migrate(&mut connection, schema).await.map_err(failed)?;
    }
    Ok(connection)
}

/// A connection to a file of a version that this release knows, and that version.
async fn connect(path: &Path, schema: &Schema) -> Result<(SqliteConnection, usize), Error> {
    let failed = |cause| Error::new(path, cause);
    let options = schema.options(path).create_if_missing(true);
    let mut connection = SqliteConnection::connect_with(&options).await.map_err(failed)?;
    match version(&mut connection, schema).await.map_err(failed)? {
        found if found > schema.migrations.len() => {
            Err(Error::Newer { path: path.into(), found, known: schema.migrations.len() })
        }
        found => Ok((connection, found)),
    }
}

async fn version(connection: &mut SqliteConnection, schema: &Schema) -> sqlx::Result<usize> {
    let table = sqlx::query("SELECT 1 FROM sqlite_master WHERE name = 'schema_versions'");
    if table.fetch_optional(&mut *connection).await?.is_none() {
        return Ok(0);
    }
    let query =
        sqlx::query_scalar("SELECT version FROM schema_versions WHERE component = $1").bind(schema.component);
    let version: Option<i64> = query.fetch_optional(connection).await?;
    Ok(version.unwrap_or(0).try_into().unwrap_or(usize::MAX))
}

async fn migrate(connection: &mut SqliteConnection, schema: &Schema) -> sqlx::Result<()> {
    let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
    sqlx::raw_sql(
        "CREATE TABLE IF NOT EXISTS schema_versions (component TEXT PRIMARY KEY, version BIGINT NOT NULL)",
    )
    .execute(&mut *transaction)
    .await?;
    // Another process may have migrated since the version was first read.
    let applied = version(&mut transaction, schema).await?;
    for (version, migration) in (1_i64..).zip(schema.migrations).skip(applied) {
        sqlx::raw_sql(*migration).execute(&mut *transaction).await?;
        sqlx::query(
            "INSERT INTO schema_versions VALUES ($1, $2) ON CONFLICT (component) DO UPDATE SET version = $2",
        )
        .bind(schema.component)
        .bind(version)
        .execute(&mut *transaction)
        .await?;
    }
    transaction.commit().await
}

/// A database could not be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It is locked, or the disk is full or failing. Trying again later may work.
    #[error("{0} cannot be used just now: {1}")]
    Unavailable(PathBuf, sqlx::Error),
    /// It is damaged, foreign, or may not be written.
    #[error("cannot use {0}: {1}; check its permissions, or move it away to start a new one")]
    Unusable(PathBuf, sqlx::Error),
    /// A later release wrote it.
    #[error(
        "{path} has schema version {found}, newer than the {known} of this overt: upgrade, or move the file away"
    )]
    Newer {
        /// The file.
        path: PathBuf,
        /// Its version.
        found: usize,
        /// The greatest version that this release reads.
        known: usize,
    },
}

impl Error {
    pub(crate) fn new(path: &Path, cause: sqlx::Error) -> Self {
        // The primary result code is the low byte of the extended one.
        let code = cause.as_database_error().and_then(|error| error.code()?.parse::<u32>().ok());
        const BUSY: u32 = 5;
        const LOCKED: u32 = 6;
        const IO_ERROR: u32 = 10;
        const FULL: u32 = 13;
        match code.map(|code| code & 0xff) {
            Some(BUSY | LOCKED | IO_ERROR | FULL) => Self::Unavailable(path.into(), cause),
            _ if matches!(cause, sqlx::Error::PoolTimedOut) => Self::Unavailable(path.into(), cause),
            _ => Self::Unusable(path.into(), cause),
        }
    }
}
