//! A client that does not know of the proxy: a router has redirected its connection here.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;

use overt_http::{Known, Method, RequestHead, StatusCode};
use overt_masque::Protocol;
use overt_net::{Stream, Target};
use overt_tls::Opening;

use super::Tunnel;
use super::forward::Last;
use crate::connect::{self, Dial};
use crate::http1::{Connection, End};
use crate::policy::is_reserved;
use crate::refusal::Refusal;
use crate::session::{Client, Session};
use crate::{Trouble, Via, management};

const HTTPS_PORT: u16 = 443;

/// Serves requests, each for the origin that its `Host` names, until the connection ends.
pub(crate) async fn serve_http(session: &mut Session<'_>, stream: Stream) {
    let destination = stream.original_destination();
    let mut connection = Connection::new(session, stream);
    let Err(end) = serve_requests(&mut connection, destination).await;
    connection.end(end).await;
}

async fn serve_requests(
    connection: &mut Connection<'_, '_>,
    destination: Option<SocketAddr>,
) -> Result<Infallible, End> {
    let (client, mut last) = (connection.session.client, Last::default());
    loop {
        let mut request = connection.next_request(connection.patience(), None).await?;
        let target =
            admit(client, destination).and_then(|()| target_of(&mut request.head, destination, &mut last));
        let allowed = target.and_then(|target| {
            client
                .enforce(&target.host, &client.proxy.setup.load().policy.request(&target.host))
                .map(|()| target)
        });
        match allowed {
            Err(refusal) => connection.answer(&request, refusal.into()).await?,
            Ok(target) if is_reserved(&target.host) => {
                let reply = Box::pin(management::respond(client, &request.head, Via::ReservedName)).await;
                connection.answer(&request, reply).await?;
            }
            Ok(target) => connection.forward(&mut request, last.link(client, None, target)).await?,
        }
    }
}

fn target_of(
    head: &mut RequestHead,
    destination: Option<SocketAddr>,
    last: &mut Last<'_>,
) -> Result<Target, Refusal> {
    if head.method == Method::CONNECT
        || head.absolute_target().is_some_and(|url| !url.scheme.eq_ignore_ascii_case("http"))
    {
        return Err(Refusal::bad_request(
            "this port takes redirected HTTP: the proxy itself is at the address in listen",
        ));
    }
    head.make_origin_form();
    match (head.fields.get(Known::Host).filter(|host| !host.is_empty()), destination) {
        (Some(host), _) => {
            let named = last.target(&String::from_utf8_lossy(host))?;
            Ok(Target { port: destination.map_or(named.port, |address| address.port()), ..named })
        }
        (None, Some(address)) => Ok(Target { host: address.ip().into(), port: address.port() }),
        (None, None) => {
            Err(Refusal::bad_request("it has no Host, and was not redirected, so it has no target"))
        }
    }
}

/// Finds the target in the client's hello, which stays in the stream. A refusal can only be a reset.
pub(crate) async fn open_tls(session: &mut Session<'_>, mut stream: Stream) -> Option<(Stream, Tunnel)> {
    let (client, destination) = (session.client, stream.original_destination());
    let name = {
        let mut reader = stream.reader();
        let reading =
            pin!(reader.parse(|bytes| match Opening::read(bytes).map_err(std::io::Error::other)? {
                Opening::Tls(hello) => Ok(Some((hello.server_name, 0))),
                Opening::NotTls => Ok(Some((None, 0))),
                Opening::Incomplete => Ok(None),
            }));
        session.watchdog.within(client.proxy.timeouts.read_header.0, reading).await
    };
    let granting = async {
        let name = name.unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into()));
        let host = name.map_err(|error| Refusal::bad_request(format!("no ClientHello came: {error}")))?;
        let host = host.or(destination.map(|address| address.ip().into()));
        let host = host.ok_or_else(|| {
            Refusal::bad_request("it has no SNI, and was not redirected, so it has no target")
        })?;
        admit(client, destination)?;
        let target = Target { host, port: destination.map_or(HTTPS_PORT, |address| address.port()) };
        connect::clear(client, vec![target])?.grant(client, None, Dial::WhenNeeded).await
    };
    match granting.await {
        Ok(granted) => Some((stream, Tunnel { granted, protocol: Protocol::Raw })),
        Err(refusal) => {
            tracing::debug!(client = %client.address, reason = refusal.cause, "transparent connection refused");
            stream.writer().reset_on_drop(true);
            None
        }
    }
}

/// No login can be asked for here. So where there are users, the operator's own redirect must stand in for one.
fn admit(client: Client<'_>, destination: Option<SocketAddr>) -> Result<(), Refusal> {
    if client.is_balancer {
        return Err(Refusal::no_client());
    }
    client.check_admission()?;
    if destination.is_none() && !client.proxy.setup.load().logins.is_empty() {
        let cause =
            "access.users is set, so this port serves only the connections that a firewall redirects to it";
        client.trouble(Trouble::Login, None, &cause);
        return Err(Refusal::new(StatusCode::FORBIDDEN, "http_request_denied", cause));
    }
    Ok(())
}
