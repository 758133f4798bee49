//! Relaying two streams unread. A half-close crosses as a half-close, and a reset as a reset.

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use overt_net::{ByteCount, CopyError, Host, Reader, Stream, Writer, copy};

use crate::opening::{self, Verdict};
use crate::session::{Client, Session};

/// Once a peer takes no more, how long what it said before it left may still take to cross the other way.
const LAST_WORDS: Duration = Duration::from_secs(1);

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
    if matches!(session.unless_idle(pin!(both)).await, Ok(Ok(_))) {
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
    let sent = match copy(from, to, count).await {
        // A failed splice uses up the socket's error, after which its reset reads as a clean end.
        _ if write_failed.load(Relaxed) => return Err(Broken),
        Ok(()) => to.shutdown().await,
        // TLS that ends with no close_notify is common, and crosses as just that.
        Err(CopyError::Read(error)) if error.kind() == ErrorKind::UnexpectedEof => {
            to.leave_end_unconfirmed();
            to.shutdown().await
        }
        Err(CopyError::Read(_)) => return Err(Broken),
        Err(CopyError::Write(error)) => Err(error),
    };
    if sent.is_err() {
        write_failed.store(true, Relaxed);
        tokio::time::sleep(LAST_WORDS).await;
    }
    sent.map_err(|_| Broken)
}

async fn check_sni(client: Client<'_>, host: &Host, reader: &mut Reader<'_>) -> Result<(), Broken> {
    opening::first_bytes(reader).await.map_err(|_| Broken)?;
    match opening::judge(client, host, reader).await {
        // It is too late to intercept once the origin has spoken.
        Verdict::Relay | Verdict::Intercept { .. } => Ok(()),
        Verdict::Blocked(_) | Verdict::Failed => Err(Broken),
    }
}
