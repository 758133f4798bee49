//! HTTP for a relay: heads, bodies, and connections that keep what passes through them.
//!
//! The top level knows no version of HTTP. [`h1`] puts it on the wire as HTTP/1.1.
//!
//! This crate is internal to overt, and its API may change in any release.

mod body;
mod error;
mod fields;
pub mod h1;
mod head;

pub use body::{BodySink, BodySource, Frame, Gauge, PumpError, RequestBody, Responder, pump};
pub use error::Error;
pub use fields::{Fields, Known};
pub use head::{AbsoluteTarget, Length, RequestHead, ResponseHead};
pub use http::{Method, StatusCode};
