//! Responses with a given body, and content codings.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

pub(crate) const HTML: &str = "Content-Type: text/html\r\n";

/// A 200 with `fields`, which end in CRLF.
pub(crate) fn answer(fields: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\n{fields}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

pub(crate) fn coded(coding: &str, body: &[u8]) -> Vec<u8> {
    answer(&format!("Content-Type: text/html\r\nContent-Encoding: {coding}\r\nETag: \"1\"\r\n"), body)
}

pub(crate) fn encode(name: &str, data: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    let mut encoder: Box<dyn Write> = match name {
        "gzip" => Box::new(GzEncoder::new(&mut out, Compression::fast())),
        "zlib" => Box::new(ZlibEncoder::new(&mut out, Compression::fast())),
        "raw" => Box::new(DeflateEncoder::new(&mut out, Compression::fast())),
        "br" => Box::new(brotli::CompressorWriter::new(&mut out, 4096, 1, 22)),
        _ => Box::new(zstd::Encoder::new(&mut out, 1).unwrap().auto_finish()),
    };
    encoder.write_all(data).unwrap();
    drop(encoder);
    out
}
