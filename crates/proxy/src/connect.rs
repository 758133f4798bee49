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
use overt_tls::{ClientHello, Negotiated};
use tokio::time::Instant;

use crate::opening::{self, Verdict};
use crate::policy::is_reserved;
use crate::refusal::Refusal;
use crate::session::{Client, Session};
use crate::{Action, tunnel};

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
    pub(crate) is_http2: bool,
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
    let decision = proxy.setup.load().policy.connect(host, None);
    client.enforce(host, &decision)?;
    let unreachable = |error| {
        client.count_request(host, false);
        client.log_unreachable(host, &target, &error);
        Refusal::unreachable(&target, &error)
    };
    let plan = if is_reserved(host) {
        if proxy.setup.load().interceptor.is_none() && target.port != 80 {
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
    let (client, target) = (session.client, &route.target);
    let (verdict, dialled) = match plan {
        Plan::Tunnel(origin) => (Verdict::Relay, Some(origin)),
        Plan::AwaitName(mut origin) => {
            (await_name(session, &mut stream, &target.host, &mut origin).await, Some(origin))
        }
        Plan::Intercept => await_hello(session, &mut stream, target).await,
    };
    match verdict {
        Verdict::Intercept { hello, name, deadline } => {
            let (stream, Negotiated { is_http2, .. }) =
                handshake(session, stream, &hello, &name, deadline).await?;
            route.verified_name = Some(name);
            return Some(Intercepted { stream, is_http2, route, dialled });
        }
        Verdict::Relay if is_reserved(&target.host) => {
            return Some(Intercepted { stream, is_http2: false, route, dialled });
        }
        Verdict::Relay => relay(session, stream, target, dialled).await,
        Verdict::Blocked(name) => client.count_request(&name, false),
        Verdict::Failed => {}
    }
    None
}

/// A tunnel until the client shows otherwise, so whatever the origin does first settles it.
async fn await_name(
    session: &mut Session<'_>,
    stream: &mut Stream,
    host: &Host,
    origin: &mut Stream,
) -> Verdict {
    let (mut near, mut far) = (stream.reader(), origin.reader());
    let client_is_first = async {
        tokio::select! {
            biased;
            read = opening::first_bytes(&mut near) => read.map(|()| true),
            read = far.fill() => read.map(|_| false),
        }
    };
    let client_is_first = session.unless_idle(pin!(client_is_first)).await;
    match client_is_first {
        Ok(Ok(true)) => opening::judge(session.client, host, &mut near).await,
        Ok(Ok(false)) => Verdict::Relay,
        Ok(Err(_)) | Err(_) => {
            stream.writer().reset_on_drop(true);
            origin.writer().reset_on_drop(true);
            Verdict::Failed
        }
    }
}

/// An interception unless the origin speaks first. Also returns the origin, if the wait was long enough to dial it.
async fn await_hello(
    session: &mut Session<'_>,
    stream: &mut Stream,
    target: &Target,
) -> (Verdict, Option<Stream>) {
    let (client, host, mut reader) = (session.client, &target.host, stream.reader());
    let mut dialled = None;
    let origin_speaks = async {
        if !is_reserved(host) {
            tokio::time::sleep(SILENCE_BEFORE_DIAL).await;
            if let Ok(origin) = dialled.insert(client.proxy.outbound.dial(client.address, target).await) {
                if origin.reader().fill().await.is_ok_and(|count| count > 0) {
                    return;
                }
                // An origin that tires of the silence must not turn an interception into a tunnel.
                dialled = None;
            }
        }
        // Even if the dial failed, a client that is merely slow can still be told why inside TLS.
        pending().await
    };
    let client_is_first = async {
        tokio::select! {
            biased;
            read = opening::first_bytes(&mut reader) => read.map(|()| true),
            () = origin_speaks => Ok(false),
        }
    };
    let client_is_first =
        session.watchdog.within(client.proxy.timeouts.read_header.0, pin!(client_is_first)).await;
    let verdict = match (client_is_first, &dialled) {
        (Ok(Ok(true)), _) => opening::judge(client, host, &mut reader).await,
        (Ok(Ok(false)), _) => Verdict::Relay,
        (_, Some(Err(error))) => {
            client.count_request(host, false);
            client.log_unreachable(host, target, error);
            stream.writer().reset_on_drop(true);
            Verdict::Failed
        }
        (Ok(Err(_)), _) => Verdict::Failed,
        (Err(_), _) => {
            client.log_failed_handshake(host, &"the client sent nothing within timeouts.read_header", false);
            Verdict::Failed
        }
    };
    (verdict, dialled.and_then(Result::ok))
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
    let screen = (client.proxy.setup.load().policy.lists().block_size() > 0).then_some(host);
    tunnel::run(session, stream, origin, screen).await;
}

async fn handshake(
    session: &mut Session<'_>,
    stream: Stream,
    hello: &ClientHello,
    name: &Host,
    deadline: Instant,
) -> Option<(Stream, Negotiated)> {
    // The time that signing takes is not the client's to answer for.
    let (client, limit) = (session.client, deadline - Instant::now());
    let interceptor = client.proxy.setup.load().interceptor.clone()?;
    let leaf = interceptor.leaves.get(name).await;
    let log = |error: &_| tracing::error!(domain = %name, client = %client.address, %error, "leaf cert generation failed");
    let leaf = leaf.inspect_err(log).ok()?;
    let outcome =
        session.watchdog.within(limit, pin!(interceptor.acceptor.accept(stream, hello, leaf))).await;
    let watches_pins = client.proxy.setup.load().policy.bypasses_pinned && !is_reserved(name);
    let pins = watches_pins.then_some(&client.proxy.pins);
    match outcome {
        Ok(Ok(secured)) => {
            pins.inspect(|pins| pins.note_acceptance(client.address, name));
            return Some(secured);
        }
        Ok(Err(error)) => {
            let begins_bypass =
                error.suggests_distrust() && pins.is_some_and(|pins| pins.note_refusal(client.address, name));
            client.log_failed_handshake(name, &error, error.suggests_distrust());
            if begins_bypass {
                tracing::warn!(domain = %name, client = %client.address, "client seems to pin; tunnelling it for an hour");
            }
        }
        Err(_) => {
            client.log_failed_handshake(name, &"it was not finished within timeouts.read_header", false)
        }
    }
    None
}
