//! Many clients at once, each sending its next request as soon as its last is answered.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;

use super::Route;
use super::connection::Connection;
use crate::rig::File;

/// Long enough to fill a proxy's pool and grow its buffers.
const WARM_UP: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub enum Reuse {
    KeepAlive,
    /// Each connection is kept, and carries this many exchanges at once.
    Multiplex(usize),
    Reconnect,
}

pub struct Crowd {
    route: Route,
    file: File,
    /// A client that reconnects keeps no connection.
    clients: Vec<Option<Connection>>,
}

impl Crowd {
    /// Opens the connections that are to be kept, and warms the route up.
    pub async fn gather(route: Route, file: File, connections: usize, reuse: Reuse) -> Result<Self> {
        let mut clients = Vec::new();
        for _ in 0..connections {
            match reuse {
                Reuse::KeepAlive => clients.push(Some(route.open(file).await?)),
                Reuse::Multiplex(streams) => {
                    let connection = route.open(file).await?;
                    for _ in 0..streams {
                        clients.push(Some(connection.share()?));
                    }
                }
                Reuse::Reconnect => clients.push(None),
            }
        }
        let mut crowd = Self { route, file, clients };
        crowd.run(WARM_UP).await?;
        Ok(crowd)
    }

    /// Counts the exchanges begun within `duration`. All of them are finished on return.
    pub async fn run(&mut self, duration: Duration) -> Result<u64> {
        let deadline = Instant::now() + duration;
        let clients = self.clients.iter_mut().map(|kept| repeat(&self.route, self.file, kept, deadline));
        clients.collect::<FuturesUnordered<_>>().try_fold(0, async |sum, count| Ok(sum + count)).await
    }
}

async fn repeat(route: &Route, file: File, kept: &mut Option<Connection>, deadline: Instant) -> Result<u64> {
    let mut exchanges = 0;
    while Instant::now() < deadline {
        match kept {
            Some(connection) => connection.fetch().await?,
            None => route.visit(file).await?,
        }
        exchanges += 1;
    }
    Ok(exchanges)
}
