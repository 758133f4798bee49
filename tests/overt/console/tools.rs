//! The console with programs that others wrote. `.ci/run` installs them, and runs these with `--ignored`.

use std::fs::{self, File};

use serde_json::{Value, json};

use super::flow;
use crate::kit::{
    Origin, Overt, ROOT, Way, answer, client_config, closed_port, coded, encode, succeeds, tool,
};

const MARKUP: &str = "<img/src=x/onerror=alert(1)>'\"$(>ran)`>ran`";
/// One grey pixel.
const GIF: &[u8] = b"GIF89a\x01\0\x01\0\x80\0\0\x80\x80\x80\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";
const SVG: &[u8] = b"<svg xmlns='http://www.w3.org/2000/svg' onload='alert(1)'/>";

/// A proxy that has captured one flow of each awkward kind.
fn with_awkward_flows() -> Overt {
    let rules = json!([{"name": "no ads", "remove_elements": ["aside"]}]);
    let proxy = Overt::start(
        json!({"capture": {"enabled": true, "body": "99KiB"}, "blocklist": ["ads.test"], "rules": rules}),
    );
    let noise: Vec<u8> = (0..60_000_u32).flat_map(|number| number.wrapping_pow(5).to_le_bytes()).collect();
    let hostile = [format!("POST /hostile{MARKUP}%zz").as_bytes(), b"\xff"].concat();
    let cases: [(&[u8], Vec<u8>); 9] = [
        (
            b"GET /json",
            answer("Content-Type: application/json\r\n", br#"{"id":12345678901234567890,"a":[]}"#),
        ),
        (b"GET /gif", answer("Content-Type: image/gif\r\n", GIF)),
        (b"GET /svg", answer("Content-Type: image/svg+xml\r\n", SVG)),
        (b"GET /page", coded("gzip", &encode("gzip", b"<script>alert(1)</script><aside>ad</aside>"))),
        (b"GET /long", answer("Content-Encoding: gzip\r\n", &encode("gzip", &noise))),
        (b"HEAD /head", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n".into()),
        (b"GET /unchanged", b"HTTP/1.1 304 \xe9\r\n\r\n".into()),
        (
            b"GET /trailers",
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nSum: 1\r\n\r\n".into(),
        ),
        (&hostile, answer(&format!("X-Down: {MARKUP}\r\n"), b"\0\xff")),
    ];
    for (line, response) in cases {
        let origin = Origin::answering(Way::Intercepted, response);
        let body: &[u8] = if line.starts_with(b"POST") { b"\0\xff'\n" } else { b"" };
        let fields = format!(
            " HTTP/1.1\r\nHost: a.test:{}\r\nContent-Length: {}\r\nX-Up: {MARKUP}",
            origin.port,
            body.len()
        );
        let mut wire = proxy.toward(&origin);
        wire.send([line, fields.as_bytes(), b"\xff\r\n\r\n", body].concat());
        _ = if line.starts_with(b"HEAD") { wire.head() } else { wire.message() };
        flow(&proxy, "");
    }
    proxy
}

fn download(proxy: &Overt, route: &str) {
    fs::write(proxy.path(route), proxy.route(&format!("/fps/{route}")).body).unwrap();
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_every_flow_and_finds_no_flaw() {
    let proxy = with_awkward_flows();
    download(&proxy, "flows.pcapng");
    let tshark = |filter: &str| {
        let line = format!(
            "tshark -n -r flows.pcapng -o tcp.check_checksum:true -d tcp.port==1024-65535,http -Y '{filter}'"
        );
        succeeds(&mut tool(&proxy.folder, &line))
    };
    let filters = [
        "http.request",
        "http.response",
        "frame.comment",
        "json",
        "http.response.line contains \"X-Overt-Truncated\"",
    ];
    assert_eq!(filters.map(|filter| tshark(filter).lines().count()), [9, 9, 9, 1, 1]);
    assert_eq!(tshark("tcp.analysis.flags || _ws.malformed || _ws.expert.severity >= error"), "");
}

#[test]
#[ignore = "needs Node.js with har-validator"]
fn the_har_schema_holds_for_every_flow() {
    let (proxy, target) = (with_awkward_flows(), crate::kit::Target::new());
    let mut unanswered = proxy.dial();
    unanswered.send(format!("GET http://a.test:{}/ HTTP/1.1\r\nHost: a\r\n\r\n", target.port));
    let _held = target.accept();
    download(&proxy, "flows.har");
    let script = "require('har-validator').har(JSON.parse(fs.readFileSync('flows.har'))).then(har => console.log(har.log.entries.length))";
    assert_eq!(succeeds(tool(&proxy.folder, "node -e").arg(script)).trim(), "10");
}

#[test]
#[ignore = "needs promtool"]
fn promtool_has_no_complaint() {
    let proxy = with_awkward_flows();
    download(&proxy, "metrics");
    assert!(proxy.read("metrics").contains("overt_capture_flows 9\n"));
    assert_eq!(
        succeeds(
            tool(&proxy.folder, "promtool check metrics").stdin(File::open(proxy.path("metrics")).unwrap())
        ),
        ""
    );
}

#[test]
#[ignore = "needs curl"]
fn a_curl_line_repeats_its_request() {
    let (proxy, origin) = (Overt::start(json!({"capture": {"enabled": true}})), Origin::ok(Way::Plain));
    let fields = format!("User-Agent: u\r\nAccept: a\r\nX-Up: {MARKUP}é\r\nEmpty:\r\nContent-Length: 4\r\n");
    proxy.ask(origin.request(&format!("PUT /a/../{{1,2}}[1-2]{MARKUP}"), &fields) + "\0'\n\n");
    let line = flow(&proxy, "")["curl"].as_str().unwrap().to_owned();
    succeeds(tool(&proxy.folder, "sh -c").arg(line).env("http_proxy", proxy.address.to_string()));
    let [first, second] = &origin.requests()[..] else { panic!("it was not sent once") };
    assert_eq!(
        (first.head.replace("Empty:\r", "Empty: \r"), &first.body),
        (second.head.replace("Empty:\r", "Empty: \r"), &second.body)
    );
    assert!(!proxy.path("ran").exists());
}

fn browse(proxy: &Overt, page: &str, flags: &str) -> Value {
    let line =
        format!("python3 {}/tests/console.py {page} {} {flags}", env!("CARGO_MANIFEST_DIR"), proxy.address);
    let shown: Value = succeeds(&mut tool(&proxy.folder, &line)).parse().unwrap();
    assert_eq!(shown["errors"], json!([]));
    shown
}

#[test]
#[ignore = "needs Chromium, certutil, zbarimg, and Python with Playwright"]
fn the_set_up_page_tells_each_stage_apart_and_its_code_scans() {
    let proxy = Overt::start(json!({}));
    assert_eq!(browse(&proxy, "setup", "")["headline"], "Not using the proxy yet");
    assert_eq!(
        succeeds(&mut tool(&proxy.folder, "zbarimg -q --raw qr.png")).trim(),
        format!("http://proxy.test:{}/fps/", proxy.address.port())
    );
    assert_eq!(browse(&proxy, "setup", "--proxied")["headline"], "The certificate is not trusted yet");
    fs::create_dir_all(proxy.path(".pki/nssdb")).unwrap();
    succeeds(&mut tool(&proxy.folder, "certutil -d sql:.pki/nssdb -N --empty-password"));
    succeeds(&mut tool(&proxy.folder, "certutil -d sql:.pki/nssdb -A -t C,, -n overt -i downloaded.crt"));
    assert_eq!(browse(&proxy, "setup", "--proxied")["headline"], "All set");
}

#[test]
#[ignore = "needs Chromium, and Python with Playwright"]
fn the_dashboard_shows_what_was_captured_as_text() {
    let (proxy, (closed, _held)) = (with_awkward_flows(), closed_port());
    proxy.connect_status("ads.test", 443);
    assert!(
        proxy
            .connect("a.test", closed)
            .secure("a.test", client_config(&ROOT.cert, rustls::ALL_VERSIONS))
            .is_err()
    );
    let shown = browse(&proxy, "dashboard", "");
    for (key, wanted) in [
        ("json", "{\n  \"id\": 12345678901234567890,\n  \"a\": []\n}"),
        ("svg", str::from_utf8(SVG).unwrap()),
        ("page", "<script>alert(1)</script>"),
        ("long", "cut: its end is not here"),
        ("hostile", &format!("X-Down: {MARKUP}")),
        ("next", "/trailers"),
        ("error", "The client does not trust the CA"),
        ("why", "Blocked: "),
        ("rules", "no ads"),
        ("copied", flow(&proxy, "hostile")["curl"].as_str().unwrap()),
    ] {
        assert!(shown[key].as_str().unwrap().contains(wanted), "{key}: {}", shown[key]);
    }
    assert_eq!([&shown["images"], &shown["exported"]], [&json!([1]), &json!(1)]);
}

#[test]
#[ignore = "needs Chromium, and Python with Playwright"]
fn ten_thousand_flows_take_a_screenful_of_rows() {
    let (proxy, origin) = (Overt::start(json!({"capture": {"enabled": true}})), Origin::ok(Way::Plain));
    let mut wire = proxy.dial();
    (0..10_001).for_each(|number| _ = wire.send(origin.request(&format!("GET /{number}/"), "")).message());
    let shown = browse(&proxy, "crowd", "");
    assert!(shown["rows"].as_u64().unwrap() < 50, "{shown}");
    assert!(
        shown["last"].as_str().unwrap().ends_with("/1/") && shown["found"].as_str().unwrap().ends_with("/0/"),
        "{shown}"
    );
}
