//! A client's HTTP/1.1 connection, whether to the proxy itself or inside intercepted TLS.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use overt_http::h1::{self, Ending, Request, ResponseWriter};
use overt_http::{Error, Method, StatusCode};
use overt_net::{Host, Stream};

use crate::exchange::{self, Link};
use crate::intercepted::{Totals, own_reply};
use crate::refusal::Refusal;
use crate::reply::Reply;
use crate::session::Session;
use crate::tunnel;

/// A client's connection, and how far it has come.
pub(crate) struct Connection<'s, 'a> {
    pub(crate) session: &'s mut Session<'a>,
    pub(crate) stream: Stream,
    pub(crate) requests: u64,
}

/// Why a connection takes no further request.
pub(crate) enum End {
    /// It is between requests, and the client has nothing more to say.
    Quiet,
    /// The last response is sent, but the client may still be sending.
    Close,
    /// Something was cut, so it must not end cleanly.
    Drop,
    /// It is to be joined to this origin.
    Upgrade(Stream),
}

/// Refuses a client before it has asked for anything.
pub(crate) async fn turn_away(session: &mut Session<'_>, stream: Stream, refusal: Refusal) {
    let mut connection = Connection::new(session, stream);
    let end = connection.refuse_unread(refusal).await;
    connection.end(end).await;
}

/// Serves the requests inside an intercepted connection until it ends.
pub(crate) async fn serve_inner(session: &mut Session<'_>, stream: Stream, link: &Link<'_>) -> Totals {
    let (traffic, (earlier_in, earlier_out)) = (session.client.traffic, session.client.traffic.totals());
    let mut connection = Connection::new(session, stream);
    let Err(end) = connection.serve_inner(link).await;
    let requests = connection.requests;
    connection.end(end).await;
    let (bytes_in, bytes_out) = traffic.totals();
    Totals { requests, bytes_in: bytes_in - earlier_in, bytes_out: bytes_out - earlier_out }
}

impl<'s, 'a> Connection<'s, 'a> {
    pub(crate) fn new(session: &'s mut Session<'a>, stream: Stream) -> Self {
        Self { session, stream, requests: 0 }
    }

    async fn serve_inner(&mut self, link: &Link<'_>) -> Result<Infallible, End> {
        let client = self.session.client;
        loop {
            let mut request =
                self.next_request(client.proxy.timeouts.idle.0, Some(link.route().domain())).await?;
            let corrected = link.corrected_by(&request.head);
            let link = corrected.as_deref().unwrap_or(link);
            match own_reply(client, link.route(), &request.head, false).await {
                Some(reply) => self.answer(&request, reply).await?,
                None => self.forward(&mut request, link).await?,
            }
        }
    }

    /// How long a client that has had no handshake may take to begin its next request.
    pub(crate) fn patience(&self) -> Duration {
        let timeouts = &self.session.client.proxy.timeouts;
        if self.requests == 0 { timeouts.read_header.0 } else { timeouts.idle.0 }
    }

    /// Waits up to `patience` for a request to begin, and then up to `read_header` for its head.
    pub(crate) async fn next_request(
        &mut self,
        patience: Duration,
        domain: Option<&Host>,
    ) -> Result<Request, End> {
        let (client, watchdog) = (self.session.client, &mut self.session.watchdog);
        let mut reader = self.stream.reader();
        let begun = {
            let waiting = pin!(async {
                tokio::select! {
                    biased;
                    begun = h1::await_request(&mut reader) => begun,
                    () = client.stop.cancelled() => Ok(false),
                }
            });
            watchdog.within(patience, waiting).await
        };
        let error = match begun {
            Ok(Ok(false)) | Err(_) => return Err(End::Quiet),
            Ok(Err(error)) => error.into(),
            Ok(Ok(true)) => {
                match watchdog
                    .within(client.proxy.timeouts.read_header.0, pin!(h1::read_request(&mut reader)))
                    .await
                {
                    Ok(Ok(request)) => {
                        self.requests += 1;
                        client.traffic.from_client.bytes.add(request.size);
                        return Ok(request);
                    }
                    Ok(Err(error)) => error,
                    Err(_) => {
                        std::io::Error::other("the head was not finished within timeouts.read_header").into()
                    }
                }
            }
        };
        client.log_unread_request(domain, &error, self.requests);
        Err(match error {
            Error::Io(_) => End::Drop,
            error => Box::pin(self.refuse_unread(Refusal::unreadable_request(&error))).await,
        })
    }

    pub(crate) async fn forward(&mut self, request: &mut Request, link: &Link<'_>) -> Result<(), End> {
        let (mut body, mut responder) = request.split(&mut self.stream);
        let upgraded = exchange::run(self.session, link, &mut request.head, &mut body, &mut responder).await;
        upgraded.map_or_else(|| after(responder.ending(&body)), |origin| Err(End::Upgrade(origin)))
    }

    pub(crate) async fn answer(&mut self, request: &Request, mut reply: Reply) -> Result<(), End> {
        // A body that nobody reads stands in the way of the next request.
        reply.head.is_last |= !request.head.length.is_empty();
        if request.head.method == Method::CONNECT && !request.head.target.starts_with(b"/") {
            // Bytes that were sent in hope of a tunnel must never be read as requests.
            let may_log_in = reply.head.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED;
            reply.head.is_last |= !(may_log_in && self.stream.is_quiet());
        }
        let (body, mut responder) = request.split(&mut self.stream);
        Box::pin(reply.send(self.session, &mut responder)).await;
        after(responder.ending(&body))
    }

    async fn refuse_unread(&mut self, refusal: Refusal) -> End {
        let mut responder = ResponseWriter::for_unreadable_request(self.stream.writer());
        refusal.into_last_reply().send(self.session, &mut responder).await;
        End::Close
    }

    pub(crate) async fn end(self, end: End) {
        match end {
            End::Quiet => self.stream.close_now(),
            End::Close => Box::pin(self.stream.close()).await,
            End::Drop => {}
            End::Upgrade(origin) => Box::pin(tunnel::run(self.session, self.stream, origin, None)).await,
        }
    }
}

fn after(ending: Ending) -> Result<(), End> {
    match ending {
        Ending::Reuse => Ok(()),
        Ending::Close => Err(End::Close),
        Ending::Drop => Err(End::Drop),
    }
}
