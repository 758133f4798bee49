//! What a reload or a refreshed list replaces while the proxy runs.

use std::sync::Arc;

use arc_swap::ArcSwap;
use overt_ca::{Authority, Leaves};
use overt_net::Cidr;
use overt_tls::Acceptor;

use crate::{Logins, Policy};

/// The set-up that is in force. It is read anew for each decision, so an idle connection keeps no old lists alive.
pub type LiveSetup = Arc<ArcSwap<Setup>>;

/// The lists, the rules, `mitm` and who may use the proxy, all from one reading of the settings.
pub struct Setup {
    /// What is blocked, intercepted and changed.
    pub policy: Policy,
    /// Present if a CA is loaded, as it must be if the policy intercepts.
    pub interceptor: Option<Arc<Interceptor>>,
    /// The clients that are served. Empty means loopback and private ranges.
    pub clients: Vec<Cidr>,
    /// The peers that begin each connection with a PROXY header.
    pub balancers: Vec<Cidr>,
    /// The logins that proxying needs, if any.
    pub logins: Arc<Logins>,
}

impl Setup {
    /// The CA, if one is loaded.
    pub fn authority(&self) -> Option<&Authority> {
        Some(self.interceptor.as_ref()?.leaves.authority())
    }
}

/// What it takes to answer a client's TLS.
pub struct Interceptor {
    /// The certificates.
    pub leaves: Leaves,
    /// The rest of the handshake.
    pub acceptor: Acceptor,
}
