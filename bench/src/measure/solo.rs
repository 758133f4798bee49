//! The goals that overt must meet whatever its peers do.

use anyhow::{Context, Result};
use futures_util::future::LocalBoxFuture;

use super::{latency, memory};
use crate::client::Route;
use crate::goal::Goal;
use crate::report::number;
use crate::rig::{Placement, Proxy, Rig, Server};
use crate::statistics::median;

const STREAMING_GOAL: Goal = Goal::Under(16.0);

pub const PROBES: &[Probe] = &[
    Probe {
        name: "unseen-name",
        title: "CONNECT to finished handshake, never-seen name, p99",
        unit: "ms",
        take: |rig, proxy| Box::pin(latency::unseen_name(rig, proxy)),
        goal: Goal::Under(100.0),
    },
    Probe {
        name: "cached-leaf",
        title: "A leaf from the cache, p99",
        unit: "µs",
        take: |rig, _| Box::pin(latency::cached_leaf(rig)),
        goal: Goal::Under(1000.0),
    },
    Probe {
        name: "added-latency",
        title: "Latency added to a new connection and one request, p99",
        unit: "ms",
        take: |rig, proxy| Box::pin(latency::added(rig, proxy)),
        goal: Goal::Under(5.0),
    },
    Probe {
        name: "streaming",
        title: "Peak memory growth in an intercepted download of 1 GiB",
        unit: "MiB",
        take: |rig, proxy| {
            Box::pin(async { memory::during_download(Route::intercepted(rig, proxy)?, proxy).await })
        },
        goal: STREAMING_GOAL,
    },
    Probe {
        name: "streaming-http2",
        title: "Peak memory growth in an intercepted HTTP/2 download of 1 GiB",
        unit: "MiB",
        take: |rig, proxy| {
            Box::pin(async { memory::during_download(Route::intercepted_http2(rig, proxy)?, proxy).await })
        },
        goal: STREAMING_GOAL,
    },
];

pub struct Probe {
    pub name: &'static str,
    pub title: &'static str,
    pub unit: &'static str,
    take: for<'a> fn(&'a Rig, &'a Server) -> LocalBoxFuture<'a, Result<f64>>,
    pub goal: Goal,
}

pub struct Probed {
    pub probe: &'static Probe,
    pub median: f64,
}

pub async fn measure(rig: &Rig, probe: &'static Probe, rounds: u16) -> Result<Probed> {
    let mut figures = Vec::new();
    for round in 1..=rounds {
        let label = format!("{} {round}/{rounds}", probe.name);
        let take = async |server: &Server| (probe.take)(rig, server).await;
        let figure = rig.with_proxy(Proxy::Overt, Placement::ProxyCore, take).await.context(label.clone())?;
        eprintln!("{label}: {} {}", number(figure), probe.unit);
        figures.push(figure);
    }
    Ok(Probed { probe, median: median(figures) })
}
