//! overt's own answers, on their way to the client.

use std::pin::pin;

use futures_util::TryStreamExt;
use overt_http::{Frame, Responder, ResponseHead};

use crate::Content;
use crate::session::Session;

/// A response that overt made.
pub(crate) struct Reply {
    pub(crate) head: ResponseHead,
    pub(crate) body: Content,
    /// False for overt's own routes, or else an open dashboard would show itself as traffic.
    pub(crate) is_counted: bool,
}

impl Reply {
    /// If it cannot be sent, `responder` is left unfinished, which ends its connection.
    pub(crate) async fn send(mut self, session: &mut Session<'_>, responder: &mut impl Responder) {
        // RFC 9110 §6.6.1
        self.head.fields.push("Date", httpdate::fmt_http_date(std::time::SystemTime::now()));
        let sent = &session.client.traffic.to_client.bytes;
        sent.add(responder.start(self.head));
        let sending = async {
            let last = match self.body {
                Content::Whole(body) => body,
                Content::Pieces(mut pieces) => {
                    while let Some(piece) = pieces.try_next().await? {
                        sent.add(piece.len());
                        responder.send(Frame::Data(&piece)).await?;
                        responder.flush().await?;
                    }
                    Vec::new()
                }
            };
            sent.add(last.len());
            overt_http::send_whole(responder, &last).await
        };
        session.is_counting = self.is_counted;
        let _ = session.unless_idle(pin!(sending)).await;
        session.is_counting = true;
    }
}
