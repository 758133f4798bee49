//! What comes before a client is told that it is connected: the decision, the target guard, and perhaps the dial.
//!
//! Nothing here knows how the client asked, so any way in can use [`clear`] and [`Cleared::grant`].

use std::sync::Arc;

use overt_http::StatusCode;
use overt_net::{DialError, Stream, Target};
use overt_outbound::{OpenError, Route};

use crate::client::Client;
use crate::policy::is_reserved;
use crate::refusal::Refusal;
use crate::{Action, Decision};

/// A connection that the client may be told is established.
pub(crate) struct Granted {
    pub(crate) route: Route,
    pub(crate) plan: Plan,
    /// Whether nothing has said which port is meant, so that the `Host` of an intercepted request may.
    pub(crate) is_port_guessed: bool,
}

pub(crate) enum Plan {
    Tunnel(Stream),
    /// It is to be intercepted, if it turns out to be HTTP in TLS.
    Intercept(Option<Stream>),
    /// It is to an address, so the SNI will decide.
    AwaitName(Stream),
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
