//! The proxy embedded, with a `ResponseModifier`.

use std::net::{SocketAddr, TcpStream};

use overt::{ModifierError, Proxy, RequestHead, ResponseHead, Settings};
use serde_json::json;

use crate::kit::{Message, Origin, Overt, WAYS, Way, Wire, answer, client_config, coded, encode};

struct Embedded {
    address: SocketAddr,
    ca: String,
    _alive: (tokio::runtime::Runtime, tempfile::TempDir),
}

/// Does what the request's path says.
fn modify(
    domain: &str,
    request: &RequestHead<'_>,
    response: &ResponseHead<'_>,
    body: Vec<u8>,
) -> Result<Vec<u8>, ModifierError> {
    match &*request.target() {
        "/same" => Ok(body),
        "/error" => Err("private detail".into()),
        "/panic" => panic!("as the test asks"),
        _ => {
            Ok([format!("{domain} {} {}: ", request.method(), response.status()).as_bytes(), &body].concat())
        }
    }
}

impl Embedded {
    fn start() -> Self {
        let (runtime, folder) = (tokio::runtime::Runtime::new().unwrap(), Overt::prepare(json!({})));
        let settings = Settings::load(folder.path().join("overt.yml")).unwrap();
        let proxy = runtime
            .block_on(Proxy::builder().settings(settings).init_ca().response_modifier(modify).bind())
            .unwrap();
        let (address, ca) = (proxy.local_addr(), proxy.ca_pem().unwrap());
        runtime.spawn(proxy.run(std::future::pending::<()>()));
        Self { address, ca, _alive: (runtime, folder) }
    }

    fn send(&self, origin: &Origin, path: &str) -> Wire {
        let mut wire = Wire::new(TcpStream::connect(self.address).unwrap());
        if origin.way == Way::Intercepted {
            wire.send(format!("CONNECT a.test:{} HTTP/1.1\r\n\r\n", origin.port)).head();
            wire = wire.secure("a.test", client_config(&self.ca, rustls::ALL_VERSIONS)).unwrap();
        }
        wire.send(origin.request(&format!("GET {path}"), ""));
        wire
    }

    fn fetch(&self, path: &str, answer: &[u8]) -> Message {
        self.send(&Origin::answering(Way::Plain, answer), path).message()
    }
}

#[test]
fn the_modifier_sees_the_exchange_and_trailers_survive_it() {
    let proxy = Embedded::start();
    let chunked = "HTTP/1.1 404 No\r\nContent-Type: Application/JSON; x=y\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n[\r\n1\r\n]\r\n0\r\nX: y\r\n\r\n";
    for way in WAYS {
        let got = proxy.send(&Origin::answering(way, chunked), "/").message();
        assert_eq!((got.text(), &*got.trailers), ("a.test GET 404: []", "X: y\r\n"));
    }
}

#[test]
fn every_coding_is_undone_and_the_head_tells_the_truth() {
    let proxy = Embedded::start();
    for (coding, body) in [
        ("gzip", [encode("gzip", b"pa"), encode("gzip", b"ge")].concat()),
        ("deflate", encode("zlib", b"page")),
        ("deflate", encode("raw", b"page")),
        ("br", encode("br", b"page")),
        ("zstd", [encode("zstd", b"pa"), encode("zstd", b"ge")].concat()),
        ("GZIP, identity, br", encode("br", &encode("gzip", b"page"))),
    ] {
        let got = proxy.fetch("/", &coded(coding, &body));
        assert_eq!(
            (got.text(), got.field("content-encoding"), got.field("etag")),
            ("a.test GET 200: page", None, Some("W/\"1\""))
        );
    }
}

#[test]
fn what_is_not_rewritten_arrives_exactly_as_it_was_sent() {
    let proxy = Embedded::start();
    let (gzip, zlib) = (encode("gzip", b"a longer page"), encode("zlib", b"a longer page"));
    for (path, sent) in [
        ("/same", coded("gzip", &gzip)),
        ("/", coded("gzip", &gzip[..gzip.len() - 9])),
        ("/", coded("deflate", &zlib[..zlib.len() - 9])),
        ("/", coded("gzip", b"mislabelled")),
        ("/", coded("compress", b"unknown")),
        ("/", coded("zstd", &encode("zstd", &vec![0; 33 << 20]))),
        ("/", answer("Content-Type: image/png\r\n", b"binary")),
        (
            "/",
            b"HTTP/1.1 206 Partial Content\r\nContent-Type: text/plain\r\nContent-Length: 1\r\n\r\nx".into(),
        ),
    ] {
        let got = proxy.fetch(path, &sent);
        assert_eq!(got.bytes(), sent, "{}", got.head);
    }
}

#[test]
fn a_body_that_outgrows_the_limit_arrives_whole() {
    let body: Vec<u8> = (0..33 << 20).map(|index: u32| (index % 251) as u8).collect();
    let head = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n",
        body.len()
    );
    assert!(Embedded::start().fetch("/", &[head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()).body == body);
}

#[test]
fn an_event_stream_is_never_held() {
    let (proxy, origin) = (
        Embedded::start(),
        Origin::answering(
            Way::Plain,
            "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: 1\n\n",
        ),
    );
    assert!(proxy.send(&origin, "/").until("\n\n").ends_with("\r\n\r\ndata: 1\n\n"));
}

#[test]
fn a_modifier_that_fails_lets_nothing_through() {
    let proxy = Embedded::start();
    for path in ["/error", "/panic"] {
        let got = proxy.fetch(path, &answer("Content-Type: text/plain\r\n", b"unfiltered"));
        assert_eq!(
            (got.refusal(), got.text()),
            ((502, "proxy_internal_error"), "overt: the response modifier failed\n")
        );
    }
}

#[test]
fn a_cut_body_is_not_rewritten_into_a_whole_one() {
    let cut = "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 9\r\n\r\npart";
    let (proxy, origin) =
        (Embedded::start(), Origin::new(Way::Plain, move |mut wire, _| _ = (wire.head(), wire.send(cut))));
    assert_eq!(proxy.send(&origin, "/").message().refusal(), (502, "http_response_incomplete"));
}

#[test]
fn wrong_settings_are_an_error_with_the_programs_message() {
    let error = Settings::from_yaml("listn: 1").unwrap_err().to_string();
    assert_eq!(error, "settings, line 1: unknown key \"listn\"; the nearest is \"listen\"");
}
