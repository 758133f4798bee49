//! The least that a proxy on quinn could do: each QUIC stream is joined to one TCP target, with no HTTP.

#![forbid(unsafe_code)]

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::Parser;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Endpoint, EndpointConfig, Incoming, RecvStream, SendStream, ServerConfig, TokioRuntime, TransportConfig,
};
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_send_buffer_size};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{copy_bidirectional_with_sizes, join};
use tokio::net::TcpStream;

// The windows and the socket's buffers are near overt's. So is the allocator, though here it may use huge pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
const STREAM_WINDOW: u32 = 1536 << 10;
const CONNECTION_WINDOW: u32 = 28 << 20;
const SEND_WINDOW: u64 = 4 << 20;
const SOCKET_BUFFER: usize = 4 << 20;

/// Large enough that reading the target takes few system calls.
const COPY_BUFFER: usize = 256 << 10;

#[derive(Parser)]
struct Options {
    #[arg(long)]
    listen: SocketAddr,
    #[arg(long)]
    target: SocketAddr,
    #[arg(long)]
    cert: PathBuf,
    #[arg(long)]
    key: PathBuf,
}

// It is given one core, where more threads would only cost it.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let socket = UdpSocket::bind(options.listen)?;
    set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
    set_socket_send_buffer_size(&socket, SOCKET_BUFFER)?;
    let endpoint =
        Endpoint::new(EndpointConfig::default(), Some(config(&options)?), socket, Arc::new(TokioRuntime))?;
    // The benchmark learns that a server is up by dialling its TCP port.
    let _up = TcpListener::bind(options.listen)?;

    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(logged(serve(incoming, options.target)));
    }
    Ok(())
}

fn config(options: &Options) -> Result<ServerConfig> {
    let provider = CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        ..aws_lc_rs::default_provider()
    };
    let chain = vec![CertificateDer::from_pem_file(&options.cert)?];
    let mut tls = rustls::ServerConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(&options.key)?)?;
    tls.alpn_protocols = vec![b"relay".to_vec()];

    let mut transport = TransportConfig::default();
    transport
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .send_window(SEND_WINDOW);
    let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

async fn serve(incoming: Incoming, target: SocketAddr) -> Result<()> {
    let connection = incoming.await?;
    loop {
        let (send, receive) = connection.accept_bi().await?;
        tokio::spawn(logged(relay(send, receive, target)));
    }
}

async fn relay(send: SendStream, receive: RecvStream, target: SocketAddr) -> Result<()> {
    let mut tcp = TcpStream::connect(target).await?;
    tcp.set_nodelay(true)?;
    copy_bidirectional_with_sizes(&mut join(receive, send), &mut tcp, COPY_BUFFER, COPY_BUFFER).await?;
    Ok(())
}

async fn logged(work: impl Future<Output = Result<()>>) {
    if let Err(error) = work.await {
        eprintln!("{error:#}");
    }
}
