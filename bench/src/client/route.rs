//! The ways from the client to the origin, and how a connection is opened along each.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::Connection;
use super::http1::{self, Stream};
use super::{Carrier, Protocol, http2, socks, step, tls};
use crate::rig::{File, ORIGIN_NAME, Rig, Server};

pub struct Route {
    hop: Hop,
    /// The origin's host and port.
    target: String,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    version: Version,
}

/// The version of HTTP on both sides of the proxy.
#[derive(Clone, Copy)]
enum Version {
    Http1,
    Http2,
}

impl Version {
    fn alpn(self) -> &'static [u8] {
        match self {
            Self::Http1 => b"http/1.1",
            Self::Http2 => b"h2",
        }
    }
}

/// Whom the client dials.
enum Hop {
    Origin(SocketAddr),
    /// A proxy that is sent requests in absolute form.
    Forward(SocketAddr),
    /// A proxy that is sent CONNECT.
    Connect(SocketAddr),
    /// A proxy that is asked for this port of [`ORIGIN_NAME`] in SOCKS5.
    Socks(SocketAddr, u16),
    /// A proxy that carries a stream to this address, on a connection that the carrier makes.
    Carried(Carrier, SocketAddr),
}

impl Route {
    /// TLS to the origin, with no proxy.
    pub fn direct(rig: &Rig) -> Result<Self> {
        Self::secure(Hop::Origin(rig.origin.tls), rig, ORIGIN_NAME, &rig.pki.origin_root, Version::Http1)
    }

    /// TLS that `proxy` reads.
    pub fn intercepted(rig: &Rig, proxy: &Server) -> Result<Self> {
        Self::intercepted_as(rig, proxy, ORIGIN_NAME)
    }

    /// Only the proxies' CA is trusted, so a proxy that tunnels instead fails.
    pub fn intercepted_as(rig: &Rig, proxy: &Server, name: &str) -> Result<Self> {
        Self::secure(Hop::Connect(proxy.address), rig, name, &rig.pki.ca_cert, Version::Http1)
    }

    /// The same, asked for in SOCKS5.
    pub fn socks(rig: &Rig, proxy: &Server) -> Result<Self> {
        Self::secure(
            Hop::Socks(proxy.address, rig.origin.tls.port()),
            rig,
            ORIGIN_NAME,
            &rig.pki.ca_cert,
            Version::Http1,
        )
    }

    /// The same at a transparent `port`. Nothing redirects here, so `Host` gives the origin's port.
    pub fn transparent(rig: &Rig, port: SocketAddr) -> Result<Self> {
        Self::secure(Hop::Origin(port), rig, ORIGIN_NAME, &rig.pki.ca_cert, Version::Http1)
    }

    /// HTTP/2 that `proxy` reads. Neither the client nor the origin settles for another version.
    pub fn intercepted_http2(rig: &Rig, proxy: &Server) -> Result<Self> {
        Self::secure(Hop::Connect(proxy.address), rig, ORIGIN_NAME, &rig.pki.ca_cert, Version::Http2)
    }

    /// Plain HTTP that `proxy` reads.
    pub fn forwarded(rig: &Rig, proxy: &Server) -> Result<Self> {
        Ok(Self::plain(Hop::Forward(proxy.address), rig.origin.plain))
    }

    /// Plain HTTP behind a CONNECT, which `proxy` need not read.
    pub fn tunnelled(rig: &Rig, proxy: &Server) -> Result<Self> {
        Ok(Self::plain(Hop::Connect(proxy.address), rig.origin.plain))
    }

    /// Plain HTTP in a stream of `protocol`, which `proxy` need not read.
    pub fn carried(rig: &Rig, proxy: &Server, protocol: Protocol) -> Result<Self> {
        let origin = rig.origin.plain;
        Ok(Self::plain(Hop::Carried(Carrier::new(rig, proxy.address, protocol)?, origin), origin))
    }

    /// Plain HTTP that `proxy` answers itself.
    pub fn management(proxy: &Server) -> Self {
        Self::plain(Hop::Origin(proxy.address), proxy.address)
    }

    fn plain(hop: Hop, target: SocketAddr) -> Self {
        Self { hop, target: target.to_string(), tls: None, version: Version::Http1 }
    }

    fn secure(hop: Hop, rig: &Rig, name: &str, root: &Path, version: Version) -> Result<Self> {
        let origin = match version {
            Version::Http1 => rig.origin.tls,
            Version::Http2 => rig.origin.http2,
        };
        let tls = Some((tls::config(root, version.alpn())?.into(), name.to_owned().try_into()?));
        Ok(Self { hop, target: format!("{name}:{}", origin.port()), tls, version })
    }

    /// Fetches `file` once, on a connection of its own.
    pub async fn visit(&self, file: File) -> Result<()> {
        let mut connection = self.open(file).await?;
        connection.fetch().await?;
        connection.close().await
    }

    /// Opens a connection on which to fetch `file`.
    pub async fn open(&self, file: File) -> Result<Connection> {
        match &self.hop {
            Hop::Carried(carrier, origin) => self.speak(carrier.open(*origin).await?, file).await,
            _ => self.establish(self.dial().await?, file).await,
        }
    }

    /// The first half of [`Self::open`]: TCP.
    pub async fn dial(&self) -> Result<TcpStream> {
        let (Hop::Origin(address) | Hop::Forward(address) | Hop::Connect(address) | Hop::Socks(address, _)) =
            self.hop
        else {
            bail!("a carrier dials for itself");
        };
        let tcp = step("dialling", TcpStream::connect(address)).await?;
        tcp.set_nodelay(true)?;
        Ok(tcp)
    }

    /// The second half of [`Self::open`]: CONNECT, TLS and the HTTP/2 preface, where the route has them.
    pub async fn establish(&self, tcp: TcpStream, file: File) -> Result<Connection> {
        self.speak(self.reach(tcp).await?, file).await
    }

    async fn speak(&self, stream: Box<dyn Stream>, file: File) -> Result<Connection> {
        Ok(match self.version {
            Version::Http1 => {
                Connection::Http1(http1::Connection::new(stream, self.request(file.name), file.length))
            }
            Version::Http2 => {
                let uri = format!("https://{}/{}", self.target, file.name).parse()?;
                let handshake = http2::Connection::handshake(stream, uri, file.length);
                Connection::Http2(step("HTTP/2 handshake", handshake).await?)
            }
        })
    }

    /// The body at `path`, over HTTP/1.1 and on a connection of its own.
    pub async fn read(&self, path: &str) -> Result<Vec<u8>> {
        let mut stream = self.reach(self.dial().await?).await?;
        step("GET", http1::read(&mut stream, &self.request(path), http1::OK)).await
    }

    async fn reach(&self, mut tcp: TcpStream) -> Result<Box<dyn Stream>> {
        if let Hop::Connect(_) = self.hop {
            step("CONNECT", http1::request_tunnel(&mut tcp, &self.target)).await?;
        }
        if let Hop::Socks(_, port) = self.hop {
            step("SOCKS5", socks::request_tunnel(&mut tcp, ORIGIN_NAME, port)).await?;
        }
        let Some((connector, name)) = &self.tls else { return Ok(Box::new(tcp)) };
        let stream = step("TLS handshake", connector.connect(name.clone(), tcp)).await?;
        if let Version::Http2 = self.version {
            let agreed = stream.get_ref().1.alpn_protocol();
            ensure!(agreed == Some(self.version.alpn()), "the proxy did not agree to HTTP/2");
        }
        Ok(Box::new(stream))
    }

    fn request(&self, path: &str) -> String {
        let Self { hop, target, .. } = self;
        let uri = match hop {
            Hop::Forward(_) => format!("http://{target}/{path}"),
            Hop::Origin(_) | Hop::Connect(_) | Hop::Socks(..) | Hop::Carried(..) => format!("/{path}"),
        };
        format!("GET {uri} HTTP/1.1\r\nHost: {target}\r\n\r\n")
    }
}
