//! How overt's speed grows with a second worker, and what many connections do to its costs.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::sleep;

use super::elements;
use super::memory::SETTLE;
use super::throughput::{KEPT_ALIVE, NEW_CONNECTIONS, Traffic};
use crate::goal::Goal;
use crate::options::Options;
use crate::rig::{Filter, Placement, Proxy, Rig, Server};
use crate::statistics::median;

pub const WORKERS: &str = "workers";
pub const CROWD: &str = "crowd";

pub const CROWDS: [usize; 2] = [800, 8000];
/// For a cost in the large crowd divided by that in the small one.
pub const FLAT: Goal = Goal::AtMost(1.2);

const MAX_WARM_UPS: usize = 10;

/// One load, with one worker and with one for each core.
pub struct Workers {
    pub title: &'static str,
    pub per_second: [f64; 2],
    pub per_cpu_second: [f64; 2],
}

/// For each of [`CROWDS`].
pub struct Crowded {
    pub micros_per_request: [f64; 2],
    pub kib_per_connection: [f64; 2],
}

pub async fn workers(rig: &Rig, options: &Options) -> Result<Vec<Workers>> {
    let mut all = Vec::new();
    for (title, traffic) in [
        ("Kept-alive requests", Some(KEPT_ALIVE)),
        ("New connections", Some(NEW_CONNECTIONS)),
        ("Rewritten pages", None),
    ] {
        let mut rounds = Vec::new();
        for round in 1..=options.rounds {
            let take = async |server: &Server| {
                let traffic = match traffic {
                    Some(traffic) => traffic,
                    None => elements::pages(rig, server).await?.with_connections(8),
                };
                rates(rig, server, &traffic, options.duration).await
            };
            let filter = if traffic.is_some() { Filter::Nothing } else { Filter::Elements };
            let label = format!("{WORKERS} {round}/{}, {title}", options.rounds);
            let on = async |placement| {
                rig.with_filter(Proxy::Overt, filter, placement, take).await.context(label.clone())
            };
            rounds.push([on(Placement::ProxyCore).await?, on(Placement::AllCores).await?]);
            eprintln!("{label}: {:.0?}", rounds[rounds.len() - 1]);
        }
        all.push(Workers { title, per_second: medians(&rounds, 0), per_cpu_second: medians(&rounds, 1) });
    }
    Ok(all)
}

pub async fn crowd(rig: &Rig, options: &Options) -> Result<Crowded> {
    let mut rounds = Vec::new();
    for round in 1..=options.rounds {
        let label = format!("{CROWD} {round}/{}", options.rounds);
        let of = async |connections| {
            let take = async |server: &Server| costs(rig, server, connections, options.duration).await;
            rig.with_proxy(Proxy::Overt, Placement::ProxyCore, take).await.context(label.clone())
        };
        rounds.push([of(CROWDS[0]).await?, of(CROWDS[1]).await?]);
        eprintln!("{label}: {:.1?}", rounds[rounds.len() - 1]);
    }
    Ok(Crowded { micros_per_request: medians(&rounds, 0), kib_per_connection: medians(&rounds, 1) })
}

/// Exchanges for each second, and for each CPU second.
async fn rates(rig: &Rig, proxy: &Server, traffic: &Traffic, duration: Duration) -> Result<[f64; 2]> {
    let mut crowd = traffic.crowd(rig, proxy).await?;
    let (began, before) = (Instant::now(), proxy.usage().cpu_seconds()?);
    let exchanges = crowd.run(duration).await? as f64;
    Ok([exchanges / began.elapsed().as_secs_f64(), exchanges / (proxy.usage().cpu_seconds()? - before)])
}

/// Microseconds for a request, and KiB for a connection with its origin's, while all of them are busy.
async fn costs(rig: &Rig, proxy: &Server, connections: usize, duration: Duration) -> Result<[f64; 2]> {
    KEPT_ALIVE.with_connections(1).crowd(rig, proxy).await?;
    sleep(SETTLE).await;
    let (usage, idle_kib) = (proxy.usage(), proxy.usage().resident_kib()?);
    let mut crowd = KEPT_ALIVE.with_connections(connections).crowd(rig, proxy).await?;
    // The handshakes with the origin take many seconds, and are not to be counted.
    for _ in 0..MAX_WARM_UPS {
        let before = usage.descriptors()?;
        crowd.run(duration).await?;
        if usage.descriptors()? <= before {
            break;
        }
    }
    let before = usage.cpu_seconds()?;
    let exchanges = crowd.run(duration).await? as f64;
    Ok([
        (usage.cpu_seconds()? - before) * 1e6 / exchanges,
        (usage.resident_kib()? - idle_kib) / connections as f64,
    ])
}

fn medians(rounds: &[[[f64; 2]; 2]], figure: usize) -> [f64; 2] {
    [0, 1].map(|case| median(rounds.iter().map(|round| round[case][figure]).collect()))
}
