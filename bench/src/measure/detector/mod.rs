//! What the detector costs: a whole probe, and the API as its database grows.

pub mod growth;
pub mod probe;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::goal::Goal;

/// For one time divided by the other.
pub const GOAL: Goal = Goal::AtMost(2.0);

const NEW_TEST: &str = r#"{"client_version": "1", "user_agent": "benchmark/1"}"#;

/// Two median times, in milliseconds.
pub struct Timed {
    pub name: &'static str,
    pub title: String,
    pub subject: f64,
    pub baseline: f64,
}

/// A client's result, about as large as the probe's own for TLS 1.3.
fn result(max_tls_version: &Value, is_ipv6: &Value) -> String {
    let time = "2026-01-01T00:00:00Z";
    let frames = [false, true, false, true]
        .map(|is_read| json!({"time": time, "is_read": is_read, "data": "A".repeat(1800)}));
    let result = json!({
        "begin_time": time, "end_time": time, "max_tls_version": max_tls_version, "is_ipv6": is_ipv6,
        "actual_tls_version": max_tls_version, "has_failed": false, "frames": frames, "key_log": "",
    });
    result.to_string()
}

fn path_of(plan: &Value) -> Result<String> {
    Ok(format!("/tests/{}", plan["test_id"].as_str().context("the plan has no test_id")?))
}
