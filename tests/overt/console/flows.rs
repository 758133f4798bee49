//! What is captured of real traffic.

use serde_json::{Value, json};

use super::flow;
use crate::kit::{
    H2Client, HTML, Origin, Overt, WAYS, Way, answer, closed_port, coded, command, eventually, fails,
};

fn capturing(mut capture: Value) -> Overt {
    capture["enabled"] = true.into();
    Overt::start(json!({"capture": capture}))
}

#[test]
fn nothing_is_kept_until_capture_is_asked_for() {
    let (proxy, origin) = (Overt::start(json!({})), Origin::ok(Way::Plain));
    proxy.get(&origin);
    for route in ["flows", "flows/1", "flows.har", "flows.pcapng"] {
        assert_eq!(proxy.route(&format!("/fps/{route}")).status(), 404);
    }
    let proxy =
        Overt::start_in(Overt::prepare(json!({})), |folder| command(folder, &["--init", "--capture"]));
    proxy.get(&origin);
    assert_eq!(flow(&proxy, "")["id"], 1);
    proxy.logs(&["WARN", "capture is on"]);
    assert_eq!(
        ["0", "2", "x", "1?q=a"].map(|id| proxy.route(&format!("/fps/flows/{id}")).status()),
        [404, 404, 404, 200]
    );

    let folder = Overt::prepare(json!({"capture": {"enabled": true, "memory": "4EiB"}}));
    assert!(fails(&mut command(&folder, &["--init"])).contains("capture.memory"));
}

#[test]
fn a_flow_is_what_the_client_sent_and_what_it_got() {
    let proxy = Overt::start(
        json!({"capture": {"enabled": true}, "rules": [{"name": "r", "remove_elements": ["aside"]}]}),
    );
    for way in WAYS {
        let origin = Origin::answering(way, answer(HTML, b"<p>news</p><aside>ad</aside>"));
        let head = origin.request("POST /up?a=b", "x-ODD: 1\r\nTransfer-Encoding: chunked\r\n");
        proxy.toward(&origin).send(head + "2\r\nab\r\n1\r\nc\r\n0\r\nSum: 3\r\n\r\n").message();
        let flow = flow(&proxy, &origin.port.to_string());
        let scheme = if way == Way::Plain { "http" } else { "https" };
        assert_eq!(flow["url"], format!("{scheme}://a.test:{}/up?a=b", origin.port));
        let names: Vec<_> =
            flow["request"]["headers"].as_array().unwrap().iter().map(|field| &field["name"]).collect();
        assert_eq!(names, ["Host", "x-ODD", "Transfer-Encoding"]);
        assert_eq!(
            [
                "/request/body/text",
                "/request/trailers/0/value",
                "/response/body/text",
                "/rules/0",
                "/content_type"
            ]
            .map(|at| flow.pointer(at).unwrap()),
            ["abc", "3", "<p>news</p>", "r", "text/html"]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn http2_is_captured_and_every_coding_is_undone() {
    let proxy = capturing(json!({}));
    for (coding, format) in [("gzip", "gzip"), ("deflate", "zlib"), ("br", "br"), ("zstd", "zstd")] {
        let origin =
            Origin::answering(Way::Intercepted, coded(coding, &crate::kit::encode(format, b"<p>plain")));
        H2Client::new(&proxy, origin.port).await.get(&format!("/{coding}")).await;
        let flow = flow(&proxy, coding);
        assert_eq!([&flow["http_version"], &flow["response"]["body"]["text"]], ["HTTP/2", "<p>plain"]);
    }
}

#[test]
fn secrets_are_in_no_view_unless_they_are_asked_for() {
    let origin = Origin::answering(
        Way::Intercepted,
        "HTTP/1.1 200 OK\r\nSET-COOKIE: a=hush1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nSet-Cookie: b=hush2\r\n\r\n",
    );
    for (secrets, wanted) in [(false, [0; 3]), (true, [4, 3, 4])] {
        let proxy = capturing(json!({"secrets": secrets}));
        let head = origin
            .request("GET /", "authorization: hush3\r\nCookie: c=hush4\r\nProxy-Authorization: hush5\r\n");
        assert_eq!(proxy.toward(&origin).send(head).message().field("set-cookie"), Some("a=hush1"));
        flow(&proxy, "");
        let found = ["flows/1", "flows.har", "flows.pcapng"].map(|route| {
            let view = String::from_utf8_lossy(&proxy.route(&format!("/fps/{route}")).body).into_owned();
            (1..=5).filter(|number| view.contains(&format!("hush{number}"))).count()
        });
        assert_eq!(found, wanted);
    }
}

#[test]
fn a_stream_shows_as_it_goes_and_a_failure_says_why() {
    let (proxy, (closed, _held)) = (capturing(json!({})), closed_port());
    let target = crate::kit::Target::new();
    let mut client = proxy.dial();
    client.send(format!("GET http://a.test:{}/stream HTTP/1.1\r\nHost: a\r\n\r\n", target.port));
    let mut origin = target.accept();
    origin.head();
    let waiting = proxy.route("/fps/flows/1").json();
    assert_eq!([&waiting["status"], &waiting["response"], &waiting["duration_ms"]], [&Value::Null; 3]);
    origin.send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart");
    client.until("part");
    let part = json!({"text": "part", "size": 4, "truncated": true, "decoded": true});
    assert_eq!(proxy.route("/fps/flows/1").json()["response"]["body"], part);
    drop(origin);
    let cut = flow(&proxy, "stream");
    assert!(cut["response"]["body"] == part && cut["error"].is_string(), "{cut}");

    proxy.ask(format!("GET http://a.test:{closed}/refused HTTP/1.1\r\nHost: a\r\n\r\n"));
    let refused = flow(&proxy, "refused");
    assert!(refused["status"] == 502 && refused["error"].as_str().unwrap().contains("refused"), "{refused}");
}

#[test]
fn a_viewer_that_stalls_holds_up_no_traffic_and_is_told_what_it_missed() {
    let body: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    let (proxy, origin) =
        (capturing(json!({"memory": "32MiB"})), Origin::answering(Way::Plain, answer("", &body)));
    let fill = || (0..30).for_each(|_| assert!(proxy.get(&origin).body == body));
    fill();
    let mut viewer = proxy.dial();
    viewer.send("GET /fps/flows.har HTTP/1.0\r\nHost: localhost\r\n\r\n").head();
    fill();
    assert_eq!(proxy.route("/fps/flows/1").status(), 404);
    let har: Value = serde_json::from_slice(&viewer.rest().0).unwrap();
    assert!(har["log"]["comment"].as_str().unwrap().starts_with("incomplete: "));
    assert!(
        (1..28).contains(&har["log"]["entries"].as_array().unwrap().len()),
        "it had not made it all at once"
    );
}

#[test]
fn a_list_can_be_cut_short_and_followed() {
    let (proxy, origin) = (capturing(json!({})), Origin::ok(Way::Plain));
    let mut wire = proxy.dial();
    (0..700).for_each(|_| _ = wire.send(origin.request("GET /", "")).message());
    flow(&proxy, "");
    let ids = |query: &str| -> Vec<u64> {
        let list = proxy.route(&format!("/fps/flows?{query}")).json();
        list["flows"].as_array().unwrap().iter().map(|flow| flow["id"].as_u64().unwrap()).collect()
    };
    assert_eq!((ids(""), ids("n=2"), ids("n=0")), ((1..=700).rev().collect(), vec![700, 699], vec![]));
    let since = format!("since={}", proxy.route("/fps/flows?n=0").json()["revision"]);
    proxy.get(&origin);
    eventually("the new flow alone", || (ids(&since) == [701]).then_some(()));
    assert_eq!(proxy.route("/fps/flows?n=many").status(), 400);
}

#[test]
fn a_blocked_request_is_a_flow_and_each_reason_is_kept() {
    let rules = ["a", "b"].map(|name| json!({"name": name, "paths": [format!("/{name}")], "block": true}));
    let proxy =
        Overt::start(json!({"capture": {"enabled": true}, "blocklist": ["ads.test"], "rules": rules}));
    for url in ["ads.test/", "b.test/a", "b.test/b"] {
        proxy.ask(format!("GET http://{url} HTTP/1.1\r\nHost: a\r\n\r\n"));
        let flow = flow(&proxy, url);
        assert!(
            flow["status"] == 403 && flow["response"]["body"]["text"].as_str().unwrap().contains("blocked"),
            "{flow}"
        );
    }
    assert_eq!(proxy.route("/fps/activity").json()["blocks"].as_array().unwrap().len(), 3);
}
