//! The hudsucker crate as a proxy that changes nothing.
//!
//! It keeps the default handler, which parses plain HTTP behind a CONNECT. A handler could have that relayed
//! unread, but hudsucker's relay is the slower of the two, and a peer should be measured at its best.

#![forbid(unsafe_code)]

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;
use hudsucker::Proxy;
use hudsucker::certificate_authority::RcgenAuthority;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rcgen::{Issuer, KeyPair};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 4096;

/// As many as overt keeps.
const CACHED_LEAVES: u64 = 1000;

#[derive(Parser)]
#[command(name = "hudsucker", version = locked_version())]
struct Options {
    #[arg(long)]
    listen: SocketAddr,
    #[arg(long)]
    ca_cert: PathBuf,
    #[arg(long)]
    ca_key: PathBuf,
    #[arg(long)]
    origin_root: PathBuf,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let key = KeyPair::from_pem(&fs::read_to_string(options.ca_key)?)?;
    let issuer = Issuer::from_ca_cert_pem(&fs::read_to_string(options.ca_cert)?, key)?;
    let proxy = Proxy::builder()
        .with_listener(listener(options.listen)?)
        .with_ca(RcgenAuthority::new(issuer, CACHED_LEAVES, aws_lc_rs::default_provider()))
        .with_http_connector(connector(&options.origin_root)?)
        .build()?;
    Ok(proxy.start().await?)
}

fn listener(address: SocketAddr) -> Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    // hudsucker does not expose the sockets it accepts, but they inherit this.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    Ok(socket.listen(BACKLOG)?)
}

fn connector(origin_root: &Path) -> Result<HttpsConnector<HttpConnector>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(origin_root)?)?;
    let tls = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();

    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    Ok(HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_all_versions()
        .wrap_connector(tcp))
}

/// The version of the crate that this was built with.
fn locked_version() -> &'static str {
    let mut entry =
        include_str!("../../Cargo.lock").lines().skip_while(|&line| line != r#"name = "hudsucker""#);
    entry.nth(1).and_then(|line| line.split('"').nth(1)).unwrap_or("unknown")
}
