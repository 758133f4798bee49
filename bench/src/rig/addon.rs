//! The addon with which mitmproxy removes elements.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

const SOURCE: &str = include_str!("../../remove_elements.py");

/// Has `mitmdump` load the addon from a copy in `home`, so that Python's cache lands there too.
pub(super) fn add(mitmdump: &mut Command, home: &Path) -> Result<()> {
    let script = home.join("remove_elements.py");
    fs::write(&script, SOURCE)?;
    mitmdump.arg("--scripts").arg(script);
    Ok(())
}

/// Only mitmdump knows which Python it runs on, so it is made to load the addon and replay no flows.
pub(super) fn lxml_version(mitmdump: &Path) -> Result<String> {
    let home = TempDir::with_prefix("overt-bench-")?;
    let mut command = Command::new(mitmdump);
    command.args(["--quiet", "--no-server", "--rfile", "/dev/null"]);
    command.arg("--set").arg(format!("confdir={}", home.path().display()));
    add(&mut command, home.path())?;

    let output = command.output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(
        !text.contains("No module named 'lxml'"),
        "mitmproxy's Python has no lxml, which removing elements needs: run `pipx inject mitmproxy lxml`, \
         install it in mitmproxy's virtual environment, or name only the other proxies"
    );
    let version = text.lines().find(|line| line.starts_with("lxml ")).map(str::to_owned);
    version.with_context(|| format!("{} cannot load the addon:\n{text}", mitmdump.display()))
}
