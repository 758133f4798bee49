//! What a connection costs by SOCKS5 and at a transparent port, beside one by CONNECT.

use anyhow::{Context, Result};

use super::throughput::{NEW_CONNECTIONS, in_turns};
use crate::client::{Crowd, Route};
use crate::goal::Goal;
use crate::options::Options;
use crate::rig::{Filter, Placement, Proxy, Rig, Server, free_addresses};
use crate::statistics::median;

pub const NAME: &str = "ways-in";

/// For a way's rate divided by that of CONNECT.
pub const GOAL: Goal = Goal::AtLeast(1.0);

const TITLES: [&str; 2] = ["SOCKS5, intercepted", "Transparent, intercepted"];

pub struct Compared {
    pub title: &'static str,
    pub rate: f64,
    pub connect_rate: f64,
}

pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Compared>> {
    let mut compared = Vec::new();
    for title in TITLES {
        let mut rounds = Vec::new();
        for round in 1..=options.rounds {
            let label = format!("{title} {round}/{}", options.rounds);
            let take = async |baseline: &Server| take(rig, baseline, title == TITLES[0], options).await;
            let rates =
                rig.with_proxy(Proxy::Overt, Placement::ProxyCore, take).await.context(label.clone())?;
            eprintln!("{label}: {rates:.0?}");
            rounds.push(rates);
        }
        let [connect_rate, rate] = [0, 1].map(|at| median(rounds.iter().map(|rates| rates[at]).collect()));
        compared.push(Compared { title, rate, connect_rate });
    }
    Ok(compared)
}

/// Each way has an overt of its own, whose CPU time is all that way's.
async fn take(rig: &Rig, baseline: &Server, is_socks: bool, options: &Options) -> Result<[f64; 2]> {
    let [port] = free_addresses()?;
    let settings = format!("transparent: {{enabled: true, http_addr: '', https_addr: '{port}'}}");
    rig.with_filter(Proxy::Overt, Filter::Settings(&settings), Placement::ProxyCore, async |proxy| {
        let route = if is_socks { Route::socks(rig, proxy) } else { Route::transparent(rig, port) };
        let crowds: [Crowd; 2] =
            [NEW_CONNECTIONS.crowd(rig, baseline).await?, NEW_CONNECTIONS.crowd_on(route?).await?];
        in_turns(crowds, [baseline, proxy], options.duration).await
    })
    .await
}
