//! connect-tcp: its [`speed`] in each version of HTTP, and its flow control on a [`long_path`] and in [`stalls`].

pub mod long_path;
mod pump;
pub mod speed;
pub mod stalls;

use std::fmt;

/// Selects all of the group, whose names begin with it.
pub const NAME: &str = "connect-tcp";

pub fn names() -> impl Iterator<Item = &'static str> {
    let pairs = speed::PAIRS.iter().map(|pair| pair.name);
    [NAME].into_iter().chain(pairs).chain([long_path::NAME, stalls::NAME])
}

/// A version of HTTP that has flow control of its own.
#[derive(Clone, Copy)]
pub enum Version {
    Http2,
    Http3,
}

impl Version {
    const ALL: [Self; 2] = [Self::Http2, Self::Http3];

    fn number(self) -> &'static str {
        match self {
            Self::Http2 => "2",
            Self::Http3 => "3",
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HTTP/{}", self.number())
    }
}
