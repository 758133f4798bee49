//! overt's management routes: the set-up page, the dashboard, counts, metrics and flows.
//!
//! This crate is internal to overt, and its API may change in any release.

mod about;
mod activity;
mod desk;
mod device;
mod flows;
mod gate;
mod metrics;
mod pages;
mod routes;
pub mod settings;
mod stats;

pub use routes::{Console, Sources};
