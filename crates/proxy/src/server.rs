//! Accepting connections, a task for each, and stopping cleanly.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use overt_filter::Rewriter;
use overt_net::{Listener, Stream};
use overt_outbound::Outbound;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::admission::Admission;
use crate::session::{Client, Session, Traffic};
use crate::settings::{Limits, ProxiedBy, Timeouts};
use crate::{LiveSetup, Management, Pins, Stats, connect, http1, intercepted};

/// The rest after a failure to accept, which is nearly always a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// Refused clients that are being told why. Any more are just hung up on.
const MAX_REFUSING: usize = 256;

/// Everything that connections share.
pub struct Proxy {
    /// What may be replaced while the proxy runs.
    pub setup: LiveSetup,
    /// The clients that refuse leaves.
    pub pins: Pins,
    /// The way to origins.
    pub outbound: Arc<Outbound>,
    /// How much a client may take.
    pub limits: Limits,
    /// How long each wait may take.
    pub timeouts: Timeouts,
    /// What requests are marked with.
    pub proxied_by: ProxiedBy,
    /// Whether each exchange is logged even when the log is not verbose.
    pub log_requests: bool,
    /// What holds and rewrites text responses.
    pub rewriter: Rewriter,
    /// Where counts go, if anywhere.
    pub stats: Option<Arc<Stats>>,
    /// overt's own routes.
    pub management: Box<dyn Management>,
}

struct Server {
    proxy: Proxy,
    admission: Admission,
    refusing: Semaphore,
    stop: CancellationToken,
}

impl Proxy {
    /// Serves `listener` until `shutdown` resolves, then lets requests in flight finish within their limit.
    pub async fn serve(self, listener: Listener, shutdown: impl Future) {
        let admission = Admission::new(self.limits.connections_per_client.get());
        let refusing = Semaphore::new(MAX_REFUSING);
        let server = Arc::new(Server { proxy: self, admission, refusing, stop: CancellationToken::new() });
        let (pool, timeouts) = (server.proxy.outbound.pool(), server.proxy.timeouts);

        let mut connections = JoinSet::new();
        tokio::select! {
            biased;
            _ = shutdown => {}
            never = pool.sweep(timeouts.idle.0) => match never {},
            never = server.accept(listener, &mut connections) => match never {},
        }

        server.stop.cancel();
        tracing::info!(connections = connections.len(), limit = %timeouts.shutdown, "shutting down");
        let finishing = async { while connections.join_next().await.is_some() {} };
        if tokio::time::timeout(timeouts.shutdown.0, finishing).await.is_err() {
            tracing::warn!(connections = connections.len(), "closing connections that are still open");
            connections.shutdown().await;
        }
        pool.clear();
    }
}

impl Server {
    async fn accept(self: &Arc<Self>, listener: Listener, connections: &mut JoinSet<()>) -> Infallible {
        let mut warned_at: Option<tokio::time::Instant> = None;
        loop {
            let accepted = tokio::select! {
                biased;
                // A task that panicked has said so, and has cost only its own connection.
                Some(_) = connections.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((stream, address)) => _ = connections.spawn(self.clone().serve(stream, address)),
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if warned_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(10)) {
                        warned_at = Some(tokio::time::Instant::now());
                        tracing::warn!(%error, remedy = "raise the limit on open files", "cannot accept connections");
                    }
                    self.proxy.outbound.pool().clear();
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Each stage is boxed, so that an idle connection holds the state of its own stage alone.
    async fn serve(self: Arc<Self>, stream: Stream, address: IpAddr) {
        let (traffic, stop) = (Traffic::default(), self.stop.child_token());
        let mut session =
            Session::new(Client { proxy: &self.proxy, address, traffic: &traffic, stop: &stop });
        let seat = self.admission.admit(address, &self.proxy.setup.load().clients);
        let _seat = match seat {
            Ok(seat) => seat,
            Err(refusal) => {
                tracing::debug!(client = %address, reason = refusal.cause, "client refused");
                if let Ok(_permit) = self.refusing.try_acquire() {
                    Box::pin(http1::turn_away(&mut session, stream, refusal)).await;
                }
                return;
            }
        };
        let _active = self.proxy.stats.as_ref().map(|stats| stats.connection(address));
        let Some((stream, granted)) = Box::pin(http1::serve_front(&mut session, stream)).await else {
            return;
        };
        let Some(intercepted) = Box::pin(connect::serve(&mut session, stream, granted)).await else { return };
        Box::pin(intercepted::serve(&mut session, intercepted)).await;
    }
}
