//! overt's counts and the detector's reports, kept in SQLite under versioned schemas.
//!
//! This crate is internal to overt, and its API may change in any release.

mod counts;
mod database;
pub mod reports;
mod tally;

pub use counts::{CountStore, Period, Summary};
pub use database::Error;
pub use tally::{Counts, RuleHits, Tally};
