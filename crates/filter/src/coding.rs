//! Undoing content codings (RFC 9110 §8.4), within a budget.

use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use overt_http::{Fields, Known};

use crate::budget::{Budget, Charged};

/// Each coding of a stack costs a pass over the body, and real servers use one or two.
const MAX_CODINGS: usize = 4;
/// 8 MiB, the greatest window that HTTP allows zstd (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;
const STEP: usize = 32 << 10;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    /// The codings of a message in the order that they were applied, if all can be undone.
    pub(crate) fn stack(fields: &Fields) -> Option<Vec<Self>> {
        let names =
            fields.list(Known::ContentEncoding).filter(|name| !name.eq_ignore_ascii_case(b"identity"));
        let stack = names.map(|name| match &name.to_ascii_lowercase()[..] {
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            b"br" => Some(Self::Brotli),
            b"zstd" => Some(Self::Zstd),
            _ => None,
        });
        stack.collect::<Option<Vec<_>>>().filter(|stack| stack.len() <= MAX_CODINGS)
    }

    /// The decoded bytes, unless they are mislabelled, cut or too many.
    pub(crate) fn decode(self, coded: &[u8], budget: &Budget) -> Option<Charged> {
        match self {
            Self::Gzip => read_all(MultiGzDecoder::new(coded), budget),
            // Some servers leave out the zlib wrapper, and browsers go along.
            Self::Deflate => read_all(ZlibDecoder::new(coded), budget)
                .or_else(|| read_all(DeflateDecoder::new(coded), budget)),
            Self::Brotli => read_all(brotli_decompressor::Decompressor::new(coded, STEP), budget),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(coded).ok()?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).ok()?;
                read_all(decoder, budget)
            }
        }
    }
}

fn read_all(mut decoder: impl Read, budget: &Budget) -> Option<Charged> {
    let (mut decoded, mut step) = (budget.empty_body(), [0; STEP]);
    loop {
        match decoder.read(&mut step).ok()? {
            0 => return Some(decoded),
            count => decoded.append(&step[..count]).ok()?,
        }
    }
}
