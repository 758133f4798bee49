//! Keeps the proxy and the load on cores of their own.

use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[derive(Clone, Copy)]
pub enum Placement {
    /// The core that the load generator and the origin share.
    LoadCore,
    /// A core that nothing else in the benchmark uses.
    ProxyCore,
    AllCores,
}

pub struct Cores {
    load: CpuSet,
    proxy: CpuSet,
    all: CpuSet,
}

impl Cores {
    /// Picks the first two cores that this process may use, and pins the calling thread to the load's.
    pub fn claim() -> Result<Self> {
        let all = sched_getaffinity(None)?;
        let mut allowed = (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).map(only);
        let (Some(load), Some(proxy)) = (allowed.next(), allowed.next()) else {
            bail!("the benchmark needs two cores, one for the proxy and one for the load");
        };
        let cores = Self { load, proxy, all };
        cores.move_to(Placement::LoadCore)?;
        Ok(cores)
    }

    pub fn count(&self) -> usize {
        self.all.count() as usize
    }

    /// Runs `spawn` at `placement`. A child inherits that from birth, and so sizes its thread pools to fit.
    pub fn at<T>(&self, placement: Placement, spawn: impl FnOnce() -> T) -> Result<T> {
        self.move_to(placement)?;
        let spawned = spawn();
        self.move_to(Placement::LoadCore)?;
        Ok(spawned)
    }

    fn move_to(&self, placement: Placement) -> Result<()> {
        let set = match placement {
            Placement::LoadCore => &self.load,
            Placement::ProxyCore => &self.proxy,
            Placement::AllCores => &self.all,
        };
        sched_setaffinity(None, set).context("cannot set CPU affinity")
    }
}

fn only(core: usize) -> CpuSet {
    let mut set = CpuSet::new();
    set.set(core);
    set
}
