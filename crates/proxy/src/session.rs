//! What follows a client's connection through every stage: who it is, and its time limits.

use std::pin::Pin;
use std::time::Duration;

use crate::client::Client;
use crate::watchdog::{TimedOut, Watchdog};

pub(crate) struct Session<'a> {
    pub(crate) client: Client<'a>,
    pub(crate) watchdog: Watchdog,
    /// Whether the bytes that move go into the counts.
    pub(crate) is_counting: bool,
    counted: (u64, u64),
}

impl<'a> Session<'a> {
    pub(crate) fn new(client: Client<'a>) -> Self {
        Self {
            client,
            watchdog: Watchdog::new(client.proxy.timeouts.read_header.0),
            is_counting: true,
            counted: (0, 0),
        }
    }

    /// Runs `work` until no byte has moved for `limit`, counting the bytes as they go.
    pub(crate) fn while_moving<F: Future>(
        &mut self,
        limit: impl Fn() -> Duration,
        work: Pin<&mut F>,
    ) -> impl Future<Output = Result<F::Output, TimedOut>> {
        let Self { client, watchdog, is_counting, counted } = self;
        let has_moved = || {
            let before = std::mem::replace(counted, client.traffic.totals());
            if *is_counting && before != *counted {
                client.count_bytes(counted.0 - before.0, counted.1 - before.1);
            }
            before != *counted
        };
        watchdog.while_moving(limit, has_moved, work)
    }

    /// [`while_moving`](Self::while_moving), with the limit on any silence.
    pub(crate) fn unless_idle<F: Future>(
        &mut self,
        work: Pin<&mut F>,
    ) -> impl Future<Output = Result<F::Output, TimedOut>> {
        let idle = self.client.proxy.timeouts.idle.0;
        self.while_moving(move || idle, work)
    }
}

/// The outcome of `work`, unless the client has `left` first. `work` gets the first look at how it left.
pub(crate) async fn unless<T>(left: impl Future, work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        _ = left => None,
    }
}
