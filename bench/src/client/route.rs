//! The ways from the client to the origin, and how a connection is opened along each.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::{self, Connection};
use super::step;
use crate::rig::{File, ORIGIN_NAME, Rig, Server};

pub struct Route {
    hop: Hop,
    /// The origin's host and port.
    target: String,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

/// Whom the client dials.
#[derive(Clone, Copy)]
enum Hop {
    Origin(SocketAddr),
    /// A proxy that is sent requests in absolute form.
    Forward(SocketAddr),
    /// A proxy that is sent CONNECT.
    Connect(SocketAddr),
}

impl Route {
    /// TLS to the origin, with no proxy.
    pub fn direct(rig: &Rig) -> Result<Self> {
        Self::secure(Hop::Origin(rig.origin.tls), rig, ORIGIN_NAME, &rig.pki.origin_root)
    }

    /// TLS that `proxy` reads.
    pub fn intercepted(rig: &Rig, proxy: &Server) -> Result<Self> {
        Self::intercepted_as(rig, proxy, ORIGIN_NAME)
    }

    /// Only the proxies' CA is trusted, so a proxy that tunnels instead fails.
    pub fn intercepted_as(rig: &Rig, proxy: &Server, name: &str) -> Result<Self> {
        Self::secure(Hop::Connect(proxy.address), rig, name, &rig.pki.ca_cert)
    }

    /// Plain HTTP that `proxy` reads.
    pub fn forwarded(rig: &Rig, proxy: &Server) -> Result<Self> {
        Ok(Self { hop: Hop::Forward(proxy.address), target: rig.origin.plain.to_string(), tls: None })
    }

    /// Plain HTTP behind a CONNECT, which `proxy` need not read.
    pub fn tunnelled(rig: &Rig, proxy: &Server) -> Result<Self> {
        Ok(Self { hop: Hop::Connect(proxy.address), target: rig.origin.plain.to_string(), tls: None })
    }

    fn secure(hop: Hop, rig: &Rig, name: &str, root: &Path) -> Result<Self> {
        let tls = Some((connector(root)?, name.to_owned().try_into()?));
        Ok(Self { hop, target: format!("{name}:{}", rig.origin.tls.port()), tls })
    }

    /// Fetches `file` once, on a connection of its own.
    pub async fn visit(&self, file: File) -> Result<()> {
        let mut connection = self.open(file).await?;
        connection.fetch().await?;
        connection.close().await
    }

    /// Opens a connection on which to fetch `file`.
    pub async fn open(&self, file: File) -> Result<Connection> {
        self.establish(self.dial().await?, file).await
    }

    /// The first half of [`Self::open`]: TCP.
    pub async fn dial(&self) -> Result<TcpStream> {
        let (Hop::Origin(address) | Hop::Forward(address) | Hop::Connect(address)) = self.hop;
        let tcp = step("dialling", TcpStream::connect(address)).await?;
        tcp.set_nodelay(true)?;
        Ok(tcp)
    }

    /// The second half of [`Self::open`]: CONNECT and TLS, where the route has them.
    pub async fn establish(&self, mut tcp: TcpStream, file: File) -> Result<Connection> {
        let Self { hop, target, tls } = self;
        if let Hop::Connect(_) = hop {
            step("CONNECT", connection::request_tunnel(&mut tcp, target)).await?;
        }
        let uri = match hop {
            Hop::Forward(_) => format!("http://{target}/{}", file.name),
            Hop::Origin(_) | Hop::Connect(_) => format!("/{}", file.name),
        };
        let request = format!("GET {uri} HTTP/1.1\r\nHost: {target}\r\n\r\n");
        let Some((connector, name)) = tls else {
            return Ok(Connection::new(tcp, request, file.length));
        };
        let stream = step("TLS handshake", connector.connect(name.clone(), tcp)).await?;
        Ok(Connection::new(stream, request, file.length))
    }
}

/// Offers one cipher and one group and never resumes, so that every proxy does the same full handshake.
fn connector(root: &Path) -> Result<TlsConnector> {
    let provider = CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        ..aws_lc_rs::default_provider()
    };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(root)?)?;

    let mut config = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}
