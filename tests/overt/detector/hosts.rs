//! The test hosts, and the server's verdict on their captures.

use std::sync::Arc;

use base64::Engine;
use rustls::HandshakeKind;
use serde_json::json;

use super::client::Client;
use super::middlebox::{Interceptor, Middlebox, ONLY_1_2};
use super::openapi;
use super::server::{Test, Watch};
use crate::kit::{ROOT, client_config};

#[test]
fn a_host_caps_its_version_says_what_it_saw_and_resumes_nothing() {
    let server = Watch::start(json!({}));
    let test = server.test();
    for (number, version) in [(1, 771), (3, 772)] {
        let client = Client::visit(&test, number);
        let seen = client.seen();
        openapi::conforms("/components/schemas/Seen", &seen);
        assert_eq!(
            (&seen["actual_tls_version"], &seen["hello"]["random"]),
            (&json!(version), &json!(hex::encode(client.random())))
        );
        assert!(test.holds("server", &client.random()) && !test.holds("client", &client.random()));

        let mut remembering = client_config(&ROOT.cert, rustls::ALL_VERSIONS);
        remembering.resumption =
            rustls::client::Resumption::store(Arc::new(rustls::client::ClientSessionMemoryCache::new(99)));
        for _ in 0..2 {
            let mut wire = server.0.dial().secure(&test.host(number), remembering.clone()).unwrap();
            assert_eq!(wire.send("GET / HTTP/1.0\r\n\r\n").message().status(), 200);
            assert_eq!(wire.tls.unwrap().handshake_kind(), Some(HandshakeKind::Full));
        }
    }
}

#[test]
fn a_host_is_served_on_its_own_connection_alone_and_to_no_other_sites_page() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let ask = |name: &str, host: &str, origin: &str| {
        server
            .dial(name)
            .send(format!("GET / HTTP/1.1\r\nHost: {host}\r\nOrigin: {origin}\r\n\r\n"))
            .message()
    };
    let [one, three] = [1, 3].map(|number| test.host(number));
    for (name, host) in [("localhost", &*one), (&three, &one), (&three, "localhost")] {
        assert_eq!(ask(name, host, "null").status(), 421);
    }
    for (origin, is_allowed) in [("https://localhost:1", true), ("https://a.test", false)] {
        assert_eq!(
            ask(&one, &one, origin).field("access-control-allow-origin"),
            is_allowed.then_some(origin)
        );
    }
}

#[test]
fn a_connection_that_is_not_a_test_is_answered_and_stores_nothing() {
    let server = Watch::start(json!({}));
    let (test, unknown) = (server.test(), Test { server: &server, id: "none".into() });
    let files = || ["watch.db", "watch.db-wal"].map(|name| std::fs::read(server.0.path(name)).unwrap());
    let before = files();
    // The second is in the wrong family.
    for client in [Client::visit(&unknown, 1), Client::visit(&test, 2)] {
        assert_eq!(client.seen()["is_recorded"], false);
    }
    server.get("/");
    assert!(files() == before);
}

#[test]
fn direct_tunnelled_and_resegmented_connections_are_clean() {
    let server = Watch::start(json!({}));
    let through = |size| Middlebox::new(&server, move |crossing| crossing.tunnel(size)).0;
    for address in [server.0.address, through(1 << 14), through(1)] {
        let test = server.test();
        for number in [1, 3] {
            let client = Client::greet(&test, number, address).ask("Via: its own word\r\n");
            assert_eq!(test.post(&client.result()).json()["evidence"], json!([]));
        }
        assert_eq!([&test.read("")["is_mitm"], &test.read("")["has_failed"]], [false; 2]);
    }
}

#[test]
fn each_kind_of_interceptor_leaves_its_evidence_and_its_count() {
    let (server, plain) = (Watch::start(json!({})), Interceptor::default());
    let marking = Interceptor {
        edit_request: |request| request.head.insert_str(request.head.len() - 2, "Via: box\r\n"),
        ..plain.clone()
    };
    let old_onward = Interceptor { onward: client_config(&ROOT.cert, &ONLY_1_2), ..plain.clone() };
    let old_inward = Interceptor { inward: &ONLY_1_2, ..plain.clone() };
    for (interceptor, number, evidence) in [
        (old_inward.clone(), 1, json!(["keys", "certificate"])),
        (plain, 3, json!(["keys"])),
        (marking, 3, json!(["keys", "headers"])),
        (old_onward, 3, json!(["keys", "downgrade"])),
        (old_inward, 3, json!(["keys", "certificate", "downgrade"])),
    ] {
        let test = server.test();
        let mut result =
            Client::greet(&test, number, Middlebox::intercepting(&server, interceptor).0).ask("").result();
        // What it claims does not count where its frames show otherwise.
        (result["actual_tls_version"], result["has_failed"]) = (json!(772), json!(number == 1));
        assert_eq!(test.post(&result).json()["evidence"], evidence);
        assert_eq!(test.evidence(4 - number), json!([]));
    }
    let (good, cut) = (server.test(), server.test());
    Client::visit(&good, 1);
    let random = Client::greet(&cut, 3, server.0.address).random();
    cut.comes_to("/subtests/3", "has_failed", json!(true));
    assert!(cut.holds("server", &random));
    server.test();
    assert_eq!(
        server.read("/summary"),
        json!({"total": 8, "mitm": 5, "mitm_downgraded": 2, "ok": 1, "handshake_failed": 1})
    );
}

#[test]
fn a_browsers_name_on_another_hello_is_told_to_the_page_too() {
    let (server, chrome) = (Watch::start(json!({})), "Mozilla/5.0 Chrome/140.0.0.0");
    let test = server.test_by(chrome);
    let client = Client::greet(&test, 3, server.0.address).ask(&format!("User-Agent: {chrome}\r\n"));
    assert_eq!(
        [test.evidence(3), client.seen()["evidence"].clone()],
        [json!(["user_agent"]), json!(["user_agent"])]
    );
}

#[test]
fn a_scouts_capture_raises_no_lasting_alarm_however_late_the_real_one_is() {
    let server = Watch::start(json!({}));
    for closes_first in [false, true] {
        let test = server.test();
        Client::visit(&test, 3);
        let real = Client::greet(&test, 3, server.0.address).shake();
        assert_eq!(test.post(&real.result()).json()["evidence"], json!(["keys"]));
        if closes_first {
            test.patch(json!({"is_pending": false}));
        }
        let random = real.ask("").random();
        assert_eq!((test.evidence(3), test.holds("server", &random)), (json!([]), !closes_first));
    }
    assert_eq!(server.read("/summary")["ok"], 2);
}

#[test]
fn a_connection_held_past_the_close_does_not_clear_an_interceptor() {
    let server = Watch::start(json!({}));
    let (test, middlebox) = (server.test(), Middlebox::intercepting(&server, Interceptor::default()));
    let held = Client::greet(&test, 3, server.0.address).shake();
    test.post(&Client::greet(&test, 3, middlebox.0).ask("").result());
    test.patch(json!({"is_pending": false}));
    held.ask("");
    assert_eq!(test.evidence(3), json!(["keys"]));
}

#[test]
fn past_sixteen_captures_none_is_kept_and_none_is_missed() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let clients: Vec<_> = (0..17).map(|_| Client::visit(&test, 1)).collect();
    assert_eq!([15, 16].map(|index| test.holds("server", &clients[index].random())), [true, false]);
    assert_eq!(test.post(&clients[16].result()).json()["evidence"], json!([]));
    assert!(test.holds("client", &clients[16].random()));
}

#[test]
fn frames_that_are_not_tls_are_stored_up_to_the_limit_and_show_nothing() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let mut result = Client::visit(&test, 1).result();
    let junk = base64::prelude::BASE64_STANDARD.encode(b"\x16\x03\x03\xff\xffjunk".repeat(70_000));
    result["frames"] = json!([{"time": "9999-12-31T23:59:59Z", "is_read": true, "data": junk}]);
    result["key_log"] = json!("<script>\n");
    assert_eq!(test.post(&result).json()["evidence"], json!([]));
    assert!(
        (200 << 10..256 << 10).contains(&test.file("client.pcap").len()) && test.holds("client", b"junk")
    );
    assert!(
        String::from_utf8(test.file("keylog.txt"))
            .unwrap()
            .lines()
            .map(|line| &line[..14])
            .eq(["CLIENT_RANDOM "])
    );
}

#[test]
fn a_claim_with_no_frames_or_a_shared_key_log_is_no_evidence() {
    let server = Watch::start(json!({}));
    let test = server.test();
    let [mut shared, mut bare] = [1, 3].map(|number| Client::visit(&test, number).result());
    shared["key_log"] =
        json!(shared["key_log"].as_str().unwrap().to_owned() + &bare["key_log"].as_str().unwrap().repeat(9));
    (bare["frames"], bare["key_log"], bare["actual_tls_version"]) = (json!([]), json!(""), json!(771));
    assert_eq!(
        [shared, bare].map(|result| test.post(&result).json()["evidence"].take()),
        [json!([]), json!([])]
    );
}
