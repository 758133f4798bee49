//! What the errors of `h2` mean.

use std::io;

use h2::Reason;

use crate::Error;

impl From<h2::Error> for Error {
    fn from(error: h2::Error) -> Self {
        match error.reason() {
            Some(reason) if error.is_remote() && error.is_reset() => Self::Reset(reason),
            // Only the streams that the peer will not process end with its GOAWAY (RFC 9113 §6.8).
            Some(Reason::NO_ERROR) if error.is_remote() && error.is_go_away() => {
                Self::Reset(Reason::REFUSED_STREAM)
            }
            Some(reason @ Reason::HTTP_1_1_REQUIRED) if error.is_remote() => Self::Reset(reason),
            Some(_) if error.is_library() && error.is_reset() => {
                Self::Malformed("a frame breaks the rules of HTTP/2")
            }
            _ => Self::Io(io_error(error)),
        }
    }
}

pub(super) fn io_error(error: h2::Error) -> io::Error {
    // A GOAWAY carries text of the peer's own, which is left out.
    error
        .reason()
        .map_or_else(|| io::Error::other(error), |reason| io::Error::other(format!("HTTP/2: {reason}")))
}
