//! A client, a target and a byte stream: from the decision to a tunnel or a finished TLS handshake.
//!
//! Nothing here knows how the client asked, so any way in can end in [`grant`] and [`serve`].

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use overt_http::StatusCode;
use overt_net::{DialError, Host, Stream, Target};
use overt_outbound::{OpenError, Route};
use overt_tls::{ClientHello, Opening, ServerName};
use tokio::time::Instant;

use crate::policy::is_reserved;
use crate::refusal::Refusal;
use crate::session::{Client, Session};
use crate::{Action, opening, tunnel};

/// A TLS client speaks within a round trip. After this much silence, the origin may be the one to speak first.
const SILENCE_BEFORE_DIAL: Duration = Duration::from_millis(250);

/// A connection that the client may be told is established.
pub(crate) struct Granted {
    route: Route,
    plan: Plan,
}

enum Plan {
    Tunnel(Stream),
    /// It is to be intercepted, if it turns out to be HTTP in TLS.
    Intercept,
    /// It is to an address, so the SNI will decide.
    AwaitName(Stream),
}

/// A connection whose HTTP is to be read.
pub(crate) struct Intercepted {
    pub(crate) stream: Stream,
    pub(crate) route: Route,
    /// A connection to the target that was dialled early, and is still unused.
    pub(crate) dialled: Option<Stream>,
}

/// Everything that comes before the answer: the lists, the target guard, and for a tunnel the dial.
pub(crate) async fn grant(
    client: Client<'_>,
    user: Option<Arc<str>>,
    target: Target,
) -> Result<Granted, Refusal> {
    let (proxy, host) = (client.proxy, &target.host);
    let decision = proxy.policy.connect(host, None);
    client.enforce(host, &decision)?;
    let unreachable = |error| {
        client.count_request(host, false);
        client.log_unreachable(host, &target, &error);
        Refusal::unreachable(&target, &error)
    };
    let plan = if is_reserved(host) {
        if proxy.interceptor.is_none() && target.port != 80 {
            let cause = format!("{host} has no HTTPS, since no CA is loaded: start overt with --init");
            return Err(Refusal::new(StatusCode::BAD_GATEWAY, "proxy_configuration_error", cause));
        }
        Plan::Intercept
    } else if decision.action == Action::Intercept {
        match proxy.outbound.vet(client.address, &target).await {
            // A name that does not resolve is explained inside TLS, where a browser shows the explanation.
            Ok(()) | Err(OpenError::Dial(DialError::Lookup(_)) | OpenError::DialTimeout(_)) => {
                Plan::Intercept
            }
            Err(error) => return Err(unreachable(error)),
        }
    } else {
        let origin = proxy.outbound.dial(client.address, &target).await.map_err(unreachable)?;
        if decision.awaits_name() { Plan::AwaitName(origin) } else { Plan::Tunnel(origin) }
    };
    Ok(Granted { route: Route { client: client.address, user, target, verified_name: None }, plan })
}

/// Everything that comes after the answer. A tunnel is run to its end here, and leaves nothing to intercept.
pub(crate) async fn serve(
    session: &mut Session<'_>,
    mut stream: Stream,
    granted: Granted,
) -> Option<Intercepted> {
    let Granted { mut route, plan } = granted;
    let timeouts = session.client.proxy.timeouts;
    let (mut dialled, patience) = match plan {
        Plan::Tunnel(origin) => (Some(origin), None),
        Plan::Intercept => (None, Some(timeouts.read_header.0)),
        Plan::AwaitName(origin) => (Some(origin), Some(timeouts.idle.0)),
    };
    let found = match patience {
        Some(patience) => look(session, &mut stream, &route.target, &mut dialled, patience).await?,
        None => Found::Opaque,
    };
    match found {
        Found::Https { hello, name, deadline } => {
            stream = handshake(session, stream, &hello, &name, deadline).await?;
            route.verified_name = Some(name);
        }
        Found::Opaque if is_reserved(&route.target.host) => {}
        Found::Opaque => {
            relay(session, stream, &route.target, dialled).await;
            return None;
        }
    }
    Some(Intercepted { stream, route, dialled })
}

enum Found {
    /// TLS that is to be answered with a leaf for `name`.
    Https { hello: ClientHello, name: Host, deadline: Instant },
    /// Anything that is not to be read.
    Opaque,
}

/// Looks at what comes first, waiting for at most `patience`. With no result, the connection is to be closed.
async fn look(
    session: &mut Session<'_>,
    stream: &mut Stream,
    target: &Target,
    dialled: &mut Option<Stream>,
    patience: Duration,
) -> Option<Found> {
    let (client, host) = (session.client, &target.host);
    let speaker =
        session.watchdog.within(patience, pin!(first_speaker(client, stream, target, dialled))).await;
    if speaker.ok()? == Speaker::Origin {
        return Some(Found::Opaque);
    }
    let deadline = Instant::now() + client.proxy.timeouts.read_header.0;
    let hello = match opening::read(&mut stream.reader(), deadline).await {
        Ok(Opening::Tls(hello)) if hello.may_be_http => hello,
        Ok(_) => return Some(Found::Opaque),
        Err(error) => return handshake_failed(client, host, &error, false),
    };
    let sni = match &hello.server_name {
        ServerName::Host(sni) if !is_reserved(host) => Some(sni),
        ServerName::Host(_) | ServerName::Absent => None,
        ServerName::Unreadable => {
            return handshake_failed(client, host, &"the SNI is not a host name", false);
        }
    };
    let decision = client.proxy.policy.connect(host, sni);
    let name = sni.unwrap_or(host).clone();
    match decision.action {
        Action::Intercept => Some(Found::Https { hello, name, deadline }),
        Action::Tunnel | Action::Forward => Some(Found::Opaque),
        Action::Block => {
            client.block(&name, &decision);
            None
        }
    }
}

#[derive(PartialEq)]
enum Speaker {
    Client,
    Origin,
}

async fn first_speaker(
    client: Client<'_>,
    stream: &mut Stream,
    target: &Target,
    dialled: &mut Option<Stream>,
) -> Speaker {
    let origin_speaks = async {
        if dialled.is_none() && !is_reserved(&target.host) {
            tokio::time::sleep(SILENCE_BEFORE_DIAL).await;
            // If this fails, a client that is merely slow still gets to learn why, from a dial of its own.
            *dialled = client.proxy.outbound.dial(client.address, target).await.ok();
        }
        if let Some(origin) = dialled
            && origin.reader().fill().await.is_ok_and(|count| count > 0)
        {
            return;
        }
        // An origin that tires of the silence has not spoken, and must not turn interception into a tunnel.
        *dialled = None;
        pending().await
    };
    let mut reader = stream.reader();
    tokio::select! {
        biased;
        _ = opening::first_bytes(&mut reader) => Speaker::Client,
        () = origin_speaks => Speaker::Origin,
    }
}

/// Tunnels to `target`, dialling it if that is still to be done.
async fn relay(session: &mut Session<'_>, mut stream: Stream, target: &Target, dialled: Option<Stream>) {
    let (client, host) = (session.client, &target.host);
    client.count_request(host, false);
    let origin = match dialled {
        Some(origin) => origin,
        None => match client.proxy.outbound.dial(client.address, target).await {
            Ok(origin) => origin,
            Err(error) => {
                // The client has had its answer, so the log alone can give the cause.
                client.log_unreachable(host, target, &error);
                return stream.writer().reset_on_drop(true);
            }
        },
    };
    tracing::debug!(domain = %host, client = %client.address, port = target.port, "tunnel");
    let screen = (client.proxy.policy.lists().block_size() > 0).then_some(host);
    tunnel::run(session, stream, origin, screen).await;
}

async fn handshake(
    session: &mut Session<'_>,
    stream: Stream,
    hello: &ClientHello,
    name: &Host,
    deadline: Instant,
) -> Option<Stream> {
    // The time that signing takes is not the client's to answer for.
    let (client, limit) = (session.client, deadline - Instant::now());
    let interceptor = client.proxy.interceptor.as_ref()?;
    let leaf = interceptor.leaves.get(name).await;
    let leaf = leaf
        .inspect_err(|error| tracing::error!(domain = %name, client = %client.address, %error, "leaf cert generation failed"))
        .ok()?;
    match session.watchdog.within(limit, pin!(interceptor.acceptor.accept(stream, hello, leaf))).await {
        Ok(Ok(stream)) => Some(stream),
        Ok(Err(error)) => handshake_failed(client, name, &error, error.suggests_distrust()),
        Err(_) => handshake_failed(client, name, &"it was not finished within timeouts.read_header", false),
    }
}

fn handshake_failed<T>(
    client: Client<'_>,
    domain: &Host,
    error: &dyn std::fmt::Display,
    distrust: bool,
) -> Option<T> {
    let likely = distrust.then_some("the client does not trust the CA, or pins its certificates");
    tracing::warn!(%domain, client = %client.address, %error, likely, "client TLS handshake failed");
    None
}
