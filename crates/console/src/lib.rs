//! overt's management routes.
//!
//! This crate is internal to overt, and its API may change in any release.

mod gate;
mod routes;
pub mod settings;
mod stats;

pub use routes::{Console, Sources};
