//! Throwaway P-256 certificates: a root for the origin, and one CA that every proxy signs with.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};

/// The name that the proxies intercept.
pub const ORIGIN_NAME: &str = "localhost";

/// The origin also answers for every name one label below this. Verifiers refuse `*.localhost` itself,
/// as a wildcard over a top-level domain.
pub const WILDCARD_PARENT: &str = "bench.localhost";

/// PEM files.
pub struct Pki {
    pub origin_root: PathBuf,
    pub origin_cert: PathBuf,
    pub origin_key: PathBuf,
    pub ca_cert: PathBuf,
    pub ca_key: PathBuf,
}

impl Pki {
    pub fn generate(folder: &Path) -> Result<Self> {
        let ca = authority("Benchmark proxy CA")?;
        let root = authority("Benchmark origin root")?;

        // The address is for a proxy's own TLS endpoint, which shows this certificate too.
        let names = [ORIGIN_NAME.to_owned(), format!("*.{WILDCARD_PARENT}"), Ipv4Addr::LOCALHOST.to_string()];
        let mut origin = CertificateParams::new(names)?;
        origin.distinguished_name.push(DnType::CommonName, ORIGIN_NAME);
        origin.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        origin.use_authority_key_identifier_extension = true;
        let origin_key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;

        let save = |name: &str, pem: String| {
            let path = folder.join(name);
            fs::write(&path, pem).map(|()| path)
        };
        Ok(Self {
            origin_root: save("origin-root.pem", root.pem())?,
            origin_cert: save("origin-cert.pem", origin.signed_by(&origin_key, &root)?.pem())?,
            origin_key: save("origin-key.pem", origin_key.serialize_pem())?,
            ca_cert: save("ca-cert.pem", ca.pem())?,
            ca_key: save("ca-key.pem", ca.key().serialize_pem())?,
        })
    }
}

fn authority(name: &str) -> Result<CertifiedIssuer<'static, KeyPair>> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(CertifiedIssuer::self_signed(params, KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)?)
}
