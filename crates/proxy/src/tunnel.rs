//! Relaying two streams unread. A half-close crosses as a half-close, and a reset as a reset.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use overt_net::{ByteCount, CopyError, Host, Reader, Stream, Writer, copy};
use overt_tls::{ClientHello, Opening, ServerName};
use tokio::time::Instant;

use crate::session::{Client, Session};
use crate::{Action, opening};

/// The tunnel cannot go on, and both ends are to be reset.
struct Broken;

/// Relays until both directions have ended.
///
/// With `screen`, the host that the client asked for, its first bytes are held until they are seen to carry no
/// blocked SNI. The origin's bytes flow meanwhile.
pub(crate) async fn run(session: &mut Session<'_>, mut near: Stream, mut far: Stream, screen: Option<&Host>) {
    let client = session.client;
    let (mut from_client, mut to_client) = near.split();
    let (mut from_origin, mut to_origin) = far.split();
    // Whatever ends the tunnel early, a timeout or a shutdown too, must not look like the peer's own end.
    to_client.reset_on_drop(true);
    to_origin.reset_on_drop(true);

    let write_failed = AtomicBool::new(false);
    let both = async {
        let up = async {
            if let Some(host) = screen {
                check_sni(client, host, &mut from_client).await?;
            }
            one_way(&mut from_client, &mut to_origin, &client.traffic.from_client.bytes, &write_failed).await
        };
        let down = one_way(&mut from_origin, &mut to_client, &client.traffic.to_client.bytes, &write_failed);
        tokio::try_join!(up, down)
    };
    if matches!(session.unless_idle(pin!(both)).await, Ok(Ok(_))) && !write_failed.load(Relaxed) {
        to_client.reset_on_drop(false);
        to_origin.reset_on_drop(false);
    }
}

async fn one_way(
    from: &mut Reader<'_>,
    to: &mut Writer<'_>,
    count: &ByteCount,
    write_failed: &AtomicBool,
) -> Result<(), Broken> {
    match copy(from, to, count).await {
        // A failed write uses up the socket's error, after which its reset reads as a clean end.
        Ok(()) if write_failed.load(Relaxed) => return Err(Broken),
        Ok(()) if to.shutdown().await.is_ok() => {}
        Err(CopyError::Read(_)) => return Err(Broken),
        // What that peer said before it left may still be on its way in the other direction.
        Ok(()) | Err(CopyError::Write(_)) => write_failed.store(true, Relaxed),
    }
    Ok(())
}

async fn check_sni(client: Client<'_>, host: &Host, reader: &mut Reader<'_>) -> Result<(), Broken> {
    opening::first_bytes(reader).await.map_err(|_| Broken)?;
    match opening::read(reader, Instant::now() + client.proxy.timeouts.read_header.0).await {
        Ok(Opening::Tls(ClientHello { server_name: ServerName::Host(sni), .. })) => {
            let decision = client.proxy.policy.connect(host, Some(&sni));
            if decision.action == Action::Block {
                client.block(&sni, &decision);
                return Err(Broken);
            }
            Ok(())
        }
        Ok(_) => Ok(()),
        Err(error) => {
            tracing::warn!(domain = %host, client = %client.address, %error, "tunnel closed, since its SNI cannot be read");
            Err(Broken)
        }
    }
}
