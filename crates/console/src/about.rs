//! The routes that say how the proxy is set up: its heartbeat, its CA, and its decision on a target.

use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use overt_ca::Authority;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Sources;
use crate::routes::{Refusal, Shared};

pub(crate) async fn heartbeat(State(Shared { sources, own }): State<Shared>) -> Json<Value> {
    let policy = &sources.setup.load().policy;
    Json(json!({
        "status": "ok",
        "service": "overt",
        "version": sources.version,
        "mitm_enabled": policy.intercepts(),
        "mitm_domains": policy.domains(),
        "uptime_seconds": own.started.elapsed().as_secs(),
        "started_at": humantime::format_rfc3339_seconds(own.started_at).to_string(),
    }))
}

pub(crate) async fn certificate(State(sources): State<Arc<Sources>>) -> Result<impl IntoResponse, Refusal> {
    Ok(([(header::CONTENT_TYPE, "application/x-pem-file")], of_authority(&sources, Authority::pem)?))
}

/// The form and type that phones and Windows offer to install.
pub(crate) async fn certificate_in_der(
    State(sources): State<Arc<Sources>>,
) -> Result<impl IntoResponse, Refusal> {
    Ok(([(header::CONTENT_TYPE, "application/x-x509-ca-cert")], of_authority(&sources, Authority::der)?))
}

fn of_authority<T>(sources: &Sources, read: fn(&Authority) -> T) -> Result<T, Refusal> {
    let missing = || Refusal(StatusCode::NOT_FOUND, "no CA is loaded, since nothing is intercepted".into());
    sources.setup.load().authority().map(read).ok_or_else(missing)
}

#[derive(Deserialize)]
pub(crate) struct Question {
    target: String,
}

pub(crate) async fn explain(
    State(sources): State<Arc<Sources>>,
    Query(Question { target }): Query<Question>,
) -> Result<Json<Value>, Refusal> {
    let guard = |target: &_| sources.outbound.known_refusal(Ipv4Addr::LOCALHOST.into(), target);
    let (action, reason) =
        overt_proxy::explain(&sources.setup.load().policy, guard, target.trim()).map_err(|error| {
            Refusal(StatusCode::BAD_REQUEST, format!("{error}; a target is a host, host:port or URL"))
        })?;
    Ok(Json(json!({"target": target, "action": action.to_string(), "reason": reason})))
}
