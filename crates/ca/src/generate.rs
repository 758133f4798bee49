//! Making a new CA, and writing it without losing an old one.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::SystemTime;

use overt_net::Name;
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType, GeneralSubtree, IsCa,
    KeyPair, KeyUsagePurpose, NameConstraints,
};
use tempfile::NamedTempFile;

use crate::{BACKDATE, Error, Files, RESERVED_NAME, random, random_serial};

const TEN_YEARS: time::Duration = time::Duration::days(3652);

/// The kinds of key that overt makes for a CA.
#[derive(Clone, Copy, Debug, Default)]
pub enum KeyKind {
    /// P-256.
    #[default]
    Ecdsa,
    /// RSA-2048.
    Rsa,
}

/// What a new CA is to be like.
#[derive(Debug, Default)]
pub struct Blueprint {
    /// The kind of its key.
    pub key: KeyKind,
    /// Its common name, in place of `Overt CA <hex>`.
    pub name: Option<String>,
    /// If not empty, the only names that it may sign for, each with all below it.
    pub permit: Vec<Name>,
}

impl Blueprint {
    /// Makes the CA and writes it to `files`, which must not exist unless `force` is set.
    pub fn generate(&self, files: &Files, force: bool) -> Result<(), Error> {
        if let Some(path) = files.existing().filter(|_| !force) {
            return Err(Error::Exists(path.clone()));
        }
        let key = KeyPair::generate_for(match self.key {
            KeyKind::Ecdsa => &rcgen::PKCS_ECDSA_P256_SHA256,
            KeyKind::Rsa => &rcgen::PKCS_RSA_SHA256,
        })?;
        let (cert, key) = (self.params()?.self_signed(&key)?.pem(), key.serialize_pem());

        // Both files are whole on disk before either takes its place.
        let drafts = if files.cert == files.key {
            vec![Draft::new(&files.key, &(cert + &key), PRIVATE)?]
        } else {
            vec![Draft::new(&files.key, &key, PRIVATE)?, Draft::new(&files.cert, &cert, PUBLIC)?]
        };
        drafts.into_iter().try_for_each(|draft| draft.publish(force))
    }

    fn params(&self) -> Result<CertificateParams, rcgen::Error> {
        // Trust stores confuse two CAs of one name, so each gets its own.
        let name = match &self.name {
            Some(name) => name.clone(),
            None => format!("Overt CA {}", hex::encode(random::<4>()?)),
        };
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params.serial_number = Some(random_serial()?);
        params.not_before = (SystemTime::now() - BACKDATE).into();
        params.not_after = params.not_before + TEN_YEARS;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params.name_constraints = (!self.permit.is_empty()).then(|| self.constraints());
        Ok(params)
    }

    fn constraints(&self) -> NameConstraints {
        let mut names: Vec<_> = self.permit.iter().map(Name::as_str).chain([RESERVED_NAME]).collect();
        names.sort_unstable();
        names.dedup();
        // A kind of name that the constraints do not mention is unconstrained (RFC 5280 §4.2.1.10).
        let every_address = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]
            .map(|address| GeneralSubtree::IpAddress(CidrSubnet::from_addr_prefix(address, 0)));
        NameConstraints {
            permitted_subtrees: names.into_iter().map(|name| GeneralSubtree::DnsName(name.into())).collect(),
            excluded_subtrees: every_address.into(),
        }
    }
}

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;

/// A finished file beside the path that it is meant for.
struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    #[cfg_attr(not(unix), expect(unused_variables, reason = "files take their folder's permissions"))]
    fn new(path: &'a Path, text: &str, mode: u32) -> Result<Self, Error> {
        let write = || -> io::Result<NamedTempFile> {
            let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
            std::fs::create_dir_all(folder)?;
            // A temporary file is its owner's alone from the start.
            let mut file = NamedTempFile::new_in(folder)?;
            #[cfg(unix)]
            file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            Ok(file)
        };
        Ok(Self { file: write().map_err(|cause| Error::Write(path.into(), cause))?, path })
    }

    fn publish(self, replace: bool) -> Result<(), Error> {
        let outcome =
            if replace { self.file.persist(self.path) } else { self.file.persist_noclobber(self.path) };
        outcome.map(drop).map_err(|failure| match failure.error.kind() {
            io::ErrorKind::AlreadyExists => Error::Exists(self.path.into()),
            _ => Error::Write(self.path.into(), failure.error),
        })
    }
}
