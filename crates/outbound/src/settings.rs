//! The `upstream` section of the settings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use overt_net::{Dialer, Guard, Pattern, Resolver};

use overt_tls::Connector;
use serde::{Deserialize, Serialize};

use crate::{Parent, ParentOptions, ProxyUrl};

/// How origins are found and trusted.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamSettings {
    /// PEM files that are trusted beside the system's roots.
    pub extra_roots: Vec<PathBuf>,
    /// Addresses that are used in place of DNS.
    pub hosts: BTreeMap<Pattern, IpAddr>,
    /// The proxy that everything goes through, if any.
    pub proxy: Option<ProxyUrl>,
}

impl UpstreamSettings {
    /// What finds and judges targets. Behind another proxy it knows no name but `localhost`.
    pub fn dialer(&self, guard: Guard) -> Dialer {
        let hosts = self.hosts.clone().into_iter().filter(|_| self.proxy.is_none());
        Dialer::new(Resolver::new(hosts.collect()), guard)
    }

    pub(crate) fn parent(&self, guard: &Guard, connector: &Connector) -> Option<Parent> {
        let resolver = Resolver::new(self.hosts.clone().into_iter().collect());
        // The operator chose its address, so the guard on clients' targets has no say.
        let dialer = Dialer::new(resolver, Guard { own: guard.own.clone(), ..Guard::default() });
        Some(Parent::new(self.proxy.as_ref()?, dialer, connector, ParentOptions::default()))
    }
}
