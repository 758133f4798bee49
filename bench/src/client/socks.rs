//! Asking for a tunnel in SOCKS5 (RFC 1928), a message at a time as real clients do.

use anyhow::{Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub async fn request_tunnel(tcp: &mut TcpStream, name: &str, port: u16) -> Result<()> {
    let request = [&[5, 1, 0, 3, name.len().try_into()?], name.as_bytes(), &port.to_be_bytes()].concat();
    for (message, answer) in [(&[5, 1, 0][..], &mut [0; 2][..]), (&request, &mut [0; 10])] {
        tcp.write_all(message).await?;
        tcp.read_exact(answer).await?;
        ensure!(answer.starts_with(&[5, 0]), "the proxy answered {answer:?}");
    }
    Ok(())
}
