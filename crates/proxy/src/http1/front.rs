//! Requests to the proxy itself: CONNECT, plain HTTP to forward, and overt's own routes.

use std::pin::pin;
use std::sync::Arc;

use overt_http::Method;
use overt_http::h1::Request;
use overt_net::{DialError, Stream, Target};
use overt_outbound::{OpenError, Route};

use super::{Connection, End};
use crate::connect::{self, Granted};
use crate::exchange::Link;
use crate::policy::is_reserved;
use crate::refusal::{Refusal, Reply};
use crate::session::{Client, Session};
use crate::{admission, management};

const ESTABLISHED: &[u8] = b"HTTP/1.1 200 Connection Established\r\n\r\n";

/// Serves requests until the connection ends, or until a CONNECT is granted and answered.
pub(crate) async fn serve_front(session: &mut Session<'_>, stream: Stream) -> Option<(Stream, Granted)> {
    let mut front = Front { connection: Connection { session, stream, requests: 0 }, last: Last::default() };
    match front.serve().await {
        Ok(granted) => Some((front.connection.stream, granted)),
        Err(end) => {
            drop(front.last);
            front.connection.end(end).await;
            None
        }
    }
}

struct Front<'s, 'a> {
    connection: Connection<'s, 'a>,
    last: Last<'a>,
}

/// Where the last plain request went, since the next is likely to go there too.
#[derive(Default)]
struct Last<'a> {
    authority: Option<(String, Target)>,
    link: Option<Link<'a>>,
}

impl Last<'_> {
    fn target(&mut self, authority: &str) -> Result<Target, Refusal> {
        if let Some((_, target)) = self.authority.as_ref().filter(|(spelling, _)| spelling == authority) {
            return Ok(target.clone());
        }
        let target = Target::parse(authority, Some(80))
            .map_err(|error| Refusal::bad_request(format!("the URL is not valid: {error}")))?;
        self.authority = Some((authority.into(), target.clone()));
        Ok(target)
    }
}

impl Front<'_, '_> {
    async fn serve(&mut self) -> Result<Granted, End> {
        let client = self.connection.session.client;
        loop {
            let timeouts = &client.proxy.timeouts;
            let patience = if self.connection.requests == 0 { timeouts.read_header } else { timeouts.idle };
            let mut request = self.connection.next_request(patience.0, None).await?;
            request.forbid_http10_keep_alive();
            // A reload may have shut the client out since it connected.
            let admitted = admission::check(client.address, &client.proxy.setup.load().clients);
            let reply = if let Err(refusal) = admitted {
                refusal.into_last_reply()
            } else if request.head.method == Method::CONNECT {
                match grant(client, &request).await {
                    Ok(granted) => return self.establish().await.map(|()| granted),
                    Err(refusal) => refusal.into(),
                }
            } else if request.head.target.starts_with(b"/") {
                Box::pin(management::respond(client, &request.head, false)).await
            } else {
                match route(client, &mut request, &mut self.last).await {
                    Ok(link) => {
                        self.connection.forward(&mut request, link).await?;
                        continue;
                    }
                    Err(reply) => reply,
                }
            };
            self.connection.answer(&request, reply).await?;
        }
    }

    async fn establish(&mut self) -> Result<(), End> {
        let Connection { session, stream, .. } = &mut self.connection;
        let (mut reader, mut writer) = stream.split();
        reader.release();
        writer.queue().extend_from_slice(ESTABLISHED);
        session.client.traffic.to_client.bytes.add(ESTABLISHED.len());
        session.unless_idle(pin!(writer.flush())).await.ok().and_then(Result::ok).ok_or(End::Drop)
    }
}

async fn grant(client: Client<'_>, request: &Request) -> Result<Granted, Refusal> {
    let user = log_in(client, request).await?;
    let target = Target::parse(&String::from_utf8_lossy(&request.head.target), None)
        .map_err(|error| Refusal::bad_request(format!("Invalid CONNECT target: {error}")))?;
    if !request.head.length.is_empty() {
        return Err(Refusal::bad_request("a CONNECT request has no body"));
    }
    connect::grant(client, user, target).await
}

async fn log_in(client: Client<'_>, request: &Request) -> Result<Option<Arc<str>>, Refusal> {
    let logins = Some(&client.proxy.setup.load().logins).filter(|logins| !logins.is_empty()).cloned();
    let Some(logins) = logins else { return Ok(None) };
    let offered = request.proxy_authorization.as_deref();
    let user = Box::pin(logins.check(offered)).await;
    if user.is_none() && offered.is_some() {
        tracing::warn!(client = %client.address, "proxy login failed");
    }
    user.map(Some).ok_or_else(Refusal::login_needed)
}

/// The link that a request in absolute form is to be sent over, or overt's own reply to it.
async fn route<'l, 'a>(
    client: Client<'a>,
    request: &mut Request,
    last: &'l mut Last<'a>,
) -> Result<&'l Link<'a>, Reply> {
    let proxy = client.proxy;
    let Some(url) = request.head.absolute_target().filter(|url| url.scheme.eq_ignore_ascii_case("http"))
    else {
        return Err(Refusal::bad_request("only http:// URLs are forwarded: use CONNECT for any other").into());
    };
    let target = last.target(url.authority)?;
    request.head.make_origin_form();

    let may_be_own = proxy.management.covers(request.head.path());
    if may_be_own && proxy.outbound.is_own(client.address, &target) {
        return Err(Box::pin(management::respond(client, &request.head, false)).await);
    }
    let user = log_in(client, request).await?;
    client.enforce(&target.host, &proxy.setup.load().policy.request(&target.host))?;
    if is_reserved(&target.host) || (may_be_own && Box::pin(resolves_to_own(client, &target)).await) {
        return Err(Box::pin(management::respond(client, &request.head, is_reserved(&target.host))).await);
    }

    let route = Route { client: client.address, user, target, verified_name: None };
    last.link.take_if(|link| *link.route() != route);
    Ok(last.link.get_or_insert_with(|| Link::new(&proxy.outbound, route, None)))
}

/// This takes a look-up, which is made only for a client that has logged in.
async fn resolves_to_own(client: Client<'_>, target: &Target) -> bool {
    matches!(client.proxy.outbound.vet(client.address, target).await, Err(OpenError::Dial(DialError::Loop)))
}
