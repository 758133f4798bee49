//! The top level of the settings. Each section's type belongs to the crate that it steers.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use overt_console::settings::{Dashboard, Routes};
use overt_filter::Lists;
use overt_net::{ListenAddress, Pattern};
use overt_outbound::UpstreamSettings;
use overt_proxy::Policy;
use overt_proxy::settings::{Access, Counting, Limits, Mitm, ProxiedBy, Timeouts};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

const DEFAULT_PORT: u16 = 18737;

/// Every setting.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs, reason = "each field is the key of that name, which docs/settings.md describes")]
pub struct Settings {
    pub listen: ListenAddress,
    pub data_dir: PathBuf,
    pub log_dir: Option<PathBuf>,
    pub verbose: bool,
    pub log_requests: bool,
    pub proxied_by: ProxiedBy,
    pub blocklist: Vec<Pattern>,
    pub allowlist: Vec<Pattern>,
    pub mitm: Mitm,
    pub upstream: UpstreamSettings,
    pub access: Access,
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub management: Routes,
    pub dashboard: Dashboard,
    pub stats: Counting,
    #[serde(skip_serializing)]
    blocklist_urls: Vec<IgnoredAny>,
    #[serde(skip_serializing)]
    transparent: Option<IgnoredAny>,
    #[serde(skip_serializing)]
    plugins: Option<IgnoredAny>,
}

/// `data_dir` is left empty, since its default depends on where the settings came from.
impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ListenAddress::At((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()),
            data_dir: PathBuf::new(),
            log_dir: None,
            verbose: false,
            log_requests: false,
            proxied_by: ProxiedBy::default(),
            blocklist: Vec::new(),
            allowlist: Vec::new(),
            mitm: Mitm::default(),
            upstream: UpstreamSettings::default(),
            access: Access::default(),
            timeouts: Timeouts::default(),
            limits: Limits::default(),
            management: Routes::default(),
            dashboard: Dashboard::default(),
            stats: Counting::default(),
            blocklist_urls: Vec::new(),
            transparent: None,
            plugins: None,
        }
    }
}

impl Settings {
    /// What is blocked and what is intercepted.
    pub fn policy(&self) -> Policy {
        Policy::new(Lists::new(&self.blocklist, &self.allowlist), &self.mitm)
    }

    /// Where the CA is kept.
    pub fn ca_files(&self) -> overt_ca::Files {
        overt_ca::Files {
            cert: self.data_dir.join(&self.mitm.ca_cert),
            key: self.data_dir.join(&self.mitm.ca_key),
        }
    }

    /// The files of `upstream.extra_roots`.
    pub fn extra_roots(&self) -> Vec<PathBuf> {
        self.upstream.extra_roots.iter().map(|path| self.data_dir.join(path)).collect()
    }

    /// The keys that are set but have no effect, each with what follows from that.
    pub fn ignored_keys(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        [
            (
                !self.blocklist_urls.is_empty(),
                "blocklist_urls",
                "this release blocks only the names in blocklist",
            ),
            (self.transparent.is_some(), "transparent", "this release has no transparent listeners"),
            (
                self.plugins.is_some(),
                "plugins",
                "their place is taken by rules and presets, which this release lacks",
            ),
        ]
        .into_iter()
        .filter_map(|(is_set, key, consequence)| is_set.then_some((key, consequence)))
    }

    /// The settings as YAML, with passwords masked.
    pub fn dump(&self) -> Result<String, impl std::error::Error + use<>> {
        serde_saphyr::to_string(self)
    }
}
