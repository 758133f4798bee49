//! Handing the requests that are for overt itself to whatever serves its routes.

use std::io;
use std::net::IpAddr;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use overt_http::{Length, RequestHead, ResponseHead};

use crate::client::Client;
use crate::refusal::Refusal;
use crate::reply::Reply;

/// Serves overt's own routes.
pub trait Management: Send + Sync {
    /// Whether `path` lies under the routes' prefix.
    fn covers(&self, path: &[u8]) -> bool;

    /// Answers a request, which carries a [`Caller`] among its extensions.
    fn respond(&self, request: http::Request<()>) -> BoxFuture<'_, http::Response<Content>>;
}

/// The body of a response that overt made.
pub enum Content {
    /// All of it.
    Whole(Vec<u8>),
    /// Each piece is made once the one before has been sent.
    Pieces(BoxStream<'static, io::Result<Vec<u8>>>),
}

/// Who asks, and by which way.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The client's address.
    pub address: IpAddr,
    /// Whether that is a balancer's, which names no client.
    pub is_balancer: bool,
    /// Its way in.
    pub via: Via,
}

/// How a route is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// At `listen`.
    Plain,
    /// At `secure.listen`.
    Tls,
    /// Through the proxy, by the reserved name, which any web page can make a browser do.
    ReservedName,
}

/// The answer to `request`, whose target is in origin form.
pub(crate) async fn respond(client: Client<'_>, request: &RequestHead, via: Via) -> Reply {
    let builder = http::Request::builder()
        .method(request.method.clone())
        .uri(&request.target[..])
        .extension(Caller { address: client.address, is_balancer: client.is_balancer, via });
    let builder = request.fields.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
    let Ok(request) = builder.body(()) else {
        return Refusal::bad_request("the request's target is not a valid path").into_reply();
    };
    let (parts, body) = client.proxy.management.respond(request).await.into_parts();
    let length = match &body {
        Content::Whole(body) => Length::Exact(body.len() as u64),
        Content::Pieces(_) => Length::Marked,
    };
    let mut head = ResponseHead { length, ..ResponseHead::new(parts.status, 0) };
    parts.headers.iter().for_each(|(name, value)| head.fields.push(name, value));
    Reply { head, body, is_counted: false }
}
