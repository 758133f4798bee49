//! A client, a target and a byte stream: from the decision to a tunnel or a finished TLS handshake.
//!
//! Nothing here knows how the client asked, so any way in can end in [`clear`], [`Cleared::grant`] and [`serve`].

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
use crate::{Action, Decision, Trouble, tunnel};

/// A TLS client speaks within a round trip. After this much silence, the origin may be the one to speak first.
const SILENCE_BEFORE_DIAL: Duration = Duration::from_millis(250);

/// A connection that the client may be told is established.
pub(crate) struct Granted {
    route: Route,
    plan: Plan,
    /// Whether nothing has said which port is meant, so that the `Host` of an intercepted request may.
    pub(crate) is_port_guessed: bool,
}

enum Plan {
    Tunnel(Stream),
    /// It is to be intercepted, if it turns out to be HTTP in TLS.
    Intercept(Option<Stream>),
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
    pub(crate) is_port_guessed: bool,
}

/// Targets that no list blocks, and that the guard is not known to refuse. There is at least one.
pub(crate) struct Cleared {
    targets: Vec<Target>,
    decisions: Vec<Decision>,
}

/// When the origin of a connection that is to be intercepted is dialled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dial {
    /// Before the answer.
    First,
    /// At its first request, unless the pool has a connection.
    WhenNeeded,
}

/// All that can be decided at once. Of several targets, which are alternatives, those that are refused are dropped.
pub(crate) fn clear(client: Client<'_>, mut targets: Vec<Target>) -> Result<Cleared, Refusal> {
    let (policy, mut decisions, mut refused) = (&client.proxy.setup.load().policy, Vec::new(), None);
    targets.retain(|target| {
        let decision = policy.connect(&target.host, None);
        let denial = decision
            .is_dialled()
            .then(|| client.proxy.outbound.known_refusal(client.address, target))
            .flatten();
        let is_clear = decision.action != Action::Block && denial.is_none();
        if is_clear {
            decisions.push(decision);
        } else {
            refused.get_or_insert_with(|| (target.clone(), decision, denial));
        }
        is_clear
    });
    if let Some((target, decision, denial)) = refused.filter(|_| targets.is_empty()) {
        client.enforce(&target.host, &decision)?;
        denial.map_or(Ok(()), |denial| Err(unreachable(client, &target, &denial.into())))?;
    }
    Ok(Cleared { targets, decisions })
}

impl Cleared {
    /// The rest of what comes before the answer: the look-up, the target guard, and for a tunnel the dial.
    pub(crate) async fn grant(
        mut self,
        client: Client<'_>,
        user: Option<Arc<str>>,
        dial: Dial,
    ) -> Result<Granted, Refusal> {
        let (proxy, first) = (client.proxy, &self.targets[0]);
        let (at, mut origin) = if is_reserved(&first.host) {
            if proxy.setup.load().interceptor.is_none() && first.port != 80 {
                let cause =
                    format!("{} has no HTTPS, since no CA is loaded: start overt with --init", first.host);
                return Err(Refusal::new(StatusCode::BAD_GATEWAY, "proxy_configuration_error", cause));
            }
            (0, None)
        } else if self.decisions[0].action == Action::Intercept && dial == Dial::WhenNeeded {
            match proxy.outbound.vet(client.address, first).await {
                // A name that does not resolve is explained inside TLS, where a browser shows the explanation.
                Ok(()) | Err(OpenError::Dial(DialError::Lookup(_)) | OpenError::DialTimeout(_)) => (0, None),
                Err(error) => return Err(unreachable(client, first, &error)),
            }
        } else {
            let dialled = Box::pin(proxy.outbound.dial_any(client.address, &self.targets)).await;
            dialled
                .map(|(at, origin)| (at, Some(origin)))
                .map_err(|error| unreachable(client, first, &error))?
        };
        let (target, decision) = (self.targets.swap_remove(at), &self.decisions[at]);
        client.enforce(&target.host, decision)?;
        // Until it is put to use, whatever loses it is a failure, and the target is to see that.
        origin.iter_mut().for_each(|origin| origin.writer().reset_on_drop(true));
        let plan = match origin {
            Some(origin) if decision.awaits_name() => Plan::AwaitName(origin),
            Some(origin) if decision.action != Action::Intercept => Plan::Tunnel(origin),
            origin => Plan::Intercept(origin),
        };
        Ok(Granted {
            route: Route { client: client.address, user, target, verified_name: None },
            plan,
            is_port_guessed: false,
        })
    }
}

fn unreachable(client: Client<'_>, target: &Target, error: &OpenError) -> Refusal {
    client.count_request(&target.host, false);
    client.log_unreachable(&target.host, target, error);
    Refusal::unreachable(target, error)
}

impl Granted {
    /// The address that was dialled, or where there is none to tell, the target.
    pub(crate) fn next_hop(&self) -> String {
        let origin = match &self.plan {
            Plan::Tunnel(origin) | Plan::AwaitName(origin) => Some(origin),
            Plan::Intercept(origin) => origin.as_ref(),
        };
        origin
            .and_then(Stream::peer_address)
            .map_or_else(|| self.route.target.to_string(), |address| address.to_string())
    }
}

/// Everything that comes after the answer. A tunnel is run to its end here, and leaves nothing to intercept.
pub(crate) async fn serve(
    session: &mut Session<'_>,
    mut stream: Stream,
    granted: Granted,
) -> Option<Intercepted> {
    let Granted { mut route, plan, is_port_guessed } = granted;
    let (client, target) = (session.client, &route.target);
    let (verdict, mut dialled) = match plan {
        Plan::Tunnel(origin) => (Verdict::Relay, Some(origin)),
        Plan::AwaitName(mut origin) => {
            (await_name(session, &mut stream, &target.host, &mut origin).await, Some(origin))
        }
        Plan::Intercept(origin) => await_hello(session, &mut stream, target, origin).await,
    };
    match verdict {
        Verdict::Intercept { hello, name, deadline } => {
            let (stream, Negotiated { is_http2, .. }) =
                handshake(session, stream, &hello, &name, deadline).await?;
            route.verified_name = Some(name);
            dialled.iter_mut().for_each(|origin| origin.writer().reset_on_drop(false));
            return Some(Intercepted { stream, is_http2, route, dialled, is_port_guessed });
        }
        Verdict::Relay if is_reserved(&target.host) => {
            return Some(Intercepted { stream, is_http2: false, route, dialled, is_port_guessed });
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
            Verdict::Failed
        }
    }
}

/// An interception unless the origin speaks first. Also returns the origin, if it has been dialled by then.
async fn await_hello(
    session: &mut Session<'_>,
    stream: &mut Stream,
    target: &Target,
    origin: Option<Stream>,
) -> (Verdict, Option<Stream>) {
    let (client, host, mut reader) = (session.client, &target.host, stream.reader());
    let (was_promised, mut dialled) = (origin.is_some(), origin.map(Ok));
    let origin_speaks = async {
        if !is_reserved(host) {
            if dialled.is_none() {
                tokio::time::sleep(SILENCE_BEFORE_DIAL).await;
                dialled = Some(client.proxy.outbound.dial(client.address, target).await);
            }
            if let Some(Ok(origin)) = &mut dialled {
                match origin.reader().fill().await {
                    // The client was told of this very connection, so it is told of its end too.
                    read @ (Ok(0) | Err(_)) if was_promised => return read,
                    // An origin that tires of the silence must not turn an interception into a tunnel.
                    Ok(0) | Err(_) => dialled = None,
                    read => return read,
                }
            }
        }
        // Even if the dial failed, a client that is merely slow can still be told why inside TLS.
        pending().await
    };
    let client_is_first = async {
        tokio::select! {
            biased;
            read = opening::first_bytes(&mut reader) => read.map(|()| true),
            read = origin_speaks => read.map(|_| false),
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
        (Ok(Err(_)), _) => {
            stream.writer().reset_on_drop(true);
            Verdict::Failed
        }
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
    let leaf = leaf.inspect_err(|error| {
        tracing::error!(domain = %name, client = %client.address, %error, "leaf cert generation failed");
        client.trouble(Trouble::Internal, Some(name), error);
    });
    let leaf = leaf.ok()?;
    let outcome =
        session.watchdog.within(limit, pin!(interceptor.acceptor.accept(stream, hello, leaf))).await;
    let watches_pins = client.proxy.setup.load().policy.mitm().bypass_pinned && !is_reserved(name);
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
