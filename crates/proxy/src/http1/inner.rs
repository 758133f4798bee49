//! Requests inside an intercepted connection.

use std::convert::Infallible;

use overt_http::{Known, Method, RequestHead, StatusCode};
use overt_net::Target;
use tokio::time::Instant;

use super::{Connection, End};
use crate::connect::Intercepted;
use crate::exchange::Link;
use crate::policy::is_reserved;
use crate::refusal::Refusal;
use crate::session::{Client, Session};
use crate::{Action, management};

/// Serves requests until the connection ends.
pub(crate) async fn serve_intercepted(session: &mut Session<'_>, intercepted: Intercepted) {
    let Intercepted { stream, route, dialled } = intercepted;
    let (client, domain) = (session.client, route.domain().clone());
    let (began, (earlier_in, earlier_out)) = (Instant::now(), client.traffic.totals());
    tracing::info!(%domain, client = %client.address, "mitm session start");

    let mut connection = Connection { session, stream, requests: 0 };
    let Err(end) = serve(&mut connection, Link::new(client.proxy.outbound.pool(), route, dialled)).await;
    let requests = connection.requests;
    connection.end(end).await;

    let (bytes_in, bytes_out) = client.traffic.totals();
    tracing::info!(
        %domain,
        requests,
        duration_ms = began.elapsed().as_millis(),
        bytes_in = bytes_in - earlier_in,
        bytes_out = bytes_out - earlier_out,
        client = %client.address,
        "mitm session end"
    );
}

async fn serve(connection: &mut Connection<'_, '_>, mut link: Link<'_>) -> Result<Infallible, End> {
    let client = connection.session.client;
    let is_own = is_reserved(&link.route().target.host);
    let mut cleared = Vec::new();
    loop {
        let mut request =
            connection.next_request(client.proxy.timeouts.idle.0, Some(link.route().domain())).await?;
        if let Err(refusal) = screen(client, &request.head, &mut cleared) {
            connection.answer(&request, refusal.into()).await?;
        } else if is_own {
            let reply = Box::pin(management::respond(client, &request.head, true)).await;
            connection.answer(&request, reply).await?;
        } else {
            connection.forward(&mut request, &mut link).await?;
        }
    }
}

/// Keeps a request from naming a blocked host behind an allowed one. `cleared` is the last name that passed.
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
