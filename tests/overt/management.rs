//! overt's own routes, and the counts behind them.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{Origin, Overt, Way, basic, command, eventually, fails};

#[test]
fn the_heartbeat_and_ca_follow_the_settings() {
    let proxy = Overt::start(json!({"management": {"path_prefix": "/a/b/"}}));
    let beat: Value = serde_json::from_slice(&proxy.route("/a/b/heartbeat").body).unwrap();
    assert_eq!(
        [&beat["status"], &beat["mitm_enabled"], &beat["mitm_domains"]],
        [&json!("ok"), &json!(true), &json!(1)]
    );
    assert_eq!(proxy.route("/a/b/ca.pem").field("content-type"), Some("application/x-pem-file"));
    assert_eq!(proxy.route("/fps/heartbeat").status(), 404);

    let proxy =
        Overt::start_in(Overt::prepare(json!({"mitm": {"domains": []}})), |folder| command(folder, &[]));
    assert_eq!(proxy.route("/fps/ca.pem").status(), 404);
    assert_eq!(
        proxy.ask("CONNECT overt.test:443 HTTP/1.1\r\n\r\n").refusal(),
        (502, "proxy_configuration_error")
    );
}

#[test]
fn a_head_request_gets_no_body() {
    let proxy = Overt::start(json!({}));
    let mut client = proxy.dial();
    let head = client.send("HEAD /fps/ca.pem HTTP/1.1\r\nHost: localhost\r\n\r\n").head();
    let whole = client.send("GET /fps/ca.pem HTTP/1.1\r\nHost: localhost\r\n\r\n").message();
    assert_eq!((whole.status(), head.field("content-length")), (200, whole.field("content-length")));
}

#[test]
fn the_reserved_name_serves_the_open_routes_alone() {
    let proxy = Overt::start(json!({"blocklist": ["*.test"]}));
    let ways = [
        (proxy.dial(), "http://overt.test"),
        (proxy.connect("overt.test", 80), ""),
        (proxy.intercepted("overt.test", 443), ""),
    ];
    for (mut client, prefix) in ways {
        for (route, status) in [("heartbeat", 200), ("ca.pem", 200), ("stats", 403)] {
            let request = format!("GET {prefix}/fps/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n");
            assert_eq!(client.send(request).message().status(), status, "{prefix} {route}");
        }
    }
}

#[test]
fn routes_are_served_at_overts_own_address_and_for_no_other_host() {
    let (proxy, origin) =
        (Overt::start(json!({"management": {"hosts": ["b.test"]}})), Origin::ok(Way::Plain));
    assert_eq!(proxy.ask(origin.request("GET /fps/stats", "")).text(), "ok");
    for (host, status) in [("127.0.0.1", 200), ("localhost", 200), ("B.test", 200), ("a.test", 403)] {
        let authority = format!("{host}:{}", proxy.address.port());
        assert_eq!(
            proxy.ask(format!("GET /fps/stats HTTP/1.1\r\nHost: {authority}\r\n\r\n")).status(),
            status
        );
        assert_eq!(
            proxy
                .ask(format!("GET http://{authority}/fps/stats HTTP/1.1\r\nHost: localhost\r\n\r\n"))
                .status(),
            status
        );
    }
}

#[test]
fn the_dashboard_login_guards_private_routes_even_from_loopback() {
    let proxy = Overt::start(
        json!({"dashboard": {"username": "al", "password": "0123"}, "access": {"users": {"bo": "x"}}}),
    );
    for (login, status) in [("al:0123", 200), ("al:123", 401), ("bo:x", 401)] {
        let request =
            format!("GET /fps/stats HTTP/1.1\r\nHost: localhost\r\n{}\r\n", basic("Authorization", login));
        assert_eq!(proxy.ask(request).status(), status, "{login}");
    }
    assert_eq!((proxy.route("/fps/stats").status(), proxy.route("/fps/heartbeat").status()), (401, 200));
}

#[test]
fn counts_show_at_once_and_survive_a_restart() {
    let proxy = Overt::start(json!({"blocklist": ["ads.test", "b.test"], "allowlist": ["b.test"]}));
    let (secured, plain) = (Origin::ok(Way::Intercepted), Origin::ok(Way::Plain));
    for origin in [&secured, &secured, &plain] {
        proxy.get(origin);
    }
    proxy.connect("b.test", plain.port);
    proxy.ask("CONNECT ads.test:443 HTTP/1.1\r\n\r\n");

    let check = |proxy: &Overt| {
        let (stats, top) = (proxy.stats(), |domain, count| json!({"domain": domain, "count": count}));
        let mitm = json!({"enabled": true, "intercepts_total": 2, "domains_configured": 1, "top_intercepted": [top("a.test", 2)]});
        assert_eq!(stats["mitm"], mitm);
        assert_eq!(
            stats["domains"]["top_requested"],
            json!([top("a.test", 3), top("ads.test", 1), top("b.test", 1)])
        );
        assert_eq!(
            [&stats["blocking"]["top_blocked"], &stats["blocking"]["top_allowed"]],
            [&json!([top("ads.test", 1)]), &json!([top("b.test", 1)])]
        );
        assert_eq!(
            [&stats["traffic"]["total_requests"], &stats["clients"]["top_by_requests"][0]["requests"]],
            [5, 5]
        );
    };
    check(&proxy);
    check(&proxy.restart(Signal::TERM));
}

#[test]
fn counts_that_no_one_asked_for_are_saved_at_exit_and_on_time() {
    let origin = Origin::ok(Way::Plain);
    let proxy = Overt::start(json!({}));
    proxy.get(&origin);
    assert_eq!(proxy.restart(Signal::INT).stats()["traffic"]["total_requests"], 1);

    let proxy = Overt::start(json!({"stats": {"flush_interval": "50ms"}}));
    proxy.get(&origin);
    eventually("a save", || {
        let (store, runtime) = (
            overt_store::CountStore::new(overt_store::Location::file(proxy.path("stats.db"))),
            tokio::runtime::Runtime::new().unwrap(),
        );
        let saved = runtime
            .block_on(store.summary(overt_store::Period::All, 0, std::time::SystemTime::now()))
            .ok()?;
        (saved.total.requests == 1).then_some(())
    });
    assert_eq!(proxy.restart(Signal::KILL).stats()["traffic"]["total_requests"], 1);
}

#[tokio::test]
async fn a_locked_database_stops_neither_traffic_nor_counting() {
    use sqlx::Connection;
    let (proxy, origin) =
        (Overt::start(json!({"stats": {"flush_interval": "50ms"}})), Origin::ok(Way::Plain));
    let mut holder = sqlx::SqliteConnection::connect(proxy.path("stats.db").to_str().unwrap()).await.unwrap();
    sqlx::raw_sql("BEGIN EXCLUSIVE").execute(&mut holder).await.unwrap();
    for count in 1..=2 {
        assert_eq!(proxy.get(&origin).status(), 200);
        assert_eq!(proxy.stats()["traffic"]["total_requests"], count);
    }
    proxy.logs(&["WARN", "counts cannot be saved"]);
    holder.close().await.unwrap();
    assert_eq!(proxy.restart(Signal::TERM).stats()["traffic"]["total_requests"], 2);
}

#[test]
fn a_damaged_database_stops_the_start_unless_counting_is_off() {
    let damaged = |settings| {
        let folder = Overt::prepare(settings);
        std::fs::write(folder.path().join("stats.db"), "not a database").unwrap();
        folder
    };
    assert!(fails(&mut command(damaged(json!({})).path(), &["--init"])).contains("stats.db"));
    let proxy =
        Overt::start_in(damaged(json!({"stats": {"enabled": false}})), |folder| command(folder, &["--init"]));
    assert_eq!((proxy.route("/fps/stats").status(), &*proxy.read("stats.db")), (404, "not a database"));
}

#[test]
fn the_options_of_stats_are_checked() {
    let proxy = Overt::start(json!({}));
    for (query, status) in [("n=0&period=1h", 200), ("period=7d", 200), ("n=-1", 400), ("period=2h", 400)] {
        assert_eq!(proxy.route(&format!("/fps/stats?{query}")).status(), status, "{query}");
    }
}

#[test]
fn asking_for_the_counts_is_no_traffic() {
    let proxy = Overt::start(json!({}));
    proxy.stats();
    assert!(proxy.route("/fps/metrics").text().contains("overt_sent_bytes_total 0\n"));
}
