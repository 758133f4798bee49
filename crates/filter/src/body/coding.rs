//! Undoing content codings (RFC 9110 §8.4), within a budget.

use std::io::{self, BufRead, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use overt_http::{Fields, Known};

use super::Unfit;
use super::budget::Charged;

/// Each coding of a stack costs a pass over the body, and real servers use one or two.
const MAX_CODINGS: usize = 4;
/// 8 MiB, the greatest window that HTTP allows zstd (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;
/// Several times deflate's window, which the decoder copies at each step.
const STEP: usize = 128 << 10;
/// What text seldom shrinks by. A size that is stated beyond this is not taken on trust.
const LIKELY_RATIO: usize = 32;

/// A content coding that overt can undo.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each is the coding of that name")]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    /// The codings of a message in the order that they were applied, if all can be undone.
    pub fn stack(fields: &Fields) -> Option<Vec<Self>> {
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

    /// Reads `coded` with this coding undone.
    pub fn decoder<'a>(self, mut coded: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(coded)),
            Self::Deflate if has_zlib_header(coded.fill_buf()?) => Box::new(ZlibDecoder::new(coded)),
            // Some servers leave out the zlib wrapper, and browsers go along.
            Self::Deflate => Box::new(DeflateDecoder::new(coded)),
            // The library also takes an extension whose window is up to 1 GiB. RFC 7932 §9.1 forbids this header.
            Self::Brotli if coded.fill_buf()?.first().is_some_and(|first| first & 0x7f == 0x11) => {
                return Err(io::ErrorKind::InvalidData.into());
            }
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(coded, STEP)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(coded)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    /// A guess at the decoded size. Only gzip states it, at its end.
    fn size_hint(self, coded: &[u8]) -> usize {
        let stated =
            coded.last_chunk().filter(|_| matches!(self, Self::Gzip)).map(|size| u32::from_le_bytes(*size));
        stated.map_or(0, |size| size as usize).min(coded.len().saturating_mul(LIKELY_RATIO))
    }
}

/// RFC 1950 §2.2
fn has_zlib_header(coded: &[u8]) -> bool {
    coded.first_chunk().is_some_and(|header| header[0] & 0x8f == 8 && u16::from_be_bytes(*header) % 31 == 0)
}

/// The content of `body`, unless there is no coding to undo.
pub(super) fn undo(stack: &[Coding], body: &Charged) -> Result<Option<Charged>, Unfit> {
    stack.iter().try_rfold(None, |decoded: Option<Charged>, coding| {
        let mut coded = decoded.as_ref().unwrap_or(body).bytes();
        let (mut content, mut step) = (body.budget().body(), vec![0; STEP]);
        content.expect(coding.size_hint(coded));
        let mut decoder = coding.decoder(&mut coded).map_err(|_| Unfit::Mislabelled)?;
        loop {
            match decoder.read(&mut step).map_err(|_| Unfit::Mislabelled)? {
                0 => break,
                count => content.append(&step[..count])?,
            }
        }
        drop(decoder);
        // What follows the end of the stream would be lost.
        coded.is_empty().then_some(Some(content)).ok_or(Unfit::Mislabelled)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_brotli_window_is_at_most_the_16_mib_of_its_rfc() {
        let read = |empty: &[u8]| Coding::Brotli.decoder(empty)?.read(&mut [0]);
        assert_eq!(read(b"\x3f").unwrap(), 0);
        assert!(read(b"\x11\xde").is_err());
    }
}
