//! A client that speaks HTTP/2 to the proxy itself.

use std::pin::pin;

use overt_http::h2::{ClientStream, Shape};
use overt_net::Stream;

use super::forward::Last;
use super::{Ask, Door, Outcome, dispatch, send_head, take_up};
use crate::session::{Client, Session, Traffic, unless};
use crate::{exchange, http2};

/// Serves streams until the connection has ended, and each of them too.
pub(crate) async fn serve(session: &mut Session<'_>, stream: Stream, door: Door) {
    let client = session.client;
    http2::serve_streams(session, stream, &Shape::TUNNELS, None, |stream| serve_stream(client, stream, door))
        .await;
}

/// Returns the bytes that came from the client and went to it.
async fn serve_stream(client: Client<'_>, stream: ClientStream, door: Door) -> (u64, u64) {
    let Some((request, mut body, mut responder)) = stream.open() else { return (0, 0) };
    let (traffic, mut last, reset) = (Traffic::default(), Last::default(), body.reset());
    let session = &mut Session::new(Client { traffic: &traffic, ..client });
    let answering = async {
        let (mut request, seat) = match take_up(session.client, request) {
            Ok(taken) => taken,
            Err(refusal) => {
                refusal.into_reply().send(session, &mut responder).await;
                return None;
            }
        };
        match dispatch(session, Ask::on_stream(&mut request, door), &mut responder, &mut last).await {
            Outcome::Reply(reply) => reply.send(session, &mut responder).await,
            Outcome::Forward(link) => {
                _ = Box::pin(exchange::run(session, link, &mut request.head, &mut body, &mut responder)).await
            }
            Outcome::Open(opening) => {
                return send_head(session, &mut responder, opening.head)
                    .await
                    .then_some((opening.tunnel, seat));
            }
        }
        None
    };
    let granted = unless(reset, Box::pin(answering).as_mut()).await.flatten();
    if let Some((tunnel, _seat)) = granted
        && let Some((carrier, abandoned)) = responder.into_tunnel(body)
    {
        unless(abandoned, pin!(tunnel.serve(session, carrier))).await;
    }
    traffic.totals()
}
