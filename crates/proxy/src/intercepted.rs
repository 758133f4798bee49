//! An intercepted connection, whichever version of HTTP it speaks.

use overt_http::{Known, Method, RequestHead, StatusCode};
use overt_net::Target;
use overt_outbound::Route;
use tokio::time::Instant;

use crate::connect::Intercepted;
use crate::exchange::Link;
use crate::policy::is_reserved;
use crate::refusal::{Refusal, Reply};
use crate::session::{Client, Session};
use crate::{Action, http1, http2, management};

/// What a connection carried, for the log.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) requests: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
}

/// Serves requests until the connection ends.
pub(crate) async fn serve(session: &mut Session<'_>, intercepted: Intercepted) {
    let Intercepted { stream, is_http2, route, dialled } = intercepted;
    let (client, began) = (session.client.address, Instant::now());
    let link = Link::new(&session.client.proxy.outbound, route, dialled);
    let domain = link.route().domain();
    tracing::info!(%domain, %client, "mitm session start");
    let Totals { requests, bytes_in, bytes_out } = if is_http2 {
        Box::pin(http2::serve(session, stream, &link)).await
    } else {
        http1::serve_inner(session, stream, &link).await
    };
    let duration_ms = began.elapsed().as_millis();
    tracing::info!(%domain, requests, duration_ms, bytes_in, bytes_out, %client, "mitm session end");
}

/// overt's own answer, if `request` is not to be sent on. `cleared` is the last name that passed the lists.
pub(crate) async fn own_reply(
    client: Client<'_>,
    route: &Route,
    request: &RequestHead,
    cleared: &mut Vec<u8>,
) -> Option<Reply> {
    match screen(client, request, cleared) {
        Err(refusal) => Some(refusal.into()),
        Ok(()) if is_reserved(&route.target.host) => {
            Some(Box::pin(management::respond(client, request, true)).await)
        }
        Ok(()) => None,
    }
}

/// Keeps a request from naming a blocked host behind an allowed one.
fn screen(client: Client<'_>, request: &RequestHead, cleared: &mut Vec<u8>) -> Result<(), Refusal> {
    if request.method == Method::CONNECT {
        let cause = "CONNECT cannot pass through an intercepted connection: put its host in mitm.except";
        return Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, "http_request_error", cause));
    }
    let policy = &client.proxy.policy;
    let in_target = request.absolute_target().map(|url| url.authority.as_bytes());
    for authority in request.fields.get(Known::Host).into_iter().chain(in_target) {
        if authority != cleared.as_slice() {
            let Target { host, .. } = Target::parse(&String::from_utf8_lossy(authority), Some(443))
                .map_err(|error| Refusal::bad_request(format!("the Host is not valid: {error}")))?;
            let decision = policy.request(&host);
            if decision.action == Action::Block {
                client.enforce(&host, &decision)?;
            }
            authority.clone_into(cleared);
        }
    }
    Ok(())
}
