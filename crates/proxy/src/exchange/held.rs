//! Holding a response's body back for the modifier, then playing it out as a body again.

use overt_filter::HeldBody;
use overt_http::{BodySource, Error, Fields, Frame, ResponseHead};
use overt_net::Buffer;

use super::failure::Failure;
use super::relay::Relay;

/// What was taken from a body, and then the rest of that body.
pub(super) struct Held<'a, S> {
    body: HeldBody,
    played: usize,
    /// The data that there was no room for.
    overflow: Vec<u8>,
    is_overflow_played: bool,
    trailers: Option<Fields>,
    rest: &'a mut S,
}

impl<'a, S: BodySource> Held<'a, S> {
    /// Reads `source` to its end and runs the modifier. A body that outgrows a limit is left unchanged.
    pub(super) async fn gather(
        relay: &Relay<'_>,
        mut head: ResponseHead,
        mut body: HeldBody,
        source: &'a mut S,
    ) -> Result<(ResponseHead, Self), Failure> {
        let (mut overflow, mut trailers) = (Vec::new(), None);
        let is_whole = loop {
            match source.next().map_err(Failure::BadResponse)? {
                Some(Frame::Data(data)) if body.append(data) => {}
                Some(Frame::Data(data)) => {
                    overflow.extend_from_slice(data);
                    break false;
                }
                Some(Frame::End(fields)) => {
                    trailers = fields;
                    break true;
                }
                None => match relay.client.traffic.to_client.wait_for(source).await {
                    Ok(()) => {}
                    // To rewrite it and state its length would vouch for a body that may be cut.
                    Err(Error::UnconfirmedEnd) => break false,
                    Err(error) => return Err(Failure::BadResponse(error)),
                },
            }
        };
        if is_whole {
            let (domain, request) = (relay.route.domain().clone(), relay.request.clone());
            let rewriting = tokio::task::spawn_blocking(move || {
                body.rewrite(&domain, &request, &mut head).map(|()| (head, body))
            });
            (head, body) =
                rewriting.await.unwrap_or_else(|_| Err("it panicked".into())).map_err(Failure::Modifier)?;
        }
        Ok((
            head,
            Self {
                body,
                played: 0,
                is_overflow_played: overflow.is_empty(),
                overflow,
                trailers,
                rest: source,
            },
        ))
    }
}

impl<S: BodySource> BodySource for Held<'_, S> {
    fn next(&mut self) -> Result<Option<Frame<'_>>, Error> {
        if let Some(piece) = self.body.bytes()[self.played..].chunks(Buffer::SIZE).next() {
            self.played += piece.len();
            return Ok(Some(Frame::Data(piece)));
        }
        if !std::mem::replace(&mut self.is_overflow_played, true) {
            return Ok(Some(Frame::Data(&self.overflow)));
        }
        match self.trailers.take() {
            Some(trailers) => Ok(Some(Frame::End(Some(trailers)))),
            None => self.rest.next(),
        }
    }

    fn fill(&mut self) -> impl Future<Output = Result<(), Error>> + Send {
        self.rest.fill()
    }
}
