//! Several `overt watch` on one PostgreSQL.

use std::thread;

use rustix::process::Signal;
use serde_json::json;

use super::client::Client;
use super::server::{ADMIN, READER, Test, WRITE, Watch};
use crate::kit::{Postgres, eventually};

/// They show one certificate, as a fleet must.
fn pair(database: &Postgres) -> [Watch; 2] {
    let one = Watch::start(json!({"database": database.url()}));
    let certificate = one.0.path("watch.pem");
    [one, Watch::start(json!({"database": database.url(), "cert": certificate, "key": certificate}))]
}

fn at<'a>(server: &'a Watch, test: &Test<'_>) -> Test<'a> {
    Test { server, id: test.id.clone() }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_servers_serve_one_test() {
    let database = Postgres::start();
    let [one, other] = pair(&database);
    let here = one.test();
    let there = at(&other, &here);
    let client = Client::visit(&there, 3);
    assert_eq!(here.post(&client.result()).json()["evidence"], json!([]));
    assert!(here.holds("server", &client.random()) && there.holds("client", &client.random()));

    // A connection that one server still holds when the other closes the test still clears its client.
    Client::visit(&here, 1);
    let late = Client::greet(&there, 1, other.0.address).shake();
    assert_eq!(here.post(&late.result()).json()["evidence"], json!(["keys"]));
    assert_eq!(here.patch(json!({"user_comment": "both", "is_pending": false})).status(), 204);
    late.ask("");
    assert_eq!(here.evidence(1), json!([]));

    assert_eq!((there.patch(json!({})).status(), &there.read("")["user_comment"]), (403, &json!("both")));
    assert_eq!(Client::visit(&there, 1).seen()["is_recorded"], false);
    assert_eq!(other.read("/summary")["ok"], 1);
    assert_eq!(other.call(&format!("DELETE /tests/{}", here.id), ADMIN, "").status(), 204);
    assert_eq!(one.read("/summary")["total"], 0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn limits_on_a_subtest_hold_across_servers() {
    let database = Postgres::start();
    let servers = pair(&database);
    let test = servers[0].test();
    let result = Client::visit(&test, 1).result();
    let mut statuses = thread::scope(|scope| {
        let racers = Vec::from_iter(servers.iter().cycle().take(20).map(|server| {
            scope.spawn(|| {
                Client::visit(&at(server, &test), 3);
                at(server, &test).post(&result).status()
            })
        }));
        Vec::from_iter(racers.into_iter().map(|racer| racer.join().unwrap()))
    });
    statuses.sort();
    assert_eq!(statuses, [&[201][..], &[409; 19]].concat());
    assert_eq!(database.sql("SELECT COUNT(*) FROM captures WHERE number = 3"), "16");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_was_acknowledged_outlives_a_kill_of_the_server_and_a_crash_of_the_database() {
    // With these settings of the server's, a commit would be answered before it is written.
    let mut database =
        Postgres::start_with(&[("postgresql.auto.conf", "synchronous_commit = off\nwal_writer_delay = 10s")]);
    let [one, other] = pair(&database);
    let test = one.test();
    let client = Client::visit(&test, 3);
    test.post(&client.result());
    test.patch(json!({"user_comment": "kept"}));
    one.0.signal(Signal::KILL);
    database.crash();
    database.resume();

    let test = at(&other, &test);
    assert!(test.holds("client", &client.random()) && test.holds("server", &client.random()));
    assert_eq!((&test.read("")["user_comment"], test.post(&client.result()).status()), (&json!("kept"), 409));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_starts_with_the_database_away_and_works_once_it_is_back() {
    let mut database = Postgres::start();
    database.stop();
    let server = Watch::start(json!({"database": database.url(), "keep": "6s"}));
    let made = server.call("POST /tests", WRITE, json!({"client_version": "1", "user_agent": "a"}));
    assert_eq!([made.status(), server.call("GET /summary", READER, "").status()], [503; 2]);
    database.resume();
    assert_eq!(server.report("--ca root.pem")["verdict"], "clean");
    assert_eq!(server.read("/summary")["ok"], 1);
    eventually("the test to expire", || (database.sql("SELECT COUNT(*) FROM captures") == "0").then_some(()));
}
