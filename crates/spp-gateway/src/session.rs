//! An end's session, as two streams of HTTP messages.

use overt_http::{Known, RequestHead};
use overt_spp::{Direction, Reader, Writer};
use tokio::time::timeout;

use crate::exchange::PARTING;
use crate::incoming::Incoming;
use crate::log::RecordLog;
use crate::outgoing::Outgoing;
use crate::slices::Slices;

pub(crate) struct Session {
    pub(crate) incoming: Incoming,
    pub(crate) outgoing: Outgoing,
}

impl Session {
    /// For the end that sends in `direction`. Nothing, unless the list has the four slices.
    pub(crate) fn new(
        (reader, writer): (Reader, Writer),
        direction: Direction,
        log: &RecordLog,
    ) -> Option<Self> {
        let back = if direction == Direction::Up { Direction::Down } else { Direction::Up };
        let half = |direction| {
            Some((
                Slices::of(reader.list(), direction)?,
                log.lane(reader.session_id(), reader.list(), direction),
            ))
        };
        let ((sent, sent_log), (received, received_log)) = (half(direction)?, half(back)?);
        Some(Self {
            incoming: Incoming::new(reader, received, received_log),
            outgoing: Outgoing::new(writer, sent, sent_log),
        })
    }

    /// Closes, and waits a while for the far end to do so too, lest a reset destroy what it has yet to read.
    pub(crate) async fn close(self) {
        let Self { mut incoming, outgoing } = self;
        let closing = async {
            if outgoing.close().await.is_ok() {
                incoming.drain().await;
            }
        };
        let _ = timeout(PARTING, closing).await;
    }
}

/// Makes a request one that slices can carry, which a switch of protocols is not. False if it is a CONNECT.
pub(crate) fn make_plain(request: &mut RequestHead) -> bool {
    request.make_origin_form();
    request.fields.remove(Known::Upgrade);
    request.fields.remove(Known::Connection);
    if request.fields.has(Known::Te) {
        request.fields.push(Known::Connection.name(), Known::Te.name());
    }
    request.method != overt_http::Method::CONNECT
}
