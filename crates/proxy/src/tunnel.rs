//! A client and an origin joined unread, within the session's time limit.

use std::io::{self, ErrorKind};
use std::pin::pin;

use overt_net::{Balanced, Cidr, Host, Reader, Stream, relay};

use crate::client::Client;
use crate::opening::{self, Verdict};
use crate::session::Session;

/// Relays until both directions have ended. Whatever ends it sooner, a timeout or a shutdown too, resets both.
///
/// With `screen`, the host that the client asked for, its first bytes are held until they are seen to carry no
/// blocked SNI. The origin's bytes flow meanwhile.
pub(crate) async fn run(session: &mut Session<'_>, mut near: Stream, mut far: Stream, screen: Option<&Host>) {
    let client = session.client;
    let counts = [&client.traffic.from_client.bytes, &client.traffic.to_client.bytes];
    let is_trusted = is_from_balancer_address(client, &far);
    let relaying = relay(&mut near, &mut far, counts, async |mut reader| {
        if is_trusted {
            Box::pin(refuse_proxy_header(client, &mut reader)).await?;
        }
        check_sni(client, screen, reader).await
    });
    // The peers have been shown how it ended, and nobody else needs to know.
    let _ = session.unless_idle(pin!(relaying)).await;
}

/// Whether another instance would take this connection for a balancer's, as when both share a host with it.
fn is_from_balancer_address(client: Client<'_>, far: &Stream) -> bool {
    let balancers = &client.proxy.setup.load().balancers;
    !balancers.is_empty()
        && far.local_address().is_some_and(|own| Cidr::any_holds(balancers, own.ip().to_canonical()))
}

/// With one, the client could claim to be anybody there.
async fn refuse_proxy_header(client: Client<'_>, reader: &mut Reader<'_>) -> io::Result<()> {
    match reader.parse(|bytes| Ok(Balanced::begins(bytes).map(|begins| (begins, 0)))).await {
        Ok(true) => {
            tracing::warn!(client = %client.address, "PROXY header in a tunnel refused");
            Err(ErrorKind::PermissionDenied.into())
        }
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(()),
    }
}

async fn check_sni<'a>(
    client: Client<'_>,
    host: Option<&Host>,
    mut reader: Reader<'a>,
) -> io::Result<Reader<'a>> {
    let Some(host) = host else { return Ok(reader) };
    opening::first_bytes(&mut reader).await?;
    match opening::judge(client, host, &mut reader).await {
        // It is too late to intercept once the origin has spoken.
        Verdict::Relay | Verdict::Intercept { .. } => Ok(reader),
        Verdict::Blocked(_) | Verdict::Failed => Err(ErrorKind::PermissionDenied.into()),
    }
}
