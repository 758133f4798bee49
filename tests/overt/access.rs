//! Who may use the proxy, and what they may reach.

use serde_json::json;

use crate::kit::{Origin, Overt, Way, basic};

/// "open sesame", with small costs so that the test is quick.
const HASH: &str =
    "$argon2id$v=19$m=64,t=1,p=1$CC+XsAzg6xTkReNWMnRaxw$uc2jSiQv9+fNTULJ+SBsme/YQiPvMRnIvc1vxWYvUIg";

/// The same target asked for in both ways.
fn requests(host: &str, port: u16, fields: &str) -> [String; 2] {
    ["CONNECT {}", "GET http://{}/"].map(|line| {
        format!("{} HTTP/1.1\r\nHost: x\r\n{fields}\r\n", line.replace("{}", &format!("{host}:{port}")))
    })
}

#[test]
fn a_block_holds_for_every_spelling_unless_the_allowlist_lifts_it() {
    let settings = json!({"blocklist": ["*.ads.test", "Bücher.test", "a.test", "127.0.0.1"], "allowlist": ["ok.ads.test"]});
    let (proxy, origin) = (Overt::start(settings), Origin::ok(Way::Plain));
    for host in
        ["ads.test", "X.ADS.test.", "xn--bcher-kva.test", "bÜcher.test", "a.test", "127.1", "[::ffff:7f00:1]"]
    {
        for request in requests(host, origin.port, "") {
            assert_eq!(proxy.ask(&request).refusal(), (403, "http_request_denied"), "{request}");
        }
    }
    assert_eq!(origin.connections(), 0);
    for request in ["ok.ads.test", "notads.test"].map(|host| requests(host, origin.port, "")).concat() {
        assert_eq!(proxy.ask(&request).status(), 200, "{request}");
    }
    proxy.logs(&["WARN", "domain=a.test", "blocked"]);
}

#[test]
fn a_blocked_name_cannot_hide_inside_an_intercepted_connection() {
    let (proxy, origin) = (Overt::start(json!({"blocklist": ["ads.test"]})), Origin::ok(Way::Intercepted));
    let mut client = proxy.toward(&origin);
    for (target, host, status) in
        [("/", "a.test", 200), ("/", "ADS.test:1", 403), ("h2://ads.test/", "a.test", 403)]
    {
        assert_eq!(
            client.send(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n")).message().status(),
            status
        );
    }
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_login_is_needed_before_anything_else_is_told() {
    let settings = json!({"blocklist": ["ads.test"], "access": {"users": {"al": "pä:ss", "bo": HASH}}});
    let (proxy, origin) = (Overt::start(settings), Origin::ok(Way::Plain));
    for (login, host, status) in [
        ("al:pä:ss", "b.test", 200),
        ("al:pä:ss", "ads.test", 403),
        ("al:pä", "ads.test", 407),
        ("al:open sesame", "b.test", 407),
        ("cy:open sesame", "b.test", 407),
        (&format!("bo:{HASH}"), "b.test", 407),
        ("bo:open sesame", "b.test", 200),
        ("bo:open sesame!", "b.test", 407),
        ("bo:open sesame", "b.test", 200),
    ] {
        for request in requests(host, origin.port, &basic("proxy-authorization", login)) {
            assert_eq!(proxy.ask(request).status(), status, "{login}");
        }
    }
    let mut client = proxy.dial();
    assert_eq!(
        client.send(origin.request("GET /", &basic("Proxy-Authorization", "al:pä:ss"))).message().status(),
        200
    );
    assert_eq!(
        client.send(origin.request("GET /", "")).message().status(),
        407,
        "a login outlived its request"
    );
}

#[test]
fn only_a_407_with_nothing_behind_it_leaves_a_refused_connect_open() {
    let settings = json!({"blocklist": ["ads.test"], "access": {"users": {"al": "x"}}});
    let (proxy, origin, login) =
        (Overt::start(settings), Origin::ok(Way::Plain), basic("Proxy-Authorization", "al:x"));
    let connect = |host, fields| requests(host, origin.port, fields)[0].clone();
    let mut client = proxy.dial();
    assert!(
        client
            .send(connect("b.test", ""))
            .message()
            .field("proxy-authenticate")
            .unwrap()
            .starts_with("Basic ")
    );
    assert_eq!(client.send(connect("b.test", &login)).head().status(), 200);

    for (refused, status) in [(connect("b.test", ""), 407), (connect("ads.test", &login), 403)] {
        let mut client = proxy.dial();
        assert_eq!(client.send(refused + &origin.request("GET /", &login)).message().status(), status);
        assert!(!client.has_more() && origin.requests().is_empty());
    }
}

#[test]
fn an_unlisted_client_is_refused_even_the_open_routes() {
    let proxy = Overt::start(json!({"access": {"clients": ["127.0.0.2"]}}));
    assert_eq!(proxy.route("/fps/heartbeat").refusal(), (403, "http_request_denied"));
}

#[test]
fn a_denied_address_is_refused_by_any_name_before_the_answer() {
    let (proxy, origin) =
        (Overt::start(json!({"access": {"deny_targets": ["127.0.0.0/8"]}})), Origin::ok(Way::Plain));
    for host in ["a.test", "b.test", "127.0.0.1", "0x7f000001", "0.0.0.0", "[::ffff:127.0.0.1]"] {
        for request in requests(host, origin.port, "") {
            assert_eq!(proxy.ask(&request).refusal(), (403, "destination_ip_prohibited"), "{request}");
        }
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn the_proxy_never_dials_itself() {
    let proxy = Overt::start(json!({}));
    let asked = ["a.test", "b.test", "localhost", "127.0.0.1", "0.0.0.0"]
        .map(|host| requests(host, proxy.address.port(), ""))
        .concat();
    for request in &asked {
        assert_eq!(proxy.ask(request).refusal(), (508, "proxy_loop_detected"), "{request}");
    }
    assert_eq!(proxy.stats()["connections"]["total"], asked.len() + 1);
}
