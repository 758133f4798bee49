//! The two directions of an exchange, run at once over one connection to the origin.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use overt_http::{Known, PumpError, RequestBody, RequestHead, Responder, h1, pump};
use overt_net::{Host, Stream};

use super::failure::Failure;
use super::response::Delivered;
use crate::session::Client;

pub(super) struct Relay<'a> {
    pub(super) client: Client<'a>,
    pub(super) domain: &'a Host,
    pub(super) request: &'a RequestHead,
    pub(super) is_logged: bool,
    /// Whether the origin has sent its final head.
    pub(super) is_answered: AtomicBool,
    /// With `Expect: 100-continue`, the client's count of bytes at the end of its head.
    awaits_continue_at: Option<u64>,
    pub(super) is_continued: AtomicBool,
}

impl<'a> Relay<'a> {
    pub(super) fn new(
        client: Client<'a>,
        domain: &'a Host,
        request: &'a RequestHead,
        is_logged: bool,
    ) -> Self {
        let expects = !request.length.is_empty() && request.fields.lists(Known::Expect, "100-continue");
        Self {
            client,
            domain,
            request,
            is_logged,
            is_answered: AtomicBool::new(false),
            awaits_continue_at: expects.then(|| client.traffic.from_client.bytes.get()),
            is_continued: AtomicBool::new(false),
        }
    }

    /// How long the silence may last, which depends on whose it is.
    pub(super) fn patience(&self) -> Duration {
        let timeouts = &self.client.proxy.timeouts;
        if self.is_answered.load(Relaxed) || self.awaits_client() {
            timeouts.idle.0
        } else {
            timeouts.response.0
        }
    }

    /// What it means that [`patience`](Self::patience) has run out.
    pub(super) fn timeout(&self) -> Failure {
        match (self.is_answered.load(Relaxed), self.awaits_client()) {
            (false, true) => Failure::ClientSilent,
            (true, _) if !self.client.traffic.to_client.is_starved() => {
                Failure::Undelivered(std::io::ErrorKind::TimedOut.into())
            }
            _ => Failure::OriginSilent(self.patience()),
        }
    }

    fn awaits_client(&self) -> bool {
        self.client.traffic.from_client.is_starved() && !self.awaits_continue()
    }

    /// Whether the client has sent none of its body, for want of a `100 Continue`.
    pub(super) fn awaits_continue(&self) -> bool {
        let upload = &self.client.traffic.from_client;
        self.awaits_continue_at == Some(upload.bytes.get())
            && upload.is_starved()
            && !self.is_continued.load(Relaxed)
    }

    pub(super) async fn run(
        &self,
        body: &mut impl RequestBody,
        responder: &mut impl Responder,
        origin: &mut Stream,
    ) -> Result<Delivered, Failure> {
        let (mut upload, mut response) = h1::send_request(origin, self.request);
        let mut receiving = pin!(self.deliver(&mut response, responder));

        let sent = {
            let mut sending = pin!(pump(body, &mut upload, &self.client.traffic.from_client));
            tokio::select! {
                biased;
                sent = &mut sending => sent,
                delivered = &mut receiving => {
                    // The answer came early. Unless it ends the connection, the origin may still want the body.
                    let mut delivered = delivered?;
                    delivered.is_reusable = delivered.is_reusable && sending.await.is_ok();
                    return Ok(delivered);
                }
            }
        };

        let unanswered = match sent {
            Err(PumpError::Source(error)) => return Err(Failure::BadUpload(error)),
            // The origin has stopped reading, but may have said why.
            Err(PumpError::Sink(error)) => Failure::Unsent(error),
            Ok(_) => tokio::select! {
                biased;
                delivered = &mut receiving => return delivered,
                hung_up = body.hang_up() => {
                    hung_up.map_err(Failure::Undelivered)?;
                    // The client has left, or has only finished talking. The origin is told, and judges which.
                    let _ = upload.half_close().await;
                    Failure::Abandoned
                }
            },
        };
        match receiving.await {
            Ok(delivered) => Ok(Delivered { is_reusable: false, ..delivered }),
            Err(Failure::Unanswered(_)) => Err(unanswered),
            Err(Failure::BadResponse(_)) if matches!(unanswered, Failure::Abandoned) => Err(unanswered),
            Err(failure) => Err(failure),
        }
    }
}
