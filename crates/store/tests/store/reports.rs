//! The detector's tests.

use futures_util::future::{join, join_all};
use overt_store::reports::{Outcome, Reports, Subtest, Test};

use crate::scratch::Scratch;

on_both![
    a_test_comes_back_as_it_was_saved,
    nul_is_replaced_in_text_and_kept_in_a_capture,
    a_reader_keeps_its_snapshot_and_an_unsaved_edit_leaves_nothing,
    edits_at_several_servers_take_turns,
    pages_are_in_order_and_miss_nothing,
    servers_expire_at_once_and_leave_nothing_behind,
];

fn test(id: &str, created_at: i64) -> Test {
    Test { test_id: id.into(), created_at, is_pending: true, ..Test::default() }
}

async fn open(database: &Scratch) -> Reports {
    let reports = Reports::new(database.location.clone());
    reports.open().await.map(|()| reports).unwrap()
}

/// Those that any test has.
async fn outcomes(reports: &Reports) -> Vec<(Outcome, u64)> {
    reports.outcomes().await.unwrap().into_iter().filter(|(_, tests)| *tests > 0).collect()
}

async fn a_test_comes_back_as_it_was_saved(database: &Scratch) {
    let reports = open(database).await;
    let mut wanted = Test {
        updated_at: i64::MAX,
        client_ip: "::1".into(),
        isp: Some("Caf\u{e9} \u{1f4e1}".into()),
        client_version: "007".into(),
        user_agent: "'); DROP TABLE tests; -- $1 \\".into(),
        ..test("a", -1)
    };
    reports.add(&test("no isp", 0)).await.and(reports.add(&wanted).await).unwrap();
    let mut subtest = Subtest { number: 3, actual_tls_version: 772, has_dropped: true, ..Subtest::default() };
    let mut report = reports.edit("a").await.unwrap().unwrap();
    for word in ["keys", "headers"] {
        subtest.evidence.push(word.into());
        report.add_capture(3, &word, 0).await.and(report.put_subtest(&subtest).await).unwrap();
    }
    (wanted.user_comment, wanted.is_pending, wanted.has_failed, wanted.outcome) =
        ("\r\n".into(), false, true, Outcome::Mitm);
    report.test = wanted.clone();
    report.save().await.unwrap();

    let other = open(database).await;
    let mut report = other.read("a").await.unwrap().unwrap();
    assert_eq!((report.subtests().await.unwrap(), &report.test), (vec![subtest], &wanted));
    assert_eq!(report.captures::<String>(3).await.unwrap(), ["keys", "headers"]);
    assert!(other.remove("no isp").await.unwrap() && other.read("no isp").await.unwrap().is_none());
    assert_eq!(outcomes(&other).await, [(Outcome::Mitm, 1)]);
}

async fn nul_is_replaced_in_text_and_kept_in_a_capture(database: &Scratch) {
    let reports = open(database).await;
    reports.add(&Test { isp: Some("a\0b".into()), ..test("a", 0) }).await.unwrap();
    assert!(reports.read("a\0").await.unwrap().is_none() && !reports.remove("a\0").await.unwrap());
    let mut report = reports.edit("a").await.unwrap().unwrap();
    report.add_capture(1, &"a\0b", 0).await.unwrap();
    assert_eq!(report.test.isp.as_deref(), Some("a\u{fffd}b"));
    assert_eq!(report.captures::<String>(1).await.unwrap(), ["a\0b"]);
}

async fn a_reader_keeps_its_snapshot_and_an_unsaved_edit_leaves_nothing(database: &Scratch) {
    let reports = open(database).await;
    reports.add(&test("a", 0)).await.unwrap();
    let mut early = reports.read("a").await.unwrap().unwrap();
    for (capture, is_saved) in [(1, false), (2, true)] {
        let mut report = reports.edit("a").await.unwrap().unwrap();
        report.add_capture(1, &capture, 0).await.unwrap();
        if is_saved {
            report.save().await.unwrap();
        }
    }
    assert_eq!(early.captures::<u8>(1).await.unwrap(), [0; 0]);
    assert_eq!(reports.read("a").await.unwrap().unwrap().captures::<u8>(1).await.unwrap(), [2]);
}

async fn edits_at_several_servers_take_turns(database: &Scratch) {
    let servers = [open(database).await, open(database).await, open(database).await];
    servers[0].add(&test("a", 0)).await.unwrap();
    let edit = async |reports: &Reports| {
        let mut report = reports.edit("a").await.unwrap().unwrap();
        let earlier = report.captures::<usize>(1).await.unwrap().len();
        report.add_capture(1, &earlier, 0).await.unwrap();
        report.test.outcome = [Outcome::Ok, Outcome::Failed][earlier % 2];
        report.save().await.unwrap();
    };
    join_all(servers.iter().cycle().take(12).map(edit)).await;
    let captures = servers[1].read("a").await.unwrap().unwrap().captures::<usize>(1).await.unwrap();
    assert_eq!((captures, outcomes(&servers[2]).await), (Vec::from_iter(0..12), vec![(Outcome::Failed, 1)]));
}

async fn pages_are_in_order_and_miss_nothing(database: &Scratch) {
    let reports = open(database).await;
    for (id, created_at) in [("a-c", 1), ("z", 0), ("ab", 1), ("a", 2), ("B", 1)] {
        reports.add(&test(id, created_at)).await.unwrap();
    }
    for (after, wanted) in
        [(None, ["a", "ab"]), (Some((1, "ab")), ["a-c", "B"]), (Some((1, "a-b")), ["B", "z"])]
    {
        let page = reports.list(after, 2).await.unwrap();
        assert_eq!(Vec::from_iter(page.iter().map(|test| &test.test_id)), wanted);
    }
}

async fn servers_expire_at_once_and_leave_nothing_behind(database: &Scratch) {
    let (one, other) = (open(database).await, open(database).await);
    for time in 0..=250 {
        one.add(&test(&time.to_string(), time)).await.unwrap();
    }
    let mut report = one.edit("7").await.unwrap().unwrap();
    report.add_capture(1, &"old", 0).await.and(report.put_subtest(&Subtest::default()).await).unwrap();
    report.save().await.unwrap();

    let (first, second) = join(one.expire(250), other.expire(250)).await;
    assert_eq!((first.unwrap() + second.unwrap(), outcomes(&one).await), (250, vec![(Outcome::Empty, 1)]));
    assert_eq!(
        database.number("SELECT (SELECT COUNT(*) FROM captures) + (SELECT COUNT(*) FROM subtests)").await,
        0
    );
}
