//! Saving tallies, and summing them up over a period.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use sqlx::sqlite::{SqliteRow, SqliteSynchronous};
use sqlx::{Connection, Row, SqliteConnection};

use crate::database::{self, Schema};
use crate::{Counts, Error, RuleHits, Tally};

/// A row holds the counts of one name in the bucket of `span` seconds from `start`, or of all time if both are 0.
static SCHEMA: Schema = Schema {
    component: "stats",
    migrations: &["CREATE TABLE counts (
        span BIGINT NOT NULL, kind TEXT NOT NULL, start BIGINT NOT NULL, name TEXT NOT NULL,
        connections BIGINT NOT NULL, requests BIGINT NOT NULL, blocked BIGINT NOT NULL, allowed BIGINT NOT NULL,
        intercepted BIGINT NOT NULL, bytes_in BIGINT NOT NULL, bytes_out BIGINT NOT NULL,
        PRIMARY KEY (span, kind, start, name)
    ) WITHOUT ROWID"],
    // What meets a lock is left for the next try.
    patience: Duration::from_millis(250),
    synchronous: SqliteSynchronous::Normal,
};

const TOTAL: &str = "total";
const DOMAIN: &str = "domain";
const CLIENT: &str = "client";
const RULE: &str = "rule";

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// Buckets of one length.
struct Series {
    span: i64,
    kept_for: i64,
    /// The busiest names, and clients, that a bucket keeps when it is trimmed.
    names: i64,
}

static MINUTES: Series = Series { span: 60, kept_for: HOUR, names: 1000 };
static HOURS: Series = Series { span: HOUR, kept_for: 7 * DAY, names: 2000 };
static ALL_TIME: Series = Series { span: 0, kept_for: 0, names: 20_000 };

/// Trimming sorts whole buckets, so it waits until this many names have been written.
const TRIM_AFTER: usize = 1000;

impl Series {
    fn bucket_of(&self, time: i64) -> i64 {
        time.checked_div(self.span).unwrap_or(0) * self.span
    }
}

/// How far back a summary looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// An hour, and the rest of the minute that it began in.
    Hour,
    /// A day, and the rest of the hour that it began in.
    Day,
    /// A week, likewise.
    Week,
    /// Everything ever counted.
    All,
}

/// The counts of a period.
#[derive(Debug, Default)]
pub struct Summary {
    /// Of the whole proxy.
    pub total: Counts,
    /// By domain.
    pub domains: HashMap<String, Counts>,
    /// By client address.
    pub clients: HashMap<String, Counts>,
    rules: HashMap<String, Counts>,
}

impl Summary {
    /// Adds counts that are not saved yet.
    pub fn include(&mut self, tally: &Tally) {
        rows(tally).for_each(|(kind, name, counts)| self.add(kind, name, counts));
    }

    /// The hits of the rule called `name`.
    pub fn rule(&self, name: &str) -> RuleHits {
        let counts = self.rules.get(name).copied().unwrap_or_default();
        RuleHits { matched: counts.requests, changed: counts.blocked }
    }

    /// The `length` entries of `list` that are greatest, and above zero, by `measure`.
    pub fn top(
        list: &HashMap<String, Counts>,
        length: usize,
        measure: fn(&Counts) -> u64,
    ) -> Vec<(&str, Counts)> {
        let counted = list.iter().filter(|(_, counts)| measure(counts) > 0);
        let mut top: Vec<_> = counted.map(|(name, counts)| (name.as_str(), *counts)).collect();
        top.sort_unstable_by_key(|(name, counts)| (Reverse(measure(counts)), *name));
        top.truncate(length);
        top
    }

    fn add(&mut self, kind: &str, name: String, counts: Counts) {
        *match kind {
            DOMAIN => self.domains.entry(name).or_default(),
            CLIENT => self.clients.entry(name).or_default(),
            RULE => self.rules.entry(name).or_default(),
            _ => &mut self.total,
        } += counts;
    }
}

/// `stats.db`. It is opened when first needed, and again after any failure.
pub struct CountStore {
    path: PathBuf,
    connection: Option<SqliteConnection>,
    names_since_trim: usize,
    trimmed_at: i64,
}

impl CountStore {
    /// A store in the file at `path`.
    pub fn new(path: PathBuf) -> Self {
        // The last run may have stopped just short of a trim.
        Self { path, connection: None, names_since_trim: TRIM_AFTER, trimmed_at: 0 }
    }

    /// Checks that the file, if there is one, is a database that this release reads.
    pub async fn check(&self) -> Result<(), Error> {
        database::check(&self.path, &SCHEMA).await
    }

    /// Opens the file now, making or migrating it as needed.
    pub async fn open(&mut self) -> Result<(), Error> {
        self.connection = Some(self.take_connection().await?);
        Ok(())
    }

    /// Adds `tally` in one transaction, so a tally that failed can be saved again.
    pub async fn save(&mut self, tally: &Tally, now: SystemTime) -> Result<(), Error> {
        let now = seconds(now);
        let names = self.names_since_trim + tally.width();
        let trim_since = (names >= TRIM_AFTER).then_some(self.trimmed_at);
        let mut connection = self.take_connection().await?;
        save(&mut connection, tally, now, trim_since).await.map_err(|cause| Error::new(&self.path, cause))?;
        (self.names_since_trim, self.trimmed_at) =
            if trim_since.is_some() { (0, now) } else { (names, self.trimmed_at) };
        self.connection = Some(connection);
        Ok(())
    }

    /// The saved counts of the `period` that ends at `now`.
    pub async fn summary(&mut self, period: Period, now: SystemTime) -> Result<Summary, Error> {
        let mut connection = self.take_connection().await?;
        let summary = read(&mut connection, period, seconds(now))
            .await
            .map_err(|cause| Error::new(&self.path, cause))?;
        self.connection = Some(connection);
        Ok(summary)
    }

    /// Closes the file, which folds the write-ahead log into it.
    pub async fn close(&mut self) {
        if let Some(connection) = self.connection.take() {
            // What is committed is safe in the log either way.
            let _ = connection.close().await;
        }
    }

    async fn take_connection(&mut self) -> Result<SqliteConnection, Error> {
        match self.connection.take() {
            Some(connection) => Ok(connection),
            None => database::open(&self.path, &SCHEMA).await,
        }
    }
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}

fn rows(tally: &Tally) -> impl Iterator<Item = (&'static str, String, Counts)> {
    let domains = tally.domains.iter().map(|(domain, counts)| (DOMAIN, domain.to_string(), *counts));
    let clients = tally.clients.iter().map(|(client, counts)| (CLIENT, client.to_string(), *counts));
    let rules = tally.rules.iter().map(|(rule, counts)| (RULE, rule.to_string(), *counts));
    std::iter::once((TOTAL, String::new(), tally.total)).chain(domains).chain(clients).chain(rules)
}

const ADD: &str = "
    INSERT INTO counts
    SELECT span, $1, start, $2, $3, $4, $5, $6, $7, $8, $9
    FROM (SELECT $10 AS span, $11 AS start UNION ALL SELECT $12, $13 UNION ALL SELECT $14, $15) AS buckets WHERE true
    ON CONFLICT (span, kind, start, name) DO UPDATE SET
        connections = counts.connections + $3, requests = counts.requests + $4, blocked = counts.blocked + $5,
        allowed = counts.allowed + $6, intercepted = counts.intercepted + $7,
        bytes_in = counts.bytes_in + $8, bytes_out = counts.bytes_out + $9";

const EXPIRE: &str =
    "DELETE FROM counts WHERE span = $1 AND kind IN ('total', 'domain', 'client', 'rule') AND start < $2";

const TRIM: &str = "
    DELETE FROM counts WHERE span = $1 AND (kind, start, name) IN (
        SELECT kind, start, name FROM (
            SELECT kind, start, name, ROW_NUMBER() OVER (PARTITION BY kind, start ORDER BY requests + blocked DESC)
                AS place
            FROM counts WHERE span = $1 AND kind IN ('domain', 'client', 'rule') AND start >= $2
        ) AS ranked WHERE place > $3)";

const SUM: &str = "
    SELECT kind, name, SUM(connections), SUM(requests), SUM(blocked), SUM(allowed), SUM(intercepted),
        SUM(bytes_in), SUM(bytes_out)
    FROM counts WHERE span = $1 AND kind IN ('total', 'domain', 'client', 'rule') AND start >= $2 GROUP BY kind, name";

async fn save(
    connection: &mut SqliteConnection,
    tally: &Tally,
    now: i64,
    trim_since: Option<i64>,
) -> sqlx::Result<()> {
    let all = [&MINUTES, &HOURS, &ALL_TIME];
    let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
    for (kind, name, counts) in rows(tally).collect::<Vec<_>>() {
        let Counts { connections, requests, blocked, allowed, intercepted, bytes_in, bytes_out } = counts;
        let values = [connections, requests, blocked, allowed, intercepted, bytes_in, bytes_out];
        let query = sqlx::query(ADD).bind(kind).bind(name);
        let query = values.iter().fold(query, |query, value| query.bind(value.cast_signed()));
        let query =
            all.iter().fold(query, |query, series| query.bind(series.span).bind(series.bucket_of(now)));
        query.execute(&mut *transaction).await?;
    }
    for series in all {
        let oldest = series.bucket_of(now - series.kept_for);
        sqlx::query(EXPIRE).bind(series.span).bind(oldest).execute(&mut *transaction).await?;
        if let Some(since) = trim_since {
            let query = sqlx::query(TRIM).bind(series.span).bind(series.bucket_of(since)).bind(series.names);
            query.execute(&mut *transaction).await?;
        }
    }
    transaction.commit().await
}

async fn read(connection: &mut SqliteConnection, period: Period, now: i64) -> sqlx::Result<Summary> {
    let (series, length) = match period {
        Period::Hour => (&MINUTES, HOUR),
        Period::Day => (&HOURS, DAY),
        Period::Week => (&HOURS, 7 * DAY),
        Period::All => (&ALL_TIME, 0),
    };
    let mut summary = Summary::default();
    for row in
        sqlx::query(SUM).bind(series.span).bind(series.bucket_of(now - length)).fetch_all(connection).await?
    {
        summary.add(row.try_get(0)?, row.try_get(1)?, counts_in(&row)?);
    }
    Ok(summary)
}

fn counts_in(row: &SqliteRow) -> sqlx::Result<Counts> {
    let column = |index: usize| row.try_get(index).map(i64::cast_unsigned);
    Ok(Counts {
        connections: column(2)?,
        requests: column(3)?,
        blocked: column(4)?,
        allowed: column(5)?,
        intercepted: column(6)?,
        bytes_in: column(7)?,
        bytes_out: column(8)?,
    })
}
