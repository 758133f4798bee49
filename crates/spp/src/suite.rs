//! The cipher suites.

use std::fmt;
use std::str::FromStr;

use crate::SetupError;

/// How records are protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Suite {
    /// AES-128-CTR, with keyed BLAKE3 over one digest of the content.
    Aes128Blake3,
    /// AES-128-CTR, with HMAC-SHA-256 over the content, three times.
    Aes128Sha256,
}

impl Suite {
    /// Every suite, best first.
    pub const ALL: &[Self] = &[Self::Aes128Blake3, Self::Aes128Sha256];

    pub(crate) fn number(self) -> u16 {
        match self {
            Self::Aes128Blake3 => 0xff02,
            Self::Aes128Sha256 => 0xff01,
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Aes128Blake3 => "aes128-blake3",
            Self::Aes128Sha256 => "aes128-sha256",
        })
    }
}

impl FromStr for Suite {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        let named = Self::ALL.iter().find(|suite| suite.to_string().eq_ignore_ascii_case(text));
        named.copied().ok_or_else(|| SetupError::new("a suite is aes128-blake3 or aes128-sha256"))
    }
}
