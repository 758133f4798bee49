//! connect-tcp over HTTP/2, by extended CONNECT (RFC 8441).

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use anyhow::{Context as _, Result, ensure};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use h2::client::{Builder, SendRequest};
use h2::ext::Protocol;
use h2::{Ping, SendStream};
use http::{Request, StatusCode, Uri};
use rustls::ClientConfig;
use tokio::io::{AsyncWrite, join};
use tokio_rustls::TlsConnector;
use tokio_util::io::StreamReader;

use super::{CONNECTION_WINDOW, STREAM_WINDOW, Stream, dial};

pub(super) async fn connect(proxy: SocketAddr, tls: Arc<ClientConfig>) -> Result<SendRequest<Bytes>> {
    let stream = TlsConnector::from(tls).connect(proxy.ip().into(), dial(proxy).await?).await?;
    let (sender, mut driver) = Builder::new()
        .enable_push(false)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(stream)
        .await?;
    let mut pings = driver.ping_pong().context("cannot ping")?;
    // Its errors reach the streams too.
    tokio::spawn(driver);
    // The proxy's SETTINGS come before any other frame, so they are known once it has answered.
    pings.ping(Ping::opaque()).await?;
    ensure!(sender.is_extended_connect_protocol_enabled(), "the proxy does not offer extended CONNECT");
    Ok(sender)
}

pub(super) async fn open(sender: SendRequest<Bytes>, uri: Uri) -> Result<impl Stream> {
    let request = Request::connect(uri).extension(Protocol::from_static("connect-tcp")).body(())?;
    let (response, send) = sender.ready().await?.send_request(request, false)?;
    let (head, mut body) = response.await?.into_parts();
    ensure!(head.status == StatusCode::OK, "the response is not 200 but {}", head.status);

    let mut window = body.flow_control().clone();
    let data = stream::poll_fn(move |context| body.poll_data(context))
        .and_then(move |data| std::future::ready(window.release_capacity(data.len()).map(|()| data)));
    Ok(join(StreamReader::new(data.map_err(io::Error::other)), Writer(send)))
}

/// Takes no more than the proxy's window allows, where `h2` would queue without end.
struct Writer(SendStream<Bytes>);

impl AsyncWrite for Writer {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.reserve_capacity(bytes.len());
        while self.0.capacity() == 0 {
            ready!(self.0.poll_capacity(context)).ok_or(ErrorKind::BrokenPipe)?.map_err(io::Error::other)?;
        }
        let taken = self.0.capacity().min(bytes.len());
        self.0.send_data(Bytes::copy_from_slice(&bytes[..taken]), false).map_err(io::Error::other)?;
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.send_data(Bytes::new(), true).map_err(io::Error::other))
    }
}
