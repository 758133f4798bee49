//! The `upstream` section of the settings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use overt_net::{Pattern, Resolver};
use serde::{Deserialize, Serialize};

/// How origins are found and trusted.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamSettings {
    /// PEM files that are trusted beside the system's roots.
    pub extra_roots: Vec<PathBuf>,
    /// Addresses that are used in place of DNS.
    pub hosts: BTreeMap<Pattern, IpAddr>,
}

impl UpstreamSettings {
    /// A resolver that knows [`hosts`](Self::hosts).
    pub fn resolver(&self) -> Resolver {
        Resolver::new(self.hosts.clone().into_iter().collect())
    }
}
