//! The state machines on Tokio's sockets and clock.

mod end;
mod link;
mod proxy;

use std::future::poll_fn;
use std::time::Duration;

pub use end::{Reader, Writer, accept, connect};
use link::Socket;
pub use proxy::{Pipe, relay};

use crate::{Cause, Error, Party, Side};

/// How long a whole handshake may take, a proxy's dial included.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Room for a usual flight.
const HANDSHAKE_READ: usize = 16 << 10;

/// A connection whose handshake is under way.
struct Leg {
    socket: Box<dyn Socket>,
    side: Side,
}

impl Leg {
    fn new(socket: impl Socket + 'static) -> Self {
        Self { socket: Box::new(socket), side: Side::default() }
    }

    async fn flush(&mut self, neighbour: Party) -> Result<(), Error> {
        let sent = poll_fn(|cx| link::poll_send(cx, &mut *self.socket, &mut self.side.outgoing)).await;
        sent.map_err(|error| Cause::Cut.by(neighbour, error.to_string()))
    }

    /// Sends what is queued, and waits for more to arrive.
    async fn turn(&mut self, neighbour: Party) -> Result<(), Error> {
        poll_fn(|cx| {
            // A peer that refuses more has an alert to be read, or else an end.
            let _ = link::poll_send(cx, &mut *self.socket, &mut self.side.outgoing);
            link::poll_fill(cx, &mut *self.socket, &mut self.side.incoming, HANDSHAKE_READ).map(|read| {
                match read {
                    Ok(1..) => Ok(()),
                    Ok(0) => Err(Cause::Cut.by(neighbour, "it ended during the handshake")),
                    Err(error) => Err(Cause::Cut.by(neighbour, error.to_string())),
                }
            })
        })
        .await
    }

    fn part(&mut self) {
        link::send_last(&mut *self.socket, &mut self.side.outgoing);
    }
}

fn too_slow(awaited: Party) -> Error {
    Cause::TimedOut.by(
        awaited,
        "its part of the handshake did not come within 10 seconds, or a hop on the way withheld it",
    )
}
