//! What overt does to traffic that it may read: lists of names, and rewriting responses. It has no sockets.
//!
//! This crate is internal to overt, and its API may change in any release.

mod budget;
mod coding;
mod lists;
mod rewrite;

pub use lists::{Listing, Lists};
pub use rewrite::{HeldBody, Modifier, ModifierError, Rewriter};
