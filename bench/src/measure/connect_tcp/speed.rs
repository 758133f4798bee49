//! Downloads through connect-tcp, each beside the nearest thing that does without it.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::goal::Goal;
use crate::measure::throughput::{self, Traffic};
use crate::options::Options;
use crate::report::number;
use crate::rig::{Placement, Proxy, Rig, Server};
use crate::statistics::median;

pub const UNIT: &str = "MiB/CPU-s";

pub const PAIRS: &[Pair] = &[
    Pair {
        name: "connect-tcp-http1",
        subject: Side {
            title: "HTTP/1.1, no TLS",
            program: Program::Overt,
            traffic: throughput::CARRIED_HTTP1,
        },
        baseline: Side {
            title: "overt's classic CONNECT",
            program: Program::Overt,
            traffic: throughput::TUNNEL,
        },
        goal: Goal::AtLeast(0.9),
    },
    Pair {
        name: "connect-tcp-http2",
        subject: Side { title: "HTTP/2", program: Program::SecureOvert, traffic: throughput::CARRIED_HTTP2 },
        baseline: Side {
            title: "overt's intercepted downloads",
            program: Program::Overt,
            traffic: throughput::BULK,
        },
        goal: Goal::AtLeast(1.0),
    },
    Pair {
        name: "connect-tcp-http3",
        subject: Side { title: "HTTP/3", program: Program::SecureOvert, traffic: throughput::CARRIED_HTTP3 },
        baseline: Side {
            title: "a bare quinn relay",
            program: Program::QuicRelay,
            traffic: throughput::CARRIED_QUIC,
        },
        goal: Goal::AtLeast(0.8),
    },
];

pub struct Pair {
    pub name: &'static str,
    pub subject: Side,
    pub baseline: Side,
    /// For the subject's figure divided by the baseline's.
    pub goal: Goal,
}

pub struct Side {
    pub title: &'static str,
    program: Program,
    traffic: Traffic,
}

enum Program {
    Overt,
    SecureOvert,
    QuicRelay,
}

impl Side {
    async fn take(&self, rig: &Rig, duration: Duration) -> Result<f64> {
        let take = async |server: &Server| self.traffic.mib_per_cpu_second(rig, server, duration).await;
        match self.program {
            Program::Overt => rig.with_proxy(Proxy::Overt, Placement::ProxyCore, take).await,
            Program::SecureOvert => rig.with_secure_overt(take).await,
            Program::QuicRelay => rig.with_quic_relay(take).await,
        }
    }
}

/// The medians of a pair.
pub struct Paired {
    pub pair: &'static Pair,
    pub subject: f64,
    pub baseline: f64,
}

/// Measures the pairs that are selected. The sides of each take turns within each round.
pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Paired>> {
    let mut measured = Vec::new();
    for pair in PAIRS.iter().filter(|pair| options.selects(pair.name)) {
        let mut figures = [Vec::new(), Vec::new()];
        for round in 1..=options.rounds {
            for (side, figures) in [&pair.subject, &pair.baseline].into_iter().zip(&mut figures) {
                let label = format!("{} {round}/{}, {}", pair.name, options.rounds, side.title);
                let figure = side.take(rig, options.duration).await.context(label.clone())?;
                eprintln!("{label}: {} {UNIT}", number(figure));
                figures.push(figure);
            }
        }
        let [subject, baseline] = figures.map(median);
        measured.push(Paired { pair, subject, baseline });
    }
    Ok(measured)
}
