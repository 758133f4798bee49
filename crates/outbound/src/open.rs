//! New connections to origins.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use overt_http::h2::Multiplexed;
use overt_net::{DialError, Dialer, Stream, Target};
use overt_tls::{Connector, HandshakeError};
use tokio::time::timeout;

use crate::{Lane, Origin, Pool, Route};

/// Opens connections, each within one time limit that covers the look-up, TCP and TLS.
pub struct Outbound {
    dialer: Dialer,
    connector: Connector,
    limit: Duration,
    pool: Pool,
}

impl Outbound {
    /// Gives up on a connection after `limit`.
    pub fn new(dialer: Dialer, connector: Connector, limit: Duration) -> Self {
        Self { dialer, connector, limit, pool: Pool::default() }
    }

    /// The connections that are already open, and idle.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Whether `target` is overt itself, as far as can be told without a look-up.
    pub fn is_own(&self, client: IpAddr, target: &Target) -> bool {
        matches!(self.dialer.known_refusal(client, target), Some(DialError::Loop))
    }

    /// Resolves and judges `target` without dialling it.
    pub async fn vet(&self, client: IpAddr, target: &Target) -> Result<(), OpenError> {
        let routed = timeout(self.limit, self.dialer.route(client, target)).await;
        Ok(routed.map_err(|_| OpenError::DialTimeout(self.limit))?.map(drop)?)
    }

    /// A bare connection to `target`.
    pub async fn dial(&self, client: IpAddr, target: &Target) -> Result<Stream, OpenError> {
        let dialling = async {
            match self.dialer.dial(client, target).await {
                Err(error) if error.is_out_of_descriptors() => {
                    self.pool.clear();
                    // An HTTP/2 connection is closed by its own task.
                    tokio::task::yield_now().await;
                    self.dialer.dial(client, target).await
                }
                outcome => outcome,
            }
        };
        Ok(timeout(self.limit, dialling).await.map_err(|_| OpenError::DialTimeout(self.limit))??)
    }

    /// A connection for `lane`, verified if its route names anyone. `dialled` is an unused one to its target.
    ///
    /// Where the origin may speak HTTP/2, callers take turns, and share what an earlier one has opened.
    pub async fn open(
        &self,
        lane: &Lane<'_>,
        needs_http1: bool,
        dialled: Option<Stream>,
    ) -> Result<Origin, OpenError> {
        let turn = if needs_http1 { None } else { lane.turn().await };
        if let Some(shared) = turn.as_ref().and_then(|_| lane.take_shared()) {
            return Ok(shared);
        }
        let opened = self.connect(lane.route(), needs_http1 || lane.is_http1_required(), dialled).await;
        if !needs_http1 {
            lane.learn(opened.as_ref().ok());
        }
        opened
    }

    async fn connect(
        &self,
        route: &Route,
        needs_http1: bool,
        dialled: Option<Stream>,
    ) -> Result<Origin, OpenError> {
        let began = tokio::time::Instant::now();
        let bare = match dialled.and_then(|mut stream| stream.is_quiet().then_some(stream)) {
            Some(stream) => stream,
            None => self.dial(route.client, &route.target).await?,
        };
        let Some(name) = &route.verified_name else { return Ok(Origin::Http1(bare)) };
        let secured =
            tokio::time::timeout_at(began + self.limit, self.connector.connect(bare, name, needs_http1))
                .await;
        let (stream, tls) = secured.map_err(|_| OpenError::HandshakeTimeout(self.limit))??;
        tracing::info!(
            domain = %name, client = %route.client, upstream = %route.target, version = tls.version, suite = tls.suite,
            http2 = tls.is_http2, "upstream verified"
        );
        if !tls.is_http2 {
            return Ok(Origin::Http1(stream));
        }
        let shared = tokio::time::timeout_at(began + self.limit, Multiplexed::open(stream)).await;
        let shared = shared
            .map_err(|_| OpenError::HandshakeTimeout(self.limit))?
            .map_err(|error| HandshakeError::Io(std::io::Error::other(error)))?;
        Ok(Origin::Http2(Arc::new(shared)))
    }
}

/// Why there is no connection to an origin. No byte of a request has been sent.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The target was refused, or could not be reached.
    #[error(transparent)]
    Dial(#[from] DialError),
    /// The look-up or TCP took too long.
    #[error("it did not accept a connection within {0:?}")]
    DialTimeout(Duration),
    /// TLS failed, or the origin is not who it should be.
    #[error("{0}{remedy}", remedy = .0.remedy().map(|remedy| format!(" ({remedy})")).unwrap_or_default())]
    Handshake(#[from] HandshakeError),
    /// TLS took too long.
    #[error("it did not finish its handshake within {0:?}")]
    HandshakeTimeout(Duration),
}
