//! QUIC connections, made alike for HTTP/3 and for the bare relay.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, TokioRuntime, TransportConfig};

use super::{CONNECTION_WINDOW, STREAM_WINDOW, Stream};
use crate::rig::roomy_udp_socket;

pub(super) async fn connect(proxy: SocketAddr, tls: Arc<rustls::ClientConfig>) -> Result<Connection> {
    let mut transport = TransportConfig::default();
    transport.stream_receive_window(STREAM_WINDOW.into()).receive_window(CONNECTION_WINDOW.into());
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    config.transport_config(Arc::new(transport));

    let endpoint =
        Endpoint::new(EndpointConfig::default(), None, roomy_udp_socket()?, Arc::new(TokioRuntime))?;
    Ok(endpoint.connect_with(config, proxy, &proxy.ip().to_string())?.await?)
}

pub(super) async fn open(connection: &Connection) -> Result<impl Stream + use<>> {
    let (send, receive) = connection.open_bi().await?;
    Ok(tokio::io::join(receive, send))
}
