//! The detector's server, and its probe.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::server::free_addresses;
use super::{Placement, Rig, Server};

pub const WATCH_TOKEN: &str = "benchmark";

impl Rig {
    /// An `overt watch` on both families of loopback, with no rate limit to speak of. `measure` is also given its root.
    pub async fn with_watch<T>(&self, measure: impl AsyncFnOnce(&Server, &Path) -> Result<T>) -> Result<T> {
        let [address] = free_addresses()?;
        let data = tempfile::tempdir_in(self.folder())?;
        let command = |home: &Path| {
            let (file, port) = (home.join("overt.yml"), address.port());
            let listen = format!("[\"{address}\", \"[::1]:{port}\"]");
            fs::write(
                &file,
                format!("watch: {{listen: {listen}, admin_token: {WATCH_TOKEN}, rate_limit: 100000000}}"),
            )?;
            let mut command = self.overt();
            command.args(["watch", "--init", "-c"]).arg(file).arg("--data-dir").arg(data.path());
            Ok(command)
        };
        let root = data.path().join("watch-root.pem");
        self.with_server(command, address, Placement::ProxyCore, async |server| measure(server, &root).await)
            .await
    }

    pub fn overt(&self) -> Command {
        Command::new(&self.programs.overt)
    }
}
