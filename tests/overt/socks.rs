//! SOCKS5 at `listen`.

use serde_json::json;

use crate::kit::{Origin, Overt, ROOT, Target, Way, Wire, client_config, closed_port, succeeds, tool};

fn request(command: u8, name: &str, port: u16) -> Vec<u8> {
    [&[5, command, 0, 3, name.len() as u8], name.as_bytes(), &port.to_be_bytes()].concat()
}

/// The connection, and the code of the reply to `request`.
#[track_caller]
fn ask(proxy: &Overt, request: &[u8]) -> (Wire, u8) {
    let mut wire = proxy.dial();
    assert_eq!(wire.send([5, 2, 1, 0]).take(2), [5, 0]);
    let code = wire.send(request).take(10)[1];
    (wire, code)
}

#[test]
fn it_leads_into_the_same_decision_and_the_same_counts() {
    let (proxy, origin) = (Overt::start(json!({"blocklist": ["ads.test"]})), Origin::ok(Way::Intercepted));
    let by_address = [&[5, 1, 0, 1, 127, 0, 0, 1][..], &origin.port.to_be_bytes()].concat();
    let own = || client_config(&ROOT.cert, rustls::ALL_VERSIONS);
    for (request, sni, config) in [
        (request(1, "A.test.", origin.port), "a.test", proxy.trusting()),
        (by_address.clone(), "a.test", proxy.trusting()),
        (request(1, "b.test", origin.port), "b.test", own()),
    ] {
        let (wire, code) = ask(&proxy, &request);
        assert_eq!(
            (code, wire.secure(sni, config).unwrap().send(origin.request("GET /", "")).message().text()),
            (0, "ok")
        );
    }
    assert!(ask(&proxy, &by_address).0.secure("ads.test", own()).is_err());
    let stats = proxy.stats();
    assert_eq!([&stats["mitm"]["intercepts_total"], &stats["traffic"]["total_blocked"]], [2, 1]);
}

#[test]
fn each_refusal_has_its_reply_and_ends_the_connection() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"], "access": {"deny_targets": ["127.0.0.9"]}}));
    let (target, (closed, _held)) = (Target::new(), closed_port());
    for (request, wanted) in [
        (request(1, "ads.test", target.port), 2),
        (request(1, "127.0.0.9", target.port), 2),
        (request(1, "b.test", proxy.address.port()), 2),
        (request(1, "b.test", closed), 5),
        (request(1, "b\r\n.test", target.port), 1),
        (request(1, "b.test", 0), 1),
        (request(2, "b.test", target.port), 7),
        (request(3, "0.0.0.0", 0), 7),
        (vec![5, 1, 0, 9], 8),
    ] {
        let (mut wire, code) = ask(&proxy, &request);
        assert_eq!((code, wire.rest()), (wanted, (vec![], None)), "{request:?}");
    }
    let only = Overt::start(json!({"connect_tcp": {"only": true}}));
    assert_eq!(ask(&only, &request(1, "b.test", target.port)).1, 2);
    let elsewhere = Overt::start(json!({"access": {"clients": ["127.0.0.2"]}}));
    assert_eq!(elsewhere.dial().send([5, 1, 0]).rest().0, [5, 0xff]);
    assert!(!target.was_dialled());
}

#[test]
fn a_login_is_needed_where_there_are_users_and_all_may_come_at_once_or_bytewise() {
    let (proxy, target) = (Overt::start(json!({"access": {"users": {"ann": "a:b"}}})), Target::new());
    let script = |password: &[u8]| {
        [&b"\x05\x02\0\x02\x01\x03ann\x03"[..], password, &request(1, "b.test", target.port), b"early"]
            .concat()
    };
    assert_eq!(proxy.dial().send([5, 1, 0]).rest().0, [5, 0xff]);
    assert_eq!(proxy.dial().send(script(b"x:y")).rest().0, [5, 2, 1, 1]);
    assert!(!target.was_dialled() && !proxy.logs(&["proxy login failed"]).contains("x:y"));
    for step in [999, 1] {
        let mut wire = proxy.dial();
        script(b"a:b").chunks(step).for_each(|piece| _ = wire.send(piece));
        assert_eq!(wire.take(14)[..6], [5, 2, 1, 0, 5, 0]);
        let mut origin = target.accept();
        assert_eq!(origin.take(5), b"early");
        origin.talks_with(&mut wire);
    }
}

#[test]
fn an_unfinished_request_is_dropped() {
    let proxy = Overt::start(json!({"timeouts": {"read_header": "100ms"}}));
    assert_eq!(proxy.dial().send([5, 1, 0, 5, 1, 0, 3, 9]).rest(), (vec![5, 0], None));
}

#[test]
#[ignore = "needs curl"]
fn curl_logs_in_and_is_intercepted() {
    let (proxy, origin) =
        (Overt::start(json!({"access": {"users": {"ann": "p w"}}})), Origin::ok(Way::Intercepted));
    let line = format!(
        "curl -qsS --socks5-hostname {} -U 'ann:p w' --cacert ca-cert.pem https://a.test:{}/",
        proxy.address, origin.port
    );
    assert_eq!(succeeds(&mut tool(&proxy.folder, &line)), "ok");
    assert_eq!(origin.requests()[0].field("x-proxied-by"), Some("overt"));
}
