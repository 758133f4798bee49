//! The table of routes, and the open ones.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use futures_util::future::BoxFuture;
use overt_proxy::{LiveSetup, Management, Stats};
use serde_json::{Value, json};
use tower_service::Service;

use crate::gate::{self, Gate};
use crate::settings::{Dashboard, Routes};
use crate::stats;

/// What the routes report on.
pub struct Sources {
    /// overt's version.
    pub version: &'static str,
    /// The lists, the rules and the CA.
    pub setup: LiveSetup,
    /// The counts, unless they are turned off.
    pub stats: Option<Arc<Stats>>,
}

/// Serves the management routes.
pub struct Console {
    prefix: String,
    router: Router,
}

impl Console {
    /// Routes as the settings place and guard them. Uptime counts from now.
    pub fn new(routes: &Routes, dashboard: &Dashboard, sources: Sources) -> Self {
        let prefix = routes.path_prefix.0.clone();
        let started = (Instant::now(), SystemTime::now());
        let private = Router::new()
            .route("/stats", get(stats::report))
            .route_layer(middleware::from_fn_with_state(Arc::new(Gate::new(routes, dashboard)), gate::guard));
        let open = Router::new().route("/ca.pem", get(certificate)).route(
            "/heartbeat",
            get(async move |State(sources): State<Arc<Sources>>| heartbeat(&sources, started)),
        );
        let hint = format!("overt: this is a proxy, and has no such route; try {prefix}/heartbeat\n");
        let router = Router::new().nest(&prefix, open.merge(private)).fallback((StatusCode::NOT_FOUND, hint));
        Self { prefix, router: router.with_state(Arc::new(sources)) }
    }
}

impl Management for Console {
    fn covers(&self, path: &[u8]) -> bool {
        path.strip_prefix(self.prefix.as_bytes()).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }

    fn respond(&self, request: Request<()>) -> BoxFuture<'_, Response<Vec<u8>>> {
        Box::pin(async {
            let Ok(response) = self.router.clone().call(request.map(|()| Body::empty())).await;
            let (mut head, body) = response.into_parts();
            head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            head.headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            // Every route's body is already in memory, so reading it cannot fail.
            Response::from_parts(
                head,
                axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default().into(),
            )
        })
    }
}

async fn certificate(State(sources): State<Arc<Sources>>) -> Response {
    match sources.setup.load().ca_pem() {
        Some(pem) => ([(header::CONTENT_TYPE, "application/x-pem-file")], pem).into_response(),
        None => {
            (StatusCode::NOT_FOUND, "overt: no CA is loaded, since nothing is intercepted\n").into_response()
        }
    }
}

fn heartbeat(sources: &Sources, (started, started_at): (Instant, SystemTime)) -> Json<Value> {
    let policy = &sources.setup.load().policy;
    Json(json!({
        "status": "ok",
        "service": "overt",
        "version": sources.version,
        "mitm_enabled": policy.intercepts(),
        "mitm_domains": policy.domains(),
        "uptime_seconds": started.elapsed().as_secs(),
        "started_at": humantime::format_rfc3339_seconds(started_at).to_string(),
    }))
}
