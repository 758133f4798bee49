//! A TCP target in this process, so that a measurement holds both ends of a tunnel.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, bail};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// Fixed, or the kernel would grow it to megabytes for each stream that is stalled.
const SOCKET_BUFFER: u32 = 256 << 10;
const BACKLOG: u32 = 128;
const GREETING: u8 = b'!';
/// Connections that end with no greeting. Finding out whether `overt tunnel` listens makes one.
const MAX_STRAYS: usize = 4;

pub struct Target {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Target {
    pub fn bind() -> Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // The sockets that it accepts inherit these.
        socket.set_nodelay(true)?;
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
        socket.set_send_buffer_size(SOCKET_BUFFER)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        Ok(Self { address: socket.local_addr()?, listener: socket.listen(BACKLOG)? })
    }

    /// The far end of the tunnel that begins at `near`. It is known by a byte that is sent through.
    pub async fn meet(&self, near: &mut (impl AsyncWrite + Unpin)) -> Result<TcpStream> {
        near.write_u8(GREETING).await?;
        near.flush().await?;
        for _ in 0..=MAX_STRAYS {
            let (mut far, _) = self.listener.accept().await?;
            if far.read_u8().await.is_ok_and(|byte| byte == GREETING) {
                return Ok(far);
            }
        }
        bail!("no connection to the target brought the client's first byte")
    }
}
