//! A TCP stream in DATA and FINAL_DATA capsules (RFC 9297 §3.2), as a transport.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use overt_http::tlv::{self, read_while_ready};
use overt_net::{Stream, Transport};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// How long the peer has to end the carrier once both FINAL_DATA have passed.
const CARRIER_ENDS_WITHIN: Duration = Duration::from_secs(2);

const CARRIER_READ: usize = 16 << 10;

pub(crate) struct Capsules {
    carrier: Stream,
    data: u64,
    final_data: u64,
    reader: tlv::Reader,
    /// The type of the capsule that is being read.
    reading: Option<u64>,
    failure: Option<io::Error>,
    /// What the last DATA capsule has declared and not yet had.
    owed: usize,
    has_sent_final: bool,
    is_multiplexed: bool,
    has_ended_carrier: bool,
    patience: Option<Pin<Box<Sleep>>>,
}

impl Capsules {
    pub(crate) fn new(mut carrier: Stream, data: u64, final_data: u64) -> Self {
        // This is read into a buffer again, which is the one that needs to be large.
        carrier.limit_reads(CARRIER_READ);
        Self {
            is_multiplexed: carrier.writer().is_multiplexed(),
            carrier,
            data,
            final_data,
            reader: tlv::Reader::default(),
            reading: None,
            failure: None,
            owed: 0,
            has_sent_final: false,
            has_ended_carrier: false,
            patience: None,
        }
    }

    fn poll_end_carrier(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.has_ended_carrier {
            ready!(Pin::new(&mut self.carrier).poll_shutdown(cx))?;
            self.has_ended_carrier = true;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Capsules {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { carrier, data, final_data, reader, reading, failure, .. } = self.get_mut();
        let no_final = || io::Error::new(ErrorKind::ConnectionAborted, "the stream ended with no FINAL_DATA");
        let mut step = |out: &mut ReadBuf<'_>| {
            let is_final = *reading == Some(*final_data);
            if (is_final || *reading == Some(*data)) && reader.left() > 0 {
                return reader.poll_payload(cx, carrier, out).map_ok(|()| false);
            }
            if !is_final {
                *reading = Some(ready!(reader.poll_next(cx, carrier))?.ok_or_else(no_final)?);
            }
            Poll::Ready(Ok(is_final))
        };
        // However the carrier ends, it is no doubtful end but a cut.
        let is_an_end =
            |error: &io::Error| matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidData);
        read_while_ready(out, failure, |out| {
            step(out).map_err(|error| if is_an_end(&error) { no_final() } else { error })
        })
    }
}

impl AsyncWrite for Capsules {
    /// A capsule declares all of `data`, so the caller must go on until it has written that much.
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.owed == 0 {
            this.owed = data.len();
            tlv::push_header(this.carrier.writer().queue(), this.data, data.len());
        }
        let count = ready!(Pin::new(&mut this.carrier).poll_write(cx, &data[..this.owed.min(data.len())]))?;
        this.owed -= count;
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.carrier).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.owed > 0 {
            return Poll::Ready(Err(ErrorKind::WriteZero.into()));
        }
        if !std::mem::replace(&mut this.has_sent_final, true) {
            tlv::push_header(this.carrier.writer().queue(), this.final_data, 0);
        }
        // An HTTP/1.1 gateway takes a half-close for the end of both directions, so there the carrier stays open.
        if this.is_multiplexed {
            this.poll_end_carrier(cx)
        } else {
            Pin::new(&mut this.carrier).poll_flush(cx)
        }
    }
}

impl Transport for Capsules {
    fn is_multiplexed(&self) -> bool {
        self.is_multiplexed
    }

    fn reset_on_drop(&mut self, reset: bool) {
        self.carrier.writer().reset_on_drop(reset);
    }

    /// A socket that is closed with bytes unread is reset, and what it had yet to send is lost.
    fn poll_settle(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // The stream is whole, so the peer is free to have left.
        if ready!(self.poll_end_carrier(cx)).is_err() {
            return Poll::Ready(Ok(()));
        }
        let patience = self.patience.get_or_insert_with(|| Box::pin(tokio::time::sleep(CARRIER_ENDS_WITHIN)));
        while patience.as_mut().poll(cx).is_pending() {
            let mut room = [0; 1024];
            let mut room = ReadBuf::new(&mut room);
            if ready!(Pin::new(&mut self.carrier).poll_read(cx, &mut room)).is_err()
                || room.filled().is_empty()
            {
                break;
            }
        }
        // On a socket, the peer's leaving may show as a reset. A multiplexed stream still waits to be acknowledged.
        if self.is_multiplexed {
            std::pin::pin!(self.carrier.writer().settle()).poll(cx)
        } else {
            Poll::Ready(Ok(()))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// What is read from `wire` as it arrives `step` bytes at a time, and whether it ended cleanly.
    #[tokio::main(flavor = "current_thread")]
    async fn read(wire: Vec<u8>, step: usize) -> (Vec<u8>, bool) {
        let ((near, mut far), mut read) = (tokio::io::duplex(step), Vec::new());
        tokio::spawn(async move { far.write_all(&wire).await });
        let outcome = Capsules::new(Stream::new(near), 8, 9).read_to_end(&mut read).await;
        assert!(outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::ConnectionAborted));
        (read, outcome.is_ok())
    }

    proptest! {
        #[test]
        fn any_split_gives_the_payload_and_any_cut_is_an_error(
            capsules in prop::collection::vec((prop::sample::select(&[8, 0, 0x2028_d7f2][..]), ".{0,40}"), 0..6),
            last in ".{0,4}",
            step in 1..100_usize,
            cut: prop::sample::Index,
        ) {
            let (mut wire, mut payload) = (Vec::new(), Vec::new());
            for (kind, text) in capsules.iter().chain([&(9, last)]) {
                tlv::push_header(&mut wire, *kind, text.len());
                wire.extend(text.bytes());
                payload.extend(text.bytes().filter(|_| matches!(kind, 8 | 9)));
            }
            let (part, is_clean) = read(wire[..cut.index(wire.len())].into(), step);
            prop_assert!(payload.starts_with(&part) && !is_clean);
            prop_assert_eq!(read(wire, step), (payload, true));
        }
    }

    #[test]
    fn a_capsule_of_any_length_streams() {
        assert_eq!(read(b"\x08\xff\xff\xff\xff\xff\xff\xff\xffabc".into(), 4), (b"abc".into(), false));
    }
}
