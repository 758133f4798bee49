//! A client, a middlebox and a server, each in SPP and in TLS 1.2, with the same certificate.
//!
//! On each connection the client asks for a number of bytes, and the server sends them and closes.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use overt_spp::{Access, Event, Identity, Pipe, ProxyList, Trust};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::NoServerSessionStorage;
use rustls::version::TLS12;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional_with_sizes};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::client::Stream;
use crate::rig::{ORIGIN_NAME, Pki, WILDCARD_PARENT};

/// What each party reads or writes at a time, in either protocol.
const BUFFER: usize = 128 << 10;
static ZEROS: [u8; BUFFER] = [0; BUFFER];

#[derive(Clone, Copy)]
pub enum Protocol {
    /// With one middlebox, which has this access to every slice.
    Spp { slices: usize, access: Access },
    /// With no middlebox.
    Tls,
    /// With a relay that ends one TLS session and begins another.
    SplitTls,
}

pub struct Parties {
    protocol: Protocol,
    middlebox: SocketAddr,
    server: SocketAddr,
    list: ProxyList,
    spp: (overt_spp::ClientConfig, overt_spp::ProxyConfig, overt_spp::ServerConfig),
    tls: (TlsConnector, TlsAcceptor),
}

impl Parties {
    pub fn new(pki: &Pki, protocol: Protocol, [middlebox, server]: [SocketAddr; 2]) -> Result<Self> {
        let mut list = ProxyList::new(format!("{ORIGIN_NAME}:{}", server.port()).parse()?);
        let proxy = list.add_proxy(format!("middlebox.{WILDCARD_PARENT}:{}", middlebox.port()).parse()?)?;
        if let Protocol::Spp { slices, access } = protocol {
            for number in 0..slices {
                let slice = list.add_slice(format!("slice {number}"))?;
                list.grant(proxy, slice, access)?;
            }
        }
        // Each party has its own memory of verified chains.
        let trust = || anyhow::Ok(Trust::from_der([CertificateDer::from_pem_file(&pki.origin_root)?])?);
        let identity = Identity::from_files(&pki.origin_cert, &pki.origin_key)?;
        let spp = (
            overt_spp::ClientConfig::new(trust()?),
            overt_spp::ProxyConfig::new(identity.clone(), trust()?, middlebox.port()),
            overt_spp::ServerConfig::new(identity, trust()?, |_| Ok(())),
        );
        Ok(Self { protocol, middlebox, server, list, spp, tls: tls(pki)? })
    }

    pub async fn dial(&self) -> Result<TcpStream> {
        Ok(dial(if matches!(self.protocol, Protocol::Tls) { self.server } else { self.middlebox }).await?)
    }

    pub async fn ask(&self, socket: impl Stream, size: u64) -> Result<()> {
        let mut received = 0;
        if let Protocol::Spp { .. } = self.protocol {
            let (mut reader, mut writer) = overt_spp::connect(socket, &self.spp.0, self.list.clone()).await?;
            writer.write(self.list.slices()[0].id(), &size.to_be_bytes()).await?;
            while let Event::Record(record) = reader.read().await? {
                received += record.data().len() as u64;
            }
            writer.close().await?;
        } else {
            let mut stream = self.tls.0.connect(ORIGIN_NAME.try_into()?, buffered(socket)).await?;
            stream.write_u64(size).await?;
            received = tokio::io::copy_buf(&mut stream, &mut tokio::io::sink()).await?;
            stream.shutdown().await?;
        }
        ensure!(received == size, "{received} of {size} bytes arrived");
        Ok(())
    }

    pub async fn relay(&self, socket: TcpStream) -> Result<()> {
        if let Protocol::Spp { .. } = self.protocol {
            let (up, down) = overt_spp::relay(socket, &self.spp.1, |_| dial(self.server)).await?;
            tokio::try_join!(pass(up), pass(down))?;
        } else {
            let mut near = self.accept(socket).await?;
            let mut far =
                self.tls.0.connect(ORIGIN_NAME.try_into()?, buffered(dial(self.server).await?)).await?;
            copy_bidirectional_with_sizes(&mut near, &mut far, 1024, BUFFER).await?;
        }
        Ok(())
    }

    pub async fn answer(&self, socket: TcpStream) -> Result<()> {
        let pieces =
            |size: u64| (0..size).step_by(BUFFER).map(move |at| &ZEROS[..BUFFER.min((size - at) as usize)]);
        if let Protocol::Spp { .. } = self.protocol {
            let (mut reader, mut writer) = overt_spp::accept(socket, &self.spp.2).await?;
            let Event::Record(request) = reader.read().await? else { bail!("nothing was asked") };
            for piece in pieces(u64::from_be_bytes(request.data().try_into()?)) {
                writer.queue(request.slice(), piece)?;
                // The last piece leaves with the close, as it does in TLS.
                if piece.len() == BUFFER {
                    writer.flush().await?;
                }
            }
            writer.close().await?;
            reader.read().await?;
        } else {
            let mut stream = self.accept(socket).await?;
            for piece in pieces(stream.read_u64().await?) {
                stream.write_all(piece).await?;
            }
            stream.shutdown().await?;
            stream.read_to_end(&mut Vec::new()).await?;
        }
        Ok(())
    }

    async fn accept(&self, socket: TcpStream) -> Result<impl Stream> {
        let accepting =
            self.tls.1.accept_with(buffered(socket), |tls| tls.set_buffer_limit(Some(2 * BUFFER)));
        accepting.await.context("TLS handshake")
    }
}

async fn pass(mut pipe: Pipe) -> Result<(), overt_spp::Error> {
    while let Event::Record(record) = pipe.read().await? {
        pipe.forward(record)?;
    }
    pipe.close().await
}

async fn dial(address: SocketAddr) -> std::io::Result<TcpStream> {
    TcpStream::connect(address).await.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
}

/// rustls reads 4 KiB at a time, which would cost it system calls that SPP does not make.
fn buffered<S: Stream>(socket: S) -> BufReader<S> {
    BufReader::with_capacity(BUFFER, socket)
}

/// ECDHE with X25519, AES-128-GCM, and no resumption.
fn tls(pki: &Pki) -> Result<(TlsConnector, TlsAcceptor)> {
    let provider = Arc::new(CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        ..aws_lc_rs::default_provider()
    });
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&pki.origin_root)?)?;
    let client =
        rustls::ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS12])?;
    let mut client = client.with_root_certificates(roots).with_no_client_auth();
    client.resumption = Resumption::disabled();
    let (chain, key) = (
        vec![CertificateDer::from_pem_file(&pki.origin_cert)?],
        PrivateKeyDer::from_pem_file(&pki.origin_key)?,
    );
    let server = rustls::ServerConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS12])?;
    let mut server = server.with_no_client_auth().with_single_cert(chain, key)?;
    server.session_storage = Arc::new(NoServerSessionStorage {});
    Ok((Arc::new(client).into(), Arc::new(server).into()))
}
