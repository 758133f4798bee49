//! Wiring the parts together, and running them.

use std::net::SocketAddr;
use std::sync::Arc;

use overt_ca::{Authority, Blueprint, Leaves};
use overt_console::{Console, Sources};
use overt_filter::{Modifier, Rewriter};
use overt_net::{Dialer, Listener};
use overt_outbound::Outbound;
use overt_proxy::{Interceptor, Logins, Proxy, Saver, Stats};
use overt_settings::Settings;
use overt_tls::{Acceptor, Connector, Roots};
use tokio::sync::oneshot;

use crate::{StartError, files, report};

/// What a start takes beside the settings.
#[derive(Default)]
pub struct Options {
    /// Whether to load the CA even if nothing is intercepted, and to make it if there is none.
    pub init: bool,
    /// What text responses go through.
    pub modifier: Option<Arc<Modifier>>,
}

/// A proxy that holds its port, and is ready to run.
pub struct Service {
    listener: Listener,
    proxy: Proxy,
    saver: Option<Saver>,
}

impl Service {
    /// Checks the files and binds the port. Nothing is written until both have gone well.
    pub async fn start(settings: &Settings, options: Options) -> Result<Self, StartError> {
        let policy = Arc::new(settings.policy());
        let mut authority = files::load_authority(settings, &policy, options.init)?;
        let connector = Connector::new(Roots::load(&settings.extra_roots())?, settings.mitm.http2)?;
        let listener =
            Listener::bind(settings.listen).map_err(|cause| StartError::Listen(settings.listen, cause))?;

        std::fs::create_dir_all(&settings.data_dir)
            .map_err(|cause| StartError::DataDir(settings.data_dir.clone(), cause))?;
        let mut store = files::count_store(settings);
        if let Some(store) = &mut store {
            files::unless_passing(store.open().await)?;
        }
        if options.init && authority.is_none() {
            Blueprint::default().generate(&settings.ca_files(), false)?;
            authority = Some(Authority::load(&settings.ca_files())?);
        }
        report::setup(settings, &policy, authority.as_ref());
        report::warnings(settings, &policy, authority.as_ref());

        let (stats, saver) = store.map(|store| Stats::new(store, settings.stats.flush_interval.0)).unzip();
        let sources = Sources {
            version: env!("CARGO_PKG_VERSION"),
            policy: policy.clone(),
            ca_pem: authority.as_ref().map(Authority::pem),
            stats: stats.clone(),
        };
        let leaves = authority.map(|authority| Leaves::new(authority, settings.mitm.leaf_validity.0));
        let dialer = Dialer::new(settings.upstream.resolver(), settings.access.guard(listener.address()));
        let proxy = Proxy {
            policy,
            interceptor: leaves
                .map(|leaves| {
                    Acceptor::new(settings.mitm.http2).map(|acceptor| Interceptor { leaves, acceptor })
                })
                .transpose()?,
            outbound: Outbound::new(dialer, connector, settings.timeouts.connect.0),
            clients: settings.access.clients.clone(),
            logins: Logins::new(settings.access.users.clone()),
            limits: settings.limits,
            timeouts: settings.timeouts,
            proxied_by: settings.proxied_by.clone(),
            log_requests: settings.log_requests,
            rewriter: options.modifier.map(Rewriter::new),
            stats,
            management: Box::new(Console::new(&settings.management, &settings.dashboard, sources)),
        };
        Ok(Self { listener, proxy, saver })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// The CA's certificate, if one is loaded.
    pub fn ca_pem(&self) -> Option<String> {
        Some(self.proxy.interceptor.as_ref()?.leaves.authority().pem())
    }

    /// Serves until `shutdown` resolves, lets requests in flight finish, and saves the counts.
    pub async fn run(self, shutdown: impl Future) {
        tracing::info!(address = %self.address(), version = env!("CARGO_PKG_VERSION"), "listening");
        // Dropping the sender stops the saver, so the counts are saved even if this future is cancelled.
        let (serving, served) = oneshot::channel::<()>();
        let saver = self.saver.map(|saver| tokio::spawn(saver.run(served)));
        self.proxy.serve(self.listener, shutdown).await;
        drop(serving);
        if let Some(saver) = saver {
            // A saver that panicked has said so.
            let _ = saver.await;
        }
        tracing::info!("stopped");
    }
}
