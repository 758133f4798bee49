//! HTTP/2 (RFC 9113), on the `h2` crate.
//!
//! On either side, a connection's window is the sum of its streams' windows. So no stalled stream can hold up
//! another, and that sum is the most that a peer can make overt hold.

mod body;
mod client;
mod convert;
mod cork;
mod server;

pub use client::{Multiplexed, RequestWriter, ResponseReader, Unsent};
pub use server::{ClientConnection, ClientStream, RequestReader, ResponseWriter};

/// What `h2` queues for one stream while the socket is busy.
const SEND_BUFFER: usize = overt_net::Buffer::SIZE;
