//! overt as the client: sending a request to an origin, and reading the answer.

use http::{Method, StatusCode};
use overt_net::Stream;

use super::decode::{Decoder, Syntax};
use super::parse::{self, Parsed};
use super::{BodyReader, BodyWriter, MAX_RESPONSE_HEAD, framing, wire};
use crate::hop::{self, Needs};
use crate::{BodySource, Error, Frame, Known, Length, RequestHead, ResponseHead, ResponseSource};

/// Queues `request`, whose fields declare its length. Returns the ways to send its body and to read the answer.
pub fn send_request<'a>(
    origin: &'a mut Stream,
    request: &RequestHead,
) -> (BodyWriter<'a>, ResponseReader<'a>) {
    let (reader, mut writer) = origin.split();
    let out = writer.queue();
    for part in [request.method.as_str().as_bytes(), b" ", &request.target, b" HTTP/1.1\r\n"] {
        out.extend_from_slice(part);
    }
    request.fields.write_to(out);
    let response = ResponseReader {
        body: BodyReader::new(reader, Length::None, Syntax::Lenient),
        is_bodiless: request.method == Method::HEAD || request.method == Method::CONNECT,
        may_upgrade: request.wants_upgrade(),
        has_begun: false,
    };
    (BodyWriter { writer, length: request.length }, response)
}

/// The answer to one request.
pub struct ResponseReader<'a> {
    body: BodyReader<'a>,
    /// Whether no body is read, whatever the head says: the request was HEAD or CONNECT.
    is_bodiless: bool,
    may_upgrade: bool,
    has_begun: bool,
}

impl ResponseSource for ResponseReader<'_> {
    async fn head(&mut self) -> Result<ResponseHead, Error> {
        let reader = &mut self.body.reader;
        if !wire::await_head(reader).await? {
            return Err(Error::closed_early());
        }
        self.has_begun = true;
        let Parsed { line: (status, reason), version, mut fields, size } =
            wire::gather_head(reader, MAX_RESPONSE_HEAD, parse::response).await?;
        reader.take(size);

        let switches = status == StatusCode::SWITCHING_PROTOCOLS;
        if switches && !self.may_upgrade {
            return Err(Error::Malformed("it switched protocols unasked"));
        }
        let length =
            if self.is_bodiless { Length::None } else { framing::of_response(version, status, &mut fields)? };
        // If the body that this declares did follow, it would be taken for the next response.
        let is_suspect = status == StatusCode::NO_CONTENT
            && (fields.has(Known::TransferEncoding)
                || fields.all(Known::ContentLength).any(|length| length != b"0"));
        let is_last = !version.is_persistent(&fields) || length == Length::UntilClose || is_suspect;
        let upgrade = (switches || status == StatusCode::UPGRADE_REQUIRED) && fields.has(Known::Upgrade);
        hop::strip(&mut fields, Needs { upgrade, te: false, trailer: length == Length::Marked });
        self.body.decoder = Decoder::new(length, Syntax::Lenient);
        Ok(ResponseHead { status, reason, fields, length, is_last })
    }

    fn has_begun(&self) -> bool {
        self.has_begun
    }
}

impl BodySource for ResponseReader<'_> {
    fn next(&mut self) -> Result<Option<Frame<'_>>, Error> {
        self.body.next()
    }

    fn fill(&mut self) -> impl Future<Output = Result<(), Error>> + Send {
        self.body.fill()
    }
}
