//! The hudsucker crate as a proxy that changes nothing.
//!
//! It keeps the default handler, which parses plain HTTP behind a CONNECT. A handler could have that relayed
//! unread, but hudsucker's relay is the slower of the two, and a peer should be measured at its best.

#![forbid(unsafe_code)]

use std::net::SocketAddr;

use anyhow::Result;
use clap::Parser;
use hudsucker::Proxy;
use hudsucker::certificate_authority::RcgenAuthority;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use overt_bench::Peer;
use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs;
use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 4096;

/// As many as overt keeps.
const CACHED_LEAVES: u64 = 1000;

#[derive(Parser)]
#[command(name = "hudsucker", version = locked_version())]
struct Options {
    #[command(flatten)]
    peer: Peer,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse().peer;
    let proxy = Proxy::builder()
        .with_listener(listener(options.listen)?)
        .with_ca(RcgenAuthority::new(options.issuer()?, CACHED_LEAVES, aws_lc_rs::default_provider()))
        .with_http_connector(connector(options.client_config()?))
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

fn connector(tls: ClientConfig) -> HttpsConnector<HttpConnector> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_all_versions()
        .wrap_connector(tcp)
}

/// The version of the crate that this was built with.
fn locked_version() -> &'static str {
    let mut entry =
        include_str!("../../Cargo.lock").lines().skip_while(|&line| line != r#"name = "hudsucker""#);
    entry.nth(1).and_then(|line| line.split('"').nth(1)).unwrap_or("unknown")
}
