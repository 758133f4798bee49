//! Holding a text response, and putting its decoded body through a modifier.

use std::sync::Arc;

use overt_http::{Known, Length, RequestHead, ResponseHead, StatusCode};
use overt_net::Host;

use crate::budget::{Budget, Charged};
use crate::coding::Coding;

/// The most that one body may take, as sent and as decoded.
const MAX_BODY: usize = 32 << 20;
/// The most that all held bodies may take together.
const MAX_MEMORY: usize = 512 << 20;

/// What a modifier may fail with.
pub type ModifierError = Box<dyn std::error::Error + Send + Sync>;

/// Makes a new body from the domain, the two heads and the decoded body. It may block.
pub type Modifier =
    dyn Fn(&Host, &RequestHead, &ResponseHead, Vec<u8>) -> Result<Vec<u8>, ModifierError> + Send + Sync;

/// Chooses the responses that a modifier is to see.
#[derive(Clone)]
pub struct Rewriter {
    modifier: Arc<Modifier>,
    budget: Budget,
}

impl Rewriter {
    /// A rewriter around `modifier`.
    pub fn new(modifier: Arc<Modifier>) -> Self {
        Self { modifier, budget: Budget::new(MAX_BODY, MAX_MEMORY) }
    }

    /// A place to gather the body of `response`, if it is one that can be rewritten.
    pub fn hold(&self, response: &ResponseHead) -> Option<HeldBody> {
        let fits = match response.length {
            Length::None => false,
            Length::Exact(length) => length <= MAX_BODY as u64,
            Length::Marked | Length::UntilClose => true,
        };
        let is_whole_content = response.status != StatusCode::PARTIAL_CONTENT
            && response
                .fields
                .list(Known::TransferEncoding)
                .all(|coding| coding.eq_ignore_ascii_case(b"chunked"));
        if !(fits && is_whole_content && is_finite_text(response.media_type())) {
            return None;
        }
        let codings = Coding::stack(&response.fields)?;
        Some(HeldBody { rewriter: self.clone(), codings, body: self.budget.empty_body() })
    }
}

fn is_finite_text(media_type: &[u8]) -> bool {
    match &media_type.to_ascii_lowercase()[..] {
        b"text/event-stream" => false,
        b"application/json" | b"application/javascript" => true,
        other => other.starts_with(b"text/"),
    }
}

/// A body on its way to the modifier.
pub struct HeldBody {
    rewriter: Rewriter,
    codings: Vec<Coding>,
    body: Charged,
}

impl HeldBody {
    /// Adds what has arrived. False, with nothing added, if that would pass a limit.
    #[must_use]
    pub fn append(&mut self, data: &[u8]) -> bool {
        self.body.append(data).is_ok()
    }

    /// What to send to the client.
    pub fn bytes(&self) -> &[u8] {
        self.body.bytes()
    }

    /// Runs the modifier on the whole body. If the body changes, `response` is made to match.
    ///
    /// A body that does not decode, or that the modifier leaves alone, stays exactly as the origin sent it.
    pub fn rewrite(
        &mut self,
        domain: &Host,
        request: &RequestHead,
        response: &mut ResponseHead,
    ) -> Result<(), ModifierError> {
        let mut decoded: Option<Charged> = None;
        for coding in self.codings.iter().rev() {
            decoded = coding.decode(decoded.as_ref().unwrap_or(&self.body).bytes(), &self.rewriter.budget);
            if decoded.is_none() {
                return Ok(());
            }
        }
        let original = decoded.as_ref().unwrap_or(&self.body).bytes();
        let modified = (self.rewriter.modifier)(domain, request, response, original.to_vec())?;
        if modified == original {
            return Ok(());
        }
        describe_new_body(response, modified.len());
        self.body.replace(modified);
        Ok(())
    }
}

fn describe_new_body(response: &mut ResponseHead, length: usize) {
    let fields = &mut response.fields;
    fields.remove(Known::ContentEncoding);
    // A range of the origin's body would not fit onto a part of this one.
    for name in ["Accept-Ranges", "Content-Digest", "Content-MD5", "Digest", "Repr-Digest"] {
        fields.remove_named(name);
    }
    if let Some(tag) = fields.named("ETag").filter(|tag| !tag.starts_with(b"W/")) {
        let weak = [b"W/", tag].concat();
        fields.set("ETag", weak);
    }
    // A chunked body stays chunked, so that its trailers have a place.
    if response.length != Length::Marked {
        fields.set(Known::ContentLength.name(), length.to_string());
        response.length = Length::Exact(length as u64);
    }
}
