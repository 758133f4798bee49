//! connect-tcp: a request for a template's resource. Sections are those of the draft.

use overt_http::{Known, Method, Responder, StatusCode};
use overt_masque::Protocol;
use overt_net::Target;

use super::{Ask, Door, Opening, Tunnel, log_in, opening_head, send_head};
use crate::client::Client;
use crate::grant::{self, Dial};
use crate::refusal::Refusal;
use crate::session::Session;

/// The targets that a request names, or what is wrong with them.
type Named = Result<Vec<Target>, &'static str>;

/// Whether the request asks for some other protocol, or for any draft of this one.
pub(super) fn is_wanted(ask: &Ask<'_>) -> bool {
    match ask.pseudo {
        Some(pseudo) => pseudo.protocol.is_some(),
        None => {
            ask.head.method == Method::CONNECT || ask.head.fields.list(Known::Upgrade).any(Protocol::is_token)
        }
    }
}

/// Whether a request in absolute form asks this proxy for a tunnel, and not another one behind it.
pub(super) fn is_for_proxy(client: Client<'_>, ask: &Ask<'_>) -> bool {
    let Some(url) =
        ask.head.wants_upgrade().then(|| ask.head.absolute_target()).flatten().filter(|_| is_wanted(ask))
    else {
        return false;
    };
    let is_own = || {
        Target::parse(url.authority, Some(80))
            .is_ok_and(|site| client.proxy.outbound.is_own(client.address, &site))
    };
    let mut sites = client.proxy.connect_tcp.templates.iter().filter(|resource| resource.has_site());
    url.scheme.eq_ignore_ascii_case("https")
        || is_own()
        || sites.any(|resource| resource.targets(url.authority.as_bytes(), false, url.rest).is_some())
}

/// What the first template that matches makes of the request.
pub(super) fn find(client: Client<'_>, ask: &Ask<'_>) -> Option<Named> {
    let (authority, is_secure) =
        (ask.head.fields.get(Known::Host).unwrap_or_default(), !matches!(ask.door, Door::Plain));
    // A template as loose as `/{target_host}/{tcp_port}` must not hide overt's own routes.
    if !is_wanted(ask) && client.proxy.management.covers(ask.head.path()) {
        return None;
    }
    client
        .proxy
        .connect_tcp
        .templates
        .iter()
        .find_map(|resource| resource.targets(authority, is_secure, &ask.head.target))
}

pub(super) async fn grant(
    session: &mut Session<'_>,
    ask: &Ask<'_>,
    named: Named,
    responder: &mut impl Responder,
) -> Result<Opening, Refusal> {
    let (client, fields) = (session.client, &ask.head.fields);
    // §3.3.2
    let user = log_in(client, fields.get(Known::Authorization), Refusal::resource_login_needed).await?;
    let (protocol, targets) =
        (protocol(ask).map_err(Refusal::bad_request)?, named.map_err(Refusal::bad_request)?);
    let cleared = grant::clear(client, targets)?;
    // §4.2. If the client takes no more, the answer that follows finds that out.
    if fields.lists(Known::Expect, "100-continue") {
        send_head(session, responder, opening_head(StatusCode::CONTINUE)).await;
    }
    // §3.1: the TCP connection comes before any final answer.
    let granted = cleared.grant(client, user, Dial::First).await?;

    let is_multiplexed = ask.pseudo.is_some();
    let mut head =
        opening_head(if is_multiplexed { StatusCode::OK } else { StatusCode::SWITCHING_PROTOCOLS });
    if !is_multiplexed {
        head.fields.push(Known::Connection.name(), "Upgrade");
        head.fields.push(Known::Upgrade.name(), protocol.token());
    }
    protocol.declare(&mut head.fields);
    head.fields.push("Proxy-Status", format!("overt; next-hop=\"{}\"", granted.next_hop()));
    Ok(Opening { head, tunnel: Tunnel { granted, protocol } })
}

/// What is asked for, if the request has the form of §3.1 or §3.2.
fn protocol(ask: &Ask<'_>) -> Result<Protocol, &'static str> {
    let (method, fields) = (&ask.head.method, &ask.head.fields);
    let tokens: Vec<_> = match ask.pseudo {
        None if method == Method::GET && ask.head.wants_upgrade() => fields.list(Known::Upgrade).collect(),
        None => {
            return Err(
                "this resource takes a GET with \"Connection: Upgrade\" and \"Upgrade: connect-tcp\"",
            );
        }
        Some(super::Pseudo { scheme: Some("https" | "http"), protocol: Some(token) }) => {
            vec![token.as_bytes()]
        }
        Some(_) => {
            return Err("this resource takes a CONNECT with \":protocol: connect-tcp\" and an HTTP :scheme");
        }
    };
    let protocol = tokens.into_iter().find_map(|token| Protocol::of(token, fields));
    let protocol =
        protocol.ok_or("the protocols are connect-tcp, and connect-tcp-12 with \"Capsule-Protocol: ?1\"")?;
    // Even a length of zero would be that of a stream's data, and capsules allow neither field (RFC 9297 §3.2).
    let has_capsules = protocol != Protocol::Raw;
    let describes_content = (fields.has(Known::ContentLength) && (has_capsules || ask.pseudo.is_some()))
        || (fields.has(Known::ContentType) && has_capsules);
    if !ask.head.length.is_empty() || describes_content {
        return Err("a request for a tunnel has no content");
    }
    let host = String::from_utf8_lossy(fields.get(Known::Host).unwrap_or_default());
    Target::parse(&host, Some(443)).map(|_| protocol).map_err(|_| "its Host is not valid")
}
