//! UDP sockets on loopback.

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::Result;
use rustix::net::sockopt::set_socket_recv_buffer_size;

/// The kernel lowers this to `net.core.rmem_max`.
const BUFFER: usize = 16 << 20;

/// A socket with room for what comes while its core is busy with something else.
pub fn roomy_udp_socket() -> Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    set_socket_recv_buffer_size(&socket, BUFFER)?;
    Ok(socket)
}
