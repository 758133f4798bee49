//! The PROXY protocol. The clients that the headers name are only text: nothing is sent to them.

use serde_json::{Value, json};

use crate::kit::{Origin, Overt, ROOT, Target, Way, Wire, client_config};

const BALANCER: &str = "127.0.0.5";
const LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

fn start(mut settings: Value) -> Overt {
    settings["access"]["proxy_protocol"] = json!([BALANCER]);
    Overt::with_tls(settings)
}

fn v1(client: [u8; 4]) -> Vec<u8> {
    format!("PROXY TCP4 {} 127.0.0.1 7 80\r\n", std::net::Ipv4Addr::from(client)).into()
}

fn v2(client: [u8; 4]) -> Vec<u8> {
    [&LOCAL[..12], b"\x21\x11\0\x10", &client, b"\x7f\0\0\x01\0\x07\0\x50", b"\x04\0\x01x"].concat()
}

fn introduce(proxy: &Overt, header: &[u8]) -> Wire {
    let mut wire = Wire::dial_from(BALANCER, proxy.address);
    wire.send(header);
    wire
}

fn own(route: &str) -> String {
    format!("GET /fps/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n")
}

#[test]
fn the_address_in_the_header_is_the_client_for_every_purpose() {
    let (proxy, origin) = (start(json!({"limits": {"connections_per_client": 9}})), Origin::ok(Way::Plain));
    for (network, header) in [v1, v2].into_iter().enumerate() {
        for (client, wanted) in
            [([127, 0, 0, 7], [200; 3]), ([192, 168, 0, 1], [200, 403, 403]), ([203, 0, 113, 9], [403; 3])]
        {
            let requests = [own("heartbeat"), own("stats"), origin.request("GET /", "")];
            assert_eq!(
                requests.map(|request| introduce(&proxy, &header(client)).send(request).message().status()),
                wanted
            );
        }
        let mut crowd = [(); 10].map(|()| introduce(&proxy, &header([10, network as u8, 0, 1])));
        let statuses = crowd.each_mut().map(|wire| wire.send(own("heartbeat")).message().status());
        assert_eq!(statuses.iter().filter(|status| **status == 429).count(), 1);
    }
    let clients = proxy.stats()["clients"].to_string();
    assert!(clients.contains("127.0.0.7") && !clients.contains(BALANCER), "{clients}");
}

#[test]
fn it_comes_ahead_of_socks_a_tunnel_or_tls_in_any_split() {
    let (proxy, target, header) = (start(json!({})), Target::new(), v2([127, 0, 0, 7]));
    let socks = [&b"\x05\x01\0\x05\x01\0\x01\x7f\0\0\x01"[..], &target.port.to_be_bytes()].concat();
    for ask in [socks, format!("CONNECT {} HTTP/1.1\r\n\r\n", target.address()).into()] {
        for step in [999, 1] {
            let mut wire = introduce(&proxy, b"");
            [&header, &ask, &b"early"[..]].concat().chunks(step).for_each(|piece| _ = wire.send(piece));
            assert_eq!(target.accept().take(5), b"early");
        }
    }
    let mut wire = Wire::dial_from(BALANCER, proxy.secure_address());
    wire.send(v1([192, 168, 0, 1]));
    let mut wire = wire.secure("a.test", client_config(&ROOT.cert, rustls::ALL_VERSIONS)).unwrap();
    let answer = wire.send(own("stats")).message();
    assert_eq!((answer.status(), answer.field("alt-svc")), (403, None));
}

#[test]
fn a_header_that_names_nobody_reaches_the_open_routes_alone() {
    let (proxy, target) = (start(json!({"access": {"clients": ["127.0.0.1"]}})), Target::new());
    let (address, port) = (target.address(), target.port);
    for header in [LOCAL, b"PROXY UNKNOWN\r\n"] {
        let requests = [
            own("heartbeat"),
            own("stats"),
            format!("CONNECT {address} HTTP/1.1\r\n\r\n"),
            format!("GET http://{address}/fps/heartbeat HTTP/1.1\r\nHost: a\r\n\r\n"),
            format!(
                "GET /.well-known/masque/tcp/127.0.0.1/{port}/ HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: connect-tcp\r\n\r\n"
            ),
        ];
        assert_eq!(
            requests.map(|request| introduce(&proxy, header).send(request).message().status()),
            [200, 403, 403, 403, 403]
        );
        assert_eq!(
            introduce(&proxy, header)
                .send(b"\x05\x01\0\x05\x01\0\x01\x7f\0\0\x01")
                .send(port.to_be_bytes())
                .take(4)[3],
            2
        );
    }
    assert!(!target.was_dialled());
    assert_eq!(proxy.stats()["connections"]["total"], 1, "health checks are not traffic");
}

#[test]
fn balancers_must_send_one_and_nobody_else_may() {
    let (proxy, origin) = (start(json!({"timeouts": {"read_header": "1s"}})), Origin::ok(Way::Plain));
    let (request, header) = (origin.request("GET /", ""), v1([127, 0, 0, 7]));
    for wrong in [&b""[..], b"PROXY TCP4 127.0.0.7\r\n", b"PROXY TCP4 ::1 ::1 7 80\r\n", &LOCAL[..13]] {
        assert!(!introduce(&proxy, &[wrong, request.as_bytes()].concat()).has_more(), "{wrong:?}");
    }
    assert!(!introduce(&proxy, &header[..20]).has_more());
    proxy.logs(&["WARN", "PROXY header missing", BALANCER]);
    assert_eq!(introduce(&proxy, &header).send(&header).send(&request).message().status(), 400);
    for header in [header, v2([127, 0, 0, 7]), LOCAL.into()] {
        assert_eq!(proxy.ask([&header, request.as_bytes()].concat()).status(), 400);
    }
    assert_eq!(origin.connections(), 0);
    assert!(proxy.reload(json!({"access": {"proxy_protocol": []}})));
    assert_eq!(introduce(&proxy, request.as_bytes()).message().status(), 200);
}

#[test]
fn a_client_cannot_send_one_through_a_tunnel_that_would_pass_for_a_balancer() {
    let (proxy, target) = (Overt::start(json!({"access": {"proxy_protocol": ["127.0.0.1"]}})), Target::new());
    let open = || {
        let mut wire = proxy.dial();
        wire.send(v1([127, 0, 0, 7])).send(format!("CONNECT {} HTTP/1.1\r\n\r\n", target.address())).head();
        (wire, target.accept())
    };
    for forged in [v1([127, 0, 0, 1]), v2([127, 0, 0, 1])] {
        let (mut wire, mut sibling) = open();
        forged.chunks(1).for_each(|byte| _ = wire.try_send(byte));
        assert_eq!(sibling.rest().0, b"");
    }
    let (mut wire, mut origin) = open();
    origin.talks_with(&mut wire);
    let (mut wire, mut origin) = open();
    wire.send("PRO").finish();
    assert_eq!(origin.rest(), (b"PRO".into(), None));
}

#[test]
fn a_stop_does_not_wait_for_those_who_have_asked_for_nothing() {
    let mut proxy = start(json!({"timeouts": {"shutdown": "1h", "read_header": "1h"}}));
    let (_silent, mut greeted) = (introduce(&proxy, b""), proxy.dial());
    greeted.send([5, 1, 0]).take(2);
    proxy.signal(rustix::process::Signal::TERM);
    assert!(proxy.process.exit().success());
}
