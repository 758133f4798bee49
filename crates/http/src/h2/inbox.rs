//! What has arrived on a tunnel's stream, and is not read yet.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use h2::RecvStream;
use overt_net::lock;
use tokio::io::ReadBuf;

use super::error::io_error;
use crate::tlv::read_while_ready;

/// The size of the pieces that unread bytes are packed into.
const PIECE: usize = 16 << 10;

/// The incoming half of a tunnel, from its request on.
#[derive(Clone)]
pub struct Inbox(Arc<Mutex<State>>);

struct State {
    recv: RecvStream,
    packed: VecDeque<BytesMut>,
    /// The frame at hand, which comes after what is packed.
    frame: Bytes,
    /// How the stream ended, if that was met behind what is packed.
    end: Option<io::Result<()>>,
    /// What was last read. The peer gets its window back at the next read, so the reader's buffer counts in it.
    unreleased: usize,
    failure: Option<io::Error>,
}

impl Inbox {
    pub(super) fn new(recv: RecvStream) -> Self {
        let (packed, frame, end, unreleased, failure) = Default::default();
        Self(Arc::new(State { recv, packed, frame, end, unreleased, failure }.into()))
    }

    /// Runs `work`, and packs together whatever that leaves unread. It must be the only reader.
    ///
    /// A frame that waits inside `h2` keeps alive all that arrived with it, so a trickle of small ones would hold
    /// hundreds of times the window.
    pub async fn packing<F: Future + Unpin>(&self, mut work: F) -> F::Output {
        poll_fn(|cx| {
            let outcome = std::pin::Pin::new(&mut work).poll(cx);
            if outcome.is_pending() {
                lock(&self.0).pack(cx);
            }
            outcome
        })
        .await
    }

    pub(super) fn poll_read(&self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let State { recv, packed, frame, end, unreleased, failure } = &mut *lock(&self.0);
        if *unreleased > 0 {
            // This fails only on a stream that has been reset, which reading reports.
            let _ = recv.flow_control().release_capacity(std::mem::take(unreleased));
        }
        read_while_ready(out, failure, |out| {
            if let Some(piece) = packed.front_mut() {
                *unreleased += take(piece, out);
                packed.pop_front_if(|piece| piece.is_empty());
            } else if !frame.is_empty() {
                *unreleased += take(frame, out);
            } else if let Some(end) = end {
                return Poll::Ready(std::mem::replace(end, Ok(())).map(|()| true));
            } else {
                ready!(poll_frame(recv, frame, end, cx));
            }
            Poll::Ready(Ok(false))
        })
    }
}

impl State {
    fn pack(&mut self, cx: &mut Context<'_>) {
        loop {
            while !self.frame.is_empty() {
                let room = |piece: &BytesMut| piece.capacity() - piece.len();
                match self.packed.back_mut().filter(|piece| room(piece) > 0) {
                    Some(piece) => {
                        piece.extend_from_slice(&self.frame.split_to(room(piece).min(self.frame.len())))
                    }
                    None => self.packed.push_back(BytesMut::with_capacity(PIECE)),
                }
            }
            self.frame = Bytes::new();
            if self.end.is_some()
                || poll_frame(&mut self.recv, &mut self.frame, &mut self.end, cx).is_pending()
            {
                return;
            }
        }
    }
}

/// Sets `frame` or `end`.
fn poll_frame(
    recv: &mut RecvStream,
    frame: &mut Bytes,
    end: &mut Option<io::Result<()>>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    match ready!(recv.poll_data(cx)) {
        Some(Ok(data)) => *frame = data,
        Some(Err(error)) => *end = Some(Err(io_error(error))),
        None => {
            let refuse = |_| Err(io::Error::other("the tunnel ended with trailers"));
            *end = Some(
                ready!(recv.poll_trailers(cx))
                    .map_err(io_error)
                    .and_then(|trailers| trailers.map_or(Ok(()), refuse)),
            );
        }
    }
    Poll::Ready(())
}

fn take(from: &mut impl Buf, out: &mut ReadBuf<'_>) -> usize {
    let count = from.chunk().len().min(out.remaining());
    out.put_slice(&from.chunk()[..count]);
    from.advance(count);
    count
}
