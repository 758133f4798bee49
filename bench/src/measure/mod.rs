//! What is measured, and how.
//!
//! [`comparison`] and [`solo`] list the measurements and their goals. Each entry names a method from
//! [`throughput`], [`latency`] or [`memory`]. [`scale`], [`list`], [`elements`], [`connect_tcp`],
//! [`capture`], [`ways_in`], [`detector`], [`flush`] and [`spp`] each give several figures, and so stand apart.

pub mod capture;
pub mod comparison;
pub mod connect_tcp;
pub mod detector;
pub mod elements;
pub mod flush;
mod latency;
pub mod list;
mod memory;
pub mod scale;
pub mod solo;
pub mod spp;
mod throughput;
pub mod ways_in;
