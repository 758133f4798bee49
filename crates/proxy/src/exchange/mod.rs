//! One request and its response, between any version of HTTP at the client and an origin.
//!
//! The client is known here only as a [`RequestBody`] and a [`Responder`].

mod failure;
mod held;
mod link;
mod relay;
mod response;

use std::pin::pin;
use std::time::Duration;

use failure::Failure;
pub(crate) use link::Link;
use overt_http::{Known, RequestBody, RequestHead, Responder, StatusCode};
use overt_net::Stream;
use overt_outbound::{OpenError, Route};
use relay::Relay;
use response::Delivered;
use tokio::time::Instant;
use tracing::Level;

use crate::session::{Client, Session};

/// A close that crosses a request on the wire shows within a round trip. After a later one, the origin has
/// likely worked on the request, and not even a GET is sent again.
const RESEND_WITHIN: Duration = Duration::from_millis(500);

/// Sends `request` on and answers the client, with a refusal if need be.
///
/// Returns the origin's connection if the two ends have switched protocols.
pub(crate) async fn run(
    session: &mut Session<'_>,
    link: &mut Link<'_>,
    request: &mut RequestHead,
    body: &mut impl RequestBody,
    responder: &mut impl Responder,
) -> Option<Stream> {
    let client = session.client;
    let began = (client.proxy.log_requests || tracing::enabled!(Level::DEBUG)).then(Instant::now);
    client.count_request(link.route().domain(), link.route().verified_name.is_some());
    if !request.fields.has(Known::Host) {
        // An HTTP/1.0 client may leave it out, but overt speaks HTTP/1.1.
        request.fields.push(Known::Host.name(), link.authority());
    }
    if !client.proxy.proxied_by.0.is_empty() {
        request.fields.set("X-Proxied-By", &client.proxy.proxied_by.0);
    }

    let (delivered, upgraded) = match attempt(session, link, request, body, responder, began.is_some()).await
    {
        Ok((delivered, origin)) if delivered.status == StatusCode::SWITCHING_PROTOCOLS => {
            (delivered, Some(origin))
        }
        Ok((delivered, origin)) => {
            if delivered.is_reusable {
                link.put(origin, delivered.binds_connection);
            }
            (delivered, None)
        }
        Err(failure) => {
            failure.log(client, link.route(), request);
            let refusal = failure.refusal(link.route()).filter(|_| !responder.has_answered())?;
            let is_last =
                !request.length.is_empty() || matches!(failure, Failure::Open(OpenError::Handshake(_)));
            let reply = if is_last { refusal.into_last_reply() } else { refusal.into_reply() };
            let delivered = Delivered::of(&reply.head, reply.body.len() as u64, began.is_some());
            Box::pin(reply.send(session, responder)).await;
            (delivered, None)
        }
    };
    if let Some(began) = began {
        log(client, link.route(), request, &delivered, began);
    }
    upgraded
}

/// Relays over a connection that is already open if there is one, else over a new one.
async fn attempt(
    session: &mut Session<'_>,
    link: &mut Link<'_>,
    request: &RequestHead,
    body: &mut impl RequestBody,
    responder: &mut impl Responder,
    is_logged: bool,
) -> Result<(Delivered, Stream), Failure> {
    let client = session.client;
    let mut idle = link.take();
    loop {
        let resend_until =
            (idle.is_some() && request.is_repeatable()).then(|| Instant::now() + RESEND_WITHIN);
        let mut origin = match idle.take() {
            Some(origin) => origin,
            None => Box::pin(link.open(&client.proxy.outbound)).await.map_err(Failure::Open)?,
        };
        let relay = Relay::new(client, link.route().domain(), request, is_logged);
        let relayed =
            session.while_moving(|| relay.patience(), pin!(relay.run(body, responder, &mut origin))).await;
        match relayed.unwrap_or_else(|_| Err(relay.timeout())) {
            Ok(delivered) => return Ok((delivered, origin)),
            // The origin closed an idle connection just as it was taken.
            Err(Failure::Unsent(_) | Failure::Unanswered(_))
                if resend_until.is_some_and(|until| Instant::now() < until) => {}
            Err(failure) => return Err(failure),
        }
    }
}

fn log(client: Client<'_>, route: &Route, request: &RequestHead, delivered: &Delivered, began: Instant) {
    let message = if route.verified_name.is_some() { "mitm request" } else { "http request" };
    macro_rules! line {
        ($level:expr) => {
            tracing::event!(
                $level,
                domain = %route.domain(),
                method = %request.method,
                url = %request.path().escape_ascii(),
                status = delivered.status.as_u16(),
                content_type = %delivered.media_type.escape_ascii(),
                body_bytes = delivered.body_bytes,
                duration_ms = began.elapsed().as_millis(),
                client = %client.address,
                "{message}"
            )
        };
    }
    if client.proxy.log_requests { line!(Level::INFO) } else { line!(Level::DEBUG) }
}
