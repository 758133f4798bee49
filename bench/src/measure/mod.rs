//! What is measured, and how.
//!
//! [`comparison`] and [`solo`] list the measurements and their goals. Each entry names a method from
//! [`throughput`], [`latency`] or [`memory`]. [`spread`] gives a figure for each thread, and so stands apart.

pub mod comparison;
mod latency;
mod memory;
pub mod solo;
pub mod spread;
mod throughput;
