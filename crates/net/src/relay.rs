//! Joining two streams unread. A half-close crosses as a half-close, and a reset as a reset.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::{ByteCount, CopyError, Reader, Stream, Writer, copy};

/// Once a peer takes no more, how long what it said before it left may still take to cross the other way.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// A multiplexed stream's reset discards what its connection has not yet sent, so it follows after this long.
const HEAD_START: Duration = Duration::from_millis(25);
/// What a stalled relay holds, where one connection can have a hundred of them.
/// With its framing, it still fits one segment of 64 KiB.
const MULTIPLEXED_READ: usize = 60 << 10;

/// Relays until both directions have ended, counting the bytes from `near` and those to it.
///
/// Nothing from `near` crosses until `screen` has handed its reader back. The other direction flows meanwhile.
/// After an error, or if this is cancelled, both streams are left to be reset when they are dropped.
pub async fn relay<'a, F: Future<Output = io::Result<Reader<'a>>>>(
    near: &'a mut Stream,
    far: &'a mut Stream,
    [sent, received]: [&ByteCount; 2],
    screen: impl FnOnce(Reader<'a>) -> F,
) -> io::Result<()> {
    if near.writer().is_multiplexed() {
        // Its own reads cost no system call.
        near.limit_reads(MULTIPLEXED_READ / 2);
        far.limit_reads(MULTIPLEXED_READ);
    }
    let ((from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    to_near.reset_on_drop(true);
    to_far.reset_on_drop(true);
    let write_failed = AtomicBool::new(false);
    tokio::try_join!(
        async { one_way(&mut screen(from_near).await?, &mut to_far, sent, &write_failed).await },
        one_way(&mut from_far, &mut to_near, received, &write_failed),
    )?;
    to_near.reset_on_drop(false);
    to_far.reset_on_drop(false);
    let (near, far) = tokio::join!(to_near.settle(), to_far.settle());
    near.and(far)
}

async fn one_way(
    from: &mut Reader<'_>,
    to: &mut Writer<'_>,
    count: &ByteCount,
    write_failed: &AtomicBool,
) -> io::Result<()> {
    let sent = match copy(from, to, count).await {
        // A failed splice uses up the socket's error, after which its reset reads as a clean end.
        _ if write_failed.load(Relaxed) => return Err(ErrorKind::ConnectionReset.into()),
        Ok(()) => to.shutdown().await,
        // TLS that ends with no close_notify is common, and crosses as just that.
        Err(CopyError::Read(error)) if error.kind() == ErrorKind::UnexpectedEof => {
            to.leave_end_unconfirmed();
            to.shutdown().await
        }
        Err(CopyError::Read(error)) => {
            if to.is_multiplexed() {
                tokio::time::sleep(HEAD_START).await;
            }
            return Err(error);
        }
        Err(CopyError::Write(error)) => Err(error),
    };
    if sent.is_err() {
        write_failed.store(true, Relaxed);
        tokio::time::sleep(LAST_WORDS).await;
    }
    sent
}
