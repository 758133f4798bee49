//! Watching an exchange at the client's end: its times for the monitor, and all of it for a flow.

use std::io;
use std::time::Duration;

use overt_flows::{Recording, Side};
use overt_http::{BodySink, BodySource, Error, Frame, RequestBody, Responder, ResponseHead, StatusCode};
use tokio::time::Instant;

use crate::Monitor;

/// A request's body.
pub(super) struct TappedBody<'a, B> {
    pub(super) inner: &'a mut B,
    pub(super) recording: Option<&'a Recording<'a>>,
}

impl<B: BodySource> BodySource for TappedBody<'_, B> {
    fn next(&mut self) -> Result<Option<Frame<'_>>, Error> {
        let frame = self.inner.next()?;
        if let (Some(recording), Some(frame)) = (self.recording, &frame) {
            recording.frame(Side::Request, frame);
        }
        Ok(frame)
    }

    fn fill(&mut self) -> impl Future<Output = Result<(), Error>> + Send {
        self.inner.fill()
    }
}

impl<B: RequestBody> RequestBody for TappedBody<'_, B> {
    fn hang_up(&mut self) -> impl Future<Output = io::Result<()>> + Send {
        self.inner.hang_up()
    }
}

/// The way to answer. The exchange is timed until this is dropped, so one that is abandoned counts too.
pub(super) struct TappedResponder<'a, R> {
    inner: &'a mut R,
    recording: Option<&'a Recording<'a>>,
    monitor: &'a Monitor,
    pub(super) began: Instant,
    answer: Option<(StatusCode, Duration)>,
}

impl<'a, R> TappedResponder<'a, R> {
    pub(super) fn new(inner: &'a mut R, recording: Option<&'a Recording<'a>>, monitor: &'a Monitor) -> Self {
        Self { inner, recording, monitor, began: Instant::now(), answer: None }
    }
}

impl<R: Responder> Responder for TappedResponder<'_, R> {
    fn start(&mut self, head: ResponseHead) -> usize {
        if !head.is_interim() {
            self.answer = Some((head.status, self.began.elapsed()));
            self.recording.inspect(|recording| recording.response(&head));
        }
        self.inner.start(head)
    }

    fn has_answered(&self) -> bool {
        self.inner.has_answered()
    }

    fn cut(&mut self, cause: &Error) {
        self.inner.cut(cause);
    }
}

impl<R: BodySink> BodySink for TappedResponder<'_, R> {
    fn send(&mut self, frame: Frame<'_>) -> impl Future<Output = io::Result<()>> + Send {
        self.recording.inspect(|recording| recording.frame(Side::Response, &frame));
        self.inner.send(frame)
    }

    fn flush(&mut self) -> impl Future<Output = io::Result<()>> + Send {
        self.inner.flush()
    }
}

impl<R> Drop for TappedResponder<'_, R> {
    fn drop(&mut self) {
        self.monitor.exchange_ended(self.answer, self.began.elapsed());
    }
}
