//! The state machines joined in memory, with an adversary among them.
//!
//! These are inside the crate, since a proxy that cheats needs the keys that the API keeps from it.

mod driver;
mod handshake;
mod path;
mod records;
mod vectors;
