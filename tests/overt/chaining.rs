//! `upstream.proxy`: HTTP, HTTPS, SOCKS5 and connect-tcp.

use std::net::TcpStream;

use serde_json::json;

use crate::kit::{
    Identity, OK, Origin, Overt, TEMPLATE, WAYS, Way, answer, closed_port, command, fails, succeeds,
};

const LOGIN: &str = "Basic YWw6aHVudGVyMi8=";

fn behind(scheme: &str, port: u16) -> Overt {
    Overt::start(
        json!({"verbose": true, "upstream": {"proxy": format!("{scheme}://al:hunter2%2F@b.test:{port}")}}),
    )
}

/// Tunnels to the port that is asked for on loopback, and answers plain requests itself.
fn http_parent(way: Way) -> Origin {
    Origin::new(way, |mut wire, parent| {
        while wire.has_more() {
            let request = parent.record(&mut wire);
            if let Some(target) = request.head.strip_prefix("CONNECT ") {
                let port: u16 = target.split([':', ' ']).nth(1).unwrap().parse().unwrap();
                wire.send("HTTP/1.1 100 Wait\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n");
                return wire.splice(TcpStream::connect(("127.0.0.1", port)).unwrap());
            }
            wire.send(answer("", b"parent.test"));
        }
    })
}

#[test]
fn an_http_or_https_proxy_gets_names_and_the_login_and_origins_get_neither() {
    for (way, scheme) in WAYS.into_iter().zip(["http", "https"]) {
        let (parent, origin) = (http_parent(way), Origin::ok(Way::Intercepted));
        let proxy = behind(scheme, parent.port);
        assert_eq!(proxy.get(&origin).text(), "ok");
        let greeter = Origin::new(Way::Plain, |mut wire, _| _ = wire.send("hello").has_more());
        assert_eq!(proxy.connect("unknown.invalid", greeter.port).take(5), b"hello");
        for method in ["GET", "TRACE"] {
            assert_eq!(
                proxy.ask(format!("{method} http://x.invalid/a?b HTTP/1.1\r\nHost: x\r\n\r\n")).text(),
                "parent.test"
            );
        }

        let seen = parent.requests();
        let seen: Vec<_> = seen
            .iter()
            .map(|seen| (seen.head.split(" HTTP").next().unwrap(), seen.field("proxy-authorization")))
            .collect();
        let tunnels =
            [format!("CONNECT a.test:{}", origin.port), format!("CONNECT unknown.invalid:{}", greeter.port)];
        assert_eq!(seen[..2], tunnels.each_ref().map(|line| (&**line, Some(LOGIN))));
        assert_eq!(
            seen[2..],
            [("GET http://x.invalid/a?b", Some(LOGIN)), ("TRACE http://x.invalid/a?b", None)]
        );
        let elsewhere = [
            origin.requests().remove(0).head,
            proxy.read("stderr"),
            succeeds(&mut command(&proxy.folder, &["config", "dump"])),
        ];
        assert!(!elsewhere.iter().any(|text| text.contains("hunter2") || text.contains(&LOGIN[6..])));
    }
}

#[test]
fn a_socks5_proxy_gets_the_name_and_the_login() {
    let parent = Origin::new(Way::Plain, |mut wire, _| {
        assert_eq!(wire.take(4), [5, 2, 0, 2]);
        assert_eq!(wire.send([5, 2]).take(13), b"\x01\x02al\x08hunter2/");
        assert_eq!(wire.send([1, 0]).take(11), b"\x05\x01\0\x03\x06a.test");
        let port = u16::from_be_bytes(wire.take(2).try_into().unwrap());
        wire.send([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
        wire.splice(TcpStream::connect(("127.0.0.1", port)).unwrap());
    });
    let proxy = behind("socks5", parent.port);
    for origin in WAYS.map(Origin::ok) {
        assert_eq!(proxy.get(&origin).text(), "ok");
        assert!(
            origin.requests()[0].head.starts_with("GET / ") && !origin.requests()[0].head.contains("Basic")
        );
    }
    assert_eq!(parent.connections(), 2);
}

#[test]
fn a_proxy_that_fails_is_never_gone_round() {
    let ((closed, _held), origin) = (closed_port(), Origin::ok(Way::Plain));
    let challenge = Origin::answering(
        Way::Plain,
        "HTTP/1.1 407 Who\r\nProxy-Authenticate: Basic\r\nContent-Length: 0\r\n\r\n",
    );
    let not_socks = Origin::new(Way::Plain, |mut wire, _| _ = wire.send(OK).has_more());
    let stranger = Origin::showing(&Identity::new(&["b.test"], None, |_| {}));
    for (scheme, port, cause) in [
        ("http", closed, "cannot be reached"),
        ("http", challenge.port, "refused the login"),
        ("socks5", not_socks.port, "does not speak SOCKS5"),
        ("https", stranger.port, "failed its TLS handshake"),
    ] {
        let proxy = behind(scheme, port);
        for got in [proxy.get(&origin), proxy.ask(format!("CONNECT b.test:{} HTTP/1.1\r\n\r\n", origin.port))]
        {
            assert!(got.status() == 502 && got.text().contains(cause), "{}", got.text());
        }
    }
    assert_eq!((origin.connections(), stranger.requests().len()), (0, 0));
}

#[test]
fn the_guard_judges_addresses_and_localhost_but_not_the_proxy_or_names() {
    let (parent, origin) = (http_parent(Way::Plain), Origin::ok(Way::Plain));
    let proxy = behind("http", parent.port);
    assert!(proxy.reload(json!({"access": {"deny_targets": ["127.0.0.0/8", "::1"]}})));
    assert_eq!(
        ["127.0.0.1", "localhost", "b.test"].map(|host| proxy.connect_status(host, origin.port)),
        [403, 403, 200]
    );
    assert_eq!(proxy.ask("GET http://localhost/ HTTP/1.1\r\nHost: x\r\n\r\n").status(), 403);
}

#[test]
fn lists_are_downloaded_through_it() {
    let upstream = json!({"proxy": format!("http://127.0.0.1:{}", http_parent(Way::Plain).port)});
    let folder = Overt::prepare(json!({"upstream": upstream, "blocklist_urls": ["http://lists.invalid/"]}));
    succeeds(&mut command(&folder, &["update-blocklist"]));
    assert!(succeeds(&mut command(&folder, &["explain", "parent.test"])).contains("\tblock\t"));
}

#[test]
fn a_wrong_url_is_refused_without_being_quoted() {
    for url in [
        "al:hunter2@b.test:1",
        "ftp://al:hunter2@b.test",
        "http://al:1/hunter2@b.test",
        "http://al:hunter2#@b.test",
        "http://b.test/hunter2/{target_host}",
        "socks5://b.test/hunter2/{target_host}/{tcp_port}",
    ] {
        let message = fails(&mut command(
            &Overt::prepare(json!({"upstream": {"proxy": url}})),
            &["config", "validate"],
        ));
        assert!(message.contains("upstream.proxy") && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_connect_tcp_proxy_carries_everything_on_one_connection() {
    let parent = Overt::with_tls(
        json!({"mitm": {"domains": []}, "access": {"users": {"al": "hunter2"}}, "connect_tcp": {"only": true}}),
    );
    for (connections, path) in [(2, TEMPLATE), (4, "")] {
        let url = format!("https://al:hunter2@b.test:{}{path}", parent.secure_address().port());
        let (proxy, origin) =
            (Overt::start(json!({"upstream": {"proxy": url}})), Origin::ok(Way::Intercepted));
        let mut tunnel = proxy.connect("b.test", Origin::ok(Way::Plain).port);
        assert_eq!(tunnel.send("GET / HTTP/1.1\r\n\r\n").message().text(), "ok");
        assert_eq!(proxy.get(&origin).text(), "ok");
        if path == TEMPLATE {
            assert_eq!(proxy.get(&Origin::ok(Way::Plain)).text(), "ok");
        }
        assert!(
            proxy
                .ask(format!("CONNECT b.test:{} HTTP/1.1\r\n\r\n", closed_port().0))
                .text()
                .contains("502 Bad Gateway (connection_refused)")
        );
        // Asking for the counts is a connection too.
        assert_eq!(parent.stats()["connections"]["total"], connections);
    }
}
