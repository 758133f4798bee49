//! A running `overt watch`. Each answer of its API is held against `openapi.json`.

use std::fs;
use std::net::TcpStream;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use super::openapi;
use crate::kit::{Identity, Message, Overt, ROOT, Wire, client_config, command, eventually};

pub(super) const NAMES: [&str; 3] = ["localhost", "*.ipv4.localhost", "*.ipv6.localhost"];
pub(super) const WRITE: &str = "X-Requested-With: test\r\n";
pub(super) const READER: &str = "Authorization: Bearer reader\r\n";
pub(super) const ADMIN: &str = "Authorization: Bearer admin\r\nX-Requested-With: test\r\n";

/// Some containers lack it. There the IPv6 subtests must come out as unavailable.
pub(super) static HAS_IPV6: LazyLock<bool> = LazyLock::new(|| std::net::TcpListener::bind("[::1]:0").is_ok());

pub(super) struct Watch(pub(super) Overt);

impl Watch {
    /// Its certificate is from [`ROOT`].
    pub(super) fn start(settings: Value) -> Self {
        Self::start_in(Self::prepare(settings))
    }

    pub(super) fn prepare(mut settings: Value) -> tempfile::TempDir {
        let usual = json!({
            "listen": ["127.0.0.1:0", "[::1]:0"], "cert": "watch.pem", "key": "watch.pem",
            "admin_token": "admin", "read_token": "reader", "rate_limit": 100_000,
        });
        for (key, value) in usual.as_object().unwrap() {
            settings.as_object_mut().unwrap().entry(key).or_insert(value.clone());
        }
        let (folder, own) =
            (Overt::prepare(json!({"watch": settings})), Identity::new(&NAMES, Some(&ROOT), |_| {}));
        fs::write(folder.path().join("watch.pem"), own.cert + &own.key).unwrap();
        folder
    }

    pub(super) fn start_in(folder: tempfile::TempDir) -> Self {
        Self(Overt::start_in(folder, |folder| command(folder, &["watch"])))
    }

    pub(super) fn port(&self) -> u16 {
        self.0.address.port()
    }

    pub(super) fn dial(&self, name: &str) -> Wire {
        let wire = Wire::new(TcpStream::connect(self.0.address).unwrap());
        wire.secure(name, client_config(&ROOT.cert, rustls::ALL_VERSIONS)).unwrap()
    }

    /// `line` is a method and a path.
    #[track_caller]
    pub(super) fn call(&self, line: &str, fields: &str, body: impl ToString) -> Message {
        let (body, port) = (body.to_string(), self.port());
        let request = format!(
            "{line} HTTP/1.1\r\nHost: localhost:{port}\r\n{fields}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let answer = self.dial("localhost").send(request).message();
        openapi::check(line, &body, &answer);
        answer
    }

    #[track_caller]
    pub(super) fn get(&self, path: &str) -> Message {
        let answer = self.call(&format!("GET {path}"), READER, "");
        assert_eq!(answer.status(), 200, "{}", answer.text());
        answer
    }

    #[track_caller]
    pub(super) fn read(&self, path: &str) -> Value {
        self.get(path).json()
    }

    pub(super) fn test(&self) -> Test<'_> {
        self.test_by("tester/1")
    }

    pub(super) fn test_by(&self, user_agent: &str) -> Test<'_> {
        let answer =
            self.call("POST /tests", WRITE, json!({"client_version": "1", "user_agent": user_agent}));
        self.known(&answer.json())
    }

    /// The test that `named` has the id of.
    pub(super) fn known(&self, named: &Value) -> Test<'_> {
        Test { server: self, id: named["test_id"].as_str().unwrap().into() }
    }

    pub(super) fn probe(&self, arguments: &str) -> Command {
        let mut probe = command(&self.0.folder, &["probe", &format!("https://localhost:{}", self.port())]);
        probe.args(shlex::split(arguments).unwrap());
        probe
    }

    /// The report of a probe, whose exit code must fit its verdict.
    #[track_caller]
    pub(super) fn report(&self, arguments: &str) -> Value {
        let output = self.probe(arguments).arg("--json").output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            report["verdict"],
            ["clean", "intercepted", "inconclusive"][output.status.code().unwrap() as usize]
        );
        report
    }
}

pub(super) struct Test<'a> {
    pub(super) server: &'a Watch,
    pub(super) id: String,
}

impl Test<'_> {
    pub(super) fn host(&self, number: u8) -> String {
        format!("{}-{number}.ipv{}.localhost", self.id, if number % 2 == 1 { 4 } else { 6 })
    }

    #[track_caller]
    pub(super) fn read(&self, tail: &str) -> Value {
        self.server.read(&format!("/tests/{}{tail}", self.id))
    }

    pub(super) fn file(&self, name: &str) -> Vec<u8> {
        self.server.get(&format!("/tests/{}/{name}", self.id)).body
    }

    /// Whether `bytes` are in the pcap of `side`.
    pub(super) fn holds(&self, side: &str, bytes: &[u8]) -> bool {
        self.file(&format!("{side}.pcap")).windows(bytes.len()).any(|window| window == bytes)
    }

    #[track_caller]
    pub(super) fn post(&self, result: &Value) -> Message {
        self.server.call(&format!("POST /tests/{}/clientresults", self.id), WRITE, result)
    }

    #[track_caller]
    pub(super) fn patch(&self, changes: Value) -> Message {
        self.server.call(&format!("PATCH /tests/{}", self.id), WRITE, changes)
    }

    #[track_caller]
    pub(super) fn evidence(&self, number: u8) -> Value {
        self.read(&format!("/subtests/{number}"))["evidence"].clone()
    }

    /// For captures that are stored after their client has gone.
    #[track_caller]
    pub(super) fn comes_to(&self, tail: &str, key: &str, value: Value) {
        eventually(&format!("{key} to be {value}"), || (self.read(tail)[key] == value).then_some(()));
    }
}
