//! Made-up input for the filters, seeded so that every run gets the same.

pub mod hosts;
pub mod page;
mod words;

const SEED: u64 = 18737;
