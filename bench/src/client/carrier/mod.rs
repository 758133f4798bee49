//! Streams to a TCP target, carried by connect-tcp in each version of HTTP, or by QUIC alone.

mod http2;
mod http3;
mod quic;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use h2::client::SendRequest;
use http::Uri;
use rustls::ClientConfig;
use tokio::net::TcpStream;

use super::{Stream, http1, step, tls};
use crate::rig::Rig;

/// Chromium's in HTTP/2. A download never waits on it.
const STREAM_WINDOW: u32 = 6 << 20;
/// More than the windows of all streams together, so that the client is never why one holds up another.
const CONNECTION_WINDOW: u32 = 1 << 30;

#[derive(Clone, Copy)]
pub enum Protocol {
    /// Without TLS.
    Http1,
    Http2,
    Http3,
    /// No request is made: the relay knows its target.
    BareQuic,
}

/// The way to one proxy.
pub struct Carrier {
    proxy: SocketAddr,
    protocol: Protocol,
    tls: Arc<ClientConfig>,
}

impl Carrier {
    pub fn new(rig: &Rig, proxy: SocketAddr, protocol: Protocol) -> Result<Self> {
        let alpn = match protocol {
            Protocol::Http1 => "http/1.1",
            Protocol::Http2 => "h2",
            Protocol::Http3 => "h3",
            Protocol::BareQuic => "relay",
        };
        Ok(Self { proxy, protocol, tls: tls::config(&rig.pki.origin_root, alpn.as_bytes())? })
    }

    /// A stream to `target`, on a connection of its own.
    pub async fn open(&self, target: SocketAddr) -> Result<Box<dyn Stream>> {
        self.connect().await?.open(target).await
    }

    pub async fn connect(&self) -> Result<Link> {
        let (proxy, tls) = (self.proxy, self.tls.clone());
        let session = match self.protocol {
            Protocol::Http1 => Session::Http1,
            Protocol::Http2 => Session::Http2(step("HTTP/2 handshake", http2::connect(proxy, tls)).await?),
            Protocol::Http3 => Session::Http3(step("HTTP/3 handshake", http3::connect(proxy, tls)).await?),
            Protocol::BareQuic => Session::BareQuic(step("QUIC handshake", quic::connect(proxy, tls)).await?),
        };
        Ok(Link { proxy, session })
    }
}

/// A connection to the proxy, which lasts as long as this or any of its streams.
pub struct Link {
    proxy: SocketAddr,
    session: Session,
}

enum Session {
    /// Each stream dials for itself.
    Http1,
    Http2(SendRequest<Bytes>),
    Http3(http3::Connection),
    BareQuic(quinn::Connection),
}

impl Link {
    pub async fn open(&self, target: SocketAddr) -> Result<Box<dyn Stream>> {
        let Self { proxy, session } = self;
        let uri: Uri =
            format!("https://{proxy}/.well-known/masque/tcp/{}/{}/", target.ip(), target.port()).parse()?;
        Ok(match session {
            Session::Http1 => Box::new(step("Upgrade", upgrade(*proxy, &uri)).await?),
            Session::Http2(sender) => Box::new(step("CONNECT", http2::open(sender.clone(), uri)).await?),
            Session::Http3(connection) => Box::new(step("CONNECT", connection.open(uri)).await?),
            Session::BareQuic(connection) => {
                Box::new(step("opening a stream", quic::open(connection)).await?)
            }
        })
    }
}

async fn upgrade(proxy: SocketAddr, uri: &Uri) -> Result<TcpStream> {
    let mut tcp = dial(proxy).await?;
    http1::request_upgrade(&mut tcp, uri).await?;
    Ok(tcp)
}

async fn dial(proxy: SocketAddr) -> Result<TcpStream> {
    let tcp = TcpStream::connect(proxy).await?;
    tcp.set_nodelay(true)?;
    Ok(tcp)
}
