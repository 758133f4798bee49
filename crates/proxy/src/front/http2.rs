//! A client that speaks HTTP/2 to the proxy itself.

use std::pin::pin;

use overt_http::h2::{ClientStream, RequestReader, ResponseWriter, Shape};
use overt_http::{Method, StreamRequest};
use overt_net::Stream;

use super::forward::Last;
use super::{Ask, Door, Outcome, dispatch, send_head, take_up};
use crate::client::{Client, Traffic};
use crate::session::{Session, unless};
use crate::{exchange, http2};

/// Serves streams until the connection has ended, and each of them too.
pub(crate) async fn serve(session: &mut Session<'_>, stream: Stream, door: Door) {
    let client = session.client;
    http2::serve_streams(session, stream, &Shape::TUNNELS, None, |stream| serve_stream(client, stream, door))
        .await;
}

/// Returns the bytes that came from the client and went to it.
async fn serve_stream(client: Client<'_>, stream: ClientStream, door: Door) -> (u64, u64) {
    let Some((request, body, mut responder)) = stream.open() else { return (0, 0) };
    let traffic = Traffic::default();
    let session = &mut Session::new(Client { traffic: &traffic, ..client });
    match take_up(session.client, request) {
        Err(refusal) => refusal.into_reply().send(session, &mut responder).await,
        Ok((request, _seat)) if request.head.method == Method::CONNECT => {
            Box::pin(connect(session, request, door, body, responder)).await
        }
        Ok((request, _seat)) => {
            _ = unless(body.reset(), Box::pin(answer(session, request, door, body, responder)).as_mut()).await
        }
    }
    traffic.totals()
}

async fn connect(
    session: &mut Session<'_>,
    mut request: StreamRequest,
    door: Door,
    body: RequestReader,
    mut responder: ResponseWriter,
) {
    let (ask, mut last) = (Ask::on_stream(&mut request, door), Last::default());
    let outcome = unless(body.reset(), pin!(dispatch(session, ask, &mut responder, &mut last))).await;
    match outcome {
        Some(Outcome::Reply(reply)) => reply.send(session, &mut responder).await,
        Some(Outcome::Open(opening)) => {
            if send_head(session, &mut responder, opening.head).await
                && let Some((carrier, abandoned)) = responder.into_tunnel(body)
            {
                unless(abandoned, pin!(opening.tunnel.serve(session, carrier))).await;
            }
        }
        // No CONNECT is forwarded.
        None | Some(Outcome::Forward(_)) => {}
    }
}

async fn answer(
    session: &mut Session<'_>,
    mut request: StreamRequest,
    door: Door,
    mut body: RequestReader,
    mut responder: ResponseWriter,
) {
    match dispatch(session, Ask::on_stream(&mut request, door), &mut responder, &mut Last::default()).await {
        Outcome::Reply(reply) => reply.send(session, &mut responder).await,
        Outcome::Forward(link) => {
            _ = exchange::run(session, link, &mut request.head, &mut body, &mut responder).await
        }
        // Only a CONNECT opens a tunnel.
        Outcome::Open(_) => {}
    }
}
