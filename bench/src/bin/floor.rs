//! The least that a proxy on rustls and Tokio could do: it reads one line of HTTP, and from then on only moves bytes.
//!
//! A CONNECT to a name is decrypted and encrypted again, one to an address is spliced, and a URL's connection is copied.
//! Every target is on loopback.

#![forbid(unsafe_code)]

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Parser;
use overt_bench::Peer;
use rcgen::{CertificateParams, KeyPair};
use rustix::pipe::{SpliceFlags, fcntl_setpipe_size, pipe, splice};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, Interest, copy_bidirectional_with_sizes};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

// The size of a read is overt's, and so is the allocator, though here it may use huge pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
const READ: usize = 128 << 10;
const PIPE: usize = 1 << 20;

const NAME: &str = "localhost";
/// The benchmark's requests are small.
const REQUEST: usize = 4096;
/// The most that rustls takes at once, unless it is told otherwise.
const RESPONSE: usize = 64 << 10;

#[derive(Parser)]
#[command(name = "floor", version = "on tokio-rustls")]
struct Options {
    #[command(flatten)]
    peer: Peer,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse().peer;
    let (tls, listener) = (tls(&options)?, TcpListener::bind(options.listen).await?);
    loop {
        tokio::spawn(serve(listener.accept().await?.0, tls.clone()));
    }
}

fn tls(options: &Peer) -> Result<(TlsAcceptor, TlsConnector)> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let leaf = CertificateParams::new([NAME.into()])?.signed_by(&key, &options.issuer()?)?;
    let server = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![leaf.into()], key.into())?;
    Ok((Arc::new(server).into(), Arc::new(options.client_config()?).into()))
}

async fn serve(mut client: TcpStream, (acceptor, connector): (TlsAcceptor, TlsConnector)) -> Result<()> {
    let mut first = Vec::with_capacity(REQUEST);
    client.read_buf(&mut first).await?;
    let uri: http::Uri = first.split(|byte| *byte == b' ').nth(1).context("no target")?.try_into()?;
    let mut origin = TcpStream::connect((Ipv4Addr::LOCALHOST, uri.port_u16().context("no port")?)).await?;
    client.set_nodelay(true)?;
    origin.set_nodelay(true)?;
    if uri.scheme().is_some() {
        origin.write_all(&first).await?;
        copy_bidirectional_with_sizes(&mut client, &mut origin, REQUEST, RESPONSE).await?;
        return Ok(());
    }
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    if uri.host() != Some(NAME) {
        return tokio::select! {
            ended = pour(&client, &origin) => ended,
            ended = pour(&origin, &client) => ended,
        };
    }
    let origin = connector.connect(NAME.try_into()?, BufReader::with_capacity(READ, origin));
    let (mut client, mut origin) = tokio::try_join!(acceptor.accept(client), origin)?;
    copy_bidirectional_with_sizes(&mut client, &mut origin, REQUEST, RESPONSE).await?;
    Ok(())
}

async fn pour(from: &TcpStream, to: &TcpStream) -> Result<()> {
    let (output, input) = pipe()?;
    fcntl_setpipe_size(&input, PIPE)?;
    let fill = || Ok(splice(from, None, &input, None, PIPE, SpliceFlags::NONBLOCK)?);
    while let mut held @ 1.. = from.async_io(Interest::READABLE, fill).await? {
        while held > 0 {
            let drain = move |output| Ok(splice(output, None, to, None, held, SpliceFlags::NONBLOCK)?);
            held -= to.async_io(Interest::WRITABLE, || drain(&output)).await?;
        }
    }
    Ok(())
}
