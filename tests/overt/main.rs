//! overt as its users meet it: the program on loopback, and the library.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod access;
mod certificates;
mod commands;
mod failures;
mod http2;
mod kit;
mod library;
mod lifecycle;
mod logs;
mod management;
mod pooling;
mod relay;
mod tools;
mod tunnels;
