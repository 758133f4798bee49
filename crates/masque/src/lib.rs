//! What connect-tcp adds to HTTP: URI templates, and the capsules of its later drafts.
//!
//! Sections are those of draft-ietf-httpbis-connect-tcp, as of 22 March 2024.
//!
//! This crate is internal to overt, and its API may change in any release.

mod capsule;
mod protocol;
mod resource;
mod template;

pub use protocol::Protocol;
pub use resource::{ConnectTcp, Resource};
pub use template::{Template, TemplateError};
