//! overt as the client: a connection to an origin that many exchanges use at once.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use overt_net::{Stream, lock};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::SEND_BUFFER;
use super::body::{Incoming, Outgoing};
use super::convert::{request_to, response_from};
use super::cork::Corked;
use crate::h1::MAX_RESPONSE_HEAD;
use crate::{
    BodySink, BodySource, Error, Frame, Method, RequestHead, RequestSink, ResponseHead, ResponseSource,
};

/// Enough for 160 Mbit/s across 100 ms.
const STREAM_WINDOW: u32 = 2 << 20;
const MAX_STREAMS: u32 = 64;
/// How long a connection that is no longer wanted has to send what is queued.
const CLOSE_WITHIN: Duration = Duration::from_secs(10);

/// A connection to an origin. A task of its own drives it, and closes it once this is dropped.
pub struct Multiplexed {
    sender: Mutex<SendRequest<Bytes>>,
    driver: JoinHandle<()>,
    _alive: oneshot::Sender<()>,
}

/// A request was not sent, so it can be sent another way.
#[derive(Debug)]
pub enum Unsent {
    /// Its target or fields cannot be spelled in HTTP/2.
    NeedsHttp1,
    /// The connection takes no more requests.
    Closed(Error),
}

impl Multiplexed {
    /// Exchanges prefaces, so that it is known how many streams the origin allows.
    pub async fn open(stream: Stream) -> Result<Self, Error> {
        let stream = Corked::new(stream);
        let (sender, connection) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
            .max_header_list_size(MAX_RESPONSE_HEAD as u32)
            .max_send_buffer_size(SEND_BUFFER)
            .handshake(stream.clone())
            .await?;
        let ((announce, announced), (alive, dropped)) = (oneshot::channel(), oneshot::channel());
        let driver = tokio::spawn(drive(connection, stream, announce, dropped));
        announced.await.map_err(|_| Error::Malformed("it chose HTTP/2, and then sent no settings"))?;
        Ok(Self { sender: Mutex::new(sender), driver, _alive: alive })
    }

    /// Whether the connection has ended.
    pub fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    /// The exchanges that it can carry at once.
    pub fn capacity(&self) -> usize {
        lock(&self.sender).current_max_send_streams().min(MAX_STREAMS as usize)
    }

    /// Queues `request`. Returns the ways to send its body and to read the answer.
    pub fn send_request(&self, request: &RequestHead) -> Result<(RequestWriter, ResponseReader), Unsent> {
        let (head, ends) = (request_to(request).ok_or(Unsent::NeedsHttp1)?, request.length.is_empty());
        // A handle remembers a request that waits for a stream and refuses others meanwhile, so each gets its own.
        let mut sender = lock(&self.sender).clone();
        let (response, stream) =
            sender.send_request(head, ends).map_err(|error| Unsent::Closed(error.into()))?;
        let mut body = Outgoing::default();
        body.stream = Some(stream).filter(|_| !ends);
        let is_for_head = request.method == Method::HEAD;
        Ok((
            RequestWriter(Mutex::new(body)),
            ResponseReader { response, body: None, is_for_head, has_begun: false },
        ))
    }
}

/// However the connection ends, each of its streams is told. With no sender left, `h2` ends it by itself.
async fn drive(
    mut connection: h2::client::Connection<Corked>,
    stream: Corked,
    announce: oneshot::Sender<()>,
    dropped: oneshot::Receiver<()>,
) {
    let mut announce = Some(announce);
    let running = poll_fn(|cx| {
        let ended = Pin::new(&mut connection).poll(cx);
        // After a failed write, what the origin has sent is still to be read.
        let _ = stream.poll_uncork(cx);
        if let Some(announce) = announce.take_if(|_| connection.max_concurrent_send_streams() > 0) {
            let _ = announce.send(());
        }
        ended
    });
    let overdue = async {
        let _ = dropped.await;
        tokio::time::sleep(CLOSE_WITHIN).await;
    };
    tokio::select! {
        biased;
        _ = running => {}
        () = overdue => {}
    }
    drop(connection);
    stream.into_stream().into_iter().for_each(Stream::close_now);
}

/// The body of a request to an origin. If it is dropped unfinished, the stream is reset.
pub struct RequestWriter(Mutex<Outgoing>);

impl BodySink for RequestWriter {
    fn send(&mut self, frame: Frame<'_>) -> impl Future<Output = io::Result<()>> + Send {
        Outgoing::send(&self.0, frame)
    }

    fn flush(&mut self) -> impl Future<Output = io::Result<()>> + Send {
        Outgoing::flush(&self.0)
    }
}

impl RequestSink for RequestWriter {
    async fn half_close(&mut self) -> bool {
        false
    }
}

/// The answer to one request.
pub struct ResponseReader {
    response: ResponseFuture,
    body: Option<Incoming>,
    is_for_head: bool,
    has_begun: bool,
}

impl ResponseSource for ResponseReader {
    fn head(&mut self) -> impl Future<Output = Result<ResponseHead, Error>> + Send {
        poll_fn(|cx| {
            if let Some(interim) = ready!(self.response.poll_informational(cx)).transpose()? {
                self.has_begun = true;
                return Poll::Ready(response_from(interim.into_parts().0, false, false));
            }
            let (parts, body) = ready!(Pin::new(&mut self.response).poll(cx))?.into_parts();
            let head = response_from(parts, !body.is_end_stream(), self.is_for_head);
            (self.has_begun, self.body) = (true, Some(Incoming::new(body)));
            Poll::Ready(head)
        })
    }

    fn has_begun(&self) -> bool {
        self.has_begun
    }
}

impl BodySource for ResponseReader {
    fn next(&mut self) -> Result<Option<Frame<'_>>, Error> {
        self.body.as_mut().ok_or_else(Error::closed_early)?.next()
    }

    async fn fill(&mut self) -> Result<(), Error> {
        self.body.as_mut().ok_or_else(Error::closed_early)?.fill().await
    }
}
