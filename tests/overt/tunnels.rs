//! What is intercepted and what is not, and how faithful a tunnel is.

use std::io::ErrorKind;
use std::sync::Arc;

use rustls::version::{TLS12, TLS13};
use rustls::{ALL_VERSIONS, CipherSuite, ClientConnection, HandshakeKind};
use serde_json::{Value, json};

use crate::kit::{Identity, OK, Origin, Overt, ROOT, Way, client_config, eventually};

/// Settings under which `b.test` is a plain tunnel, a screened one, and an interception that falls back to one.
fn tunnelling() -> [Value; 3] {
    [json!({}), json!({"blocklist": ["ads.test"]}), json!({"mitm": {"all": true}})]
}

fn hello(name: &'static str) -> Vec<u8> {
    let config = Arc::new(client_config(&ROOT.cert, ALL_VERSIONS));
    let mut bytes = Vec::new();
    ClientConnection::new(config, name.try_into().unwrap()).unwrap().write_tls(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_client_meets_the_origin_itself_unless_host_and_sni_are_both_named() {
    let (proxy, origin) = (Overt::start(json!({})), Origin::ok(Way::Intercepted));
    for (host, sni, is_read) in [
        ("A.test.", "a.test", true),
        ("127.0.0.1", "a.test", true),
        ("a.test", "b.test", false),
        ("b.test", "a.test", false),
        ("127.0.0.1", "127.0.0.1", false),
    ] {
        let config = if is_read { proxy.trusting() } else { client_config(&ROOT.cert, ALL_VERSIONS) };
        let mut client = proxy.connect(host, origin.port).secure(sni, config).unwrap();
        assert_eq!(client.send(origin.request("GET /", "")).message().text(), "ok");
        assert_eq!(origin.requests().pop().unwrap().field("x-proxied-by").is_some(), is_read, "{host} {sni}");
    }
}

#[test]
fn an_address_that_turns_out_to_be_intercepted_is_dialled_once() {
    let (proxy, tls) = (Overt::start(json!({})), Identity::site().server_config(ALL_VERSIONS));
    let origin =
        Origin::new(Way::Plain, move |wire, origin| origin.serve(wire.accept(tls.clone()).unwrap(), OK));
    let mut client = proxy.connect("127.0.0.1", origin.port).secure("a.test", proxy.trusting()).unwrap();
    let answer = client.send("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").message();
    assert_eq!((answer.text(), origin.connections()), ("ok", 1));
}

#[test]
fn each_direction_of_a_tunnel_ends_on_its_own() {
    let data: Vec<u8> = (0..5_000_011_u32).map(|index| (index % 253) as u8).collect();
    let origin = Origin::new(Way::Plain, |mut wire, _| {
        let heard = wire.rest().0;
        wire.send(heard);
    });
    for settings in tunnelling() {
        let proxy = Overt::start(settings);
        let mut client = proxy.dial();
        client.send(format!("CONNECT b.test:{} HTTP/1.1\r\n\r\nearly ", origin.port)).head();
        client.send(&data).finish();
        assert!(client.rest() == ([b"early ", &data[..]].concat(), None));
    }
}

#[test]
fn a_server_may_speak_first() {
    let origin = Origin::new(Way::Plain, |mut wire, _| {
        let line = wire.send("220 ready\n").until("\n");
        wire.send(line);
    });
    for settings in tunnelling() {
        let proxy = Overt::start(settings);
        for host in ["b.test", "127.0.0.1"] {
            let mut client = proxy.connect(host, origin.port);
            assert_eq!(client.until("\n"), "220 ready\n");
            assert_eq!(client.send("QUIT\n").rest(), (b"QUIT\n".into(), None));
        }
    }
}

#[test]
fn a_reset_crosses_as_a_reset() {
    const RESET: Option<ErrorKind> = Some(ErrorKind::ConnectionReset);
    for settings in tunnelling() {
        let proxy = Overt::start(settings);
        let origin = Origin::new(Way::Plain, |mut wire, _| _ = (wire.take(1), wire.reset()));
        assert_eq!(proxy.connect("b.test", origin.port).send("x").rest().1, RESET);

        let origin = Origin::new(Way::Plain, |mut wire, _| {
            let heard = wire.take(1);
            assert_eq!(wire.send(heard).rest().1, RESET);
        });
        let mut client = proxy.connect("b.test", origin.port);
        client.send("x").take(1);
        client.reset();
        origin.finishes();
    }
}

#[test]
fn a_blocked_sni_is_blocked_behind_any_host_however_it_is_sent() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"]}));
    let whole = hello("ads.test");
    let in_small_records =
        whole[5..].chunks(7).flat_map(|part| [&[22, 3, 1, 0, part.len() as u8], part].concat()).collect();
    for bytes in [whole, in_small_records] {
        for (host, greeting) in [("b.test", ""), ("b.test", "hi\n"), ("127.0.0.1", ""), ("a.test", "hi\n")] {
            let origin =
                Origin::new(Way::Plain, move |mut wire, _| assert_eq!(wire.send(greeting).rest().0, b""));
            let mut client = proxy.connect(host, origin.port);
            client.take(greeting.len());
            assert_eq!(client.send(&bytes).rest().0, b"");
            origin.finishes();
        }
    }
    assert_eq!(proxy.stats()["blocking"]["top_blocked"], json!([{"domain": "ads.test", "count": 8}]));
    assert_eq!(proxy.stats()["traffic"]["total_requests"], 8);
}

#[test]
fn tls_for_another_protocol_is_relayed_unread() {
    let (proxy, origin) = (Overt::start(json!({})), Origin::ok(Way::Intercepted));
    let mut config = client_config(&ROOT.cert, ALL_VERSIONS);
    config.alpn_protocols = vec![b"mqtt".into()];
    assert!(proxy.connect("a.test", origin.port).secure("a.test", config).is_ok());
}

#[test]
fn a_slow_client_is_intercepted_though_the_origin_gave_up_on_the_early_dial() {
    let (proxy, tls) = (Overt::start(json!({})), Identity::site().server_config(ALL_VERSIONS));
    let origin = Origin::new(Way::Plain, move |mut wire, origin| match origin.connections() {
        1 => _ = (wire.finish(), wire.rest()),
        _ => origin.serve(wire.accept(tls.clone()).unwrap(), OK),
    });
    let client = proxy.connect("a.test", origin.port);
    origin.finishes();
    let mut client = client.secure("a.test", proxy.trusting()).unwrap();
    assert_eq!(client.send("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").message().text(), "ok");
}

#[test]
fn either_tls_version_reaches_the_other_and_resumes() {
    let proxy = Overt::start(json!({}));
    for (near, far) in [(&TLS12, &TLS13), (&TLS13, &TLS12)] {
        let origin = Origin::with_tls(Some(Identity::site().server_config(&[far])), |wire, origin| {
            origin.serve(wire, OK)
        });
        let config = client_config(&proxy.read("ca-cert.pem"), &[near]);
        for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
            let mut client = proxy.connect("a.test", origin.port).secure("a.test", config.clone()).unwrap();
            assert_eq!(client.send(origin.request("GET /", "")).message().text(), "ok");
            assert_eq!(client.tls.unwrap().handshake_kind(), Some(kind));
        }
    }
}

#[test]
fn aes_128_is_chosen_unless_the_client_puts_chacha_first() {
    use CipherSuite::{TLS13_AES_128_GCM_SHA256 as AES_128, TLS13_AES_256_GCM_SHA384 as AES_256};
    const CHACHA: CipherSuite = CipherSuite::TLS13_CHACHA20_POLY1305_SHA256;
    let proxy = Overt::start(json!({}));
    for (first, chosen) in [(AES_256, AES_128), (CHACHA, CHACHA)] {
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        provider.cipher_suites.sort_by_key(|suite| suite.suite() != first);
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(rustls::pki_types::pem::PemObject::from_pem_file(proxy.path("ca-cert.pem")).unwrap())
            .unwrap();
        let config = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap();
        let client = proxy
            .connect("overt.test", 443)
            .secure("overt.test", config.with_root_certificates(roots).with_no_client_auth());
        assert_eq!(client.unwrap().tls.unwrap().negotiated_cipher_suite().unwrap().suite(), chosen);
    }
}

#[test]
fn the_bytes_of_an_open_tunnel_are_counted() {
    let (proxy, origin) =
        (Overt::start(json!({})), Origin::new(Way::Plain, |mut wire, _| _ = wire.send([0; 70_000]).rest()));
    let mut client = proxy.connect("b.test", origin.port);
    client.take(70_000);
    eventually("the count", || {
        proxy.stats()["traffic"]["total_bytes_out"].as_u64().filter(|bytes| *bytes > 70_000)
    });
}

#[test]
fn urgent_data_does_not_stop_a_tunnel() {
    let proxy = Overt::start(json!({}));
    let origin = Origin::new(Way::Plain, |mut wire, _| {
        let heard = wire.until("\n");
        wire.send(heard);
    });
    let mut client = proxy.connect("b.test", origin.port);
    socket2::SockRef::from(&client.send("before ").tcp).send_out_of_band(b"!").unwrap();
    assert_eq!(client.send("after\n").until("\n"), "before after\n");
}

#[test]
fn a_reset_crosses_a_tunnel_that_is_blocked_both_ways() {
    let proxy = Overt::start(json!({}));
    let origin = Origin::new(Way::Plain, |mut wire, _| {
        let error = (0..256).find_map(|_| wire.try_send(&vec![0; 1 << 20]).err());
        assert_eq!(error.unwrap().kind(), ErrorKind::ConnectionReset);
    });
    let mut client = proxy.connect("b.test", origin.port);
    client.flood();
    client.reset();
    origin.finishes();
}

#[test]
fn an_origin_at_an_address_may_close_before_the_client_speaks() {
    let (proxy, origin) = (Overt::start(json!({})), Origin::new(Way::Plain, |_, _| {}));
    assert_eq!(proxy.connect("127.0.0.1", origin.port).rest(), (Vec::new(), None));
}

#[test]
fn an_sni_that_is_no_name_cannot_slip_past_a_blocklist() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"]}));
    let origin = Origin::new(Way::Plain, |mut wire, _| assert_eq!(wire.rest().0, b""));
    let mut bytes = hello("ads.testx443");
    let at = bytes.windows(8).position(|window| window == b"ads.test").unwrap();
    bytes[at + 8] = b':';
    assert!(!proxy.connect("b.test", origin.port).send(bytes).has_more());
    origin.finishes();
}
