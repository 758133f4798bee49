//! The connect-tcp service, byte for byte in HTTP/1.1. `tunnel_command` and `secure` have the other versions.

use std::io::ErrorKind;

use serde_json::json;

use crate::kit::{Origin, Overt, Target, Way, closed_port, command, fails, resource};

const UPGRADE: &str = "Connection: keep-alive, UPGRADE\r\nUpgrade: connect-tcp\r\n";
const CAPSULES: &str = "Capsule-Protocol: ?1\r\n";

fn get(path: &str, fields: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: proxy.test\r\n{fields}\r\n")
}

#[test]
fn the_answer_has_the_drafts_form() {
    let (proxy, target) = (Overt::start(json!({})), Target::new());
    let path = resource("b.test", target.port);
    for url in
        [path.clone(), format!("http://{}{path}", proxy.address), format!("https://gateway.test{path}")]
    {
        let mut near = proxy.dial();
        near.send(get(&url, &format!("{UPGRADE}Expect: 100-Continue\r\nCapsule-Protocol: ?0\r\n")));
        assert_eq!(near.head().head, "HTTP/1.1 100 Continue\r\n\r\n");
        let status = format!("Proxy-Status: overt; next-hop=\"{}\"", target.address());
        let wanted = format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: connect-tcp\r\n{status}\r\n\r\n"
        );
        assert_eq!(near.head().head, wanted);
        near.talks_with(&mut target.accept());
    }
    assert_eq!(proxy.stats()["domains"]["top_requested"], json!([{"domain": "b.test", "count": 3}]));
}

#[test]
fn a_refusal_is_explained_dials_nothing_and_keeps_the_connection() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"], "access": {"deny_targets": ["127.0.0.2"]}}));
    let (target, (closed, _held), mut near) = (Target::new(), closed_port(), proxy.dial());
    let (good, expecting) = (resource("b.test", target.port), format!("{UPGRADE}Expect: 100-continue\r\n"));
    let malformed = (400, "http_request_error");
    for (request, wanted) in [
        (get(&resource("a_b..test", target.port), &expecting), malformed),
        (get(&resource("b.test,127.0.0.1", target.port), UPGRADE), malformed),
        (get(&resource("b.test", 0), UPGRADE), malformed),
        (get(&good, ""), malformed),
        (get(&good, "Upgrade: connect-tcp\r\n"), malformed),
        (get(&good, &UPGRADE.replace("-tcp", "-udp")), malformed),
        (get(&good, &UPGRADE.replace("-tcp", "-tcp-12")), malformed),
        (get(&good, &format!("{UPGRADE}{CAPSULES}Content-Length: 0\r\n")), malformed),
        (get(&good, UPGRADE).replace("GET", "POST"), malformed),
        (get(&good, UPGRADE).replace("GET", "CONNECT"), malformed),
        (get(&good, UPGRADE).replace("proxy.test", "a b"), malformed),
        (get("/elsewhere", UPGRADE), (404, "destination_not_found")),
        (get("/elsewhere", ""), (404, "destination_not_found")),
        (get("/fps/heartbeat", UPGRADE), (404, "destination_not_found")),
        (get(&resource("ads.test", target.port), &expecting), (403, "http_request_denied")),
        (get(&resource("127.0.0.2", target.port), &expecting), (403, "destination_ip_prohibited")),
        (get(&resource("127.0.0.1", proxy.address.port()), UPGRADE), (508, "proxy_loop_detected")),
        (get(&resource("b.test", closed), UPGRADE), (502, "connection_refused")),
    ] {
        assert_eq!(near.send(&request).message().refusal(), wanted, "{request}");
    }
    assert!(!target.was_dialled());
    assert_eq!(near.send(get(&good, UPGRADE)).head().status(), 101);
}

#[cfg(target_os = "linux")]
#[test]
fn a_list_of_addresses_is_raced_less_those_that_are_refused() {
    let proxy = Overt::start(json!({"blocklist": ["127.0.0.3"], "access": {"deny_targets": ["127.0.0.2"]}}));
    let target = Target::new();
    let spies =
        ["127.0.0.2", "127.0.0.3"].map(|host| std::net::TcpListener::bind((host, target.port)).unwrap());
    let ask = |hosts| proxy.dial().send(get(&resource(hosts, target.port), UPGRADE)).head();
    let answer = ask("127.0.0.2,127.0.0.3,127.0.0.4,127.0.0.1");
    assert!(answer.field("proxy-status").unwrap().contains(&target.address()), "{}", answer.head);
    assert_eq!(ask("127.0.0.2,127.0.0.3").refusal(), (403, "destination_ip_prohibited"));
    for spy in spies {
        assert!(spy.set_nonblocking(true).is_ok() && spy.accept().is_err());
    }
}

#[test]
fn an_intercepted_name_is_dialled_first_and_then_read() {
    let (proxy, origin, (closed, _held)) =
        (Overt::start(json!({})), Origin::ok(Way::Intercepted), closed_port());
    let mut near = proxy.dial();
    assert_eq!(near.send(get(&resource("a.test", closed), UPGRADE)).message().status(), 502);
    near.send(get(&resource("a.test", origin.port), UPGRADE)).head();
    let mut near = near.secure("a.test", proxy.trusting()).unwrap();
    assert_eq!(near.send(origin.request("GET /", "")).message().text(), "ok");
    assert_eq!((origin.requests()[0].field("x-proxied-by"), origin.connections()), (Some("overt"), 1));
}

#[test]
fn an_end_before_the_first_bytes_crosses_even_where_they_would_decide() {
    let (proxy, target) = (Overt::start(json!({})), Target::new());
    for host in ["a.test", "127.0.0.1"] {
        let open = || {
            let mut near = proxy.dial();
            near.send(get(&resource(host, target.port), UPGRADE)).head();
            (near, target.accept())
        };
        let (mut near, far) = open();
        far.reset();
        assert_eq!(near.rest().1, Some(ErrorKind::ConnectionReset));
        let (mut near, mut far) = open();
        far.finish();
        assert_eq!(near.rest().1, None);
        assert_eq!((near.send("x").has_more(), far.take(1)), (false, b"x".into()));
        let (mut near, mut far) = open();
        near.send([22, 3, 1]);
        near.reset();
        assert_eq!(far.rest().1, Some(ErrorKind::ConnectionReset));
    }
}

#[test]
fn templates_replace_the_default_and_may_name_a_site() {
    let templates =
        ["https://proxy.test/{?target_host,dns,tcp_port,target_port}", "/{target_host}/{target_port}"];
    let (proxy, target) = (Overt::start(json!({"connect_tcp": {"templates": templates}})), Target::new());
    let query = get(&format!("/?target_host=b.test&tcp_port={}", target.port), UPGRADE);
    let status = |request: &str| proxy.dial().send(request).head().status();
    assert_eq!(status(&query), 101);
    assert_eq!(status(&query.replace("proxy.test", "other.test")), 404);
    assert_eq!(status(&get(&format!("/b.test/{}", target.port), UPGRADE)), 101);
    assert_eq!(status(&get(&resource("b.test", target.port), UPGRADE)), 404);
    assert_eq!(status(&get("/fps/heartbeat", "")), 200);
}

#[test]
fn a_bad_template_is_refused_by_name() {
    for template in [
        "/{target_host}",
        "/{target_host}/{tcp_port",
        "/{target_host}{tcp_port}",
        "ftp://a/{target_host}/{tcp_port}",
    ] {
        let message = fails(&mut command(
            &Overt::prepare(json!({"connect_tcp": {"templates": [template]}})),
            &["--init"],
        ));
        assert!(message.contains("connect_tcp.templates") && message.contains(template), "{message}");
    }
}

#[test]
fn capsules_of_both_drafts_are_read_and_written() {
    let (proxy, target) = (Overt::start(json!({})), Target::new());
    for (token, data, last) in [
        ("connect-tcp-12", &b"\xa0\x28\xd7\xf2"[..], &b"\xa0\x28\xd7\xf3"[..]),
        ("connect-tcp", b"\x08", b"\x09"),
    ] {
        let open = || {
            let (mut near, fields) =
                (proxy.dial(), UPGRADE.replace("connect-tcp", token) + "Capsule-Protocol: ?1;x=y\r\n");
            let answer = near.send(get(&resource("b.test", target.port), &fields)).head();
            assert_eq!(
                (answer.field("upgrade"), answer.field("capsule-protocol")),
                (Some(token), Some("?1"))
            );
            (near, target.accept())
        };
        let (mut near, mut far) = open();
        near.send([data, b"\x01a\x17\x02??", data, b"\0", last, b"\x40\x01b"].concat());
        assert_eq!(far.rest(), (b"ab".into(), None));
        far.send("c").finish();
        assert_eq!(near.rest(), ([data, b"\x01c", last, b"\0"].concat(), None));

        let (mut near, mut far) = open();
        near.send([data, b"\x01a"].concat()).finish();
        assert_eq!(far.rest().1, Some(ErrorKind::ConnectionReset));
    }
}
