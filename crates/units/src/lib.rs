//! Lengths of time and sizes, as the settings spell them.
//!
//! This crate is internal to overt, and its API may change in any release.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde_with::{DeserializeFromStr, SerializeDisplay};

/// A length of time such as `500ms` or `1h30m`: above zero, and short enough to add to any clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DeserializeFromStr, SerializeDisplay)]
pub struct Span(pub Duration);

impl Span {
    const MAX: Duration = Duration::from_secs(3660 * 24 * 3600);

    /// So many seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(duration) if !duration.is_zero() && duration <= Self::MAX => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} must be above zero and at most ten years")),
            Err(_) => {
                Err(format!("{text:?} is not a length of time with its unit, such as 500ms, 10s, 5m or 24h"))
            }
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() {
            // As people write it, and not as days and months.
            seconds if self.0.subsec_nanos() == 0 && seconds % 3600 == 0 => write!(f, "{}h", seconds / 3600),
            _ => humantime::format_duration(self.0).fmt(f),
        }
    }
}

/// A number of bytes above zero, such as `500kB` or `32MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, DeserializeFromStr, SerializeDisplay)]
pub struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = text.parse::<bytesize::ByteSize>().ok().and_then(|size| isize::try_from(size.0).ok());
        let size = bytes.filter(|bytes| *bytes > 0).map(|bytes| Self(bytes.cast_unsigned()));
        size.ok_or_else(|| format!("{text:?} is not a size above zero, such as 500KiB, 32MiB or 1GiB"))
    }
}

/// In the greatest unit that loses nothing.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.trailing_zeros() as usize / 10).min(3);
        write!(f, "{}{}", self.0 >> (10 * power), ["B", "KiB", "MiB", "GiB"][power])
    }
}
