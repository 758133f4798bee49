//! A temporary folder, and the `overt` processes that run in it.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Result;

pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Dropping it ends the processes, and removes the folder.
pub(crate) struct Stage {
    program: PathBuf,
    running: Vec<Child>,
    folder: TempDir,
}

impl Stage {
    /// Builds the program, which `cargo run --example` does not.
    pub(crate) fn new() -> Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        // With the example named too, the libraries that were built for it serve again.
        cargo
            .args(["build", "--quiet", "--bin", "overt", "--example", "tour"])
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        // Build scripts watch some of the variables that `cargo run` has set, and would run again.
        for (name, _) in std::env::vars_os() {
            if name
                .to_str()
                .is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
            {
                cargo.env_remove(name);
            }
        }
        if !cargo.args((!cfg!(debug_assertions)).then_some("--release")).status()?.success() {
            return Err("overt did not build".into());
        }
        let program = std::env::current_exe()?.with_file_name("../overt");
        Ok(Self { program, running: Vec::new(), folder: tempfile::tempdir()? })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, lines: &[&str]) -> Result {
        println!("   $ cat {name}");
        lines.iter().for_each(|line| println!("     {line}"));
        Ok(fs::write(self.path(name), lines.join("\n"))?)
    }

    /// Leaves a server running, and returns its port.
    pub(crate) fn start(&mut self, arguments: &str) -> Result<u16> {
        println!("   $ overt {arguments} &");
        let log = format!("{}.log", self.running.len());
        let child =
            self.command(arguments).stdout(Stdio::null()).stderr(File::create(self.path(&log))?).spawn()?;
        self.running.push(child);
        let line = self.await_line(&log, "listening")?;
        let port = line
            .split_once("127.0.0.1:")
            .and_then(|(_, rest)| rest.split(|c: char| !c.is_ascii_digit()).next());
        Ok(port.ok_or("it listens on no port")?.parse()?)
    }

    /// Runs a command, which must exit with `code`.
    pub(crate) fn run(&self, arguments: &str, code: i32) -> Result {
        println!("   $ overt {arguments}\n");
        let output = self.command(arguments).stderr(Stdio::inherit()).output()?;
        String::from_utf8_lossy(&output.stdout).lines().for_each(|line| println!("     {line}"));
        println!();
        (output.status.code() == Some(code))
            .then_some(())
            .ok_or(format!("it ended with {}", output.status).into())
    }

    /// The first whole line with `word` in the file `name`, once there is one.
    pub(crate) fn await_line(&self, name: &str, word: &str) -> Result<String> {
        let began = Instant::now();
        loop {
            let text = fs::read_to_string(self.path(name))?;
            match text.split_inclusive('\n').find(|line| line.contains(word) && line.ends_with('\n')) {
                Some(line) => return Ok(line.into()),
                None if began.elapsed() > PATIENCE => {
                    return Err(format!("{name} has no {word:?}: {text}").into());
                }
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments.split(' ')).current_dir(&self.folder).stdin(Stdio::null());
        command
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        for child in &mut self.running {
            let _ = (child.kill(), child.wait());
        }
    }
}
