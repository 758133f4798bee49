//! Saving counts, and summing them up.

use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::FutureExt;
use futures_util::future::join_all;
use overt_store::{CountStore, Counts, Error, Period, RuleHits, Summary, Tally};

use crate::scratch::Scratch;

on_both![
    each_period_sums_its_own_window_across_restarts,
    endless_names_leave_the_busiest_and_an_exact_total,
    names_from_many_short_runs_are_trimmed_too,
    old_buckets_go_a_few_at_a_time,
    only_the_leaders_of_each_ranking_are_read,
    counts_that_met_a_lock_show_and_are_saved_later,
    a_flush_that_is_cancelled_at_any_point_counts_once,
    instances_that_flush_and_prune_at_once_lose_nothing,
    the_table_of_writers_is_bounded,
    any_name_of_a_rule_is_counted,
];

pub(crate) const PERIODS: [Period; 4] = [Period::Hour, Period::Day, Period::Week, Period::All];

pub(crate) fn at(hours: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + hours * 3600)
}

pub(crate) fn tally(names: impl IntoIterator<Item = impl AsRef<str>>, requests: u64) -> Tally {
    let mut tally = Tally::default();
    for name in names {
        let counts = Counts { requests, bytes_out: 1 << 40, ..Counts::default() };
        tally.add("127.0.0.1".parse().unwrap(), Some(&name.as_ref().parse().unwrap()), counts);
    }
    tally
}

pub(crate) async fn save(store: &CountStore, tally: Tally, now: SystemTime) {
    store.add([tally]);
    flush(store, now).await;
}

/// SQLite's writers wait only briefly for one another, and then try again.
async fn flush(store: &CountStore, now: SystemTime) {
    for _ in 0..200 {
        match store.flush(now).await {
            Err(Error::Unavailable(_, why)) if why == "database is locked" => {}
            outcome => return outcome.unwrap(),
        }
    }
    panic!("the database stayed locked");
}

async fn requests(store: &CountStore) -> u64 {
    store.summary(Period::All, 0, at(0)).await.unwrap().total.requests
}

async fn each_period_sums_its_own_window_across_restarts(database: &Scratch) {
    for (hours, requests) in [(0, 1000), (200, 100), (290, 10), (300, 1)] {
        let store = database.counts();
        save(&store, tally(["a.test"], requests), at(hours)).await;
        store.close().await;
    }
    let store = database.counts();
    for (period, requests) in PERIODS.into_iter().zip([1, 11, 111, 1111]) {
        let summary = store.summary(period, 10, at(300)).await.unwrap();
        assert_eq!(summary.total.requests, requests);
        assert_eq!(summary.domains["a.test"], summary.total);
        assert_eq!(summary.clients["127.0.0.1"], summary.total);
    }
}

async fn endless_names_leave_the_busiest_and_an_exact_total(database: &Scratch) {
    let store = database.counts();
    save(&store, tally(["zz-busy.test"], 5), at(0)).await;
    for round in 0..3 {
        let flood = tally((0..Tally::MAX_NAMES + 50).map(|index| format!("n{index}.r{round}.test")), 1);
        assert_eq!(flood.width(), Tally::MAX_NAMES);
        save(&store, flood, at(0)).await;
    }
    for (period, names) in PERIODS.into_iter().zip([1000, 2000, 2000, 20_000]) {
        let summary = store.summary(period, usize::MAX, at(0)).await.unwrap();
        assert_eq!((summary.domains.len(), summary.total.requests), (names, 5 + 3 * 10_050));
        assert_eq!(Summary::top(&summary.domains, 1, |counts| counts.requests)[0].0, "zz-busy.test");
    }
}

async fn names_from_many_short_runs_are_trimmed_too(database: &Scratch) {
    for (run, kept) in [600, 1000, 1600, 1000].into_iter().enumerate() {
        save(&database.counts(), tally((0..600).map(|index| format!("n{index}.r{run}.test")), 1), at(0))
            .await;
        assert_eq!(
            database.number("SELECT COUNT(*) FROM counts WHERE span = 60 AND kind = 'domain'").await,
            kept
        );
    }
}

async fn old_buckets_go_a_few_at_a_time(database: &Scratch) {
    let store = database.counts();
    for hours in 0..8 {
        save(&store, tally(["a.test"], 1), at(hours)).await;
    }
    // Eight hours and two minutes are old by then. Three buckets are not, and each has three rows.
    for old in [6, 2, 0] {
        save(&store, tally(["a.test"], 1), at(1000)).await;
        assert_eq!(database.number("SELECT COUNT(*) FROM buckets").await, old + 3);
        assert_eq!(database.number("SELECT COUNT(*) FROM counts").await, (old + 3) * 3);
    }
    assert_eq!(requests(&store).await, 11);
}

async fn only_the_leaders_of_each_ranking_are_read(database: &Scratch) {
    let (store, mut saved, none) =
        (database.counts(), tally(["a-b.test", "ab.test", "a.test"], 7), Counts::default());
    for (name, counts) in [
        ("blocked.test", Counts { blocked: 1, ..none }),
        ("allowed.test", Counts { allowed: 1, ..none }),
        ("read.test", Counts { intercepted: 1, ..none }),
        ("late.test", Counts { requests: 4, ..none }),
    ] {
        saved.add("::1".parse().unwrap(), Some(&name.parse().unwrap()), counts);
    }
    save(&store, saved, at(0)).await;
    // It leads only by what is saved and what is not, together.
    store.add([tally(["late.test"], 4)]);

    let summary = store.summary(Period::Day, 2, at(0)).await.unwrap();
    let mut names: Vec<_> = summary.domains.iter().map(|(name, counts)| (&**name, counts.requests)).collect();
    names.sort();
    assert_eq!(
        names,
        [("a-b.test", 7), ("allowed.test", 0), ("blocked.test", 0), ("late.test", 8), ("read.test", 0)]
    );
    let summary = store.summary(Period::Day, 1, at(0)).await.unwrap();
    assert_eq!(Vec::from_iter(summary.clients.keys()), ["127.0.0.1"]);
}

async fn counts_that_met_a_lock_show_and_are_saved_later(database: &Scratch) {
    let (store, other) = (database.counts(), database.counts());
    store.open().await.unwrap();
    let holder = database.lock_counts().await;
    store.add([tally(["a.test"], 1)]);
    assert!(matches!(store.flush(at(0)).await, Err(Error::Unavailable(..))));
    store.add([tally(["a.test"], 10)]);
    assert_eq!((requests(&store).await, requests(&other).await, store.is_saved()), (11, 0, false));
    sqlx::Connection::close(holder).await.unwrap();
    flush(&store, at(0)).await;
    assert_eq!((requests(&store).await, requests(&other).await, store.is_saved()), (11, 11, true));
}

/// Each round lets a flush go one step further, so one of them stops between sending COMMIT and hearing of it.
async fn a_flush_that_is_cancelled_at_any_point_counts_once(database: &Scratch) {
    let (store, other) = (database.counts(), database.counts());
    save(&store, tally(["a.test"], 1), at(0)).await;
    let mut was_in_doubt = false;
    let mut steps = 0;
    for total in 2..500 {
        steps += 1;
        store.add([tally(["a.test"], 1)]);
        let is_finished = finishes_in(steps, store.flush(at(0))).await;
        was_in_doubt |= !store.is_saved() && requests(&other).await == total;
        assert_eq!(requests(&store).await, total);
        flush(&store, at(0)).await;
        assert_eq!(requests(&other).await, total);
        match (is_finished, was_in_doubt) {
            (true, true) => return,
            // The database was slower than the pauses, and the moment was missed.
            (true, false) => steps = 0,
            (false, _) => {}
        }
    }
    panic!("no round stopped just after its COMMIT");
}

/// Polls `future` up to `steps` times, with a pause after each for the database to answer in.
async fn finishes_in(steps: u64, future: impl Future) -> bool {
    let mut future = pin!(future);
    for _ in 0..steps {
        if future.as_mut().now_or_never().is_some() {
            return true;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    false
}

async fn instances_that_flush_and_prune_at_once_lose_nothing(database: &Scratch) {
    let instance = async |number: usize| {
        let store = database.counts();
        for round in 0..6 {
            let names =
                (0..400).map(|index| format!("n{}.test", (index * (number + 1) + round * 300) % 3000));
            save(&store, tally(names, 1), at(round as u64 * 100)).await;
        }
    };
    join_all((0..4).map(instance)).await;
    let summary = database.counts().summary(Period::All, usize::MAX, at(500)).await.unwrap();
    let by_name: u64 = summary.domains.values().map(|counts| counts.requests).sum();
    assert_eq!([summary.total.requests, by_name], [4 * 6 * 400; 2]);
}

async fn the_table_of_writers_is_bounded(database: &Scratch) {
    let store = database.counts();
    store.open().await.unwrap();
    let runs = "WITH RECURSIVE runs (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM runs WHERE n < 10500)
        INSERT INTO writers SELECT 'run ' || n, 1, n FROM runs";
    database.run(runs).await;
    save(&store, tally(["a.test"], 1), at(0)).await;
    assert_eq!(database.number("SELECT COUNT(*) FROM writers").await, 10_000);
    assert_eq!(database.number("SELECT MIN(saved_at) FROM writers").await, 502);
}

async fn any_name_of_a_rule_is_counted(database: &Scratch) {
    let long: String =
        (0..3000).filter_map(|index| char::from_u32(0x1_0000 + index * 7919 % 0xf_0000)).collect();
    let names = ["nul\0", "'); DROP TABLE counts; --", "\"\\u0000\\ $1 \u{1}\n", "123", "null", &long];
    let (store, mut tally) = (database.counts(), Tally::default());
    for (matched, name) in (1..).zip(names) {
        tally.add_rule(&name.into(), RuleHits { matched, changed: 1 });
    }
    // This is stored as the first is.
    tally.add_rule(&"nul\u{fffd}".into(), RuleHits::default());
    save(&store, tally, at(0)).await;
    let summary = database.counts().summary(Period::All, 0, at(0)).await.unwrap();
    assert_eq!(names.map(|name| summary.rule(name).matched), [1, 2, 3, 4, 5, 6]);
}
