//! What the proxies that are built with the benchmark have in common.

#![forbid(unsafe_code)]

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use rcgen::{Issuer, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// The flags with which the benchmark starts such a proxy.
#[derive(clap::Args)]
pub struct Peer {
    #[arg(long)]
    pub listen: SocketAddr,
    #[arg(long)]
    ca_cert: PathBuf,
    #[arg(long)]
    ca_key: PathBuf,
    #[arg(long)]
    origin_root: PathBuf,
}

impl Peer {
    /// The CA that signs its leaves.
    pub fn issuer(&self) -> Result<Issuer<'static, KeyPair>> {
        let key = KeyPair::from_pem(&fs::read_to_string(&self.ca_key)?)?;
        Ok(Issuer::from_ca_cert_pem(&fs::read_to_string(&self.ca_cert)?, key)?)
    }

    /// Its TLS toward the origin.
    pub fn client_config(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(&self.origin_root)?)?;
        Ok(ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth())
    }
}
