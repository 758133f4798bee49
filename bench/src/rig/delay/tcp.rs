//! A delay line for TCP. Each side's TCP ends at the line, so only the windows above TCP feel the delay.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::MAX_HELD;

const READ_SIZE: usize = 64 << 10;

pub(super) async fn with_line<T>(
    server: SocketAddr,
    delay: Duration,
    work: impl AsyncFnOnce(SocketAddr) -> Result<T>,
) -> Result<T> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    tokio::select! {
        outcome = work(listener.local_addr()?) => outcome,
        Err(error) = serve(&listener, server, delay) => Err(error).context("the delay line"),
    }
}

async fn serve(listener: &TcpListener, server: SocketAddr, delay: Duration) -> Result<Infallible> {
    // A direction that fails closes its side, which is how the measurement hears of it.
    let mut directions = JoinSet::new();
    loop {
        let (near, far) = (listener.accept().await?.0, TcpStream::connect(server).await?);
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        directions.spawn(carry(from_near, to_far, delay));
        directions.spawn(carry(from_far, to_near, delay));
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    delay: Duration,
) -> Result<()> {
    let room = &Semaphore::new(MAX_HELD);
    let (line, mut held) = mpsc::unbounded_channel();
    let take = async move {
        let mut buffer = vec![0; READ_SIZE];
        while let length @ 1.. = from.read(&mut buffer).await? {
            room.acquire_many(length as u32).await?.forget();
            line.send((Instant::now() + delay, buffer[..length].to_vec()))?;
        }
        anyhow::Ok(())
    };
    let give = async {
        while let Some((due, bytes)) = held.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
            room.add_permits(bytes.len());
        }
        Ok(to.shutdown().await?)
    };
    tokio::try_join!(take, give).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn bytes_come_late_and_whole() {
        let sent: Vec<_> = (0..=250).cycle().take(5 * READ_SIZE).collect();
        let (start, delay, mut received) = (Instant::now(), Duration::from_millis(20), Vec::new());
        carry(&*sent, &mut received, delay).await.unwrap();
        assert!(start.elapsed() >= delay);
        assert!(received == sent);
    }
}
