//! What streams that nobody reads cost the proxy, and the other streams of their connection.

use std::cell::Cell;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncRead, AsyncWrite, split};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::Version;
use super::pump::{drain, fill};
use crate::client::{Carrier, Link, Protocol, Route, Stream, step};
use crate::goal::Goal;
use crate::options::Options;
use crate::report::number;
use crate::rig::{File, Rig, Server, Target};

pub const NAME: &str = "connect-tcp-stalls";

/// The stalled streams whose memory is measured.
pub const MANY: usize = 100;
pub const MEMORY_GOAL: Goal = Goal::AtMost(64.0);

/// The stalled streams that one more must pass.
pub const FEW: usize = 16;
pub const PASSING_MIB: usize = 16;
pub const PASSING_LIMIT: Duration = Duration::from_secs(10);

/// The streams are stalled once none has taken a block for this long.
const QUIET: Duration = Duration::from_secs(1);

/// The worst of the rounds: these are bounds, and a median would hide a stream that hangs now and then.
pub struct Stalled {
    pub version: Version,
    pub growth_mib: f64,
    pub passing: Passing,
}

/// From the request for a stream to its end in both directions, the faster first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Passing {
    Done(Duration),
    HeldUp,
}

impl Passing {
    pub fn is_done(self) -> bool {
        self != Self::HeldUp
    }
}

impl fmt::Display for Passing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Done(time) = self else { return f.write_str("not done") };
        let seconds = time.as_secs_f64();
        write!(f, "{} s, {} MiB/s each way", number(seconds), number(PASSING_MIB as f64 / seconds))
    }
}

/// Nothing, unless it is selected.
pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Stalled>> {
    let mut measured = Vec::new();
    for version in Version::ALL.into_iter().filter(|_| options.selects(NAME)) {
        let protocol = match version {
            Version::Http2 => Protocol::Http2,
            Version::Http3 => Protocol::Http3,
        };
        let mut worst = Stalled { version, growth_mib: 0.0, passing: Passing::Done(Duration::ZERO) };
        for round in 1..=options.rounds {
            let label = format!("{NAME} {round}/{}, {version}", options.rounds);
            let growth = rig.with_secure_overt(async |proxy| growth(rig, proxy, protocol).await);
            let growth = growth.await.context(label.clone())?;
            let passing = rig.with_secure_overt(async |proxy| passing(rig, proxy, protocol).await);
            let passing = passing.await.context(label.clone())?;
            eprintln!("{label}: {} MiB; {passing}", number(growth));
            worst.growth_mib = worst.growth_mib.max(growth);
            worst.passing = worst.passing.max(passing);
        }
        measured.push(worst);
    }
    Ok(measured)
}

/// In MiB, at the peak.
async fn growth(rig: &Rig, proxy: &Server, protocol: Protocol) -> Result<f64> {
    // Code that is paged in at its first use is no cost of a stall.
    Route::carried(rig, proxy, protocol)?.visit(File::SMALL).await?;
    let usage = proxy.usage();
    usage.reset_peak()?;
    let before = usage.resident_kib()?;

    let link = Carrier::new(rig, proxy.address, protocol)?.connect().await?;
    while_stalled(&link, MANY, async { Ok((usage.peak_resident_kib()? - before) / 1024.0) }).await
}

async fn passing(rig: &Rig, proxy: &Server, protocol: Protocol) -> Result<Passing> {
    let (link, target) = (Carrier::new(rig, proxy.address, protocol)?.connect().await?, Target::bind()?);
    let pass = async {
        let start = Instant::now();
        let (near, far) = tunnel(&link, &target).await?;
        tokio::try_join!(exchange(near), exchange(far))?;
        Ok(Passing::Done(start.elapsed()))
    };
    while_stalled(&link, FEW, async { timeout(PASSING_LIMIT, pass).await.unwrap_or(Ok(Passing::HeldUp)) })
        .await
}

/// Opens `count` streams, writes at both ends of each until all are blocked, and only then runs `work`.
async fn while_stalled<T>(link: &Link, count: usize, work: impl Future<Output = Result<T>>) -> Result<T> {
    let (target, written) = (Target::bind()?, Cell::new(0));
    let mut writers = FuturesUnordered::new();
    for _ in 0..count {
        let (near, far) = tunnel(link, &target).await?;
        writers.extend([near, Box::new(far)].map(|end| fill(end, &written, || true)));
    }
    let blocked = async {
        let mut before = None;
        while before.replace(written.get()) != Some(written.get()) {
            sleep(QUIET).await;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        // Hanging up must not pass for thrift.
        Some(Err(error)) = writers.next() => bail!("a stalled stream did not stay open: {error:#}"),
        outcome = async { step("stalling", blocked).await?; work.await } => outcome,
    }
}

async fn tunnel(link: &Link, target: &Target) -> Result<(Box<dyn Stream>, TcpStream)> {
    let mut near = link.open(target.address).await?;
    let far = step("reaching the target", target.meet(&mut near)).await?;
    Ok((near, far))
}

/// Sends [`PASSING_MIB`] and receives as much, at once.
async fn exchange(end: impl AsyncRead + AsyncWrite) -> Result<()> {
    let (length, sent, received) = (PASSING_MIB << 20, Cell::new(0), Cell::new(0));
    let (from, to) = split(end);
    tokio::try_join!(fill(to, &sent, || sent.get() < length), drain(from, &received))?;
    ensure!(received.get() == length, "{} of {length} bytes arrived", received.get());
    Ok(())
}
