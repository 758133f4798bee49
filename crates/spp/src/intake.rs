//! Taking the records of one direction after the handshake, as ends and proxies both do.

use bytes::BytesMut;

use crate::protect::{Flow, MAC, OVERHEAD, Place};
use crate::wire::{CLOSE, Kind, Raw};
use crate::{Cause, Error, Event, Party, SliceId};

pub(crate) struct Intake {
    pub(crate) flow: Flow,
    is_closed: bool,
    failure: Option<Error>,
}

impl Intake {
    pub(crate) fn new(flow: Flow) -> Self {
        Self { flow, is_closed: false, failure: None }
    }

    /// Hands `open` the next record, which is data of a listed slice or else a close. After an error, that is all it gives.
    pub(crate) fn next<R>(
        &mut self,
        input: &mut BytesMut,
        open: impl FnOnce(&mut Flow, Place, Raw) -> Result<Event<R>, Error>,
    ) -> Result<Option<Event<R>>, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if self.is_closed {
            return Ok(Some(Event::Closed));
        }
        let taken = Raw::take(input, self.flow.source()).and_then(|raw| {
            raw.map(|raw| {
                self.check(&raw)?;
                let place = self.flow.next_place(raw.slice)?;
                open(&mut self.flow, place, raw)
            })
            .transpose()
        });
        self.is_closed = matches!(taken, Ok(Some(Event::Closed)));
        taken.map_err(|error| self.fail(error))
    }

    fn check(&self, raw: &Raw) -> Result<(), Error> {
        let (cause, detail) = match (raw.kind, raw.body().len()) {
            (Kind::Data, _) if self.flow.session.list.slice(SliceId(raw.slice)).is_none() => {
                (Cause::WrongValue, "a record's slice is not in the list")
            }
            (Kind::Data, OVERHEAD..) => return Ok(()),
            (Kind::Data, _) => (Cause::Malformed, "a record is too short"),
            (Kind::Alert, length) if length == CLOSE.len() + MAC => return Ok(()),
            (Kind::Alert, _) => (Cause::Cut, "a close has no MAC"),
            _ => (Cause::OutOfPlace, "the handshake is over"),
        };
        Err(cause.by(Party::Unknown, detail))
    }

    /// What it means that no more input will come.
    pub(crate) fn end_of_input(&mut self) -> Result<(), Error> {
        if self.is_closed {
            Ok(())
        } else {
            Err(self.fail(Cause::Cut.by(self.flow.source(), "it ended with no close")))
        }
    }

    fn fail(&mut self, error: Error) -> Error {
        self.failure.get_or_insert(error.among(&self.flow.session.list)).clone()
    }
}
