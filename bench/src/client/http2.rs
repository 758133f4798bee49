//! HTTP/2 exchanges on an open stream, each checked for its status and its length.

use anyhow::{Result, ensure};
use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::{Request, StatusCode, Uri};

use super::http1::Stream;

/// Chromium's windows. The protocol's 64 KiB would make a download wait on the client.
const STREAM_WINDOW: u32 = 6 << 20;
const CONNECTION_WINDOW: u32 = 15 << 20;

/// A connection that repeats one request. Its clones do so on streams of their own.
#[derive(Clone)]
pub struct Connection {
    sender: SendRequest<Bytes>,
    uri: Uri,
    expected: usize,
}

impl Connection {
    pub(super) async fn handshake(stream: impl Stream, uri: Uri, expected: usize) -> Result<Self> {
        let (sender, driver) = Builder::new()
            .enable_push(false)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .handshake(stream)
            .await?;
        // Its errors reach the exchanges too.
        tokio::spawn(driver);
        Ok(Self { sender, uri, expected })
    }

    pub(super) async fn fetch(&mut self) -> Result<()> {
        let Self { sender, uri, expected } = self;
        std::future::poll_fn(|context| sender.poll_ready(context)).await?;
        let (response, _) = sender.send_request(Request::get(&*uri).body(())?, true)?;
        let (head, mut body) = response.await?.into_parts();
        ensure!(
            head.status != StatusCode::HTTP_VERSION_NOT_SUPPORTED,
            "the proxy did not speak HTTP/2 to the origin"
        );
        ensure!(head.status == StatusCode::OK, "the response is not 200 but {}", head.status);

        let mut received = 0;
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            received += data.len();
        }
        ensure!(received == *expected, "the body has {received} bytes, not {expected}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use http::Response;

    use super::*;

    /// Expects a body of four bytes from a peer that answers with `status` and `body`.
    async fn fetch(status: u16, body: &'static str) -> Result<()> {
        let (near, far) = tokio::io::duplex(1 << 16);
        tokio::spawn(async move {
            let mut peer = h2::server::handshake(far).await.unwrap();
            while let Some(Ok((_, mut reply))) = peer.accept().await {
                let head = Response::builder().status(status).body(()).unwrap();
                reply.send_response(head, false).unwrap().send_data(body.into(), true).unwrap();
            }
        });
        Connection::handshake(near, Uri::from_static("https://localhost/"), 4).await?.fetch().await
    }

    #[tokio::test]
    async fn only_a_whole_response_passes() {
        fetch(200, "body").await.unwrap();
        for (status, body, complaint) in
            [(502, "body", "not 200"), (505, "body", "did not speak HTTP/2"), (200, "bo", "has 2 bytes")]
        {
            let error = fetch(status, body).await.unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
