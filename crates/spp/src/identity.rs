//! A party's certificates and key.

use std::path::Path;

use overt_tls::{provider, server_name};
use rustls::SignatureScheme;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use crate::wire::Put;
use crate::{Address, Cause, Error, Party, SetupError};

/// Those of TLS 1.3 (RFC 8446 §4.2.3).
pub(crate) const SCHEMES: [SignatureScheme; 7] = [
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::RSA_PSS_SHA384,
    SignatureScheme::RSA_PSS_SHA512,
];

/// A chain of certificates, as a TLS server would have, and the key of the first. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Identity(overt_tls::Identity);

impl Identity {
    /// Reads two PEM files, which may be the same one.
    pub fn from_files(chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, SetupError> {
        Self::new(overt_tls::Identity::load(chain.as_ref(), key.as_ref()).map_err(SetupError::new)?)
    }

    /// Takes certificates in DER, its own first, and a key in PKCS#8, PKCS#1 or SEC1.
    pub fn from_der(
        chain: impl IntoIterator<Item = impl AsRef<[u8]>>,
        key: &[u8],
    ) -> Result<Self, SetupError> {
        let chain = chain.into_iter().map(|der| der.as_ref().to_vec().into()).collect();
        let key = PrivateKeyDer::try_from(key).map_err(SetupError::new)?.clone_key();
        Self::new(CertifiedKey::from_der(chain, key, provider()).map_err(SetupError::new)?.into())
    }

    fn new(identity: overt_tls::Identity) -> Result<Self, SetupError> {
        let (identity, mut message) = (Self(identity), Vec::new());
        identity.write_chain(&mut message);
        let fits = message.len() <= crate::handshake::MAX_MESSAGE;
        fits.then_some(identity)
            .ok_or_else(|| SetupError::new("a chain of certificates takes at most 256 KiB"))
    }

    pub(crate) fn write_chain(&self, out: &mut Vec<u8>) {
        out.nested::<3>(|out| self.0.certified().cert.iter().for_each(|der| out.vector::<3>(der)));
    }

    pub(crate) fn covers(&self, address: &Address) -> bool {
        let own = self.0.certified().cert.first().and_then(|der| EndEntityCert::try_from(der).ok());
        own.zip(server_name(&address.0.host).ok())
            .is_some_and(|(own, name)| own.verify_is_valid_for_subject_name(&name).is_ok())
    }

    /// Appends a scheme, and a signature of `content`.
    pub(crate) fn sign(&self, content: &[u8], me: Party, out: &mut Vec<u8>) -> Result<(), Error> {
        let signer = self.0.certified().key.choose_scheme(&SCHEMES);
        let signer = signer.ok_or_else(|| Cause::Other.by(me, "its key has no scheme that SPP allows"))?;
        out.extend(signer.scheme().to_array());
        out.vector::<2>(&signer.sign(content).map_err(|error| Cause::Other.by(me, error.to_string()))?);
        Ok(())
    }
}
