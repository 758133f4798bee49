//! Why a handshake failed, in words that an operator can act on.

use std::io;

use rustls::{AlertDescription, CertificateError};

/// Why a TLS handshake did not finish.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    /// One side refused the other.
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    /// The peer went away.
    #[error("the connection closed during the handshake")]
    Closed,
    /// The transport failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl HandshakeError {
    /// Whether overt refused the peer's certificate.
    pub fn is_bad_certificate(&self) -> bool {
        matches!(
            self,
            Self::Tls(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented)
        )
    }

    /// What the operator can do about an origin that fails in this way, if anything.
    pub fn remedy(&self) -> Option<&'static str> {
        use AlertDescription::{CertificateRequired, HandshakeFailure, ProtocolVersion};
        use CertificateError::{BadSignature, Other, UnknownIssuer};
        match self {
            Self::Tls(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature | Other(_))) => Some(
                "its certificate does not chain to a trusted root; if it is self-signed or from a private CA, \
                 list that in upstream.extra_roots",
            ),
            Self::Tls(
                rustls::Error::PeerIncompatible(_)
                | rustls::Error::AlertReceived(CertificateRequired | HandshakeFailure | ProtocolVersion),
            ) => Some(
                "if it needs a client certificate, or TLS that overt does not speak, put it in mitm.except",
            ),
            _ => None,
        }
    }

    /// Whether the peer acted as one does that refuses overt's certificate.
    ///
    /// Some clients say so in an alert, some send that alert unencrypted, and some just hang up.
    pub fn suggests_distrust(&self) -> bool {
        use AlertDescription::{BadCertificate, CertificateUnknown, UnknownCA};
        match self {
            Self::Tls(rustls::Error::AlertReceived(alert)) => {
                matches!(alert, UnknownCA | BadCertificate | CertificateUnknown)
            }
            Self::Tls(error) => matches!(error, rustls::Error::DecryptError),
            Self::Closed | Self::Io(_) => true,
        }
    }
}
