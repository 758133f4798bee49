//! The options that overt sets on its TCP sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// A non-blocking socket that is to be bound, or connected, to `address`. It sends small writes at once.
pub(crate) fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    // Loopback has no queue to protect, yet where BBR is the system's choice its pacing timers take a third of
    // a tunnel's CPU time. Reno does not pace, and any user may choose it. Other peers keep the system's choice.
    #[cfg(target_os = "linux")]
    if address.ip().is_loopback() {
        let _ = socket.set_tcp_congestion(b"reno");
    }
    Ok(socket)
}
