//! How overt's CPU time divides among its threads when it may use every core.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::throughput::{self, Traffic};
use crate::rig::{Placement, Proxy, Rig, Server};

pub const NAME: &str = "cores";

const LOADS: [(&str, Traffic); 2] =
    [("kept-alive requests", throughput::KEPT_ALIVE), ("new connections", throughput::NEW_CONNECTIONS)];

pub struct Spread {
    pub title: &'static str,
    /// The busiest threads' fractions of the whole, largest first, and no more of them than there are cores.
    pub shares: Vec<f64>,
}

pub async fn measure(rig: &Rig, duration: Duration) -> Result<Vec<Spread>> {
    let mut spreads = Vec::new();
    for (title, traffic) in LOADS {
        eprintln!("{NAME}, {title}");
        let take = async |server: &Server| shares(rig, server, &traffic, duration).await;
        let shares = rig.with_proxy(Proxy::Overt, Placement::AllCores, take).await.context(NAME)?;
        spreads.push(Spread { title, shares });
    }
    Ok(spreads)
}

async fn shares(rig: &Rig, proxy: &Server, traffic: &Traffic, duration: Duration) -> Result<Vec<f64>> {
    let mut crowd = traffic.crowd(rig, proxy).await?;
    let before = proxy.usage().cpu_seconds_by_thread()?;
    crowd.run(duration).await?;
    let after = proxy.usage().cpu_seconds_by_thread()?;

    let mut spent: Vec<_> = after.iter().map(|(id, time)| time - before.get(id).unwrap_or(&0.0)).collect();
    let total: f64 = spent.iter().sum();
    ensure!(total > 0.0, "too little CPU time to measure: raise --seconds");
    spent.sort_by(|a, b| b.total_cmp(a));
    Ok(spent.iter().take(rig.cores.count()).map(|time| time / total).collect())
}
