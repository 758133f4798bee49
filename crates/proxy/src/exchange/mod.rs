//! One request and its response, between any version of HTTP at the client and any at the origin.
//!
//! The client is known here only as a [`RequestBody`] and a [`Responder`].

mod attempt;
mod failure;
pub(crate) mod held;
mod link;
mod relay;
mod response;

use attempt::Attempt;
use failure::Failure;
pub(crate) use link::Link;
use overt_http::{Known, RequestBody, RequestHead, Responder};
use overt_net::Stream;
use overt_outbound::{OpenError, Route};
use response::Delivered;
pub(crate) use response::has_connection_login;
use tokio::time::Instant;
use tracing::Level;

use crate::session::{Client, Session};

/// Sends `request` on and answers the client, with a refusal if need be.
///
/// Returns the origin's connection if the two ends have switched protocols.
pub(crate) async fn run(
    session: &mut Session<'_>,
    link: &Link<'_>,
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

    let outcome = match client.screen(link.site(), request) {
        Ok(plan) => {
            plan.edit_request(request);
            client.count_changes(&plan);
            Attempt { link, request, plan: &plan, is_logged: began.is_some() }
                .run(session, body, responder)
                .await
        }
        Err(reason) => Err(Failure::Blocked(reason)),
    };
    let (delivered, upgraded) = match outcome {
        Ok(outcome) => outcome,
        Err(failure) => {
            if let Failure::Unanswered(cause) = &failure {
                responder.cut(cause);
            }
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
