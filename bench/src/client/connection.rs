//! An open connection of either version, on which one request is repeated.

use anyhow::{Result, bail};

use super::{http1, http2, step};

pub enum Connection {
    Http1(http1::Connection),
    Http2(http2::Connection),
}

impl Connection {
    /// Sends the request, and reads and discards the whole response.
    pub async fn fetch(&mut self) -> Result<()> {
        match self {
            Self::Http1(connection) => step("GET", connection.fetch()).await,
            Self::Http2(connection) => step("GET", connection.fetch()).await,
        }
    }

    /// Another handle, whose exchanges run beside this one's.
    pub fn share(&self) -> Result<Self> {
        match self {
            Self::Http1(_) => bail!("HTTP/1.1 carries one exchange at a time"),
            Self::Http2(connection) => Ok(Self::Http2(connection.clone())),
        }
    }

    pub async fn close(self) -> Result<()> {
        match self {
            Self::Http1(connection) => step("closing", connection.close()).await,
            // It closes with its last handle.
            Self::Http2(_) => Ok(()),
        }
    }
}
