//! How long a client waits, in milliseconds, with one connection at a time.

use std::time::{Duration, Instant};

use anyhow::Result;
use overt_ca::{Authority, Files, Leaves};

use crate::client::Route;
use crate::rig::{File, Rig, Server, WILDCARD_PARENT};
use crate::statistics::p99;

/// Leaves ten samples above the 99th percentile.
const SAMPLES: usize = 1000;
const WARM_UP_VISITS: usize = 20;

/// From dialling to the end of the first response, at p99.
pub async fn new_connection(rig: &Rig, proxy: &Server) -> Result<f64> {
    let route = warm(Route::intercepted(rig, proxy)?).await?;
    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        times.push(time_visit(&route).await?);
    }
    Ok(p99(times))
}

/// [`new_connection`], less the same with no proxy. The two take turns, so that they meet the same noise.
pub async fn added(rig: &Rig, proxy: &Server) -> Result<f64> {
    let proxied = warm(Route::intercepted(rig, proxy)?).await?;
    let direct = warm(Route::direct(rig)?).await?;
    let (mut proxied_times, mut direct_times) = (Vec::new(), Vec::new());
    for _ in 0..SAMPLES {
        proxied_times.push(time_visit(&proxied).await?);
        direct_times.push(time_visit(&direct).await?);
    }
    Ok(p99(proxied_times) - p99(direct_times))
}

/// From CONNECT to a finished handshake, for names that the proxy has no leaf for, at p99.
///
/// For overt alone, which answers for names under `localhost` itself. Another proxy might ask DNS.
pub async fn unseen_name(rig: &Rig, proxy: &Server) -> Result<f64> {
    let mut times = Vec::new();
    for serial in 0..SAMPLES {
        let route = Route::intercepted_as(rig, proxy, &format!("n{serial}.{WILDCARD_PARENT}"))?;
        times.push(time_handshake(&route).await?);
    }
    Ok(p99(times))
}

/// The time that it takes to get a leaf from a full cache, at p99 and in microseconds.
///
/// It is taken in this process, from overt's own code, since from outside a handshake would drown it.
pub async fn cached_leaf(rig: &Rig) -> Result<f64> {
    let files = Files { cert: rig.pki.ca_cert.clone(), key: rig.pki.ca_key.clone() };
    let leaves = Leaves::new(Authority::load(&files)?, Duration::from_secs(3600));
    let mut times = Vec::new();
    for _filling_then_timed in 0..2 {
        times.clear();
        for serial in 0..SAMPLES {
            let host = format!("n{serial}.{WILDCARD_PARENT}").parse()?;
            let start = Instant::now();
            leaves.get(&host).await?;
            times.push(milliseconds_since(start) * 1000.0);
        }
    }
    Ok(p99(times))
}

async fn warm(route: Route) -> Result<Route> {
    for _ in 0..WARM_UP_VISITS {
        route.visit(File::SMALL).await?;
    }
    Ok(route)
}

async fn time_visit(route: &Route) -> Result<f64> {
    let start = Instant::now();
    let mut connection = route.open(File::SMALL).await?;
    connection.fetch().await?;
    let time = milliseconds_since(start);
    connection.close().await?;
    Ok(time)
}

async fn time_handshake(route: &Route) -> Result<f64> {
    let tcp = route.dial().await?;
    let start = Instant::now();
    let mut connection = route.establish(tcp, File::SMALL).await?;
    let time = milliseconds_since(start);
    // Untimed: it shows that the handshake gave a working connection.
    connection.fetch().await?;
    connection.close().await?;
    Ok(time)
}

fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}
