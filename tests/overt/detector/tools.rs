//! The detector with programs that others wrote. `.ci/run` installs them, and runs these with `--ignored`.

use std::fs;
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::{Value, json};

use super::middlebox::{Interceptor, Middlebox};
use super::server::{HAS_IPV6, Watch};
use crate::kit::{Overt, Running, closed_port, eventually, succeeds, tool};

#[test]
#[ignore = "needs tshark"]
fn tshark_decrypts_both_pcaps_and_finds_no_flaw_in_them() {
    let server = Watch::start(json!({}));
    let trickling = Middlebox::new(&server, |crossing| crossing.tunnel(7));
    let intercepting = Middlebox::intercepting(&server, Interceptor::default());
    for (flags, count) in [
        ("--ca root.pem".into(), if *HAS_IPV6 { 4 } else { 2 }),
        (trickling.flags(), 2),
        (intercepting.flags(), 2),
    ] {
        let test = server.known(&server.report(&flags));
        fs::write(server.0.path("keylog.txt"), test.file("keylog.txt")).unwrap();
        for name in ["client.pcap", "server.pcap"] {
            fs::write(server.0.path(name), test.file(name)).unwrap();
            let tshark = |filter: &str| {
                let line = format!(
                    "tshark -n -r {name} -o tls.keylog_file:keylog.txt -o tcp.check_checksum:true -o ip.check_checksum:true \
                    -d tcp.port=={},tls -Y '{filter}'",
                    server.port()
                );
                succeeds(&mut tool(&server.0.folder, &line)).lines().count()
            };
            assert_eq!(tshark(&format!("http.host contains \"{}\"", test.id)), count, "{name} {flags}");
            assert_eq!(
                ["http.response.code == 200", "tcp.flags.syn == 1", "tcp.flags.fin == 1"].map(tshark),
                [count, 2 * count, 2 * count]
            );
            assert_eq!(tshark("tcp.analysis.flags || _ws.expert.severity >= warning"), 0, "{name} {flags}");
        }
    }
}

#[test]
#[ignore = "needs mitmproxy"]
fn mitmproxy_is_found_and_fails_once_it_stops_verifying() {
    let server = Watch::start(json!({}));
    for (setting, grades) in [("ssl_verify_upstream_trusted_ca=root.pem", "ABC"), ("ssl_insecure=true", "F")]
    {
        // It cannot choose a port, so it shares one that is held for it.
        let (port, held) = closed_port();
        held.set_reuse_address(true).unwrap();
        let line =
            format!("mitmdump -q --listen-host 127.0.0.1 -p {port} --set confdir=mitm --set {setting}");
        let _proxy = Running(
            tool(&server.0.folder, &line).stdout(Stdio::null()).spawn().expect("mitmdump is not on PATH"),
        );
        eventually("mitmproxy", || TcpStream::connect(("127.0.0.1", port)).ok());
        let report = server.report(&format!("--proxy http://127.0.0.1:{port} --connect 127.0.0.1"));
        let found = &report["interceptor"];
        assert!(
            found["issuer"].as_str().unwrap().contains("mitmproxy")
                && grades.contains(found["grade"].as_str().unwrap()),
            "{report}"
        );
        assert_eq!(server.known(&report).evidence(1)[0], "keys");
    }
}

fn browse(server: &Watch, arguments: &str) -> Value {
    let mut python = tool(&server.0.folder, "python3");
    python.args([
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser.py"),
        &format!("https://localhost:{}", server.port()),
    ]);
    succeeds(python.args(shlex::split(arguments).unwrap())).parse().unwrap()
}

#[test]
#[ignore = "needs Chromium, and Python with Playwright"]
fn chromium_is_told_the_truth_and_the_reports_show_it_as_text() {
    let server = Watch::start(json!({}));
    let (tunnel, proxy) = (Overt::start(json!({})), Overt::start(json!({"mitm": {"all": true}})));
    let blocking = Middlebox::new(&server, |crossing| {
        if !["-3.", "-4."].iter().any(|number| crossing.name.contains(number)) {
            crossing.tunnel(999);
        }
    });
    let markup = "<img src=x onerror=alert(1)>";
    for (through, headline, evidence) in [
        (None, "No sign of interception", json!([])),
        (Some(tunnel.address), "No sign of interception", json!([])),
        (Some(blocking.0), "Could not tell", json!([])),
        (Some(proxy.address), "Your connection is intercepted", json!(["headers", "user_agent"])),
    ] {
        let flag = through.map(|address| format!("--proxy http://{address}")).unwrap_or_default();
        let page = browse(&server, &format!("test '{markup}' {flag}"));
        assert_eq!(
            (&page["headline"], &page["sent"], &page["errors"]),
            (&json!(headline), &json!("Sent. Thank you."), &json!([]))
        );
        let test = server.known(&server.read("/tests")["result"][0]);
        assert_eq!((test.evidence(3), &test.read("")["is_pending"]), (evidence, &json!(false)));
    }

    let newest = server.known(&server.read("/tests")["result"][0]);
    let pcap = hex::encode(newest.file("server.pcap"));
    (0..50).for_each(|_| drop(server.test_by(markup)));
    for through in [String::new(), format!("--proxy http://{}", proxy.address)] {
        let page = browse(&server, &format!("reports reader {through}"));
        assert_eq!(page["refusal"], "That did not work: that token is not valid.");
        assert_eq!(
            (&page["figures"], &page["counts"]),
            (&json!(["54", "2", "1", "0", "1"]), &json!([50, 54]))
        );
        assert_eq!((&page["images"], &page["errors"], &page["pcap"]), (&json!(0), &json!([]), &json!(pcap)));
        assert!(
            [markup, &newest.id, "headers, user_agent"]
                .iter()
                .all(|text| page["details"].as_str().unwrap().contains(text))
        );
    }
}
