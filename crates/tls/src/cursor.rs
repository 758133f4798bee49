//! Reading TLS's presentation language (RFC 8446 §3) without a way to panic.

/// The bytes that are left. Each method takes from their front, and gives nothing if they are too few.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [u8]);

impl Cursor<'_> {
    /// So many bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    /// One byte.
    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    /// A number of two bytes.
    pub fn number(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// All that is left, two bytes at a time.
    pub fn numbers(mut self) -> impl Iterator<Item = u16> {
        std::iter::from_fn(move || self.number())
    }

    /// A length of `N` bytes.
    pub fn length<const N: usize>(&mut self) -> Option<usize> {
        Some(self.array::<N>()?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte)))
    }

    /// Bytes that follow their own length, which takes `N` bytes.
    pub fn vector<const N: usize>(&mut self) -> Option<Self> {
        let length = self.length::<N>()?;
        let (vector, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(Self(vector))
    }

    /// The same, with nothing after them.
    pub fn last_vector<const N: usize>(mut self) -> Option<Self> {
        self.vector::<N>().filter(|_| self.0.is_empty())
    }

    /// The block that ends a hello. Before TLS 1.3 it may be left out.
    pub(crate) fn extensions(mut self) -> Option<Self> {
        if self.0.is_empty() { Some(self) } else { self.vector::<2>() }
    }
}
