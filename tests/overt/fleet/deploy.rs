//! The files in `deploy/`, run by the programs that they are for.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use crate::kit::{
    Origin, Overt, PATIENCE, Postgres, Running, Way, Wire, closed_port, eventually, succeeds, tool,
};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

#[test]
#[ignore = "needs systemd-analyze"]
fn the_unit_is_valid_and_hardened() {
    let (folder, unit) =
        (tempfile::tempdir().unwrap(), fs::read_to_string(format!("{DEPLOY}/overt.service")).unwrap());
    // The program must be where the unit says.
    fs::write(
        folder.path().join("overt.service"),
        unit.replace("/usr/bin/overt", env!("CARGO_BIN_EXE_overt")),
    )
    .unwrap();
    let verified = tool(&folder, "systemd-analyze verify ./overt.service").output().unwrap();
    let complaints = String::from_utf8_lossy(&verified.stderr);
    assert!(verified.status.success() && !complaints.contains("overt"), "{complaints}");
    // An exposure of 2.0, out of 10.
    succeeds(&mut tool(&folder, "systemd-analyze security --offline=true --threshold=20 ./overt.service"));
}

#[test]
#[ignore = "needs dpkg-dev"]
fn the_debian_package_holds_all_its_parts_and_its_settings_are_valid() {
    let folder = tempfile::tempdir().unwrap();
    let mut build = tool(&folder, &format!("{DEPLOY}/debian/build {}", env!("CARGO_BIN_EXE_overt")));
    let package =
        succeeds(build.env("CARGO_TARGET_DIR", folder.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    assert!(succeeds(&mut tool(&folder, &format!("dpkg-deb --field {package} Depends"))).contains("libc6"));
    succeeds(&mut tool(&folder, &format!("dpkg-deb --extract {package} root")));
    for part in [
        "lib/systemd/system/overt.service",
        "usr/share/man/man1/overt.1.gz",
        "usr/share/bash-completion/completions/overt",
    ] {
        assert!(fs::metadata(folder.path().join("root").join(part)).unwrap().len() > 0, "{part}");
    }
    succeeds(&mut tool(
        &folder,
        "sh -c 'root/usr/bin/overt -c root/etc/overt/overt.yml --data-dir . config validate'",
    ));
}

/// One client of the balancer, and what it has seen.
#[derive(Default)]
struct Client {
    /// Answers from each of the two instances.
    answers: [AtomicU64; 2],
    errors: AtomicU64,
}

impl Client {
    fn ask(&self, number: usize, balancer: SocketAddr, origin: &Origin) {
        let mut wire = Wire::dial_from(&format!("127.0.1.{}", number + 1), balancer);
        let _ = wire.try_send(origin.request("GET /", "Connection: close\r\n").as_bytes());
        match wire.rest().0[..] {
            [.., b'\n', instance @ (b'0' | b'1')] => {
                self.answers[usize::from(instance - b'0')].fetch_add(1, SeqCst)
            }
            _ => self.errors.fetch_add(1, SeqCst),
        };
    }

    fn seen(&self) -> [u64; 3] {
        [&self.answers[0], &self.answers[1], &self.errors].map(|count| count.load(SeqCst))
    }
}

#[test]
#[ignore = "needs HAProxy and PostgreSQL"]
fn behind_haproxy_an_instance_is_killed_and_the_other_clients_see_no_error() {
    let database = Postgres::start();
    let stats = json!({"database": database.url(), "flush_interval": "50ms"});
    let fleet = ["0", "1"].map(|name| {
        Overt::start(json!({"proxied_by": name, "stats": stats, "access": {"proxy_protocol": ["127.0.0.1"]}}))
    });
    let origin = Origin::new(Way::Plain, |mut wire, _| {
        while wire.has_more() {
            let instance = wire.head().field("x-proxied-by").unwrap().to_owned();
            let _ = wire.try_send(&crate::kit::answer("", instance.as_bytes()));
        }
    });
    let balancer = SocketAddr::from(([127, 0, 0, 1], closed_port().0));
    let mut haproxy = tool(&fleet[0].folder, &format!("haproxy -db -q -f {DEPLOY}/haproxy.cfg"));
    let addresses = [("OVERT_BIND", balancer), ("OVERT_1", fleet[0].address), ("OVERT_2", fleet[1].address)];
    haproxy.envs(addresses.map(|(key, address)| (key, address.to_string())));
    let _haproxy = Running(haproxy.spawn().unwrap());
    eventually("HAProxy", || TcpStream::connect(balancer).ok());

    let (clients, is_done, began) =
        ([(); 12].map(|()| Client::default()), AtomicBool::new(false), Instant::now());
    let all_reach = |least: &dyn Fn(usize, [u64; 3]) -> bool| {
        eventually("the load", || {
            clients.iter().enumerate().all(|(at, client)| least(at, client.seen())).then_some(())
        });
        clients.each_ref().map(Client::seen)
    };
    thread::scope(|scope| {
        for (number, client) in clients.iter().enumerate() {
            let (origin, is_done) = (&origin, &is_done);
            scope.spawn(move || {
                while !is_done.load(SeqCst) && began.elapsed() < 2 * PATIENCE {
                    client.ask(number, balancer, origin);
                }
            });
        }
        let before = all_reach(&|_, [first, second, _]| first + second >= 20);
        fleet[0].signal(Signal::KILL);
        all_reach(&|at, [_, second, _]| second >= before[at][1] + 100);
        is_done.store(true, SeqCst);
    });

    let (moved, stayed): (Vec<_>, Vec<_>) =
        clients.iter().map(Client::seen).enumerate().partition(|(_, seen)| seen[0] > 0);
    assert!(!moved.is_empty() && !stayed.is_empty(), "one instance had them all");
    // One connection may have been open at the kill, and one more not yet accepted.
    assert!(moved.iter().all(|(_, [.., errors])| *errors <= 2), "{moved:?}");
    for (number, [_, answers, errors]) in stayed {
        assert_eq!(errors, 0);
        let saved = format!("SELECT requests FROM counts WHERE span = 0 AND name = '127.0.1.{}'", number + 1);
        eventually("the client's exact count", || {
            (database.sql(&saved).trim() == answers.to_string()).then_some(())
        });
    }
}
