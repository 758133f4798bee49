//! A client and an origin joined unread, within the session's time limit.

use std::io::{self, ErrorKind};
use std::pin::pin;

use overt_net::{Host, Reader, Stream, relay};

use crate::opening::{self, Verdict};
use crate::session::{Client, Session};

/// Relays until both directions have ended. Whatever ends it sooner, a timeout or a shutdown too, resets both.
///
/// With `screen`, the host that the client asked for, its first bytes are held until they are seen to carry no
/// blocked SNI. The origin's bytes flow meanwhile.
pub(crate) async fn run(session: &mut Session<'_>, mut near: Stream, mut far: Stream, screen: Option<&Host>) {
    let client = session.client;
    let counts = [&client.traffic.from_client.bytes, &client.traffic.to_client.bytes];
    let relaying = relay(&mut near, &mut far, counts, |reader| check_sni(client, screen, reader));
    // The peers have been shown how it ended, and nobody else needs to know.
    let _ = session.unless_idle(pin!(relaying)).await;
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
