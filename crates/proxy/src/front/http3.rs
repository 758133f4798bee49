//! A client that speaks HTTP/3 to the proxy itself. Its streams all run in the connection's own task.

use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use overt_http::h3::{Channel, ClientConnection};
use overt_http::{Error, StatusCode};
use overt_net::{Stream, Transport};

use super::forward::Last;
use super::{Ask, Door, Outcome, dispatch, send_head, take_up};
use crate::client::{Client, Traffic};
use crate::refusal::Refusal;
use crate::session::{Session, unless};

/// Long enough for a GOAWAY to leave, which closing would discard.
const GOODBYE: Duration = Duration::from_millis(50);

/// Serves streams until the connection has ended, and each of them too.
pub(crate) async fn serve(client: Client<'_>, mut connection: ClientConnection) {
    let (mut streams, mut is_stopping) = (FuturesUnordered::new(), false);
    let (mut supervising, mut stop) = (pin!(connection.supervise()), pin!(client.stop.cancelled()));
    while !(is_stopping && streams.is_empty()) {
        tokio::select! {
            biased;
            () = &mut stop, if !is_stopping => {
                is_stopping = true;
                connection.go_away();
            }
            Some(()) = streams.next() => {}
            () = &mut supervising => break,
            accepted = connection.accept() => match accepted {
                Some(channel) => streams.push(serve_stream(client, channel)),
                None => break,
            },
            () = tokio::time::sleep(client.proxy.timeouts.idle.0), if streams.is_empty() => {
                // A request that crosses the close is then known to be unprocessed (RFC 9114 §5.2).
                connection.go_away();
                return tokio::time::sleep(GOODBYE).await;
            }
        }
    }
    // A client may leave as soon as it has sent everything, which its target has yet to take.
    streams.count().await;
}

async fn serve_stream(client: Client<'_>, mut channel: Channel) {
    let (traffic, mut last) = (Traffic::default(), Last::default());
    let session = &mut Session::new(Client { traffic: &traffic, ..client });
    let request =
        session.watchdog.within(client.proxy.timeouts.read_header.0, pin!(channel.read_request())).await;
    let Ok(request @ (Ok(_) | Err(Error::Malformed(_) | Error::TooLarge(_)))) = request else { return };
    let reply = match take_up(session.client, request) {
        Err(refusal) => refusal.into(),
        Ok((mut request, _seat)) => {
            let (abandoned, ask) = (channel.abandoned(), Ask::on_stream(&mut request, Door::Quic));
            let outcome = unless(abandoned, pin!(dispatch(session, ask, &mut channel, &mut last))).await;
            match outcome {
                None => return,
                Some(Outcome::Reply(reply)) => reply,
                Some(Outcome::Forward(_)) => {
                    let cause = "plain HTTP is not forwarded over HTTP/3: use CONNECT";
                    Refusal::new(StatusCode::NOT_IMPLEMENTED, "http_request_error", cause).into()
                }
                Some(Outcome::Open(opening)) => {
                    if send_head(session, &mut channel, opening.head).await {
                        unless(
                            channel.abandoned(),
                            pin!(opening.tunnel.serve(session, Stream::new(channel))),
                        )
                        .await;
                    }
                    return;
                }
            }
        }
    };
    reply.send(session, &mut channel).await;
    // Were the connection closed now, the reply might never arrive.
    let _ = session.unless_idle(pin!(std::future::poll_fn(|cx| channel.poll_settle(cx)))).await;
}
