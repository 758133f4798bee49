//! A client's HTTP/2 connection, whether to the proxy itself or inside intercepted TLS.
//!
//! Its streams all run in the connection's own task.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use overt_http::h2::{ClientConnection, ClientStream, Shape};
use overt_http::{Error, Known, Reason, Responder, StreamRequest};
use overt_net::{Host, Stream};

use crate::client::{Client, Traffic};
use crate::exchange::{self, Link};
use crate::intercepted::{Totals, own_reply};
use crate::refusal::Refusal;
use crate::session::{Session, unless};

/// Serves the requests inside an intercepted connection until it ends.
pub(crate) async fn serve_inner(session: &mut Session<'_>, stream: Stream, link: &Link<'_>) -> Totals {
    let (client, domain) = (session.client, Some(link.route().domain()));
    serve_streams(session, stream, &Shape::INTERCEPTED, domain, |stream| serve_stream(client, stream, link))
        .await
}

/// Runs `serve` on each stream until the connection ends. It returns the bytes from the client and those to it.
pub(crate) async fn serve_streams<F: Future<Output = (u64, u64)>>(
    session: &mut Session<'_>,
    stream: Stream,
    shape: &Shape,
    domain: Option<&Host>,
    serve: impl Fn(ClientStream) -> F,
) -> Totals {
    let (client, timeouts) = (session.client, session.client.proxy.timeouts);
    // A stream that is reset frees its place at once, but its work may take a while to notice.
    let mut streams = Streams {
        running: FuturesUnordered::new(),
        limit: 2 * shape.streams as usize,
        totals: Totals::default(),
    };
    let accepted =
        session.watchdog.within(timeouts.read_header.0, pin!(ClientConnection::accept(stream, shape))).await;
    let outcome = match accepted {
        Ok(Ok(mut connection)) => {
            let is_busy = AtomicBool::new(false);
            let served = {
                let serving = pin!(streams.run(client, &mut connection, serve, &is_busy));
                session
                    .watchdog
                    .while_moving(|| timeouts.idle.0, || is_busy.swap(false, Relaxed), serving)
                    .await
            };
            if !shape.has_tunnels {
                streams.running.clear();
            }
            // A client may leave as soon as it has sent everything, which its target has yet to take.
            let closing = connection.into_stream().map(Stream::close);
            tokio::join!(OptionFuture::from(closing), streams.running.by_ref().count());
            served.unwrap_or(Ok(()))
        }
        Ok(Err(error)) => Err(error),
        Err(_) => Err(Error::Malformed("the preface was not finished within timeouts.read_header")),
    };
    if let Err(error) = outcome {
        client.log_unread_request(domain, &error, streams.totals.requests);
    }
    streams.totals
}

struct Streams<F> {
    running: FuturesUnordered<F>,
    limit: usize,
    totals: Totals,
}

impl<F: Future<Output = (u64, u64)>> Streams<F> {
    /// Sets `is_busy` in every turn that has a stream, since each of those keeps its own time limits.
    async fn run(
        &mut self,
        client: Client<'_>,
        connection: &mut ClientConnection,
        serve: impl Fn(ClientStream) -> F,
        is_busy: &AtomicBool,
    ) -> Result<(), Error> {
        let Self { running, limit, totals } = self;
        let (mut stop, mut is_stopping) = (pin!(client.stop.cancelled()), false);
        poll_fn(move |cx| {
            if !is_stopping && stop.as_mut().poll(cx).is_ready() {
                is_stopping = true;
                connection.go_away();
            }
            loop {
                is_busy.fetch_or(!running.is_empty(), Relaxed);
                while let Poll::Ready(Some((bytes_in, bytes_out))) = running.poll_next_unpin(cx) {
                    totals.bytes_in += bytes_in;
                    totals.bytes_out += bytes_out;
                }
                let before = totals.requests;
                while let Poll::Ready(accepted) = connection.poll_accept(cx)? {
                    let Some(stream) = accepted else { return Poll::Ready(Ok(())) };
                    totals.requests += 1;
                    if running.len() < *limit {
                        running.push(serve(stream));
                    } else {
                        stream.refuse();
                    }
                }
                if totals.requests == before {
                    return Poll::Pending;
                }
            }
        })
        .await
    }
}

/// Returns the bytes that came from the client and went to it.
async fn serve_stream(client: Client<'_>, stream: ClientStream, link: &Link<'_>) -> (u64, u64) {
    let Some((request, mut body, mut responder)) = stream.open() else { return (0, 0) };
    let traffic = Traffic::default();
    let mut session = Session::new(Client { traffic: &traffic, ..client });
    let reply = match request {
        Err(error) => Some(Refusal::unreadable_request(&error).into()),
        Ok(StreamRequest { head: mut request, .. }) => {
            traffic.from_client.bytes.add(request.target.len() + request.fields.size());
            let corrected = link.corrected_by(&request);
            let link = corrected.as_deref().unwrap_or(link);
            let reply = own_reply(client, link.route(), &request, true).await;
            if reply.is_none() && exchange::has_connection_login(&request.fields, Known::Authorization) {
                // Such a login takes turns on one connection, which streams do not (RFC 9113 §7).
                responder.cut(&Error::Reset(Reason::HTTP_1_1_REQUIRED));
            } else if reply.is_none() {
                unless(
                    body.reset(),
                    pin!(exchange::run(&mut session, link, &mut request, &mut body, &mut responder)),
                )
                .await;
            }
            reply
        }
    };
    if let Some(reply) = reply {
        Box::pin(reply.send(&mut session, &mut responder)).await;
    }
    traffic.totals()
}
