//! What capturing flows costs overt: speed, with and without a viewer, and memory under endless traffic.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::throughput::{BULK, KEPT_ALIVE};
use crate::client::Route;
use crate::goal::Goal;
use crate::options::Options;
use crate::rig::{Filter, Placement, Proxy, Rig, Server};
use crate::statistics::median;

pub const NAME: &str = "capture";

pub const SLOWDOWN_GOAL: Goal = Goal::Under(25.0);
pub const MEMORY_GOAL: Goal = Goal::AtMost(110.0);

const MEMORY_MIB: f64 = 64.0;
const SETTINGS: Filter = Filter::Settings("capture: {enabled: true, memory: 64MiB}");
/// Runs of a load that may be needed before all that was kept has been replaced.
const MAX_RUNS: usize = 100;
const PATIENCE: Duration = Duration::from_secs(10);

/// Each figure is a difference between overt that captures and overt that does not.
#[derive(Debug)]
pub struct Costs {
    pub slowdown_percent: f64,
    /// The same, while a viewer has asked for the HAR and reads none of it.
    pub stalled_slowdown_percent: f64,
    /// Of `capture.memory`.
    pub peak_percent: f64,
}

pub async fn measure(rig: &Rig, options: &Options) -> Result<Costs> {
    let mut rounds = Vec::new();
    for round in 1..=options.rounds {
        let label = format!("{NAME} {round}/{}", options.rounds);
        let take = async |bare: &Server| {
            let take = async |capturing: &Server| take(rig, [bare, capturing], options.duration).await;
            rig.with_filter(Proxy::Overt, SETTINGS, Placement::ProxyCore, take).await
        };
        let costs = rig.with_proxy(Proxy::Overt, Placement::ProxyCore, take).await.context(label.clone())?;
        eprintln!("{label}: {costs:.1?}");
        rounds.push(costs);
    }
    let median_of = |figure: fn(&Costs) -> f64| median(rounds.iter().map(figure).collect());
    Ok(Costs {
        slowdown_percent: median_of(|costs| costs.slowdown_percent),
        stalled_slowdown_percent: median_of(|costs| costs.stalled_slowdown_percent),
        peak_percent: median_of(|costs| costs.peak_percent),
    })
}

async fn take(rig: &Rig, proxies @ [bare, capturing]: [&Server; 2], duration: Duration) -> Result<Costs> {
    let slowdown =
        async || KEPT_ALIVE.in_turns(rig, proxies, duration).await.map(|[off, on]| (1.0 - on / off) * 100.0);
    // Large flows fill the memory, and then small ones fill the list of flows.
    for traffic in [BULK, KEPT_ALIVE] {
        let newest = ids(capturing).await?[1];
        for run in 1.. {
            traffic.in_turns(rig, proxies, duration).await?;
            if ids(capturing).await?[0] > newest + 1 {
                break;
            }
            ensure!(run < MAX_RUNS, "no flow ever makes way for a newer one");
        }
    }
    let slowdown_percent = slowdown().await?;

    let mut viewer = Route::management(capturing).dial().await?;
    viewer.write_all(b"GET /fps/flows.har HTTP/1.1\r\nHost: localhost\r\n\r\n").await?;
    let stalled_slowdown_percent = slowdown().await?;
    let added_kib = capturing.usage().peak_resident_kib()? - bare.usage().peak_resident_kib()?;
    Ok(Costs {
        slowdown_percent,
        stalled_slowdown_percent,
        peak_percent: added_kib / 1024.0 / MEMORY_MIB * 100.0,
    })
}

/// Those of the oldest flow and the newest.
async fn ids(overt: &Server) -> Result<[u64; 2]> {
    // In HTTP/1.0 the answer has no chunks, and ends with its connection.
    let (mut stream, mut answer) = (Route::management(overt).dial().await?, String::new());
    stream.write_all(b"GET /fps/flows?n=1 HTTP/1.0\r\nHost: localhost\r\n\r\n").await?;
    timeout(PATIENCE, stream.read_to_string(&mut answer)).await??;
    let list: Value = answer.split_once("\r\n\r\n").context("/fps/flows gave no answer")?.1.parse()?;
    Ok([&list["oldest"], &list["flows"][0]["id"]].map(|id| id.as_u64().unwrap_or(0)))
}
