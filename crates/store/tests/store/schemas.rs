//! Making, migrating and refusing schemas.

use futures_util::future::{join, join_all};
use overt_store::reports::Reports;
use overt_store::{CountStore, Counts, Error, Location, Period};

use crate::counts::{PERIODS, at, save, tally};
use crate::scratch::Scratch;

on_both![
    version_1_opens_whole,
    version_2_opens_whole,
    instances_of_both_kinds_may_start_at_once,
    a_newer_schema_is_refused_whenever_it_is_met,
    a_check_makes_nothing,
];

async fn version_1_opens_whole(database: &Scratch) {
    database.run(include_str!("stats-v1.sql")).await;
    has_the_sample(database).await;
}

async fn version_2_opens_whole(database: &Scratch) {
    database.run(concat!(include_str!("stats-v1.sql"), include_str!("stats-v2.sql"))).await;
    has_the_sample(database).await;
}

async fn has_the_sample(database: &Scratch) {
    let store = database.counts();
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
        let summary = store.summary(period, 10, at(0)).await.unwrap();
        assert_eq!([summary.total, summary.domains["a.test"], summary.clients["::1"]], [counts; 3]);
    }
    save(&store, tally(["a.test"], 1), at(1000)).await;
    assert_eq!(store.summary(Period::All, 10, at(1000)).await.unwrap().domains["a.test"].requests, 3);
    assert_eq!(database.number("SELECT COUNT(*) FROM counts WHERE start = 1800000000").await, 0);
}

async fn instances_of_both_kinds_may_start_at_once(database: &Scratch) {
    let counting = (0..4).map(async |_| save(&database.counts(), tally(["a.test"], 1), at(0)).await);
    let watching = (0..4).map(async |_| match Reports::new(database.location.clone()).open().await {
        // SQLite does not wait for the lock that it needs to change a new file's journal.
        Err(Error::Unavailable(_, why)) if why == "database is locked" => {}
        outcome => outcome.unwrap(),
    });
    join(join_all(counting), join_all(watching)).await;
    assert_eq!(database.counts().summary(Period::All, 0, at(0)).await.unwrap().total.requests, 4);
    assert_eq!(Reports::new(database.location.clone()).outcomes().await.unwrap().len(), 5);
}

async fn a_newer_schema_is_refused_whenever_it_is_met(database: &Scratch) {
    let (store, reports) = (database.counts(), Reports::new(database.location.clone()));
    store.summary(Period::All, 0, at(0)).await.unwrap();
    store.open().await.and(reports.open().await).unwrap();
    database.run("UPDATE schema_versions SET version = 99 WHERE component = 'stats'").await;
    store.add([tally(["a.test"], 1)]);
    for outcome in [
        store.flush(at(0)).await,
        store.summary(Period::All, 0, at(0)).await.map(drop),
        database.counts().check().await,
        database.counts().open().await,
    ] {
        assert!(outcome.unwrap_err().to_string().contains("has stats schema version 99, newer than the 2"));
    }
    assert_eq!(database.number("SELECT COUNT(*) FROM counts").await, 0);

    assert!(!reports.remove("none").await.unwrap());
    database.run("UPDATE schema_versions SET version = 2").await;
    assert!(matches!(reports.remove("none").await, Err(Error::Newer { component: "watch", found: 2, .. })));
    store.flush(at(0)).await.unwrap();
    assert_eq!(database.counts().summary(Period::All, 0, at(0)).await.unwrap().total.requests, 1);
}

async fn a_check_makes_nothing(database: &Scratch) {
    database.counts().check().await.unwrap();
    database.run(include_str!("stats-v1.sql")).await;
    database.counts().check().await.unwrap();
    assert_eq!(database.number("SELECT version FROM schema_versions").await, 1);
}

#[tokio::test]
async fn a_newer_or_foreign_file_is_left_alone() {
    let mut database = Scratch::sqlite();
    database.run("CREATE TABLE schema_versions (component, version); INSERT INTO schema_versions VALUES ('stats', 99)").await;
    let path = database.location.path_mut().unwrap();
    let (store, before) = (CountStore::new(Location::file(&path)), std::fs::read(&path).unwrap());
    assert!(matches!(store.open().await, Err(Error::Newer { found: 99, .. })));
    assert_eq!(std::fs::read(&path).unwrap(), before);

    std::fs::write(&path, "notes, not a database").unwrap();
    assert!(matches!(store.open().await, Err(Error::Unusable(..))));
    assert_eq!(std::fs::read(&path).unwrap(), b"notes, not a database");
}
