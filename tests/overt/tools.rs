//! Clients and origins that others wrote. `.ci/run` installs them, and runs these with `--ignored`.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::json;
use tempfile::TempDir;

use crate::kit::{
    Forwarder, HTML, Identity, Origin, Overt, Running, TEMPLATE, Target, Way, Wire, answer, closed_port,
    command, eventually, fails, resource, succeeds, tool,
};

/// Serves its own folder over TLS, takes uploads, and says in `/mark.js` how the request was marked.
struct Nginx {
    port: u16,
    folder: TempDir,
    _process: Running,
}

impl Nginx {
    fn start() -> Self {
        Self::with("")
    }

    fn with(locations: &str) -> Self {
        // nginx cannot choose a port, so it shares one that is held for it.
        let ((port, held), folder, site) = (closed_port(), tempfile::tempdir().unwrap(), Identity::site());
        held.set_reuse_address(true).unwrap();
        let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {temp} access_log off; client_max_body_size 0; gzip on; gzip_types *; default_type text/html;
                server {{
                    listen 127.0.0.1:{port} ssl http2; ssl_certificate site.pem; ssl_certificate_key site.pem;
                    root .; dav_methods PUT; {locations}
                    location = /mark.js {{
                        default_type text/javascript;
                        return 200 'document.body.append(\"$host marked [$http_x_proxied_by]\")';
                    }}
                }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        fs::write(folder.path().join("site.pem"), site.cert + &site.key).unwrap();
        fs::write(
            folder.path().join("index.html"),
            "<ul><li class=promoted>buy this<li>news</ul><script src=/mark.js></script>",
        )
        .unwrap();
        let process =
            Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()).spawn();
        let process = Running(process.expect("nginx is not on PATH"));
        eventually("nginx", || TcpStream::connect(("127.0.0.1", port)).ok());
        Self { port, folder, _process: process }
    }
}

fn curl(proxy: &Overt, arguments: &str) -> String {
    succeeds(&mut tool(
        &proxy.folder,
        &format!("curl -sS --fail --max-time 30 -x {} {arguments}", proxy.address),
    ))
}

#[test]
#[ignore = "needs curl"]
fn the_printed_curl_line_works_as_it_stands() {
    let arguments = ["--init", "--data-dir", "it's $HOME", "-a", "127.0.0.1:0"];
    let proxy = Overt::start_in(tempfile::tempdir().unwrap(), |folder| command(folder, &arguments));
    let printed = proxy.read("stdout");
    let line = printed.lines().find(|line| line.contains("https://overt.test")).unwrap();
    assert!(succeeds(tool(&proxy.folder, "sh -c").arg(line)).contains("\"status\":\"ok\""));
}

#[test]
#[ignore = "needs curl and nginx"]
fn curl_uploads_to_nginx_and_downloads_again() {
    let (proxy, nginx) = (Overt::start(json!({"access": {"users": {"al": "x"}}})), Nginx::start());
    let data: String = (0..500_000).map(|line| format!("{line}\n")).collect();
    fs::write(proxy.path("upload"), &data).unwrap();
    for (host, root, version) in
        [("a.test", "ca-cert.pem", "1.1"), ("a.test", "ca-cert.pem", "2"), ("b.test", "root.pem", "2")]
    {
        let to = format!(
            "--http{version} --proxy-anyauth -U al:x --cacert {root} https://{host}:{}/{host}",
            nginx.port
        );
        curl(&proxy, &format!("-T upload -H 'Transfer-Encoding: chunked' -H 'Expect: 100-continue' {to}"));
        assert!(fs::read_to_string(nginx.folder.path().join(host)).unwrap() == data);
        assert!(curl(&proxy, &format!("--compressed {to}")) == data);
        assert_eq!(
            curl(&proxy, &format!("-r 2-4 --tls-max 1.2 -w ' %{{http_version}}' {to}")),
            format!("1\n2 {version}")
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn openssl_strictly_verifies_the_leaves_of_each_kind_of_ca() {
    let origin = Origin::ok(Way::Intercepted);
    for (key, subject) in [
        (None, ""),
        (Some("genrsa -traditional -out ca-key.pem 3072"), "/DC=org/DC=example/OU=One/OU=Two/CN=Office"),
        (Some("ecparam -genkey -name prime256v1 -out ca-key.pem"), "/CN=Café+OU=Both/C=FR"),
        (Some("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out ca-key.pem"), "/O=No common name"),
    ] {
        let folder = Overt::prepare(json!({}));
        if let Some(key) = key {
            succeeds(&mut tool(&folder, &format!("openssl {key}")));
            let request = "openssl req -x509 -utf8 -key ca-key.pem -out ca-cert.pem -addext keyUsage=critical,keyCertSign -subj";
            succeeds(tool(&folder, request).arg(subject));
        }
        let proxy = Overt::start_in(folder, |folder| command(folder, &["--init"]));
        for version in ["-tls1_2", "-tls1_3"] {
            let to =
                format!("-proxy {} -connect a.test:{} -verify_hostname a.test", proxy.address, origin.port);
            let line = format!(
                "openssl s_client {version} {to} -CAfile ca-cert.pem -x509_strict -verify_return_error"
            );
            assert!(succeeds(&mut tool(&proxy.folder, &line)).contains("Verification: OK"), "{subject}");
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn tls_1_1_is_refused_and_not_tunnelled_instead() {
    let (proxy, origin) = (Overt::start(json!({})), Origin::ok(Way::Intercepted));
    let line = format!(
        "openssl s_client -tls1_1 -cipher ALL:@SECLEVEL=0 -proxy {} -connect a.test:{}",
        proxy.address, origin.port
    );
    assert!(!tool(&proxy.folder, &line).output().unwrap().status.success());
    proxy.logs(&["WARN", "client TLS handshake failed domain=a.test"]);
}

/// The DOM of `https://{host}:{port}/` as Chromium leaves it.
fn browse(proxy: &Overt, host: &str, port: u16) -> String {
    let home = &proxy.folder;
    if !proxy.path(".pki").exists() {
        fs::create_dir_all(proxy.path(".pki/nssdb")).unwrap();
        succeeds(&mut tool(home, "certutil -d sql:.pki/nssdb -N --empty-password"));
        for root in ["ca-cert.pem", "root.pem"] {
            succeeds(&mut tool(home, &format!("certutil -d sql:.pki/nssdb -A -t C,, -n {root} -i {root}")));
        }
    }
    // Only `.test` names go to the proxy and no other resolves, so nothing leaves the machine.
    let pac = format!(
        "function FindProxyForURL(_, host) {{ return /test$/.test(host) ? 'PROXY {}' : 'DIRECT' }}",
        proxy.address
    );
    let pac = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, pac);
    let sandbox = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
    let line = format!(
        "chromium --headless {sandbox} --user-data-dir=profile-{port}-{host} --no-first-run --disable-gpu --disable-quic \
        --disable-background-networking --disable-component-update --disable-sync \
        '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
        --proxy-pac-url=data:application/x-ns-proxy-autoconfig;base64,{pac} --dump-dom https://{host}:{port}/"
    );
    let browser =
        tool(home, &line).stdout(File::create(proxy.path("dom")).unwrap()).stderr(Stdio::null()).spawn();
    Running(browser.expect("chromium is not on PATH")).exit();
    proxy.read("dom")
}

#[test]
#[ignore = "needs Chromium, certutil and nginx"]
fn chromium_loses_an_ad_where_it_is_intercepted_and_only_there() {
    let (proxy, nginx) =
        (Overt::start(json!({"rules": [{"remove_elements": ["li.promoted"]}]})), Nginx::start());
    for (host, mark, has_ad) in [("a.test", "overt", false), ("b.test", "", true)] {
        let dom = browse(&proxy, host, nginx.port);
        assert!(
            dom.contains(&format!(
                "<li>news</li></ul><script src=\"/mark.js\"></script>{host} marked [{mark}]"
            )),
            "{dom}"
        );
        assert_eq!(dom.contains("buy this"), has_ad, "{dom}");
    }
}

#[test]
#[ignore = "needs Chromium and certutil"]
fn chromium_hides_listed_elements_and_still_obeys_the_pages_policy() {
    let proxy =
        Overt::with_lists(&[("list", "a.test##.ad\n##.late\n##[title='é<']\nb.test##.other")], json!({}));
    let strict = "default-src 'none'; script-src 'nonce-n'";
    for (field, meta, wanted) in [
        (strict, "img-src *", "story,other,styled"),
        ("img-src *", strict, "story,other,styled"),
        (
            "style-src-elem 'self'; style-src *, default-src * 'nonce-n'",
            "style-src 'none'",
            "story,other,styled",
        ),
        ("style-src 'unsafe-inline'", "img-src *", "story,other"),
    ] {
        let page = format!(
            "<!doctype html><meta http-equiv=content-security-policy content=\"{meta}\"><meta charset=utf-8>
            <style>#styled {{ display: none }}</style>
            <p id=story><p id=ad class=ad><p id=late><p id=odd title='é<'><p id=other class=other><p id=styled>
            <script nonce=n>
                late.className = 'la' + 'te';
                document.title = [...document.querySelectorAll('p')].filter(p => p.checkVisibility()).map(p => p.id);
            </script>"
        );
        let fields = format!("{HTML}Content-Security-Policy: {field}\r\n");
        let dom = browse(
            &proxy,
            "a.test",
            Origin::answering(Way::Intercepted, answer(&fields, page.as_bytes())).port,
        );
        assert!(dom.contains(&format!("<title>{wanted}</title>")), "{field}: {dom}");
    }
}

#[test]
#[ignore = "needs nghttp and nginx"]
fn nghttp_runs_many_streams_to_nginx_and_each_is_rewritten() {
    let (proxy, nginx) =
        (Overt::start(json!({"rules": [{"remove_elements": ["li.promoted"]}]})), Nginx::start());
    // nghttp knows no proxy, so it is given a port whose connections are already through CONNECT.
    let (address, port) = (proxy.address, nginx.port);
    let entrance = Origin::new(Way::Plain, move |wire, _| {
        let mut far = Wire::new(TcpStream::connect(address).unwrap());
        far.send(format!("CONNECT a.test:{port} HTTP/1.1\r\n\r\n")).head();
        wire.splice(far.tcp);
    });
    let line = format!(
        "nghttp -y -t 30 -m 100 -w 10 -H ':authority: a.test:{port}' https://127.0.0.1:{}/",
        entrance.port
    );
    let pages = succeeds(&mut tool(&proxy.folder, &line));
    assert_eq!((pages.matches("<li>news").count(), pages.contains("buy this")), (100, false));
}

#[test]
#[ignore = "needs curl, nginx and Squid"]
fn squid_as_the_next_proxy_carries_every_kind_of_traffic() {
    let ((port, held), folder) = (closed_port(), tempfile::tempdir().unwrap());
    held.set_reuse_address(true).unwrap();
    let (nginx, plain) = (Nginx::start(), Origin::ok(Way::Plain));
    // As Debian ships it, it tunnels only to the ports that are listed for TLS.
    let config = format!(
        "http_port 127.0.0.1:{port}\nvisible_hostname squid.test\nhosts_file hosts\ndns_nameservers 127.0.0.1\n\
        pid_filename none\naccess_log none\ncache_log /dev/null\nnetdb_filename none\npinger_enable off\ncache deny all\n\
        acl tls port {}\nacl login req_header Proxy-Authorization YWw6cEBzcw==\n\
        http_access deny CONNECT !tls\nhttp_access allow login\nhttp_access deny all\n",
        nginx.port
    );
    fs::write(folder.path().join("squid.conf"), config).unwrap();
    fs::write(folder.path().join("hosts"), "127.0.0.1 a.test b.test\n").unwrap();
    // Started as root, it goes on as a user of its own.
    fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
    let squid = tool(&folder, &format!("squid -N -n overt{port} -f squid.conf")).spawn();
    let _squid = Running(squid.expect("squid is not on PATH"));
    eventually("squid", || TcpStream::connect(("127.0.0.1", port)).ok());

    let proxy = Overt::start(json!({"upstream": {"proxy": format!("http://al:p%40ss@127.0.0.1:{port}")}}));
    for (host, root, mark) in [("a.test", "ca-cert.pem", "overt"), ("b.test", "root.pem", "")] {
        let script = curl(&proxy, &format!("--cacert {root} https://{host}:{}/mark.js", nginx.port));
        assert!(script.contains(&format!("{host} marked [{mark}]")), "{script}");
    }
    assert_eq!(proxy.get(&plain).text(), "ok");
    let seen = &plain.requests()[0];
    assert!(seen.field("via").unwrap().contains("squid") && seen.field("proxy-authorization").is_none());
    assert_eq!(proxy.connect_status("b.test", plain.port), 502);
}

#[test]
#[ignore = "needs curl and nginx"]
fn curl_uses_the_tls_endpoint_as_a_classic_proxy() {
    let (proxy, nginx, plain) =
        (Overt::with_tls(json!({"access": {"users": {"al": "x"}}})), Nginx::start(), Origin::ok(Way::Plain));
    let through =
        format!("-x https://{} --proxy-cacert root.pem --proxy-anyauth -U al:x", proxy.secure_address());
    for (host, root, mark) in [("a.test", "ca-cert.pem", "overt"), ("b.test", "root.pem", "")] {
        let script =
            curl(&proxy, &format!("{through} --cacert {root} https://{host}:{}/mark.js", nginx.port));
        assert!(script.contains(&format!("{host} marked [{mark}]")), "{script}");
    }
    assert_eq!(curl(&proxy, &format!("{through} http://a.test:{}/", plain.port)), "ok");
}

#[test]
#[ignore = "needs nginx"]
fn behind_nginx_logins_and_refusals_cross_and_capsules_keep_half_closes() {
    let (proxy, target) = (Overt::start(json!({"access": {"users": {"al": "x"}}})), Target::new());
    let manual = include_str!("../../docs/connect-tcp.md");
    let location = manual.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    let nginx = Nginx::with(&location.replace("127.0.0.1:18737", &proxy.address.to_string()));
    let url = format!("https://127.0.0.1:{}{TEMPLATE}", nginx.port);
    let tunnel = |more: &str| {
        let mut tunnel = command(
            &proxy.folder,
            &["tunnel", "--proxy", &url, &target.address(), "--http", "1.1", "--ca", "root.pem"],
        );
        tunnel.args(more.split_whitespace());
        tunnel
    };
    assert!(fails(&mut tunnel("")).contains("401 Unauthorized (http_request_denied)"));
    let forwarder = Forwarder::start(tunnel("--user al:x --capsules"));
    let (mut near, mut far) = (forwarder.dial(), target.accept());
    near.talks_with(&mut far);
    far.finish();
    assert_eq!(near.rest(), (Vec::new(), None));
    near.send("later").finish();
    assert_eq!(far.rest(), (b"later".into(), None));
}

#[test]
#[ignore = "needs Python with h2 and aioquic"]
fn pythons_h2_and_aioquic_open_tunnels() {
    let (proxy, target) = (Overt::with_tls(json!({})), Target::new());
    for version in ["2", "3"] {
        let mut peer = tool(&proxy.folder, "python3");
        peer.args([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peer.py"), version, "root.pem"]);
        peer.args([proxy.secure_address().port().to_string(), resource("127.0.0.1", target.port)]);
        let peer = std::thread::spawn(move || succeeds(&mut peer));
        let mut far = target.accept();
        assert_eq!(far.rest(), (b"sent before the answer".into(), None));
        far.send("sent after the end").finish();
        let wanted = format!("100\n200 overt; next-hop=\"{}\"\nsent after the end\n", target.address());
        assert_eq!(peer.join().unwrap(), wanted);
    }
}
