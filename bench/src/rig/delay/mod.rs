//! Delay lines, which stand before a server on loopback and make it seem far away.

mod tcp;
mod udp;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;

/// The most that a line holds each way. Delaying it by 50 ms would allow 5 Gbit/s.
const MAX_HELD: usize = 32 << 20;

#[derive(Clone, Copy)]
pub enum Transport {
    Tcp,
    Udp,
}

/// Gives `work` an address that leads to `server`, with `delay` each way.
pub async fn with_line<T>(
    transport: Transport,
    server: SocketAddr,
    delay: Duration,
    work: impl AsyncFnOnce(SocketAddr) -> Result<T>,
) -> Result<T> {
    match transport {
        Transport::Tcp => tcp::with_line(server, delay, work).await,
        Transport::Udp => udp::with_line(server, delay, work).await,
    }
}
