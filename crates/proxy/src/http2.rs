//! A client that speaks HTTP/2 inside intercepted TLS. Its exchanges all run in the connection's own task.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use overt_http::h2::{ClientConnection, ClientStream};
use overt_http::{Error, Known, Reason, Responder};
use overt_net::Stream;

use crate::exchange::{self, Link};
use crate::intercepted::{Totals, own_reply};
use crate::refusal::Refusal;
use crate::session::{Client, Session, Traffic};

/// A stream that is reset frees its place at once, but its exchange may take a while to notice.
const MAX_EXCHANGES: usize = 2 * ClientConnection::MAX_STREAMS as usize;

/// Serves streams until the connection ends.
pub(crate) async fn serve(session: &mut Session<'_>, stream: Stream, link: &Link<'_>) -> Totals {
    let (client, mut totals) = (session.client, Totals::default());
    let timeouts = client.proxy.timeouts;
    let accepted =
        session.watchdog.within(timeouts.read_header.0, pin!(ClientConnection::accept(stream))).await;
    let outcome = match accepted {
        Ok(Ok(mut connection)) => {
            let is_busy = AtomicBool::new(false);
            let served = {
                let serving = pin!(run(client, &mut connection, link, &mut totals, &is_busy));
                session
                    .watchdog
                    .while_moving(|| timeouts.idle.0, || is_busy.swap(false, Relaxed), serving)
                    .await
            };
            if let Some(stream) = connection.into_stream() {
                stream.close().await;
            }
            served.unwrap_or(Ok(()))
        }
        Ok(Err(error)) => Err(error),
        Err(_) => Err(Error::Malformed("the preface was not finished within timeouts.read_header")),
    };
    if let Err(error) = outcome {
        client.log_unread_request(Some(link.route().domain()), &error, totals.requests);
    }
    totals
}

/// Sets `is_busy` in every turn that has an exchange, since each of those keeps its own time limits.
async fn run(
    client: Client<'_>,
    connection: &mut ClientConnection,
    link: &Link<'_>,
    totals: &mut Totals,
    is_busy: &AtomicBool,
) -> Result<(), Error> {
    let mut exchanges = FuturesUnordered::new();
    let (mut stop, mut is_stopping) = (pin!(client.stop.cancelled()), false);
    poll_fn(|cx| {
        if !is_stopping && stop.as_mut().poll(cx).is_ready() {
            is_stopping = true;
            connection.go_away();
        }
        loop {
            is_busy.fetch_or(!exchanges.is_empty(), Relaxed);
            while let Poll::Ready(Some((bytes_in, bytes_out))) = exchanges.poll_next_unpin(cx) {
                totals.bytes_in += bytes_in;
                totals.bytes_out += bytes_out;
            }
            let before = totals.requests;
            while let Poll::Ready(accepted) = connection.poll_accept(cx)? {
                let Some(stream) = accepted else { return Poll::Ready(Ok(())) };
                totals.requests += 1;
                if exchanges.len() < MAX_EXCHANGES {
                    exchanges.push(serve_stream(client, stream, link));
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

/// Returns the bytes that came from the client and went to it.
async fn serve_stream(client: Client<'_>, stream: ClientStream, link: &Link<'_>) -> (u64, u64) {
    let Some((request, mut body, mut responder)) = stream.open() else { return (0, 0) };
    let traffic = Traffic::default();
    let mut session = Session::new(Client { traffic: &traffic, ..client });
    let reply = match request {
        Err(error) => Some(Refusal::unreadable_request(&error).into()),
        Ok(mut request) => {
            traffic.from_client.bytes.add(request.target.len() + request.fields.size());
            let reply = own_reply(client, link.route(), &request, true).await;
            if reply.is_none() && exchange::has_connection_login(&request.fields, Known::Authorization) {
                // Such a login takes turns on one connection, which streams do not (RFC 9113 §7).
                responder.cut(&Error::Reset(Reason::HTTP_1_1_REQUIRED));
            } else if reply.is_none() {
                let reset = body.reset();
                tokio::select! {
                    biased;
                    _ = exchange::run(&mut session, link, &mut request, &mut body, &mut responder) => {}
                    _ = reset => {}
                }
            }
            reply
        }
    };
    if let Some(reply) = reply {
        Box::pin(reply.send(&mut session, &mut responder)).await;
    }
    traffic.totals()
}
