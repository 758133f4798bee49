//! Handing the requests that are for overt itself to whatever serves its routes.

use std::net::IpAddr;

use futures_util::future::BoxFuture;
use overt_http::{RequestHead, ResponseHead};

use crate::refusal::{Refusal, Reply};
use crate::session::Client;

/// Serves overt's own routes.
pub trait Management: Send + Sync {
    /// Whether `path` lies under the routes' prefix.
    fn covers(&self, path: &[u8]) -> bool;

    /// Answers a request, which carries a [`Caller`] among its extensions.
    fn respond(&self, request: http::Request<()>) -> BoxFuture<'_, http::Response<Vec<u8>>>;
}

/// Who asks, and by which way.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The client's address.
    pub address: IpAddr,
    /// Whether it asks by the reserved name, which any web page can make a browser do.
    pub by_reserved_name: bool,
}

/// The answer to `request`, whose target is in origin form.
pub(crate) async fn respond(client: Client<'_>, request: &RequestHead, by_reserved_name: bool) -> Reply {
    let builder = http::Request::builder()
        .method(request.method.clone())
        .uri(&request.target[..])
        .extension(Caller { address: client.address, by_reserved_name });
    let builder = request.fields.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
    let Ok(request) = builder.body(()) else {
        return Refusal::bad_request("the request's target is not a valid path").into_reply();
    };
    let (parts, body) = client.proxy.management.respond(request).await.into_parts();
    let mut head = ResponseHead::new(parts.status, body.len());
    parts.headers.iter().for_each(|(name, value)| head.fields.push(name, value));
    Reply { head, body }
}
