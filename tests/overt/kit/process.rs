//! The program under test.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use rustls::ClientConfig;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Identity, Message, Origin, ROOT, Wire, client_config, eventually};

/// The two ways in which overt reads HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Plain,
    Intercepted,
}

pub(crate) const WAYS: [Way; 2] = [Way::Plain, Way::Intercepted];

/// `overt` with `arguments`, at home in `folder`.
pub(crate) fn command(folder: &(impl AsRef<Path> + ?Sized), arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_overt"));
    command.args(arguments).current_dir(folder).env("HOME", folder.as_ref());
    command.env_remove("XDG_DATA_HOME").env_remove("SSLKEYLOGFILE");
    command
}

/// Another program's command `line`, likewise.
pub(crate) fn tool(folder: &TempDir, line: &str) -> Command {
    let words = shlex::split(line).unwrap();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(folder).env("HOME", folder.path()).stdin(Stdio::null());
    command.env_remove("no_proxy").env_remove("NO_PROXY");
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub(crate) fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// The one message of a command that must fail.
#[track_caller]
pub(crate) fn fails(command: &mut Command) -> String {
    let stderr = tempfile::NamedTempFile::new().unwrap();
    let mut child = Running(command.stdout(Stdio::null()).stderr(stderr.reopen().unwrap()).spawn().unwrap());
    let (status, message) = (child.exit(), fs::read_to_string(&stderr).unwrap());
    assert_eq!((status.code(), message.lines().count()), (Some(1), 1), "{message}");
    message
}

/// A child that does not outlive its test.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    #[track_caller]
    pub(crate) fn exit(&mut self) -> ExitStatus {
        eventually("the exit", || self.0.try_wait().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A running proxy with a folder of its own.
pub(crate) struct Overt {
    pub(crate) process: Running,
    pub(crate) address: SocketAddr,
    pub(crate) folder: TempDir,
}

impl Overt {
    /// Intercepts `a.test`, trusts [`ROOT`] and finds every `.test` name on loopback, unless `settings` differ.
    pub(crate) fn start(settings: Value) -> Self {
        Self::start_in(Self::prepare(settings), |folder| command(folder, &["--init"]))
    }

    /// The same, with the TLS endpoint on a port of its own.
    pub(crate) fn with_tls(mut settings: Value) -> Self {
        merge(
            &mut settings,
            json!({"secure": {"listen": "127.0.0.1:0", "cert": "own.pem", "key": "own.pem"}}),
        );
        let (folder, own) = (Self::prepare(settings), Identity::site());
        fs::write(folder.path().join("own.pem"), own.cert + &own.key).unwrap();
        Self::start_in(folder, |folder| command(folder, &["--init"]))
    }

    pub(crate) fn secure_address(&self) -> SocketAddr {
        self.logs(&["listening"]).split_once("secure=").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    }

    /// HTTP/1.1 in TLS, to the proxy itself.
    pub(crate) fn dial_tls(&self) -> Wire {
        let wire = Wire::new(TcpStream::connect(self.secure_address()).unwrap());
        wire.secure("a.test", client_config(&ROOT.cert, rustls::ALL_VERSIONS)).unwrap()
    }

    /// The same, subscribed to a list of each name and text.
    pub(crate) fn with_lists(lists: &[(&str, &str)], mut settings: Value) -> Self {
        settings["blocklist_urls"] = lists.iter().map(|(name, _)| *name).collect();
        let folder = Self::prepare(settings);
        lists.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Self::start_in(folder, |folder| command(folder, &["--init"]))
    }

    /// A folder with the settings that [`start`](Self::start) would use.
    pub(crate) fn prepare(settings: Value) -> TempDir {
        let mut all = json!({
            "listen": "127.0.0.1:0",
            "mitm": {"domains": ["a.test"]},
            "upstream": {"extra_roots": ["root.pem"], "hosts": {"*.test": "127.0.0.1"}},
        });
        merge(&mut all, settings);
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("overt.yml"), all.to_string()).unwrap();
        fs::write(folder.path().join("root.pem"), &ROOT.cert).unwrap();
        folder
    }

    pub(crate) fn start_in(folder: TempDir, command: impl FnOnce(&Path) -> Command) -> Self {
        let (log, stdout) =
            (folder.path().join("stderr"), File::create(folder.path().join("stdout")).unwrap());
        let mut process = Running(
            command(folder.path()).stdout(stdout).stderr(File::create(&log).unwrap()).spawn().unwrap(),
        );
        let address = eventually("the start", || {
            let (exited, log) = (process.0.try_wait().unwrap(), fs::read_to_string(&log).unwrap());
            assert!(exited.is_none(), "{log}");
            log.split_once("listening address=")?.1.split_once(' ')?.0.parse().ok()
        });
        Self { process, address, folder }
    }

    /// Sends `signal`, and starts again on the same files.
    pub(crate) fn restart(mut self, signal: Signal) -> Self {
        self.signal(signal);
        self.process.exit();
        Self::start_in(self.folder, |folder| command(folder, &[]))
    }

    /// Changes the settings file, and waits until a SIGHUP has had its outcome. True if it was applied.
    #[track_caller]
    pub(crate) fn reload(&self, changes: Value) -> bool {
        let mut settings = serde_json::from_str(&self.read("overt.yml")).unwrap();
        merge(&mut settings, changes);
        fs::write(self.path("overt.yml"), settings.to_string()).unwrap();
        let earlier = self.read("stderr").len();
        self.signal(Signal::HUP);
        eventually("the reload", || {
            let log = self.read("stderr").split_off(earlier);
            Some(log.contains("settings reloaded"))
                .filter(|is_applied| *is_applied || log.contains("reload failed"))
        })
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }

    /// The most bytes that have been resident.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<usize>().unwrap()
            << 10
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Waits for a line of the log with all of `words`.
    #[track_caller]
    pub(crate) fn logs(&self, words: &[&str]) -> String {
        eventually(&format!("a log line with {words:?}"), || {
            self.read("stderr")
                .lines()
                .find(|line| words.iter().all(|word| line.contains(word)))
                .map(String::from)
        })
    }

    pub(crate) fn dial(&self) -> Wire {
        Wire::new(TcpStream::connect(self.address).unwrap())
    }

    /// The answer to `request`, on a connection of its own.
    #[track_caller]
    pub(crate) fn ask(&self, request: impl AsRef<[u8]>) -> Message {
        self.dial().send(request).message()
    }

    /// An established CONNECT, asked for with the extra `fields`.
    #[track_caller]
    pub(crate) fn connect_with(&self, host: &str, port: u16, fields: &str) -> Wire {
        let mut wire = self.dial();
        let answer = wire.send(format!("CONNECT {host}:{port} HTTP/1.1\r\n{fields}\r\n")).head();
        assert_eq!(answer.head, "HTTP/1.1 200 Connection Established\r\n\r\n");
        wire
    }

    #[track_caller]
    pub(crate) fn connect(&self, host: &str, port: u16) -> Wire {
        self.connect_with(host, port, "")
    }

    /// A client that trusts this proxy's CA and nothing else.
    pub(crate) fn trusting(&self) -> ClientConfig {
        client_config(&self.read("ca-cert.pem"), rustls::ALL_VERSIONS)
    }

    #[track_caller]
    pub(crate) fn intercepted(&self, host: &str, port: u16) -> Wire {
        self.connect(host, port).secure(host, self.trusting()).unwrap()
    }

    /// A connection that takes [`Origin::request`].
    #[track_caller]
    pub(crate) fn toward(&self, origin: &Origin) -> Wire {
        if origin.way == Way::Plain { self.dial() } else { self.intercepted("a.test", origin.port) }
    }

    #[track_caller]
    pub(crate) fn get(&self, origin: &Origin) -> Message {
        self.toward(origin).send(origin.request("GET /", "")).message()
    }

    /// The status of the answer to a CONNECT.
    #[track_caller]
    pub(crate) fn connect_status(&self, host: &str, port: u16) -> u16 {
        self.dial().send(format!("CONNECT {host}:{port} HTTP/1.1\r\n\r\n")).head().status()
    }

    /// What comes of `answer`, which a plain origin gives to a request for `path` with `fields`.
    #[track_caller]
    pub(crate) fn relay(&self, path: &str, fields: &str, answer: impl Into<Vec<u8>>) -> Message {
        self.ask(Origin::answering(Way::Plain, answer).request(&format!("GET {path}"), fields))
    }

    /// Asks for one of overt's own routes.
    #[track_caller]
    pub(crate) fn route(&self, path: &str) -> Message {
        self.ask(format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address))
    }

    #[track_caller]
    pub(crate) fn stats(&self) -> Value {
        self.route("/fps/stats").json()
    }
}

fn merge(base: &mut Value, over: Value) {
    match over {
        Value::Object(entries) => entries.into_iter().for_each(|(key, value)| merge(&mut base[key], value)),
        value => *base = value,
    }
}
