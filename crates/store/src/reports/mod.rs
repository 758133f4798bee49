//! `watch.db`: the detector's tests, with their captures and verdicts.

mod rows;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use rows::{Outcome, Subtest, Test};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::sqlite::{SqlitePoolOptions, SqliteRow, SqliteSynchronous};
use sqlx::{Connection, Row, Sqlite, SqlitePool, Transaction};

use crate::Error;
use crate::database::{self, Schema};

static SCHEMA: Schema = Schema {
    component: "watch",
    migrations: &[include_str!("../../migrations/watch-1.sql")],
    patience: Duration::from_secs(5),
    // Clients are told that a write is on disk.
    synchronous: SqliteSynchronous::Full,
};

const READERS: u32 = 4;
/// How long a turn at the database is waited for.
const QUEUE_LIMIT: Duration = Duration::from_secs(10);
/// Old tests go so many at a time, so that no write waits long behind them.
const EXPIRY_BATCH: u32 = 100;

/// The tests. Reads do not wait for writes, and a write is on disk when it returns.
pub struct Reports {
    path: PathBuf,
    /// One connection, so that writes queue in order and do not poll SQLite's lock.
    writer: SqlitePool,
    readers: SqlitePool,
}

impl Reports {
    /// Opens the file, making or migrating it as needed.
    pub async fn open(path: &Path) -> Result<Self, Error> {
        database::open(path, &SCHEMA).await?.close().await.map_err(|cause| Error::new(path, cause))?;
        // What is deleted about a visitor is overwritten, and not left in free pages.
        let options = SCHEMA.options(path).pragma("secure_delete", "ON");
        let pool = |size| {
            let pool = SqlitePoolOptions::new().max_connections(size).acquire_timeout(QUEUE_LIMIT);
            pool.test_before_acquire(false).connect_lazy_with(options.clone())
        };
        Ok(Self { path: path.into(), writer: pool(1), readers: pool(READERS) })
    }

    /// Closes the file, which folds the write-ahead log into it.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

    /// Adds a test.
    pub async fn add(&self, test: &Test) -> Result<(), Error> {
        let query = sqlx::query(
            "INSERT INTO tests (test_id, created_at, updated_at, client_ip, isp, client_version, flash_version,
                user_agent, user_comment, is_pending, has_failed, outcome)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
        );
        let query = query.bind(&test.test_id).bind(test.created_at).bind(test.updated_at);
        let query =
            query.bind(&test.client_ip).bind(&test.isp).bind(&test.client_version).bind(&test.flash_version);
        let query = query.bind(&test.user_agent).bind(&test.user_comment);
        let query = query.bind(test.is_pending).bind(test.has_failed).bind(test.outcome.name());
        self.checked(query.execute(&self.writer).await).map(drop)
    }

    /// Removes a test with all that belongs to it. False if there is none.
    pub async fn remove(&self, test_id: &str) -> Result<bool, Error> {
        let query = sqlx::query("DELETE FROM tests WHERE test_id = $1").bind(test_id);
        Ok(self.checked(query.execute(&self.writer).await)?.rows_affected() > 0)
    }

    /// Removes the tests that were made before `time`, and counts them.
    pub async fn expire(&self, time: i64) -> Result<u64, Error> {
        let mut total = 0;
        loop {
            let query = sqlx::query(
                "DELETE FROM tests WHERE id IN (SELECT id FROM tests WHERE created_at < $1 LIMIT $2)",
            );
            let count = self
                .checked(query.bind(time).bind(EXPIRY_BATCH).execute(&self.writer).await)?
                .rows_affected();
            total += count;
            if count < EXPIRY_BATCH.into() {
                return Ok(total);
            }
        }
    }

    /// Up to `limit` tests, newest first, that come after the given `created_at` and `test_id`.
    pub async fn list(&self, after: Option<(i64, &str)>, limit: u16) -> Result<Vec<Test>, Error> {
        let (created_at, test_id) = after.unwrap_or((i64::MAX, ""));
        let query = sqlx::query(
            "SELECT * FROM tests WHERE (created_at, test_id) < ($1, $2) ORDER BY created_at DESC, test_id DESC LIMIT $3",
        );
        self.each(query.bind(created_at).bind(test_id).bind(limit).fetch_all(&self.readers).await, Test::read)
    }

    /// How many tests have each outcome.
    pub async fn outcomes(&self) -> Result<Vec<(Outcome, u64)>, Error> {
        let rows = sqlx::query("SELECT * FROM outcomes").fetch_all(&self.readers).await;
        self.each(rows, |row| Ok((Outcome::read(row)?, row.try_get("tests")?)))
    }

    /// A test as it stands now, for reading.
    pub async fn read(&self, test_id: &str) -> Result<Option<Report<'_>>, Error> {
        self.find(self.readers.begin().await, test_id).await
    }

    /// A test for changing. No other write goes ahead until it is saved or dropped.
    pub async fn edit(&self, test_id: &str) -> Result<Option<Report<'_>>, Error> {
        self.find(self.writer.begin_with("BEGIN IMMEDIATE").await, test_id).await
    }

    async fn find(
        &self,
        begun: sqlx::Result<Transaction<'static, Sqlite>>,
        test_id: &str,
    ) -> Result<Option<Report<'_>>, Error> {
        let mut transaction = self.checked(begun)?;
        let rows = sqlx::query("SELECT * FROM tests WHERE test_id = $1")
            .bind(test_id)
            .fetch_all(&mut *transaction)
            .await;
        let found = self.each(rows, |row| Ok((row.try_get("id")?, Test::read(row)?)))?.pop();
        Ok(found.map(|(id, test)| Report { test, id, store: self, transaction }))
    }

    fn each<T>(
        &self,
        rows: sqlx::Result<Vec<SqliteRow>>,
        read: fn(&SqliteRow) -> sqlx::Result<T>,
    ) -> Result<Vec<T>, Error> {
        self.checked(rows.and_then(|rows| rows.iter().map(read).collect()))
    }

    fn checked<T>(&self, outcome: sqlx::Result<T>) -> Result<T, Error> {
        outcome.map_err(|cause| Error::new(&self.path, cause))
    }
}

/// A test and all that belongs to it, in one transaction. Nothing changes unless it is saved.
pub struct Report<'a> {
    /// The test.
    pub test: Test,
    id: i64,
    store: &'a Reports,
    transaction: Transaction<'static, Sqlite>,
}

impl Report<'_> {
    /// Those of its subtests that have a capture.
    pub async fn subtests(&mut self) -> Result<Vec<Subtest>, Error> {
        let query = sqlx::query("SELECT * FROM subtests WHERE test = $1 ORDER BY number").bind(self.id);
        self.store.each(query.fetch_all(&mut *self.transaction).await, Subtest::read)
    }

    /// The captures of one subtest, oldest first.
    pub async fn captures<T: DeserializeOwned>(&mut self, number: u8) -> Result<Vec<T>, Error> {
        let query = sqlx::query("SELECT record FROM captures WHERE test = $1 AND number = $2 ORDER BY id");
        self.store.each(query.bind(self.id).bind(number).fetch_all(&mut *self.transaction).await, |row| {
            serde_json::from_str(row.try_get(0)?).map_err(|error| {
                sqlx::Error::Decode(format!("a capture is damaged at column {}", error.column()).into())
            })
        })
    }

    /// Adds a capture that arrived at `time`. It is kept as JSON, which means nothing to the store.
    pub async fn add_capture(&mut self, number: u8, record: &impl Serialize, time: i64) -> Result<(), Error> {
        let record = self
            .store
            .checked(serde_json::to_string(record).map_err(|error| sqlx::Error::Encode(error.into())))?;
        let query =
            sqlx::query("INSERT INTO captures (test, number, created_at, record) VALUES ($1, $2, $3, $4)");
        let query = query.bind(self.id).bind(number).bind(time).bind(record);
        self.store.checked(query.execute(&mut *self.transaction).await).map(drop)
    }

    /// Adds or replaces a subtest.
    pub async fn put_subtest(&mut self, subtest: &Subtest) -> Result<(), Error> {
        let query = sqlx::query(
            "INSERT INTO subtests VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (test, number)
            DO UPDATE SET actual_tls_version = $3, has_failed = $4, has_dropped = $5, evidence = $6",
        );
        let query = query.bind(self.id).bind(subtest.number).bind(subtest.actual_tls_version);
        let query = query.bind(subtest.has_failed).bind(subtest.has_dropped).bind(subtest.evidence.join(" "));
        self.store.checked(query.execute(&mut *self.transaction).await).map(drop)
    }

    /// Commits every change, and those fields of the test that may change after it is made.
    pub async fn save(mut self) -> Result<(), Error> {
        let query = sqlx::query(
            "UPDATE tests SET updated_at = $2, user_comment = $3, is_pending = $4, has_failed = $5, outcome = $6
            WHERE id = $1",
        );
        let query = query.bind(self.id).bind(self.test.updated_at).bind(&self.test.user_comment);
        let query =
            query.bind(self.test.is_pending).bind(self.test.has_failed).bind(self.test.outcome.name());
        self.store.checked(query.execute(&mut *self.transaction).await)?;
        self.store.checked(self.transaction.commit().await)
    }
}
