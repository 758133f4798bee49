//! overt's counts, kept in SQLite under a versioned schema.
//!
//! This crate is internal to overt, and its API may change in any release.

mod counts;
mod database;
mod tally;

pub use counts::{CountStore, Period, Summary};
pub use database::Error;
pub use tally::{Counts, RuleHits, Tally};
