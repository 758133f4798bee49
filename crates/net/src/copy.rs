//! Moving one direction of a stream into another, unread.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Reader, Writer};

/// Sends on what `from` has read ahead and all that follows, until it ends. `to` is left open.
///
/// Between two bare sockets on Linux, the bytes never leave the kernel.
pub async fn copy(from: &mut Reader<'_>, to: &mut Writer<'_>, count: &ByteCount) -> Result<(), CopyError> {
    loop {
        let data = from.take(usize::MAX);
        count.add(data.len());
        to.write(data).await.map_err(CopyError::Write)?;
        from.release();
        to.flush().await.map_err(CopyError::Write)?;

        #[cfg(target_os = "linux")]
        crate::splice::splice(from, to, count).await?;
        if from.fill().await.map_err(CopyError::Read)? == 0 {
            return Ok(());
        }
    }
}

/// Which end of a [`copy`] failed.
#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    /// The source.
    #[error(transparent)]
    Read(io::Error),
    /// The destination.
    #[error(transparent)]
    Write(io::Error),
}

/// A count of bytes that the futures of one task share.
#[derive(Debug, Default)]
pub struct ByteCount(AtomicU64);

impl ByteCount {
    /// Adds to the count. Only one task may do so, which spares a locked instruction.
    #[inline]
    pub fn add(&self, bytes: usize) {
        self.0.store(self.get().wrapping_add(bytes as u64), Relaxed);
    }

    /// The count so far.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
