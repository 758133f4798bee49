//! `overt tunnel`, as a client of each of the proxy's doors.

use std::process::Command;

use super::{Overt, Wire, command};

pub(crate) const TEMPLATE: &str = "/.well-known/masque/tcp/{target_host}/{tcp_port}/";

/// The path that the default template gives.
pub(crate) fn resource(host: &str, port: u16) -> String {
    TEMPLATE.replace("{target_host}", host).replace("{tcp_port}", &port.to_string())
}

/// A way to the proxy itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Door {
    Plain,
    Tls,
    Http2,
    Http3,
}

pub(crate) const DOORS: [Door; 4] = [Door::Plain, Door::Tls, Door::Http2, Door::Http3];

impl Door {
    /// `overt tunnel` to `target`, by the proxy's URL with `path` behind it.
    pub(crate) fn tunnel(self, proxy: &Overt, path: &str, target: &str) -> Command {
        let (url, version) = match self {
            Self::Plain => (format!("http://{}{path}", proxy.address), "1.1"),
            _ => (format!("https://{}{path}", proxy.secure_address()), ["", "1.1", "2", "3"][self as usize]),
        };
        command(&proxy.folder, &["tunnel", "--proxy", &url, target, "--http", version, "--ca", "root.pem"])
    }
}

/// A running `overt tunnel --listen`.
pub(crate) struct Forwarder(pub(crate) Overt);

impl Forwarder {
    pub(crate) fn start(mut tunnel: Command) -> Self {
        tunnel.args(["--listen", "127.0.0.1:0"]);
        Self(Overt::start_in(tempfile::tempdir().unwrap(), |_| tunnel))
    }

    pub(crate) fn dial(&self) -> Wire {
        self.0.dial()
    }
}
