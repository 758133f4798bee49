//! Reading TLS's presentation language (RFC 8446 §3) without a way to panic.

#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub(crate) &'a [u8]);

impl Cursor<'_> {
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    pub(crate) fn number(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// All that is left, two bytes at a time.
    pub(crate) fn numbers(mut self) -> impl Iterator<Item = u16> {
        std::iter::from_fn(move || self.number())
    }

    /// Bytes that follow their own length, which takes `N` bytes.
    pub(crate) fn vector<const N: usize>(&mut self) -> Option<Self> {
        let length = self.array::<N>()?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        let (vector, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(Self(vector))
    }

    /// The block that ends a hello. Before TLS 1.3 it may be left out.
    pub(crate) fn extensions(mut self) -> Option<Self> {
        if self.0.is_empty() { Some(self) } else { self.vector::<2>() }
    }
}
