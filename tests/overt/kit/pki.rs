//! Throwaway certificates.

use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, SupportedProtocolVersion, WantsVerifier,
};

/// What the proxy is told to trust for origins.
pub(crate) static ROOT: LazyLock<Identity> = LazyLock::new(|| Identity::authority("test root", None, |_| {}));

#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) cert: String,
    pub(crate) key: String,
}

impl Identity {
    /// A certificate for `names`, self-signed where there is no `issuer`.
    pub(crate) fn new(
        names: &[&str],
        issuer: Option<&Self>,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Self {
        let mut params =
            CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
        adjust(&mut params);
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let cert = match issuer {
            None => params.self_signed(&key),
            Some(Self { cert, key: signer }) => params.signed_by(
                &key,
                &Issuer::from_ca_cert_pem(cert, KeyPair::from_pem(signer).unwrap()).unwrap(),
            ),
        };
        Self { cert: cert.unwrap().pem(), key: key.serialize_pem() }
    }

    pub(crate) fn authority(
        name: &str,
        issuer: Option<&Self>,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Self {
        Self::new(&[], issuer, |params| {
            params.distinguished_name.push(DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            adjust(params);
        })
    }

    /// What origins show unless a test says otherwise.
    pub(crate) fn site() -> Self {
        Self::new(&["a.test", "b.test", "ads.test", "127.0.0.1"], Some(&ROOT), |_| {})
    }

    pub(crate) fn server_config(&self, versions: &[&'static SupportedProtocolVersion]) -> Arc<ServerConfig> {
        let chain = vec![CertificateDer::from_pem_slice(self.cert.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let config = ServerConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(versions)
            .unwrap()
            .with_no_client_auth();
        Arc::new(config.with_single_cert(chain, key).unwrap())
    }
}

/// A client that trusts `root` alone.
pub(crate) fn client_config(root: &str, versions: &[&'static SupportedProtocolVersion]) -> ClientConfig {
    let config =
        ClientConfig::builder_with_provider(default_provider().into()).with_protocol_versions(versions);
    config.unwrap().with_root_certificates(roots(&[root])).with_no_client_auth()
}

pub(crate) fn roots(certificates: &[&str]) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    certificates
        .iter()
        .for_each(|pem| roots.add(CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()).unwrap());
    roots
}

/// A client of both versions, which is yet to be told whom to trust.
pub(crate) fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
}
