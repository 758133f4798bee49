//! The programs that connect-tcp is tried with, and how each is started.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::proxy::{overt_with, sibling};
use super::server::free_addresses;
use super::{Pki, Placement, Rig, Server};

impl Rig {
    /// An overt whose [`Server::address`] is its own TLS endpoint, on TCP and on UDP.
    pub async fn with_secure_overt<T>(&self, measure: impl AsyncFnOnce(&Server) -> Result<T>) -> Result<T> {
        let [plain, secure] = free_addresses()?;
        let command = |home: &Path| self.secure_overt([plain, secure], home, "");
        self.with_server(command, secure, Placement::ProxyCore, measure).await
    }

    /// An overt on every core, with `settings`. `work` is given the address of its TLS endpoint too.
    pub async fn with_every_door<T>(
        &self,
        settings: &str,
        work: impl AsyncFnOnce(&Server, SocketAddr) -> Result<T>,
    ) -> Result<T> {
        let [plain, secure] = free_addresses()?;
        let command = |home: &Path| self.secure_overt([plain, secure], home, settings);
        self.with_server(command, plain, Placement::AllCores, async |server| work(server, secure).await).await
    }

    fn secure_overt(&self, [plain, secure]: [SocketAddr; 2], home: &Path, more: &str) -> Result<Command> {
        let Pki { origin_cert, origin_key, .. } = &self.pki;
        let settings =
            format!("secure: {{listen: \"{secure}\", cert: {origin_cert:?}, key: {origin_key:?}}}\n{more}");
        overt_with(&self.programs.overt, plain, home, &self.pki, &settings)
    }

    /// A relay from QUIC streams to the origin's plain port.
    pub async fn with_quic_relay<T>(&self, measure: impl AsyncFnOnce(&Server) -> Result<T>) -> Result<T> {
        let [address] = free_addresses()?;
        let mut command = Command::new(sibling("quic-relay")?);
        command.arg("--listen").arg(address.to_string()).arg("--target").arg(self.origin.plain.to_string());
        command.arg("--cert").arg(&self.pki.origin_cert).arg("--key").arg(&self.pki.origin_key);
        self.with_server(|_| Ok(command), address, Placement::ProxyCore, measure).await
    }

    /// `overt tunnel`, which forwards its port to `target` through `proxy`. `http` is the value of its `--http`.
    pub async fn with_tunnel_client<T>(
        &self,
        proxy: SocketAddr,
        http: &str,
        target: SocketAddr,
        measure: impl AsyncFnOnce(&Server) -> Result<T>,
    ) -> Result<T> {
        let [address] = free_addresses()?;
        let template = format!("https://{proxy}/.well-known/masque/tcp/{{target_host}}/{{tcp_port}}/");
        let mut command = Command::new(&self.programs.overt);
        command.args(["tunnel", "--proxy", &template, &target.to_string(), "--http", http]);
        command.arg("--listen").arg(address.to_string()).arg("--ca").arg(&self.pki.origin_root);
        self.with_server(|_| Ok(command), address, Placement::ProxyCore, measure).await
    }
}
