//! Accepting connections, a task for each, and stopping cleanly.

use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use overt_filter::Rewriter;
use overt_flows::Archive;
use overt_http::h3;
use overt_masque::ConnectTcp;
use overt_net::{Listener, Seat, Seats, Stream};
use overt_outbound::Outbound;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::front::{self, Door};
use crate::refusal::Refusal;
use crate::session::{Client, Session, Traffic};
use crate::settings::{ProxiedBy, Timeouts};
use crate::{LiveSetup, Management, Monitor, Pins, Stats, Trouble, admission, http1};

/// The rest after a failure to accept, which is nearly always a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// Refused clients that are being told why. Any more are just hung up on.
const MAX_REFUSING: usize = 256;
/// QUIC handshakes with addresses that may be forged. Any further client must first prove its own.
const MAX_UNPROVEN: usize = 64;

/// Everything that connections share.
pub struct Proxy {
    /// What may be replaced while the proxy runs.
    pub setup: LiveSetup,
    /// The clients that refuse leaves.
    pub pins: Pins,
    /// The way to origins.
    pub outbound: Arc<Outbound>,
    /// How many connections a client may have.
    pub seats: Seats,
    /// The templates that are served.
    pub connect_tcp: ConnectTcp,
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
    /// Running totals, and the latest errors and blocks.
    pub monitor: Arc<Monitor>,
    /// Where flows go, if anywhere.
    pub flows: Option<Arc<Archive>>,
    /// overt's own routes.
    pub management: Box<dyn Management>,
}

/// Where clients come in.
pub struct Listeners {
    /// `listen`.
    pub plain: Listener,
    /// `secure.listen`.
    pub secure: Option<Secure>,
}

/// One port, for TLS on TCP and for QUIC on UDP.
pub struct Secure {
    /// The first.
    pub tcp: Listener,
    /// The second.
    pub quic: h3::Endpoint,
    /// The certificate of both.
    pub tls: Arc<overt_tls::Endpoint>,
}

impl Listeners {
    /// The bound addresses, the plain one first.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        std::iter::once(&self.plain)
            .chain(self.secure.as_ref().map(|secure| &secure.tcp))
            .map(Listener::address)
            .collect()
    }
}

/// A client that has just come in.
enum Arrival {
    Plain(Stream, IpAddr),
    Tls(Stream, IpAddr, Arc<overt_tls::Endpoint>, u16),
    Quic(Box<h3::Incoming>),
}

struct Server {
    proxy: Proxy,
    refusing: Semaphore,
    unproven: Arc<Semaphore>,
    stop: CancellationToken,
}

impl Proxy {
    /// Serves until `shutdown` resolves, then lets requests in flight finish within their limit.
    pub async fn serve(self, Listeners { plain, secure }: Listeners, shutdown: impl Future) {
        let (refusing, unproven) = (Semaphore::new(MAX_REFUSING), Semaphore::new(MAX_UNPROVEN).into());
        let server = Arc::new(Server { proxy: self, refusing, unproven, stop: CancellationToken::new() });
        let (pool, timeouts) = (server.proxy.outbound.pool(), server.proxy.timeouts);

        let mut connections = JoinSet::new();
        tokio::select! {
            biased;
            _ = shutdown => {}
            never = pool.sweep(timeouts.idle.0) => match never {},
            never = server.accept(plain, secure.as_ref(), &mut connections) => match never {},
        }
        // QUIC's connections still need their socket.
        let quic = secure.map(|secure| secure.quic).inspect(h3::Endpoint::refuse_new);

        server.stop.cancel();
        tracing::info!(connections = connections.len(), limit = %timeouts.shutdown, "shutting down");
        let finishing = async { while connections.join_next().await.is_some() {} };
        if timeout(timeouts.shutdown.0, finishing).await.is_err() {
            tracing::warn!(connections = connections.len(), "closing connections that are still open");
            connections.shutdown().await;
        }
        pool.clear();
        if let Some(quic) = quic {
            quic.close().await;
        }
    }

    /// A place for one more connection or stream from `client`.
    pub(crate) fn admit(&self, client: IpAddr) -> Result<Seat<'_>, Refusal> {
        admission::check(client, &self.setup.load().clients)?;
        self.seats.take(client).map_err(Refusal::too_many_connections)
    }
}

impl Server {
    async fn accept(
        self: &Arc<Self>,
        plain: Listener,
        secure: Option<&Secure>,
        connections: &mut JoinSet<()>,
    ) -> Infallible {
        let mut warned_at: Option<tokio::time::Instant> = None;
        loop {
            let arrived = tokio::select! {
                // A task that panicked has said so, and has cost only its own connection.
                Some(_) = connections.join_next() => continue,
                accepted = plain.accept() => accepted.map(|(stream, address)| Arrival::Plain(stream, address)),
                arrived = arrive(secure) => arrived,
            };
            match arrived {
                Ok(Arrival::Plain(stream, address)) => {
                    _ = connections.spawn(self.clone().serve_tcp(stream, address, None))
                }
                Ok(Arrival::Tls(stream, address, tls, port)) => {
                    connections.spawn(self.clone().serve_tcp(stream, address, Some((tls, port))));
                }
                Ok(Arrival::Quic(incoming)) => {
                    let permit = self.unproven.clone().try_acquire_owned().ok();
                    if let Some(incoming) = if permit.is_some() { Some(*incoming) } else { incoming.proven() }
                    {
                        connections.spawn(self.clone().serve_quic(incoming, permit));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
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

    /// A seat, or why there is none and the leave to say so. Nothing, if the client is just to be hung up on.
    fn seat(&self, address: IpAddr) -> Option<Result<Seat<'_>, (Refusal, SemaphorePermit<'_>)>> {
        self.proxy.admit(address).map(Ok).map_or_else(
            |refusal| {
                tracing::debug!(client = %address, reason = refusal.cause, "client refused");
                self.proxy.monitor.trouble(Trouble::ClientRefused, address, None, &refusal.cause);
                Some(Err((refusal, self.refusing.try_acquire().ok()?)))
            },
            Some,
        )
    }

    /// Each stage is boxed, so that an idle connection holds the state of its own stage alone.
    async fn serve_tcp(
        self: Arc<Self>,
        mut stream: Stream,
        address: IpAddr,
        tls: Option<(Arc<overt_tls::Endpoint>, u16)>,
    ) {
        let Some(seat) = self.seat(address) else { return };
        let (traffic, stop, patience) =
            (Traffic::default(), self.stop.child_token(), self.proxy.timeouts.read_header.0);
        let session =
            &mut Session::new(Client { proxy: &self.proxy, address, traffic: &traffic, stop: &stop });
        let _open = seat.is_ok().then(|| session.client.count_connection());
        let (mut door, mut is_http2) = (Door::Plain, false);
        if let Some((tls, port)) = tls {
            let secured = session.watchdog.within(patience, Box::pin(tls.accept(stream)).as_mut()).await;
            let Some((secured, negotiated)) = handshake_outcome(address, secured.ok()) else { return };
            (stream, door, is_http2) = (secured, Door::Tls(port), negotiated.is_http2);
        }
        match seat {
            // Each of its streams is refused in turn.
            Err(_leave) if is_http2 => {
                _ = timeout(patience, Box::pin(front::http2::serve(session, stream, door))).await
            }
            Err((refusal, _permit)) => Box::pin(http1::turn_away(session, stream, refusal)).await,
            Ok(_seat) if is_http2 => Box::pin(front::http2::serve(session, stream, door)).await,
            Ok(_seat) => {
                let Some((stream, tunnel)) = Box::pin(front::http1::serve(session, stream, door)).await
                else {
                    return;
                };
                tunnel.serve(session, stream).await;
            }
        }
    }

    async fn serve_quic(self: Arc<Self>, incoming: h3::Incoming, unproven: Option<OwnedSemaphorePermit>) {
        let (address, patience) = (incoming.address(), self.proxy.timeouts.read_header.0);
        let Some(seat) = self.seat(address) else { return };
        let Some(connection) = handshake_outcome(address, timeout(patience, incoming.establish()).await.ok())
        else {
            return;
        };
        drop(unproven);
        let (traffic, stop) = (Traffic::default(), self.stop.child_token());
        let client = Client { proxy: &self.proxy, address, traffic: &traffic, stop: &stop };
        let _open = seat.is_ok().then(|| client.count_connection());
        let serving = pin!(front::http3::serve(client, connection));
        match seat {
            Ok(_seat) => serving.await,
            Err(_leave) => _ = timeout(patience, serving).await,
        }
    }
}

async fn arrive(secure: Option<&Secure>) -> io::Result<Arrival> {
    let Some(Secure { tcp, quic, tls }) = secure else { return pending().await };
    tokio::select! {
        accepted = tcp.accept() => accepted.map(|(stream, address)| Arrival::Tls(stream, address, tls.clone(), tcp.address().port())),
        Some(incoming) = quic.accept() => Ok(Arrival::Quic(incoming.into())),
    }
}

/// What a handshake gave, if it finished in time and went well. Scanners fail theirs all day, so that is a detail.
fn handshake_outcome<T>(client: IpAddr, outcome: Option<Result<T, impl std::fmt::Display>>) -> Option<T> {
    let error = match outcome {
        Some(Ok(secured)) => return Some(secured),
        Some(Err(error)) => error.to_string(),
        None => "it was not finished within timeouts.read_header".into(),
    };
    tracing::debug!(%client, error, "handshake at secure.listen failed");
    None
}
