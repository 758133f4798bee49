//! The two directions of an exchange, run at once.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use overt_http::{Error, Known, PumpError, RequestBody, RequestSink, Responder, ResponseSource, pump};
use tokio::time::timeout;

use super::attempt::Attempt;
use super::failure::Failure;
use super::response::Delivered;
use crate::client::Client;
use crate::session::Session;

/// How long an origin that cannot be told of a client's half-close has to begin its answer.
const HALF_CLOSE_GRACE: Duration = Duration::from_secs(2);

pub(super) struct Relay<'a> {
    pub(super) client: Client<'a>,
    pub(super) attempt: Attempt<'a>,
    /// Whether the origin has sent its final head.
    pub(super) is_answered: AtomicBool,
    /// With `Expect: 100-continue`, the client's count of bytes at the end of its head.
    awaits_continue_at: Option<u64>,
    pub(super) is_continued: AtomicBool,
}

impl<'a> Relay<'a> {
    pub(super) fn new(client: Client<'a>, attempt: Attempt<'a>) -> Self {
        let request = attempt.request;
        let expects = !request.length.is_empty() && request.fields.lists(Known::Expect, "100-continue");
        Self {
            client,
            attempt,
            is_answered: AtomicBool::new(false),
            awaits_continue_at: expects.then(|| client.traffic.from_client.bytes.get()),
            is_continued: AtomicBool::new(false),
        }
    }

    /// How long the silence may last, which depends on whose it is.
    fn patience(&self) -> Duration {
        let timeouts = &self.client.proxy.timeouts;
        if self.is_answered.load(Relaxed) || self.awaits_client() {
            timeouts.idle.0
        } else {
            timeouts.response.0
        }
    }

    /// What it means that [`patience`](Self::patience) has run out.
    fn timeout(&self) -> Failure {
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

    /// Runs the exchange, whose head the origin already has, within its time limits.
    pub(super) async fn run(
        &self,
        session: &mut Session<'_>,
        (body, responder): (&mut impl RequestBody, &mut impl Responder),
        (mut upload, mut response): (impl RequestSink, impl ResponseSource),
    ) -> Result<Delivered, Failure> {
        let both_ways = pin!(self.both_ways(body, responder, &mut upload, &mut response));
        session.while_moving(|| self.patience(), both_ways).await.unwrap_or_else(|_| Err(self.timeout()))
    }

    async fn both_ways(
        &self,
        body: &mut impl RequestBody,
        responder: &mut impl Responder,
        upload: &mut impl RequestSink,
        response: &mut impl ResponseSource,
    ) -> Result<Delivered, Failure> {
        let mut receiving = pin!(self.deliver(response, responder));

        let sent = {
            let mut sending = pin!(pump(body, upload, &self.client.traffic.from_client));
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
                    if !upload.half_close().await && let Some(outcome) = self.after_hang_up(receiving.as_mut()).await {
                        return outcome;
                    }
                    Failure::Abandoned
                }
            },
        };
        match receiving.await {
            Ok(delivered) => Ok(Delivered { is_reusable: false, ..delivered }),
            Err(Failure::Unanswered(Error::Io(_))) => Err(unanswered),
            Err(Failure::BadResponse(_)) if matches!(unanswered, Failure::Abandoned) => Err(unanswered),
            Err(failure) => Err(failure),
        }
    }

    /// The client counts as gone, unless the answer ends or begins just now. Nothing, if it is to be waited for.
    async fn after_hang_up(
        &self,
        receiving: Pin<&mut impl Future<Output = Result<Delivered, Failure>>>,
    ) -> Option<Result<Delivered, Failure>> {
        let was_answered = self.is_answered.load(Relaxed);
        match timeout(HALF_CLOSE_GRACE, receiving).await {
            Ok(delivered) => Some(delivered),
            Err(_) if !was_answered && self.is_answered.load(Relaxed) => None,
            Err(_) => Some(Err(Failure::Abandoned)),
        }
    }
}
