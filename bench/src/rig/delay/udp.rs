//! A delay line for the datagrams of one client, which keeps the gaps between them.
//!
//! It runs on threads, since tokio's timers tick in milliseconds and would send each tick's datagrams in a bunch.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::MAX_HELD;
use crate::procfs::udp_drops;
use crate::rig::roomy_udp_socket;

/// The least that QUIC may take for a full datagram (RFC 9000 §14).
const FULL_DATAGRAM: usize = 1200;
const MAX_DATAGRAM: usize = 64 << 10;
/// How often a thread that hears nothing looks whether the line is still wanted.
const IDLE_CHECK: Duration = Duration::from_millis(100);

/// A socket, and whom it faces. A client is known by its first datagram.
struct Side {
    socket: UdpSocket,
    peer: OnceLock<SocketAddr>,
}

pub(super) async fn with_line<T>(
    server: SocketAddr,
    delay: Duration,
    work: impl AsyncFnOnce(SocketAddr) -> Result<T>,
) -> Result<T> {
    let near = Arc::new(Side { socket: roomy_udp_socket()?, peer: OnceLock::new() });
    let far = Arc::new(Side { socket: roomy_udp_socket()?, peer: server.into() });
    for (from, to) in [(&near, &far), (&far, &near)] {
        from.socket.set_read_timeout(Some(IDLE_CHECK))?;
        // The threads end when the sides are dropped.
        let (from, to) = (Arc::downgrade(from), Arc::downgrade(to));
        let (line, held) = mpsc::sync_channel(MAX_HELD / FULL_DATAGRAM);
        thread::spawn(move || take(&from, &line, delay));
        thread::spawn(move || give(held, &to));
    }

    let outcome = work(near.socket.local_addr()?).await?;
    for side in [near, far] {
        let SocketAddr::V4(address) = side.socket.local_addr()? else { bail!("the line is not on IPv4") };
        let drops = udp_drops(address)?;
        ensure!(drops == 0, "the delay line lost {drops} datagrams: raise net.core.rmem_max");
    }
    Ok(outcome)
}

fn take(from: &Weak<Side>, line: &mpsc::SyncSender<(Instant, Vec<u8>)>, delay: Duration) -> Result<()> {
    let mut buffer = vec![0; MAX_DATAGRAM];
    while let Some(side) = from.upgrade() {
        match side.socket.recv_from(&mut buffer) {
            Ok((length, sender)) if *side.peer.get_or_init(|| sender) == sender => {
                line.send((Instant::now() + delay, buffer[..length].to_vec()))?;
            }
            Ok(_) => {}
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn give(held: mpsc::Receiver<(Instant, Vec<u8>)>, to: &Weak<Side>) -> Result<()> {
    for (due, datagram) in held {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let Some(side) = to.upgrade() else { break };
        if let Some(peer) = side.peer.get() {
            side.socket.send_to(&datagram, peer)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_answer_comes_back_after_both_delays() {
        let [client, server] = [(); 2].map(|()| roomy_udp_socket().unwrap());
        for socket in [&client, &server] {
            socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        }
        let (start, delay, mut buffer) = (Instant::now(), Duration::from_millis(20), [0; 4]);
        let exchange = async |line| {
            client.send_to(b"ping", line)?;
            server.send_to(b"pong", server.recv_from(&mut buffer)?.1)?;
            Ok(client.recv(&mut buffer)?)
        };
        with_line(server.local_addr().unwrap(), delay, exchange).await.unwrap();
        assert_eq!(&buffer, b"pong");
        assert!(start.elapsed() >= 2 * delay);
    }
}
