//! What crosses the proxy arrives as it was sent. Each case runs for plain HTTP and for intercepted TLS.

use std::io::ErrorKind;

use serde_json::json;

use crate::kit::{OK, Origin, Overt, WAYS, Way};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

#[test]
fn heads_keep_their_spelling_order_and_spacing() {
    let proxy = Overt::start(json!({}));
    let fields = "x-Zeta:1\r\nCOOKIE: a=1\r\nx-Zeta: \t two  \r\nEmpty:\r\nCookie: b=2\r\n";
    let answer = format!("HTTP/1.1 299 All Right\r\n{fields}content-LENGTH: 0\r\n\r\n");
    for way in WAYS {
        let origin = Origin::answering(way, &*answer);
        let mut request = origin.request("PURGE /a/../%2f{x}|?b=%ZZ&c=_", fields).into_bytes();
        *request.iter_mut().find(|byte| **byte == b'_').unwrap() = 0xe9;
        assert_eq!(proxy.toward(&origin).send(request).message().head, answer);
        let line = "PURGE /a/../%2f{x}|?b=%ZZ&c=\u{e9} HTTP/1.1";
        let expected =
            format!("{line}\r\nHost: a.test:{}\r\n{fields}X-Proxied-By: overt\r\n\r\n", origin.port);
        assert_eq!(origin.requests()[0].head, expected);
    }
}

#[test]
fn the_mark_replaces_a_clients_own_unless_it_is_empty() {
    for (mark, expected) in
        [("mine", "x-proxied-by: mine\r\n\r\n"), ("", "x-proxied-by: a\r\nX-Proxied-By: b\r\n\r\n")]
    {
        let (proxy, origin) = (Overt::start(json!({"proxied_by": mark})), Origin::ok(Way::Plain));
        proxy.ask(origin.request("GET /", "x-proxied-by: a\r\nX-Proxied-By: b\r\n"));
        assert!(origin.requests()[0].head.ends_with(&format!("{}\r\n{expected}", origin.port)));
    }
}

#[test]
fn a_plain_request_goes_where_its_url_says_whatever_its_host_field() {
    let (proxy, one, two) = (Overt::start(json!({})), Origin::ok(Way::Plain), Origin::ok(Way::Plain));
    let mut client = proxy.dial();
    for (origin, method, rest, target) in
        [(&one, "GET", "", "/"), (&two, "GET", "?q", "/?q"), (&one, "OPTIONS", "", "*")]
    {
        client
            .send(format!(
                "{method} HTTP://B.test.:{}{rest} HTTP/1.1\r\nhost: else.test\r\n\r\n",
                origin.port
            ))
            .message();
        let expected = format!("{method} {target} HTTP/1.1\r\nhost: B.test.:{}\r\n", origin.port);
        assert!(origin.requests().pop().unwrap().head.starts_with(&expected), "{expected}");
    }
}

#[test]
fn hop_by_hop_fields_go_but_cannot_take_the_framing_with_them() {
    let proxy = Overt::start(json!({}));
    let hop = "Connection: X-Hop, content-length, host\r\nx-hop: 1\r\nKeep-Alive: timeout=5\r\nUpgrade: h2c\r\n\
        Proxy-Connection: keep-alive\r\nProxy-Authorization: Basic eDp5\r\nProxy-Authenticate: Basic\r\n\
        TE: gzip\r\nTrailer: X\r\nContent-Length: 2\r\n";
    for way in WAYS {
        let origin = Origin::answering(way, format!("HTTP/1.1 200 OK\r\n{hop}\r\nok"));
        let answer = proxy.toward(&origin).send(origin.request("PUT /", hop) + "hi").message();
        assert_eq!(answer.head, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n");
        let host = format!("Host: a.test:{}", origin.port);
        assert_eq!(
            origin.requests()[0].head,
            format!("PUT / HTTP/1.1\r\n{host}\r\nContent-Length: 2\r\nX-Proxied-By: overt\r\n\r\n")
        );
    }
}

#[test]
fn trailers_cross_both_ways() {
    let proxy = Overt::start(json!({}));
    let (fields, body) = (
        "Trailer: Sum\r\nTransfer-Encoding: chunked\r\n",
        "2;x=y\r\nab\r\n0\r\nSum: 1\r\nContent-Length: 9\r\n\r\n",
    );
    for way in WAYS {
        let origin = Origin::answering(way, format!("HTTP/1.1 200 OK\r\n{fields}\r\n{body}"));
        let request = origin.request("POST /", &format!("TE: gzip, trailers\r\n{fields}")) + body;
        for message in [proxy.toward(&origin).send(request).message(), origin.requests().remove(0)] {
            assert_eq!(
                (message.text(), &*message.trailers, message.field("trailer")),
                ("ab", "Sum: 1\r\n", Some("Sum"))
            );
        }
        let request = &origin.requests()[0];
        assert_eq!((request.field("te"), request.field("connection")), (Some("trailers"), Some("TE")));
    }
}

#[test]
fn bodies_stream_both_ways_at_once() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            wire.send(CHUNKED);
            while wire.has_more() {
                let line = wire.until("\r\n");
                wire.send(line);
            }
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("POST /", "Transfer-Encoding: chunked\r\n")).head();
        for chunk in ["3\r\none\r\n", "3\r\ntwo\r\n", "0\r\n\r\n"] {
            assert_eq!(client.send(chunk).take(chunk.len()), chunk.as_bytes());
        }
    }
}

#[test]
fn large_bodies_arrive_whole() {
    let proxy = Overt::start(json!({}));
    let body: Vec<u8> = (0..3_000_017_u32).map(|index| (index % 251) as u8).collect();
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            let body = wire.message().body;
            wire.send(CHUNKED).send(format!("{:x}\r\n", body.len())).send(body).send("\r\n0\r\n\r\n");
        });
        let head = origin.request("PUT /", &format!("Content-Length: {}\r\n", body.len()));
        assert!(proxy.toward(&origin).send(head).send(&body).message().body == body);
    }
}

#[test]
fn a_client_that_does_not_read_holds_the_origin_back() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            wire.send("HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n");
            wire.flood();
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("GET /", "")).head();
        origin.finishes();
    }
}

#[test]
fn interim_responses_pass() {
    let proxy = Overt::start(json!({}));
    const HINTS: &str = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            assert_eq!(wire.send(HINTS).send("HTTP/1.1 100 Continue\r\n\r\n").take(2), b"hi");
            wire.send(OK);
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("PUT /", "Expect: 100-continue\r\nContent-Length: 2\r\n"));
        assert_eq!((&*client.head().head, client.head().status()), (HINTS, 100));
        assert_eq!(client.send("hi").take(OK.len()), OK.as_bytes());
    }
}

#[test]
fn a_refused_expectation_ends_the_connection() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            assert_eq!(wire.send("HTTP/1.1 417 No\r\nContent-Length: 0\r\n\r\n").rest().0, b"");
        });
        let mut client = proxy.toward(&origin);
        let answer =
            client.send(origin.request("PUT /", "Expect: 100-continue\r\nContent-Length: 99\r\n")).message();
        assert_eq!(
            (answer.status(), answer.field("connection"), client.has_more()),
            (417, Some("close"), false)
        );
        origin.finishes();
    }
}

#[test]
fn an_early_answer_reaches_a_client_that_is_still_sending() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            wire.send("HTTP/1.1 413 Too Big\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("PUT /", "Content-Length: 99999999\r\n")).send(vec![0; 8 << 20]);
        assert_eq!(client.message().status(), 413);
    }
}

#[test]
fn an_origin_that_answers_first_still_gets_the_body() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, origin| {
            wire.head();
            assert_eq!(wire.send(OK).take(4), b"late");
            origin.serve(wire, OK);
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("PUT /", "Content-Length: 4\r\n")).message();
        client.send("late").send(origin.request("GET /next", "")).message();
        assert!(origin.requests()[0].head.starts_with("GET /next "));
    }
}

#[test]
fn an_upgrade_carries_the_bytes_that_came_with_either_head() {
    let proxy = Overt::start(json!({}));
    const SWITCH: &str =
        "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            assert!(wire.head().head.contains("\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"));
            let (heard, end) = wire.send(format!("{SWITCH}first")).rest();
            assert_eq!(end, None);
            wire.send(heard).finish();
        });
        let mut client = proxy.toward(&origin);
        client.send(
            origin.request("GET /", "Upgrade: websocket\r\nConnection: keep-alive, Upgrade\r\n") + " early",
        );
        assert_eq!(client.head().head, SWITCH);
        client.send(" late").finish();
        assert_eq!(client.rest(), (b"first early late".into(), None));
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_with_or_without_bodies() {
    let proxy = Overt::start(json!({}));
    const ANSWERS: [&str; 4] = [
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 7\r\n\r\n",
        "HTTP/1.1 204 No Content\r\n\r\n",
        OK,
    ];
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, origin| {
            ANSWERS.iter().for_each(|answer| _ = (origin.record(&mut wire), wire.send(answer)))
        });
        let post = origin.request("POST /", "Content-Length: 1\r\n") + "x\r\n";
        let requests =
            [origin.request("HEAD /", ""), origin.request("GET /", ""), post, origin.request("GET /", "")];
        assert_eq!(proxy.toward(&origin).send(requests.concat()).until("\r\nok"), ANSWERS.concat());
    }
}

#[test]
fn a_sloppy_response_is_mended() {
    let proxy = Overt::start(json!({}));
    let sloppy = "\r\nHTTP/1.1 200\nFolded: one\r\n\ttwo\nSpaced : x\nno colon\nSet-Cookie: a\x01b\rc\nContent-Length: 2\nContent-Length: 2, 2\n\nok";
    for way in WAYS {
        let answer = proxy.get(&Origin::answering(way, sloppy));
        assert_eq!(
            answer.head,
            "HTTP/1.1 200 \r\nFolded: one two\r\nSpaced: x\r\nSet-Cookie: a b c\r\nContent-Length: 2\r\n\r\n"
        );
        let loose_chunks = Origin::answering(way, format!("{CHUNKED}2  \nok\n0\nA: b\n c\n\n"));
        let answer = proxy.get(&loose_chunks);
        assert_eq!((answer.text(), &*answer.trailers), ("ok", "A: b c\r\n"));
    }
}

#[test]
fn an_http_1_0_client_gets_no_chunks_and_no_interim_response() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::answering(
            way,
            format!("HTTP/1.1 103 Early Hints\r\n\r\n{CHUNKED}2\r\nok\r\n0\r\nX: y\r\n\r\n"),
        );
        let old = |origin: &Origin, fields| {
            origin.request("GET /", "").split("1.1").next().unwrap().to_owned() + fields
        };
        let answer = proxy.toward(&origin).send(old(&origin, "1.0\r\n\r\n")).rest();
        assert_eq!(answer, (b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nok".into(), None));
        assert_eq!(origin.requests()[0].field("host"), Some(&*format!("a.test:{}", origin.port)));

        let origin = Origin::ok(way);
        let mut client = proxy.toward(&origin);
        for _ in 0..2 {
            let answer = client.send(old(&origin, "1.0\r\nConnection: Keep-Alive\r\n\r\n")).message();
            let is_kept = way == Way::Intercepted;
            assert_eq!(answer.field("connection"), Some(if is_kept { "keep-alive" } else { "close" }));
            if !is_kept {
                client = proxy.toward(&origin);
            }
        }
    }
}

#[test]
fn a_body_that_ends_with_its_connection_ends_the_same_way_for_the_client() {
    let proxy = Overt::start(json!({}));
    let bare_close = |way| (way == Way::Intercepted).then_some(ErrorKind::UnexpectedEof);
    for way in WAYS {
        for (how, end) in
            [("finish", None), ("drop", bare_close(way)), ("reset", Some(ErrorKind::ConnectionReset))]
        {
            let origin = Origin::new(way, move |mut wire, _| {
                wire.head();
                wire.send("HTTP/1.0 200 OK\r\n\r\nbody").take(1);
                match how {
                    "finish" => wire.finish(),
                    "reset" => wire.reset(),
                    _ => drop(wire),
                }
            });
            let mut client = proxy.toward(&origin);
            client
                .send(origin.request("PUT /", "Content-Length: 1\r\n"))
                .until("Connection: close\r\n\r\nbody");
            assert_eq!(client.send("!").rest(), (Vec::new(), end), "{way:?} {how}");
        }
    }
}

#[test]
fn a_client_that_half_closes_is_still_answered() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            assert_eq!(wire.rest(), (Vec::new(), None));
            wire.send(OK);
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("GET /", "")).finish();
        assert_eq!(client.message().text(), "ok");
    }
}

#[test]
fn a_client_that_leaves_frees_a_silent_origin() {
    let proxy = Overt::start(json!({}));
    for way in WAYS {
        let origin = Origin::new(way, |mut wire, _| {
            wire.head();
            assert!(!wire.send(CHUNKED).has_more());
        });
        let mut client = proxy.toward(&origin);
        client.send(origin.request("GET /", "")).head();
        client.reset();
        origin.finishes();
    }
}

#[test]
fn an_upgraded_connection_that_ends_with_no_close_notify_loses_nothing() {
    let proxy = Overt::start(json!({}));
    let origin = Origin::new(Way::Intercepted, |mut wire, _| {
        wire.head();
        wire.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n").send(vec![7; 1 << 20]);
    });
    let mut client = proxy.toward(&origin);
    client.send(origin.request("GET /", "Upgrade: x\r\nConnection: upgrade\r\n")).head();
    assert!(client.rest() == (vec![7; 1 << 20], Some(ErrorKind::UnexpectedEof)));
}

#[test]
fn max_forwards_counts_a_hop_that_the_client_knows_of() {
    let proxy = Overt::start(json!({}));
    for (way, method, sent, seen) in [
        (Way::Plain, "OPTIONS", "2", Some("1")),
        (Way::Plain, "TRACE", "0", None),
        (Way::Plain, "GET", "0", Some("0")),
        (Way::Intercepted, "OPTIONS", "0", Some("0")),
    ] {
        let origin = Origin::ok(way);
        let request = origin.request(&format!("{method} /"), &format!("Max-Forwards: {sent}\r\n"));
        assert_eq!(proxy.toward(&origin).send(request).message().status(), seen.map_or(501, |_| 200));
        assert_eq!(origin.requests().first().and_then(|request| request.field("max-forwards")), seen);
    }
}
