//! The count store, driven through its public API.
#![allow(clippy::unwrap_used)]

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use overt_store::{CountStore, Counts, Error, Period, Summary, Tally};
use sqlx::{Connection, SqliteConnection};

const PERIODS: [Period; 4] = [Period::Hour, Period::Day, Period::Week, Period::All];

fn at(hours: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + hours * 3600)
}

fn tally(names: impl IntoIterator<Item = impl AsRef<str>>, requests: u64) -> Tally {
    let mut tally = Tally::default();
    for name in names {
        let counts = Counts { requests, bytes_out: 1 << 40, ..Counts::default() };
        tally.add("127.0.0.1".parse().unwrap(), Some(&name.as_ref().parse().unwrap()), counts);
    }
    tally
}

fn scratch() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("stats.db");
    (folder, path)
}

async fn run_sql(path: &Path, sql: &'static str) -> SqliteConnection {
    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(path).create_if_missing(true);
    let mut connection = SqliteConnection::connect_with(&options).await.unwrap();
    sqlx::raw_sql(sql).execute(&mut connection).await.unwrap();
    connection
}

#[tokio::test]
async fn each_period_sums_its_own_window_across_restarts() {
    let (_folder, path) = scratch();
    for (hours, requests) in [(0, 1000), (200, 100), (290, 10), (300, 1)] {
        let mut store = CountStore::new(path.clone());
        store.save(&tally(["a.test"], requests), at(hours)).await.unwrap();
        store.close().await;
    }
    let mut store = CountStore::new(path);
    for (period, requests) in PERIODS.into_iter().zip([1, 11, 111, 1111]) {
        let summary = store.summary(period, at(300)).await.unwrap();
        assert_eq!(summary.total.requests, requests);
        assert_eq!(summary.domains["a.test"], summary.total);
        assert_eq!(summary.clients["127.0.0.1"], summary.total);
    }
}

#[tokio::test]
async fn endless_names_leave_the_busiest_and_an_exact_total() {
    let (_folder, path) = scratch();
    let mut store = CountStore::new(path);
    store.save(&tally(["busy.test"], 5), at(0)).await.unwrap();
    for round in 0..3 {
        let flood = tally((0..Tally::MAX_NAMES + 50).map(|index| format!("n{index}.r{round}.test")), 1);
        assert_eq!(flood.width(), Tally::MAX_NAMES);
        store.save(&flood, at(0)).await.unwrap();
    }
    for (period, names) in PERIODS.into_iter().zip([1000, 2000, 2000, 20_000]) {
        let summary = store.summary(period, at(0)).await.unwrap();
        assert_eq!((summary.domains.len(), summary.total.requests), (names, 5 + 3 * 10_050));
        assert_eq!(Summary::top(&summary.domains, 1, |counts| counts.requests)[0].0, "busy.test");
    }
}

#[tokio::test]
async fn a_save_that_met_a_lock_can_be_repeated() {
    let (_folder, path) = scratch();
    let mut store = CountStore::new(path.clone());
    store.open().await.unwrap();
    let holder = run_sql(&path, "BEGIN EXCLUSIVE").await;
    assert!(matches!(store.save(&tally(["a.test"], 1), at(0)).await, Err(Error::Unavailable(..))));
    assert_eq!(store.summary(Period::All, at(0)).await.unwrap().total.requests, 0);
    holder.close().await.unwrap();
    store.save(&tally(["a.test"], 1), at(0)).await.unwrap();
    assert_eq!(store.summary(Period::All, at(0)).await.unwrap().total.requests, 1);
}

#[tokio::test]
async fn a_newer_or_foreign_file_is_refused_and_left_alone() {
    let (_folder, path) = scratch();
    let newer =
        "CREATE TABLE schema_versions (component, version); INSERT INTO schema_versions VALUES ('stats', 99)";
    run_sql(&path, newer).await.close().await.unwrap();
    let before = std::fs::read(&path).unwrap();
    assert!(matches!(CountStore::new(path.clone()).open().await, Err(Error::Newer { found: 99, .. })));
    assert_eq!(std::fs::read(&path).unwrap(), before);

    std::fs::write(&path, "notes, not a database").unwrap();
    assert!(matches!(CountStore::new(path.clone()).open().await, Err(Error::Unusable(..))));
    assert_eq!(std::fs::read(&path).unwrap(), b"notes, not a database");
}

#[tokio::test]
async fn a_file_of_schema_version_1_opens_whole() {
    let (_folder, path) = scratch();
    run_sql(&path, include_str!("stats-v1.sql")).await.close().await.unwrap();
    let mut store = CountStore::new(path);
    let counts = Counts {
        connections: 1,
        requests: 2,
        blocked: 3,
        allowed: 4,
        intercepted: 5,
        bytes_in: 6,
        bytes_out: 7,
    };
    for period in PERIODS {
        let summary = store.summary(period, at(0)).await.unwrap();
        assert_eq!([summary.total, summary.domains["a.test"], summary.clients["::1"]], [counts; 3]);
    }
}
