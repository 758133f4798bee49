//! What overt does to traffic: block lists, rules, and the rewriting of bodies. It has no sockets.
//!
//! This crate is internal to overt, and its API may change in any release.

mod body;
mod lists;
mod rules;

pub use body::{Coding, HeldBody, Modifier, ModifierError, Rewriter, Unfit, disown_body};
pub use lists::{Hiding, Listed, Listing, Lists, Loader, MAX_LIST, MAX_LISTS, Site, Survey};
pub use rules::{Plan, Rule, Rules};
