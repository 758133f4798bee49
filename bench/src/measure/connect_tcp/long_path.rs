//! What one stream carries across a long path. `overt tunnel` is the client, so both ends' windows count.

use std::cell::Cell;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::Version;
use super::pump::{drain, fill};
use crate::client::step;
use crate::goal::Goal;
use crate::options::Options;
use crate::report::number;
use crate::rig::delay::{self, Transport};
use crate::rig::{Rig, Server, Target};
use crate::statistics::median;

pub const NAME: &str = "connect-tcp-long-path";
pub const UNIT: &str = "Mbit/s";
pub const GOAL: Goal = Goal::AtLeast(100.0);
pub const ROUND_TRIP: Duration = Duration::from_millis(100);

/// Slow start reaches a window of megabytes in about ten round trips. This is thirty.
const RAMP: Duration = Duration::from_secs(3);
/// For what is still under way when the timing ends.
const DRAIN_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Direction {
    Download,
    Upload,
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Download => "download",
            Self::Upload => "upload",
        })
    }
}

pub struct Crossing {
    pub version: Version,
    pub direction: Direction,
    pub median: f64,
}

/// Nothing, unless it is selected.
pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Crossing>> {
    let mut crossings = Vec::new();
    for version in Version::ALL.into_iter().filter(|_| options.selects(NAME)) {
        for direction in [Direction::Download, Direction::Upload] {
            let mut figures = Vec::new();
            for round in 1..=options.rounds {
                let label = format!("{NAME} {round}/{}, {version} {direction}", options.rounds);
                let figure = take(rig, version, direction, options.duration).await.context(label.clone())?;
                eprintln!("{label}: {} {UNIT}", number(figure));
                figures.push(figure);
            }
            crossings.push(Crossing { version, direction, median: median(figures) });
        }
    }
    Ok(crossings)
}

async fn take(rig: &Rig, version: Version, direction: Direction, duration: Duration) -> Result<f64> {
    let target = Target::bind()?;
    let transport = match version {
        Version::Http2 => Transport::Tcp,
        Version::Http3 => Transport::Udp,
    };
    let cross = async |client: &Server| {
        let mut near = TcpStream::connect(client.address).await?;
        let mut far = step("reaching the target", target.meet(&mut near)).await?;
        match direction {
            Direction::Download => steady_rate(&mut far, &mut near, duration).await,
            Direction::Upload => steady_rate(&mut near, &mut far, duration).await,
        }
    };
    let through = async |line| rig.with_tunnel_client(line, version.number(), target.address, cross).await;
    rig.with_secure_overt(async |proxy| {
        delay::with_line(transport, proxy.address, ROUND_TRIP / 2, through).await
    })
    .await
}

/// It is counted at the reader, where the buffers on the way cannot add to it.
async fn steady_rate(writer: &mut TcpStream, reader: &mut TcpStream, duration: Duration) -> Result<f64> {
    let (sent, received, is_timed) = (Cell::new(0), Cell::new(0), Cell::new(false));
    let time = async {
        sleep(RAMP).await;
        let (start, before) = (Instant::now(), received.get());
        sleep(duration).await;
        is_timed.set(true);
        Ok((received.get() - before) as f64 * 8e-6 / start.elapsed().as_secs_f64())
    };
    let all =
        async { tokio::try_join!(time, fill(writer, &sent, || !is_timed.get()), drain(reader, &received)) };
    let (rate, (), ()) = tokio::time::timeout(RAMP + duration + DRAIN_LIMIT, all)
        .await
        .context("the stream did not end")??;
    ensure!(received == sent, "{} of {} bytes arrived", received.get(), sent.get());
    Ok(rate)
}
