//! Writing and reading a stream as fast as it allows, with a count that can be watched meanwhile.

use std::cell::Cell;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const BLOCK: usize = 64 << 10;

/// Writes blocks for as long as `goes_on`, then ends the stream.
pub async fn fill(
    mut to: impl AsyncWrite + Unpin,
    count: &Cell<usize>,
    goes_on: impl Fn() -> bool,
) -> Result<()> {
    static BYTES: [u8; BLOCK] = [b'x'; BLOCK];
    while goes_on() {
        to.write_all(&BYTES).await?;
        count.update(|count| count + BLOCK);
        // Not every writer yields by itself, and all of them share one thread.
        tokio::task::coop::consume_budget().await;
    }
    Ok(to.shutdown().await?)
}

/// Reads to the end of the stream.
pub async fn drain(mut from: impl AsyncRead + Unpin, count: &Cell<usize>) -> Result<()> {
    let mut buffer = vec![0; BLOCK];
    while let length @ 1.. = from.read(&mut buffer).await? {
        count.update(|count| count + length);
    }
    Ok(())
}
