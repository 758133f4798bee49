//! The set-up page, the dashboard's routes, metrics and flows.

mod flows;
mod routes;
mod tools;

use serde_json::Value;

use crate::kit::{Overt, eventually};

/// The newest flow whose URL has `text`, once it has ended.
#[track_caller]
fn flow(proxy: &Overt, text: &str) -> Value {
    eventually("the flow's end", || {
        let id = proxy.route(&format!("/fps/flows?q={text}")).json()["flows"][0]["id"].as_u64()?;
        Some(proxy.route(&format!("/fps/flows/{id}")).json()).filter(|flow| !flow["duration_ms"].is_null())
    })
}
