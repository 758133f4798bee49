//! A whole probe, beside one curl that makes the same ten requests, each on a new connection.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{NEW_TEST, Timed, path_of, result};
use crate::client::Api;
use crate::options::Options;
use crate::rig::{Rig, Server};
use crate::statistics::median;

pub const NAME: &str = "probe";

const RUNS_IN_A_ROUND: u16 = 20;

pub async fn measure(rig: &Rig, options: &Options) -> Result<Timed> {
    eprintln!("{NAME}");
    let take = async |watch: &Server, root: &Path| {
        let (mut api, port) = (Api::open(watch, root).await?, watch.address.port());
        let (mut probes, mut curls) = (Vec::new(), Vec::new());
        for _ in 0..usize::from(options.rounds) * usize::from(RUNS_IN_A_ROUND) {
            probes.push(time(
                rig.overt().args(["probe", &format!("https://localhost:{port}"), "--ca"]).arg(root),
            )?);
            // curl cannot use an answer in its next request, so it works on a test that was made before.
            let mut curl = Command::new("curl");
            for (index, request) in
                requests(&api.post("/tests", NEW_TEST).await?, port)?.into_iter().enumerate()
            {
                curl.arg(if index == 0 { "--fail-early" } else { "--next" });
                curl.args([
                    "-sSf",
                    "--noproxy",
                    "*",
                    "-H",
                    "Connection: close",
                    "-H",
                    "X-Requested-With: curl",
                ]);
                curl.arg("--cacert").arg(root).args(request);
            }
            curls.push(time(&mut curl)?);
        }
        Ok(Timed {
            name: NAME,
            title: "A whole probe, against curl".into(),
            subject: median(probes),
            baseline: median(curls),
        })
    };
    rig.with_watch(take).await.context(NAME)
}

/// curl's arguments for each request.
fn requests(plan: &Value, port: u16) -> Result<Vec<Vec<String>>> {
    let (api, path) = (format!("https://localhost:{port}"), path_of(plan)?);
    let write = |method: &str, path: &str, body: &str| {
        ["-X", method, "-d", body, &format!("{api}{path}")].map(String::from).into()
    };
    let mut requests = vec![write("POST", "/tests", NEW_TEST)];
    for subtest in plan["subtests"].as_array().context("the plan has no subtests")? {
        let host = subtest["host"].as_str().context("a subtest has no host")?;
        let address = if subtest["is_ipv6"] == true { "[::1]" } else { "127.0.0.1" };
        requests.push(vec![
            "--resolve".into(),
            format!("{host}:{port}:{address}"),
            format!("https://{host}:{port}/"),
        ]);
        requests.push(write(
            "POST",
            &format!("{path}/clientresults"),
            &result(&subtest["max_tls_version"], &subtest["is_ipv6"]),
        ));
    }
    requests.push(write("PATCH", &path, r#"{"is_pending": false}"#));
    Ok(requests)
}

/// In milliseconds, from the start of the process to its end.
fn time(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    let status = command
        .stdout(Stdio::null())
        .status()
        .with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(status.success(), "{:?} failed: {status}", command.get_program());
    Ok(start.elapsed().as_secs_f64() * 1000.0)
}
