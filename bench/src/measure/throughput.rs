//! Work done for each second of the proxy's own CPU time.
//!
//! The client and the origin share a core, and can saturate it before a fast proxy saturates its own.
//! Counting by the clock would then measure them.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::client::{Crowd, Reuse, Route};
use crate::rig::{File, Rig, Server};

/// The kernel reports CPU time in steps of 10 ms, which is a tenth of this.
const MIN_CPU_SECONDS: f64 = 0.1;

pub const KEPT_ALIVE: Traffic =
    Traffic { route: Route::intercepted, file: File::SMALL, clients: 32, reuse: Reuse::KeepAlive };
pub const PLAIN: Traffic = Traffic { route: Route::forwarded, ..KEPT_ALIVE };
pub const NEW_CONNECTIONS: Traffic = Traffic { clients: 16, reuse: Reuse::Reconnect, ..KEPT_ALIVE };
pub const BULK: Traffic = Traffic { file: File::LARGE, clients: 2, ..KEPT_ALIVE };
pub const TUNNEL: Traffic = Traffic { route: Route::tunnelled, ..BULK };

pub struct Traffic {
    route: fn(&Rig, &Server) -> Result<Route>,
    file: File,
    clients: usize,
    reuse: Reuse,
}

impl Traffic {
    pub async fn exchanges_per_cpu_second(
        &self,
        rig: &Rig,
        proxy: &Server,
        duration: Duration,
    ) -> Result<f64> {
        let mut crowd = self.crowd(rig, proxy).await?;
        let before = proxy.usage().cpu_seconds()?;
        let exchanges = crowd.run(duration).await?;
        let spent = proxy.usage().cpu_seconds()? - before;
        ensure!(
            spent >= MIN_CPU_SECONDS,
            "{spent:.2} s of CPU time is too little to measure: raise --seconds"
        );
        Ok(exchanges as f64 / spent)
    }

    pub async fn mib_per_cpu_second(&self, rig: &Rig, proxy: &Server, duration: Duration) -> Result<f64> {
        let mib = self.file.length as f64 / f64::from(1 << 20);
        Ok(self.exchanges_per_cpu_second(rig, proxy, duration).await? * mib)
    }

    pub async fn crowd(&self, rig: &Rig, proxy: &Server) -> Result<Crowd> {
        Crowd::gather((self.route)(rig, proxy)?, self.file, self.clients, self.reuse).await
    }
}
