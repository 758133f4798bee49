//! The routes, and who may use them.

use serde_json::{Value, json};

use super::client::Client;
use super::server::{ADMIN, READER, WRITE, Watch};
use crate::kit::eventually;
use crate::kit::{ROOT, Wire, client_config};

#[test]
fn a_test_keeps_its_text_and_takes_nothing_once_it_is_closed() {
    let (server, words) = (Watch::start(json!({})), "'); DROP TABLE tests; -- <b>é\u{1f600}\r\n");
    let test = server.test_by(words);
    let results = [1, 3].map(|number| Client::visit(&test, number).result());
    assert_eq!([&results[0]; 2].map(|result| test.post(result).status()), [201, 409]);
    assert_eq!(test.patch(json!({"user_comment": words})).status(), 204);
    assert_eq!(test.read("")["is_pending"], true);
    assert_eq!(test.patch(json!({"is_pending": false})).status(), 204);
    assert_eq!(
        [test.post(&results[1]), test.patch(json!({"user_comment": ""}))].map(|answer| answer.status()),
        [403; 2]
    );

    let read = test.read("");
    let keys = ["user_agent", "user_comment", "client_ip", "isp", "is_pending", "is_mitm", "has_failed"];
    assert_eq!(
        json!(keys.map(|key| &read[key])),
        json!([words, words, "127.0.0.1", null, false, false, false])
    );
    assert!(read["updated_at"].as_str() > read["created_at"].as_str());
    assert_eq!(server.read(&format!("/tests/{}", test.id.to_uppercase())), read);
}

#[test]
fn racing_duplicates_give_one_success() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let result = Client::visit(&test, 3).result();
    let mut statuses = std::thread::scope(|threads| {
        [(); 8].map(|()| threads.spawn(|| test.post(&result).status())).map(|thread| thread.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 409, 409, 409, 409, 409, 409, 409]);
}

#[test]
fn age_and_idleness_each_close_a_test() {
    for window in ["max_age", "max_idle"] {
        let server = Watch::start(json!({window: "200ms"}));
        let test = server.test();
        test.comes_to("", "is_pending", json!(false));
        let late = Client::visit(&test, 1);
        assert_eq!(
            [test.patch(json!({})), test.post(&late.result())].map(|answer| answer.status()),
            [403; 2]
        );
        assert_eq!(
            (&late.seen()["is_recorded"], &test.read("")["has_captures"]),
            (&json!(false), &json!(false))
        );
    }
}

#[test]
fn old_tests_are_deleted_and_leave_the_summary() {
    let server = Watch::start(json!({"keep": "300ms"}));
    let test = server.test();
    eventually("the deletion", || {
        (server.call(&format!("GET /tests/{}", test.id), READER, "").status() == 404).then_some(())
    });
    assert_eq!(server.read("/summary")["total"], 0);
}

#[test]
fn only_the_admin_deletes_and_no_near_miss_reads() {
    let server = Watch::start(json!({}));
    let (test, other) = (server.test(), server.test());
    Client::visit(&test, 1);
    for value in ["Bearer", "Bearer reade", "Bearer reader x", "Basic reader", "reader", "Bearer ********"] {
        let answer = server.call("GET /tests", &format!("Authorization: {value}\r\n"), "");
        assert_eq!(
            (answer.status(), answer.field("www-authenticate")),
            (401, Some(r#"Bearer realm="overt watch", error="invalid_token""#)),
            "{value}"
        );
    }
    assert_eq!(server.call("GET /tests", "Authorization: bEARER  reader\r\n", "").status(), 200);
    let delete = |fields: &str| server.call(&format!("DELETE /tests/{}", test.id), fields, "").status();
    assert_eq!([WRITE, &format!("{WRITE}{READER}"), ADMIN, ADMIN].map(delete), [401, 403, 204, 404]);
    assert_eq!(server.read("/tests")["result"], json!([other.read("")]));
    // The next test may take the deleted one's place in the database, and must inherit nothing.
    assert_eq!(server.call(&format!("DELETE /tests/{}", other.id), ADMIN, "").status(), 204);
    assert_eq!(server.test().file("keylog.txt"), b"");

    let unset = Watch::start(json!({"admin_token": "", "read_token": null}));
    assert_eq!(
        ["", "Authorization: Bearer \r\n", READER]
            .map(|fields| unset.call("GET /summary", fields, "").status()),
        [401; 3]
    );
}

#[test]
fn a_write_from_another_site_is_refused_and_costs_its_victim_nothing() {
    let server = Watch::start(json!({"rate_limit": 2}));
    let (test, port) = (server.test(), server.port());
    let patch = |fields: &str| server.call(&format!("PATCH /tests/{}", test.id), fields, "{}");
    assert_eq!(["", "X-Requested-With:\r\n"].map(|fields| patch(fields).status()), [403; 2]);
    for origin in [
        "null".into(),
        "https://localhost".into(),
        format!("http://localhost:{port}"),
        format!("https://localhost.test:{port}"),
        format!("https://{}:{port}", test.host(1)),
        format!("https://localhost:{port}\r\nOrigin: https://a.test"),
    ] {
        assert_eq!(patch(&format!("{WRITE}Origin: {origin}\r\n")).status(), 403, "{origin}");
    }
    assert_eq!(patch(&format!("{WRITE}Origin: https://LOCALHOST:{port}\r\n")).status(), 204);

    let limited = (0..9).map(|_| patch(WRITE)).find(|answer| answer.status() == 429).unwrap();
    assert!((1..=30).contains(&limited.field("retry-after").unwrap().parse().unwrap()));
    assert_eq!(test.read("")["is_pending"], true);
}

#[test]
fn wrong_input_is_refused_by_name_and_uses_nothing_up() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let good = Client::visit(&test, 1).result();
    let with = |pointer: &str, value: Value| {
        let mut result = good.clone();
        *result.pointer_mut(pointer).unwrap() = value;
        test.post(&result)
    };
    let create = |body: &str| server.call("POST /tests", WRITE, body);
    let list = |query: &str| server.call(&format!("GET /tests?{query}"), READER, "");
    for (answer, named) in [
        (with("/frames/1/data", json!("!")), "frames[1].data"),
        (with("/frames/0/time", json!("2026-01-31")), "frames[0].time"),
        (with("/frames", json!(null)), "frames"),
        (with("/max_tls_version", json!(770)), "max_tls_version"),
        (with("/actual_tls_version", json!(1)), "actual_tls_version"),
        (with("/has_failed", json!("x".repeat(9000))), "has_failed"),
        (test.post(&json!({})), "begin_time"),
        (test.patch(json!({"is_mitm": false})), "is_mitm"),
        (test.patch(json!({"is_pending": true})), "is_pending"),
        (test.patch(json!({"user_comment": "a\0"})), "user_comment"),
        (test.patch(json!({"user_comment": "é".repeat(4001)})), "user_comment"),
        (create(r#"{"client_version": "", "user_agent": "", "user_agent": ""}"#), "user_agent"),
        (create(r#"["", "", ""]"#), "the body"),
        (create(r#"{"client_version": "", "user_agent": ""} x"#), "the body"),
        (create(""), "the body"),
        (list("limit=0"), "limit"),
        (list("after=1_x"), "after"),
    ] {
        assert_eq!(answer.status(), 400, "{named}");
        assert!(
            answer.json()["error"].as_str().unwrap().contains(named) && answer.body.len() < 999,
            "{}",
            answer.text()
        );
    }
    assert_eq!((test.post(&good).status(), &server.read("/summary")["total"]), (201, &json!(1)));
}

#[test]
fn a_body_is_refused_before_it_is_read_or_else_invited() {
    let server = Watch::start(json!({}));
    let begin = |fields: &str| {
        let mut wire = server.dial("localhost");
        wire.send(format!("POST /tests HTTP/1.1\r\nHost: localhost\r\n{WRITE}{fields}\r\n"));
        wire
    };
    let refusal = begin("Content-Length: 1048577\r\nExpect: 100-continue\r\n").message();
    assert_eq!((refusal.status(), refusal.field("connection")), (413, Some("close")));
    let endless = format!("100001\r\n{}", " ".repeat((1 << 20) + 1));
    assert_eq!(begin("Transfer-Encoding: chunked\r\n").send(endless).message().status(), 413);

    let mut wire = begin("Content-Length: 1048576\r\nExpect: 100-continue\r\n");
    assert_eq!(wire.head().status(), 100);
    let body = "\u{feff}{\"client_version\": \"\", \"user_agent\": \"\"}";
    assert_eq!(wire.send(body).send(" ".repeat((1 << 20) - body.len())).message().status(), 201);
    assert_eq!(wire.send("HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n").head().status(), 200);
    assert_eq!(wire.send("nonsense\r\n\r\n").message().status(), 400);
    assert_eq!(server.0.ask("GET / HTTP/1.1\r\n\r\n").json()["error"], "this port speaks TLS: use https://");
}

#[test]
fn pages_hold_their_place_through_additions_and_deletions() {
    let server = Watch::start(json!({}));
    let mut made = [(); 6].map(|()| server.test().id);
    made.reverse();
    let mut after = String::new();
    for wanted in made.chunks(2) {
        let page = server.read(&format!("/tests?limit=2&after={after}"));
        let ids: Vec<_> =
            page["result"].as_array().unwrap().iter().map(|test| server.known(test).id).collect();
        assert_eq!(ids, wanted);
        after = page["next"].as_str().unwrap_or("none").into();
        server.test();
        server.call(&format!("DELETE /tests/{}", wanted[1]), ADMIN, "");
    }
    assert_eq!(after, "none");
    assert_eq!(server.read("/tests?limit=99999999")["result"].as_array().unwrap().len(), 6);
}

#[cfg(target_os = "linux")]
#[test]
fn behind_a_balancer_the_client_is_the_one_in_the_proxy_header() {
    let folder = Watch::prepare(json!({}));
    let file = folder.path().join("overt.yml");
    let mut settings: serde_json::Value = std::fs::read_to_string(&file).unwrap().parse().unwrap();
    settings["access"] = json!({"proxy_protocol": ["127.0.0.5"]});
    std::fs::write(file, settings.to_string()).unwrap();
    let server = Watch::start_in(folder);
    let dial = |source: &str, header: &str| {
        let mut wire = Wire::dial_from(source, server.0.address);
        wire.send(header);
        wire.secure("localhost", client_config(&ROOT.cert, rustls::ALL_VERSIONS))
    };
    let header = "PROXY TCP6 2001:db8::7 2001:db8::1 7 443\r\n";
    assert!(dial("127.0.0.5", "").is_err() && dial("127.0.0.6", header).is_err());
    let body = r#"{"client_version": "t", "flash_version": "", "user_agent": "t"}"#;
    let fields =
        format!("Host: localhost\r\n{WRITE}Content-Type: application/json\r\nContent-Length: {}", body.len());
    let made = dial("127.0.0.5", header)
        .unwrap()
        .send(format!("POST /tests HTTP/1.1\r\n{fields}\r\n\r\n{body}"))
        .message();
    assert_eq!(server.known(&made.json()).read("")["client_ip"], "2001:db8::7");
}
