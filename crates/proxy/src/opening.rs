//! Waiting for the first bytes of a connection, to learn what it is.

use overt_net::Reader;
use overt_tls::{MalformedHello, Opening};
use tokio::time::Instant;

/// Why a client's first bytes could not be judged.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpeningError {
    #[error(transparent)]
    Malformed(#[from] MalformedHello),
    #[error("the ClientHello was not finished within timeouts.read_header")]
    Slow,
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Waits, with no limit, until the client has said anything or has closed.
pub(crate) async fn first_bytes(client: &mut Reader<'_>) -> std::io::Result<()> {
    if client.bytes().is_empty() {
        client.fill().await?;
    }
    Ok(())
}

/// Reads on until the opening can be told, and leaves all of it in the buffer. One that ends early is not TLS.
pub(crate) async fn read(client: &mut Reader<'_>, deadline: Instant) -> Result<Opening, OpeningError> {
    loop {
        let opening = Opening::read(client.bytes())?;
        if opening != Opening::Incomplete {
            return Ok(opening);
        }
        if tokio::time::timeout_at(deadline, client.fill()).await.map_err(|_| OpeningError::Slow)?? == 0 {
            return Ok(Opening::NotTls);
        }
    }
}
