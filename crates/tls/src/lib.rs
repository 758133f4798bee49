//! rustls for overt, set up once: roots, key files, the TLS stream, and reading a ClientHello.
//!
//! This crate is internal to overt, and its API may change in any release.

mod config;
mod endpoint;
mod error;
mod hello;
pub mod pem;
mod stream;
mod verify;

pub use config::{Acceptor, Connector, Negotiated, provider};
pub use endpoint::{Endpoint, Identity, IdentityError};
pub use error::HandshakeError;
pub use hello::{ClientHello, MalformedHello, Opening};
pub use verify::Roots;
