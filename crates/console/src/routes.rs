//! The table of routes.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, HeaderValue, Request, StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt};
use overt_flows::Archive;
use overt_outbound::Outbound;
use overt_proxy::{Content, LiveSetup, Management, Monitor, Stats};
use tower_service::Service;

use crate::activity::{self, History};
use crate::flows::Flows;
use crate::gate::{self, Gate};
use crate::settings::{Dashboard, Routes};
use crate::{about, device, flows, metrics, pages, stats};

/// What the routes report on.
pub struct Sources {
    /// overt's version.
    pub version: &'static str,
    /// Where the proxy listens without TLS.
    pub address: SocketAddr,
    /// The lists, the rules and the CA.
    pub setup: LiveSetup,
    /// The way to origins, for its target guard.
    pub outbound: Arc<Outbound>,
    /// This process's totals, errors and blocks.
    pub monitor: Arc<Monitor>,
    /// The counts, unless they are turned off.
    pub stats: Option<Arc<Stats>>,
    /// The flows, if they are captured.
    pub flows: Option<Arc<Archive>>,
}

/// What the console itself knows, beside its [`Sources`].
pub(crate) struct Own {
    pub(crate) prefix: String,
    pub(crate) started: Instant,
    pub(crate) started_at: SystemTime,
    pub(crate) history: History,
    pub(crate) flows: Option<Flows>,
}

/// The state of every route.
#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) sources: Arc<Sources>,
    pub(crate) own: Arc<Own>,
}

impl axum::extract::FromRef<Shared> for Arc<Sources> {
    fn from_ref(shared: &Shared) -> Self {
        shared.sources.clone()
    }
}

/// A status, and the cause in words.
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, format!("overt: {}\n", self.1)).into_response()
    }
}

/// Serves the management routes.
pub struct Console {
    shared: Shared,
    router: Router,
}

impl Console {
    /// Routes as the settings place and guard them. Uptime counts from now.
    pub fn new(routes: &Routes, dashboard: &Dashboard, sources: Sources) -> Self {
        let prefix = routes.path_prefix.0.clone();
        let private = Router::new()
            .route("/activity", get(activity::report))
            .route("/dashboard", get(pages::dashboard))
            .route("/explain", get(about::explain))
            .route("/flows", get(flows::list))
            .route("/flows/{id}", get(flows::one))
            .route("/flows.har", get(flows::har))
            .route("/flows.pcapng", get(flows::pcapng))
            .route("/metrics", get(metrics::report))
            .route("/stats", get(stats::report))
            .route_layer(from_fn_with_state(Arc::new(Gate::new(routes, dashboard)), gate::guard));
        let home = Redirect::to(&format!("{prefix}/"));
        let open = Router::new()
            .route("/", get(home.clone()))
            .route("/assets/{name}", get(pages::asset))
            .route("/ca.crt", get(about::certificate_in_der))
            .route("/ca.pem", get(about::certificate))
            .route("/heartbeat", get(about::heartbeat))
            .route("/proxy.pac", get(device::pac));

        let hint = format!("this is a proxy, and has no such route; try {prefix}/ or {prefix}/heartbeat");
        let lost = async move |uri: axum::http::Uri, headers: HeaderMap| {
            // Somebody has typed the bare address into a browser.
            let wants_page =
                headers.get(header::ACCEPT).is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
            if uri.path() == "/" && wants_page { Ok(home) } else { Err(Refusal(StatusCode::NOT_FOUND, hint)) }
        };
        let router =
            Router::new().nest(&prefix, open.merge(private)).route(&format!("{prefix}/"), get(device::page));
        let own = Own {
            prefix,
            started: Instant::now(),
            started_at: SystemTime::now(),
            flows: sources.flows.clone().map(Flows::new),
            history: History::default(),
        };
        let shared = Shared { sources: sources.into(), own: own.into() };
        Self { router: router.fallback(lost).with_state(shared.clone()), shared }
    }

    /// Takes the readings that the dashboard's charts are drawn from, for as long as it is polled.
    pub fn sampler(&self) -> impl Future<Output = Infallible> + use<> {
        let Shared { sources, own } = self.shared.clone();
        async move { own.history.follow(&sources.monitor).await }
    }
}

impl Management for Console {
    fn covers(&self, path: &[u8]) -> bool {
        path.strip_prefix(self.shared.own.prefix.as_bytes())
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }

    fn respond(&self, request: Request<()>) -> BoxFuture<'_, Response<Content>> {
        Box::pin(async {
            let Ok(response) = self.router.clone().call(request.map(|()| Body::empty())).await;
            let (mut head, body) = response.into_parts();
            head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            head.headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            head.headers
                .entry(header::CONTENT_SECURITY_POLICY)
                .or_insert(HeaderValue::from_static(pages::INERT));
            let content = match body.size_hint().exact() {
                // It is already in memory, so reading it cannot fail.
                Some(_) => {
                    Content::Whole(axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default().into())
                }
                None => Content::Pieces(
                    body.into_data_stream().map_ok(Vec::from).map_err(std::io::Error::other).boxed(),
                ),
            };
            Response::from_parts(head, content)
        })
    }
}
