//! The ports for redirected connections.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::kit::{Identity, Origin, Overt, Running, Way, Wire, eventually, succeeds, tool};

/// The proxy, and its ports for HTTP and for TLS.
fn start(mut settings: Value) -> (Overt, [SocketAddr; 2]) {
    settings["transparent"] =
        json!({"enabled": true, "http_addr": "127.0.0.1:0", "https_addr": "127.0.0.1:0"});
    let proxy = Overt::start(settings);
    let line = proxy.logs(&["listening"]);
    let port = |key| line.split_once(key).unwrap().1.split(' ').next().unwrap().parse().unwrap();
    let ports = ["transparent_http=", "transparent_https="].map(port);
    (proxy, ports)
}

fn dial(address: SocketAddr) -> Wire {
    Wire::new(TcpStream::connect(address).unwrap())
}

fn get(path: &str, host: &str, port: u16) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: {host}:{port}\r\n\r\n")
}

#[test]
fn each_request_goes_where_its_host_says_and_meets_the_lists_and_rules() {
    let (proxy, [http, _]) =
        start(json!({"blocklist": ["ads.test"], "rules": [{"paths": ["/ad"], "block": true}]}));
    let (origins, mut wire) = ([Origin::ok(Way::Plain), Origin::ok(Way::Plain)], dial(http));
    for (path, host, origin, status) in [
        ("/fps/stats", "a.test", 0, 200),
        ("/", "b.test", 1, 200),
        ("/", "ads.test", 0, 403),
        ("/ad", "a.test", 0, 403),
        ("/fps/heartbeat", "overt.test", 0, 200),
        ("/fps/stats", "overt.test", 0, 403),
    ] {
        assert_eq!(
            wire.send(get(path, host, origins[origin].port)).message().status(),
            status,
            "{host}{path}"
        );
    }
    assert!(origins[0].requests()[0].head.starts_with("GET /fps/stats HTTP/1.1\r\nHost: a.test:"));
    assert_eq!(origins.map(|origin| origin.requests().len()), [1, 1]);
    assert_eq!(proxy.stats()["traffic"]["total_blocked"], 2);
}

#[test]
fn a_connection_straight_to_a_port_never_loops() {
    let (proxy, [http, https]) = start(json!({}));
    for own in [http, https, proxy.address] {
        for host in ["127.0.0.1", "localhost", "b.test"] {
            assert_eq!(dial(http).send(get("/fps/stats", host, own.port())).message().status(), 508);
            assert_eq!(proxy.connect_status(host, own.port()), 508);
        }
    }
    for request in [
        "GET / HTTP/1.0\r\n\r\n",
        "CONNECT b.test:1 HTTP/1.1\r\n\r\n",
        "GET https://b.test:1/ HTTP/1.1\r\nHost: b.test:1\r\n\r\n",
    ] {
        assert_eq!(dial(http).send(request).message().status(), 400, "{request}");
    }
    assert!(dial(https).secure("127.0.0.1", proxy.trusting()).is_err());
    assert!(!dial(https).send(get("/", "b.test", https.port())).has_more());
    assert_eq!(proxy.stats()["connections"]["total"], 24);
}

#[test]
fn the_sni_is_the_target_and_the_ports_are_no_way_round_the_access_rules() {
    let (proxy, [_, https]) = start(json!({"blocklist": ["ads.test"]}));
    let mut wire = dial(https).secure("overt.test", proxy.trusting()).unwrap();
    assert_eq!(wire.send(get("/fps/heartbeat", "overt.test", 443)).message().status(), 200);
    assert!(dial(https).secure("ads.test", proxy.trusting()).is_err());
    assert_eq!(proxy.stats()["blocking"]["top_blocked"], json!([{"domain": "ads.test", "count": 1}]));

    let origin = Origin::ok(Way::Plain);
    for access in [json!({"users": {"ann": "pw"}}), json!({"clients": ["127.0.0.2"]})] {
        let (proxy, [http, https]) = start(json!({"access": access}));
        assert_eq!(dial(http).send(get("/", "a.test", origin.port)).message().status(), 403);
        assert!(dial(https).secure("overt.test", proxy.trusting()).is_err());
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn with_no_redirect_an_intercepted_request_s_host_gives_the_port() {
    let ((proxy, [_, https]), origin) = (start(json!({})), Origin::ok(Way::Intercepted));
    let mut wire = dial(https).secure("a.test", proxy.trusting()).unwrap();
    (0..2).for_each(|_| assert_eq!(wire.send(origin.request("GET /", "")).message().text(), "ok"));
    assert_eq!(origin.connections(), 1);
}

#[test]
fn a_request_that_comes_round_through_a_balancer_goes_no_further() {
    let (_proxy, [http, _]) = start(json!({}));
    let balancer = Origin::new(Way::Plain, move |wire, _| wire.splice(TcpStream::connect(http).unwrap()));
    assert_eq!(
        dial(http).send(get("/", "b.test", balancer.port)).message().refusal(),
        (508, "proxy_loop_detected")
    );
    assert_eq!(balancer.connections(), 1);
}

/// A network namespace, which lasts as long as the process that holds it. It takes no privilege.
struct Namespace(Running);

impl Namespace {
    fn new(mut holder: Command) -> Self {
        let holder = Running(holder.args(["sleep", "300"]).spawn().unwrap());
        let program = format!("/proc/{}/comm", holder.0.id());
        eventually("the namespace", || (fs::read_to_string(&program).unwrap() == "sleep\n").then_some(()));
        Self(holder)
    }

    fn run(&self, folder: &TempDir, line: &str) -> Command {
        tool(
            folder,
            &format!("nsenter --target {} --user --net --preserve-credentials {line}", self.0.0.id()),
        )
    }
}

#[test]
#[ignore = "needs user namespaces, iproute2, nftables, curl and Python"]
fn the_shipped_nftables_rules_bring_a_network_through_the_proxy() {
    let folder = Overt::prepare(json!({
        "transparent": {"enabled": true},
        "blocklist": ["ads.test"],
        "access": {"users": {"ann": "pw"}},
        "upstream": {"hosts": {"*.test": "10.2.0.2"}},
    }));
    let site = Identity::new(&["a.test", "b.test", "ads.test", "10.2.0.2"], Some(&crate::kit::ROOT), |_| {});
    fs::write(folder.path().join("site.pem"), site.cert + &site.key).unwrap();
    let router = Namespace::new(tool(&folder, "unshare --user --map-root-user --net"));
    let [client, origin] = [(); 2].map(|()| Namespace::new(router.run(&folder, "unshare --net")));
    for (host, link, net) in [(&client, "br-lan", 1), (&origin, "wan", 2)] {
        let up = |name: &str, end: u8| {
            format!(
                "ip addr add 10.{net}.0.{end}/24 dev {name}; ip addr add fd00:{net}::{end}/64 dev {name} nodad; ip link set {name} up; ip link set lo up"
            )
        };
        let pair = format!("ip link add {link} type veth peer eth0 netns {}", host.0.0.id());
        succeeds(&mut router.run(&folder, &format!("sh -ec '{pair}; {}'", up(link, 1))));
        let routes = format!("ip route add default via 10.{net}.0.1; ip route add default via fd00:{net}::1");
        succeeds(&mut host.run(&folder, &format!("sh -ec '{}; {routes}'", up("eth0", 2))));
    }
    let root = env!("CARGO_MANIFEST_DIR");
    succeeds(&mut router.run(&folder, &format!("nft -f {root}/deploy/overt.nft")));
    for rule in ["tcp dport 8080 redirect to :18780", "tcp dport 8443 redirect to :18443"] {
        succeeds(&mut router.run(&folder, &format!("nft add rule inet overt redirect_web {rule}")));
    }
    let _site = Running(origin.run(&folder, &format!("python3 {root}/tests/origin.py")).spawn().unwrap());
    eventually("the site", || folder.path().join("ready").exists().then_some(()));
    let overt = router.run(&folder, concat!(env!("CARGO_BIN_EXE_overt"), " --init"));
    let proxy = Overt::start_in(folder, |_| overt);

    for (to, arguments, wanted) in [
        ("10.2.0.2", "http://b.test/", "80 overt"),
        ("[fd00:2::2]", "http://b.test:8080/ -H Host:b.test:80", "8080 overt"),
        ("10.2.0.2", "http://b.test/ --http1.0 -H Host:", "80 overt"),
        ("10.2.0.2", "https://a.test/ --cacert ca-cert.pem", "443 overt"),
        ("[fd00:2::2]", "https://a.test:8443/ --cacert ca-cert.pem", "8443 overt"),
        ("10.2.0.2", "https://b.test:8443/ --cacert root.pem", "8443 None"),
        ("10.2.0.2", "https://10.2.0.2/ --cacert root.pem", "443 None"),
        ("10.2.0.2", "https://ads.test/ --cacert root.pem", ""),
        ("10.2.0.2", "http://ads.test/", ""),
        // With no redirect there is no port but the one in `Host`, and nothing to stand in for a login.
        ("10.1.0.1", "http://b.test:18780/ -H Host:b.test", ""),
    ] {
        let output = client
            .run(&proxy.folder, &format!("curl -qfsS -m 30 --connect-to ::{to}: {arguments}"))
            .output()
            .unwrap();
        assert_eq!(
            String::from_utf8_lossy(&output.stdout),
            wanted,
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
    proxy.logs(&["mitm session start", "client=10.1.0.2"]);
    proxy.logs(&["mitm session start", "client=fd00:1::2"]);
}
