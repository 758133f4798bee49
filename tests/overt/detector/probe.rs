//! `overt probe`.

use std::fs;

use rustls::crypto::{CipherSuiteCommon, CryptoProvider};
use rustls::{SupportedCipherSuite, Tls12CipherSuite};
use serde_json::{Value, json};

use super::middlebox::{BOX_CA, Credulous, Interceptor, Middlebox, ONLY_1_2};
use super::server::{HAS_IPV6, NAMES, Watch};
use crate::kit::{
    Identity, Message, Overt, ROOT, TEMPLATE, client_config, closed_port, command, roots, succeeds,
};

fn column(report: &Value, key: &str) -> Value {
    report["subtests"].as_array().unwrap().iter().map(|subtest| subtest[key].clone()).collect()
}

/// The outcomes where both families are tried.
fn each(outcome: &str) -> Value {
    let ipv6 = if *HAS_IPV6 { outcome } else { "unavailable" };
    json!([outcome, ipv6, outcome, ipv6])
}

fn pin(server: &Watch) -> String {
    server.0.logs(&["certificate loaded"]).split_once("pin=").unwrap().1[..64].into()
}

#[test]
fn a_direct_probe_is_clean_and_leaves_a_closed_report() {
    let server = Watch::start(json!({}));
    let report = server.report("--ca root.pem --comment 'at home'");
    assert_eq!(
        (column(&report, "outcome"), &report["verdict"], &report["interceptor"]),
        (each("clean"), &json!("clean"), &json!(null))
    );
    let test = server.known(&report);
    let read = test.read("");
    assert_eq!(
        json!(["user_comment", "is_pending", "is_mitm", "has_failed"].map(|key| &read[key])),
        json!(["at home", false, false, false])
    );
    assert!(["client", "server"].iter().all(|side| test.holds(side, test.host(3).as_bytes())));

    let table =
        succeeds(&mut server.probe(&format!("--pin {} --connect 127.0.0.1 --no-report", pin(&server))));
    let lines: Vec<_> = table.lines().collect();
    assert_eq!(lines[5], "3  IPv4    TLS 1.3  TLS 1.3  clean");
    assert_eq!(lines[6], "4  IPv6    TLS 1.3  -        unavailable  there is no address in this family");
    assert!(lines[8].starts_with("Not intercepted"));
    let unreported = server.known(&json!({"test_id": lines[0][5..]}));
    assert!(!unreported.holds("client", b"localhost") && unreported.read("")["has_failed"] == false);
}

#[test]
fn every_kind_of_proxy_that_only_tunnels_is_clean() {
    let (server, proxy) =
        (Watch::start(json!({})), Overt::with_tls(json!({"access": {"users": {"al": "x"}}})));
    let trickling = Middlebox::new(&server, |crossing| crossing.tunnel(1));
    for url in [
        format!("http://al:x@{}", proxy.address),
        format!("https://al:x@{}{TEMPLATE}", proxy.secure_address()),
    ] {
        assert_eq!(column(&server.report(&format!("--ca root.pem --proxy {url}")), "outcome"), each("clean"));
    }
    assert_eq!(server.report(&trickling.flags())["verdict"], "clean");
    let refused =
        server.report(&format!("--ca root.pem --proxy http://al:secret@{}", proxy.address)).to_string();
    assert!(refused.contains("the proxy refused the login") && !refused.contains("secret"));
}

#[test]
fn overts_own_proxy_is_found_trusted_or_not_and_earns_an_a() {
    let (server, proxy) = (Watch::start(json!({})), Overt::start(json!({"mitm": {"all": true}})));
    for trust in [format!("--ca {}", proxy.path("ca-cert.pem").display()), String::new()] {
        let report = server.report(&format!("--proxy http://{} --connect 127.0.0.1 {trust}", proxy.address));
        assert_eq!(
            column(&report, "evidence"),
            json!([["keys", "certificate", "headers"], [], ["keys", "certificate", "headers"], []])
        );
        let found = &report["interceptor"];
        assert_eq!((&found["grade"], &found["findings"]), (&json!("A"), &json!([])));
        assert!(
            found["issuer"].as_str().unwrap().starts_with("CN=Overt CA")
                && found["ja4"].as_str().unwrap().starts_with("t13d")
        );
        assert_eq!(server.known(&report).evidence(3), json!(["keys", "headers"]));
    }
}

/// A client that also offers RC4, by its number alone.
fn offering_rc4() -> rustls::ClientConfig {
    let mut provider = CryptoProvider::clone(overt_tls::provider());
    let Some(&SupportedCipherSuite::Tls12(real)) = provider.cipher_suites.last() else { panic!() };
    let common = CipherSuiteCommon { suite: 0x0005.into(), ..real.common };
    provider
        .cipher_suites
        .push(SupportedCipherSuite::Tls12(Box::leak(Box::new(Tls12CipherSuite { common, ..*real }))));
    let config =
        rustls::ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    config.unwrap().with_root_certificates(roots(&[&ROOT.cert])).with_no_client_auth()
}

#[test]
fn each_weakness_has_its_grade() {
    let (server, plain) = (Watch::start(json!({})), Interceptor::default());
    let onward = |onward| Interceptor { onward, ..plain.clone() };
    for (interceptor, grade, finding) in [
        (onward(client_config(&ROOT.cert, &ONLY_1_2)), "B", "TLS 1.2 to the server"),
        (Interceptor { inward: &ONLY_1_2, ..plain.clone() }, "B", "TLS 1.2 to this machine"),
        (onward(offering_rc4()), "C", "0x0005"),
        (
            onward(Credulous::config()),
            "F",
            "It accepts a self-signed certificate.\",\"It accepts a certificate from an unknown root.",
        ),
    ] {
        let found =
            server.report(&Middlebox::intercepting(&server, interceptor).flags())["interceptor"].take();
        assert!(found["grade"] == grade && found["findings"].to_string().contains(finding), "{found}");
    }
}

#[test]
fn leaving_a_bad_certificate_for_the_client_to_refuse_is_no_f() {
    let (server, plain) = (Watch::start(json!({})), Interceptor::default());
    let warning = Interceptor {
        identity: Identity::new(&NAMES, None, |_| {}),
        onward: Credulous::config(),
        ..plain.clone()
    };
    let middlebox = Middlebox::new(&server, move |crossing| match crossing.name.split('.').next() {
        Some("self-signed") => crossing.tunnel(999),
        Some("unknown-root") => crossing.intercept(&warning),
        _ => crossing.intercept(&plain),
    });
    assert_eq!(server.report(&middlebox.flags())["interceptor"]["grade"], "A");
}

#[test]
fn an_interceptor_that_shows_only_a_block_page_is_named_safely_and_not_graded() {
    let server = Watch::start(json!({}));
    let identity =
        Identity::new(&NAMES, Some(&Identity::authority("\x1b[2J\u{202e}box", None, |_| {})), |_| {});
    let blocking = Interceptor {
        identity,
        onward: client_config(&BOX_CA.cert, rustls::ALL_VERSIONS),
        ..Interceptor::default()
    };
    let middlebox = Middlebox::new(&server, move |crossing| {
        if crossing.name == "localhost" { crossing.tunnel(999) } else { crossing.intercept(&blocking) }
    });
    let report = server.report(&middlebox.flags());
    assert_eq!(column(&report, "evidence"), json!([["certificate"], [], ["certificate"], []]));
    assert_eq!(
        (&report["interceptor"]["issuer"], &report["interceptor"]["grade"]),
        (&json!("CN=\u{fffd}[2J\u{fffd}box"), &json!(null))
    );
}

#[test]
fn tls_1_3_failing_where_1_2_works_is_said_and_reported() {
    let server = Watch::start(json!({}));
    let middlebox = Middlebox::new(&server, |crossing| {
        if crossing.offer.version == 771 {
            crossing.tunnel(999);
        }
    });
    let report = server.report(&middlebox.flags());
    assert_eq!(column(&report, "outcome"), json!(["clean", "unavailable", "failed", "unavailable"]));
    assert!(
        report["summary"]
            .as_str()
            .unwrap()
            .starts_with("Could not tell: TLS 1.3 fails on IPv4 where TLS 1.2 works")
    );
    let read = server.known(&report).read("");
    assert_eq!([&read["has_failed"], &read["is_mitm"]], [true, false]);
}

#[test]
fn only_a_pin_defeats_a_trusted_interceptor_that_forges_the_answers() {
    // The surest forgery is a second server, under a certificate that the victim trusts.
    let (real, forger) = (Watch::start(json!({})), Watch::start(json!({})));
    let flags = Middlebox::new(&forger, |crossing| crossing.tunnel(999)).flags();
    assert_eq!(real.report(&flags)["verdict"], "clean");
    let pinned = real.report(&format!("{flags} --pin {}", pin(&real)));
    assert!(
        pinned["verdict"] == "inconclusive"
            && pinned["summary"].as_str().unwrap().contains("not the pinned one")
    );
}

#[test]
fn nothing_is_clean_on_an_unverified_plan_or_an_answer_with_no_proof() {
    let server = Watch::start(json!({}));
    assert!(
        server.report("")["summary"].as_str().unwrap().contains("CN=test root, which is not trusted here")
    );

    fs::write(server.0.path("box.pem"), &BOX_CA.cert).unwrap();
    let plain = Interceptor::default();
    let api_only = Middlebox::new(&server, move |crossing| {
        if crossing.name == "localhost" { crossing.intercept(&plain) } else { crossing.tunnel(999) }
    });
    for trust in ["", "--ca box.pem"] {
        assert_eq!(server.report(&format!("{} {trust}", api_only.flags()))["verdict"], "inconclusive");
    }

    fn blank(answer: &mut Message) {
        if answer.text().contains("secret_hashes") {
            let length = answer.body.len();
            answer.body = format!(
                "{:length$}",
                r#"{"actual_tls_version": 772, "has_failed": false, "secret_hashes": []}"#
            )
            .into();
        }
    }
    let own = server.0.read("watch.pem");
    let thief = Interceptor {
        identity: Identity { cert: own.clone(), key: own },
        edit_answer: blank,
        ..Interceptor::default()
    };
    assert_ne!(server.report(&Middlebox::intercepting(&server, thief).flags())["verdict"], "clean");
}

#[test]
fn no_mistake_or_dead_server_exits_as_if_intercepted() {
    let (folder, (port, _held)) = (tempfile::tempdir().unwrap(), closed_port());
    let (url, long) = (format!("127.0.0.1:{port}"), "x".repeat(4001));
    for (arguments, words) in [
        (&[&*url][..], "Could not tell: no test could be started at 127.0.0.1"),
        (&["http://localhost"], "https://"),
        (&[&url, "--ca", "none.pem"], "none.pem"),
        (&[&url, "--pin", "00"], "64 hex digits"),
        (&[&url, "--proxy", "nonsense"], "--proxy"),
        (&[&url, "--comment", &long], "--comment"),
    ] {
        let output = command(&folder, &["probe"]).args(arguments).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.code() == Some(2) && said.contains(words), "{said}");
    }
}
