//! What the console says of the proxy, and to whom.

use serde_json::{Value, json};

use crate::kit::{Identity, Origin, Overt, ROOT, Way, basic, client_config, closed_port, eventually};

fn get(proxy: &Overt, path: &str, host: &str, fields: &str) -> crate::kit::Message {
    proxy.ask(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n"))
}

#[test]
fn the_set_up_page_says_what_is_read_and_gives_the_ca() {
    let proxy = Overt::start(json!({"mitm": {"suffixes": ["b.test"], "except": ["bank.b.test"]}}));
    let page = proxy.route("/fps/");
    let fingerprint =
        proxy.logs(&["CA certificate loaded"]).split_once("fingerprint=").unwrap().1[..64].to_uppercase();
    let bare = page.text().replace("<span>", "").replace("</span>", "").replace(' ', "");
    for wanted in [&fingerprint, "<li>a.test</li><li>b.testandallbelowit</li>", "<li>bank.b.test</li>"] {
        assert!(bare.contains(wanted), "{wanted}");
    }
    assert!(!page.text().contains("{{") && !page.text().contains("<svg"), "no other device can reach it");
    let der = proxy.route("/fps/ca.crt").body;
    assert_eq!(hex::encode_upper(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &der)), fingerprint);

    let by_name = get(&proxy, "/fps/", "proxy.test:81", "");
    assert!(by_name.text().contains("<svg") && by_name.text().contains("http://proxy.test:81/fps/proxy.pac"));
    for (path, fields, status) in [("/fps", "", 303), ("/", "Accept: text/html\r\n", 303), ("/", "", 404)] {
        assert_eq!(get(&proxy, path, "localhost", fields).status(), status, "{path} {fields}");
    }
}

#[test]
fn the_pac_file_names_where_it_came_from_and_nothing_but_a_host() {
    let proxy = Overt::with_tls(json!({}));
    let named = |answer: crate::kit::Message| answer.text().split('"').nth(1).unwrap().to_owned();
    for (host, wanted) in
        [("Proxy.test:81", "proxy.test:81"), ("[::1]:81", "[::1]:81"), ("a.test", "a.test:80")]
    {
        assert_eq!(named(get(&proxy, "/fps/proxy.pac", host, "")), format!("PROXY {wanted}"));
    }
    assert_eq!(
        named(get(&proxy, "http://overt.test/fps/proxy.pac", "overt.test", "")),
        format!("PROXY {}", proxy.address)
    );
    assert_eq!(
        named(proxy.dial_tls().send("GET /fps/proxy.pac HTTP/1.1\r\nHost: a.test\r\n\r\n").message()),
        "HTTPS a.test:443"
    );
    for host in ["a\";alert(1);\"", "a; DIRECT", "a\\", "<b>", "a:0", ""] {
        assert_eq!(
            ["/fps/proxy.pac", "/fps/"].map(|path| get(&proxy, path, host, "").status()),
            [400; 2],
            "{host}"
        );
    }
}

#[test]
fn every_private_route_is_behind_the_gate_and_follows_the_prefix() {
    let login = json!({"username": "ann", "password": "pw"});
    let proxy = Overt::start(
        json!({"capture": {"enabled": true}, "dashboard": login, "management": {"path_prefix": "/a/b"}}),
    );
    let login = basic("Authorization", "ann:pw");
    proxy.get(&Origin::ok(Way::Plain));
    for route in [
        "activity",
        "dashboard",
        "explain?target=a",
        "flows",
        "flows/1",
        "flows.har",
        "flows.pcapng",
        "metrics",
    ] {
        let path = format!("/a/b/{route}");
        let statuses = [
            get(&proxy, &path, "localhost", ""),
            get(&proxy, &path, "rebound.test", &login),
            get(&proxy, &format!("http://overt.test{path}"), "overt.test", &login),
            get(
                &proxy,
                &path,
                "localhost",
                &format!("{login}Sec-Fetch-Site: cross-site\r\nSec-Fetch-Dest: script\r\n"),
            ),
            get(
                &proxy,
                &path,
                "localhost",
                &format!("{login}Sec-Fetch-Site: cross-site\r\nSec-Fetch-Dest: document\r\n"),
            ),
        ];
        assert!(statuses[4].field("content-security-policy").unwrap().starts_with("default-src 'none'"));
        assert_eq!(statuses.map(|answer| answer.status()), [401, 403, 403, 403, 200], "{route}");
    }
    for route in ["", "assets/style.css", "assets/setup.js", "proxy.pac", "ca.crt"] {
        assert_eq!(get(&proxy, &format!("/a/b/{route}"), "localhost", "").status(), 200, "{route}");
    }
}

#[test]
fn errors_come_with_their_remedy_and_blocks_with_their_reason() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"], "stats": {"enabled": false}}));
    let (origin, (closed, _held)) =
        (Origin::showing(&Identity::new(&["a.test"], None, |_| {})), closed_port());
    for _ in 0..2 {
        let distrusting = client_config(&ROOT.cert, rustls::ALL_VERSIONS);
        assert!(proxy.connect("a.test", origin.port).secure("a.test", distrusting).is_err());
        assert_eq!(proxy.connect_status("ads.test", 443), 403);
    }
    assert_eq!((proxy.get(&origin).status(), proxy.connect_status("b.test", closed)), (502, 502));
    let activity = eventually("the errors", || {
        let activity = proxy.route("/fps/activity").json();
        let errors = activity["errors"].as_array().unwrap().iter();
        (errors.map(|error| error["count"].as_u64().unwrap()).sum::<u64>() == 4).then_some(activity)
    });
    for (kind, domain, remedy) in [
        ("client_distrust", "a.test", "set-up page"),
        ("origin_certificate", "a.test", "upstream.extra_roots"),
        ("origin_unreachable", "b.test", "timeouts.connect"),
    ] {
        let error =
            activity["errors"].as_array().unwrap().iter().find(|error| error["kind"] == kind).unwrap();
        assert!(error["domain"] == domain && error["remedy"].as_str().unwrap().contains(remedy), "{error}");
    }
    let explained = proxy.route("/fps/explain?target=https://ADS.test/x").json();
    let block = &activity["blocks"][0];
    assert_eq!(
        [&block["domain"], &block["count"], &block["detail"]],
        [&json!("ads.test"), &json!(2), &explained["reason"]]
    );
    assert_eq!(
        (&explained["action"], proxy.route("/fps/explain?target=a%20b").status()),
        (&json!("block"), 400)
    );
}

#[test]
fn metrics_agree_with_the_counts_and_name_no_peer() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test"]}));
    proxy.get(&Origin::ok(Way::Intercepted));
    proxy.get(&Origin::answering(Way::Plain, "HTTP/1.1 999 Odd\r\nContent-Length: 0\r\n\r\n"));
    proxy.connect_status("ads.test", 443);
    let page = eventually("both exchanges' ends", || {
        Some(proxy.route("/fps/metrics").text().to_owned())
            .filter(|page| page.contains("duration_seconds_count 2\n"))
    });
    let value = |series: &str| -> Value {
        page.lines().find_map(|line| line.strip_prefix(&format!("overt_{series} "))).unwrap().parse().unwrap()
    };
    let stats = proxy.stats();
    assert_eq!(
        ["requests_total", "blocked_requests_total", "intercepted_requests_total"].map(value),
        ["/traffic/total_requests", "/traffic/total_blocked", "/mitm/intercepts_total"]
            .map(|at| stats.pointer(at).unwrap().clone())
    );
    let series = [
        "responses_total{class=\"2xx\"}",
        "responses_total{class=\"5xx\"}",
        "response_wait_seconds_bucket{le=\"+Inf\"}",
    ];
    assert_eq!(series.map(value), [1, 1, 2]);
    assert!(!page.contains(".test") && !page.contains("127.0.0.1"));
}
