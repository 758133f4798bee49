//! The one order of a handshake's messages, after the ClientHello.

use crate::Direction;

/// One message. Each `usize` is a place on the path, where the client is at 0 and the server is last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    ServerHello,
    Certificate(usize),
    KeyExchange(usize),
    HelloDone(usize),
    ClientKeyExchange,
    /// From an end, for the party at this place.
    Material(Direction, usize),
    ChangeCipherSpec(Direction),
    Finished(Direction),
}

impl Step {
    pub(super) fn next(self, last: usize) -> Option<Self> {
        use Direction::{Down, Up};
        // Each end serves the proxies in order, and then the far end.
        let server_material = |place| Self::Material(Down, if place == last { 0 } else { place });
        Some(match self {
            Self::ServerHello => Self::Certificate(last),
            Self::Certificate(place) => Self::KeyExchange(place),
            Self::KeyExchange(place) => Self::HelloDone(place),
            Self::HelloDone(..=1) => Self::ClientKeyExchange,
            Self::HelloDone(place) => Self::Certificate(place - 1),
            Self::ClientKeyExchange => Self::Material(Up, 1),
            Self::Material(Up, place) if place < last => Self::Material(Up, place + 1),
            Self::Material(Down, place @ 1..) => server_material(place + 1),
            Self::Material(direction, _) => Self::ChangeCipherSpec(direction),
            Self::ChangeCipherSpec(direction) => Self::Finished(direction),
            Self::Finished(Up) => server_material(1),
            Self::Finished(Down) => return None,
        })
    }

    pub(super) fn sender(self, last: usize) -> usize {
        match self {
            Self::ServerHello => last,
            Self::Certificate(place) | Self::KeyExchange(place) | Self::HelloDone(place) => place,
            Self::ClientKeyExchange => 0,
            Self::Material(direction, _) | Self::ChangeCipherSpec(direction) | Self::Finished(direction) => {
                if direction == Direction::Up {
                    0
                } else {
                    last
                }
            }
        }
    }

    /// Its type and its name. ChangeCipherSpec is a record, and has no type.
    pub(super) fn kind(self) -> (Option<u8>, &'static str) {
        match self {
            Self::ServerHello => (Some(2), "ServerHello"),
            Self::Certificate(_) => (Some(11), "Certificate"),
            Self::KeyExchange(_) => (Some(12), "ServerKeyExchange"),
            Self::HelloDone(_) => (Some(14), "ServerHelloDone"),
            Self::ClientKeyExchange => (Some(16), "ClientKeyExchange"),
            Self::Material(..) => (Some(0x28), "ProxyKeyMaterial"),
            Self::ChangeCipherSpec(_) => (None, "ChangeCipherSpec"),
            Self::Finished(_) => (Some(20), "Finished"),
        }
    }
}
