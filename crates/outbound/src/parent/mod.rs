//! The next proxy, through which all outgoing traffic goes if `upstream.proxy` names one.

mod socks;

use std::fmt;
use std::io;
use std::net::Ipv4Addr;
use std::str::FromStr;

use overt_http::{BodySink, Fields, Known, Length, Method, RequestHead, ResponseSource, StatusCode, h1};
use overt_net::{DialError, Dialer, Stream, Target};
use overt_tls::{Connector, HandshakeError};
use serde_with::{DeserializeFromStr, SerializeDisplay};

use crate::Url;

/// Interim responses ahead of the answer to a CONNECT.
const MAX_INTERIM: usize = 8;

/// The value of `upstream.proxy`.
#[derive(Clone, Debug, DeserializeFromStr, SerializeDisplay)]
pub struct ProxyUrl(Url);

impl FromStr for ProxyUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url: Url = text.parse()?;
        if !url.is_web() && !matches!(url.url.scheme(), "socks5" | "socks5h") {
            return Err("a proxy's URL begins with http://, https:// or socks5://");
        }
        if !matches!(&url.url[url::Position::BeforePath..], "" | "/") {
            return Err("a proxy's URL ends with its port; in a password, write / ? # as %2F %3F %23");
        }
        if !url.is_web() && url.login().is_some_and(|login| login.iter().any(|part| part.len() > 255)) {
            return Err("SOCKS5 takes a user and a password of at most 255 bytes each");
        }
        Ok(Self(url))
    }
}

impl fmt::Display for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(crate) struct Parent {
    url: Url,
    /// The operator chose this address, so the guard on clients' targets has no say.
    dialer: Dialer,
}

impl Parent {
    pub(crate) fn new(url: &ProxyUrl, dialer: Dialer) -> Self {
        Self { url: url.0.clone(), dialer }
    }

    /// Whether plain HTTP is handed to it request by request. Many such proxies tunnel only to port 443.
    pub(crate) fn forwards(&self) -> bool {
        self.url.is_web()
    }

    /// A connection to the proxy itself.
    pub(crate) async fn open(&self, connector: &Connector) -> Result<Stream, ParentError> {
        let stream = self.dialer.dial(Ipv4Addr::LOCALHOST.into(), &self.url.target).await?;
        if !self.url.is_secure() {
            return Ok(stream);
        }
        Ok(connector.connect(stream, &self.url.target.host, true).await?.0)
    }

    /// A connection to `target`, whose name the proxy looks up.
    pub(crate) async fn tunnel(&self, connector: &Connector, target: &Target) -> Result<Stream, ParentError> {
        let mut stream = self.open(connector).await?;
        if self.url.is_web() {
            self.connect(&mut stream, target).await?;
        } else {
            socks::connect(&mut stream, self.url.login(), target).await?;
        }
        Ok(stream)
    }

    /// Turns a request for an origin into one for this proxy to send there (RFC 9112 §3.2.2).
    pub(crate) fn address(&self, request: &mut RequestHead) {
        let host = request.fields.get(Known::Host).unwrap_or_default();
        let path = if request.target == b"*" { &[][..] } else { &request.target };
        request.target = [b"http://", host, path].concat();
        // The answer to TRACE would show the client the login.
        if request.method != Method::TRACE {
            self.log_in(&mut request.fields);
        }
    }

    async fn connect(&self, stream: &mut Stream, target: &Target) -> Result<(), ParentError> {
        let (authority, mut fields) = (target.to_string(), Fields::default());
        fields.push(Known::Host.name(), &authority);
        self.log_in(&mut fields);
        let request =
            RequestHead { method: Method::CONNECT, target: authority.into(), fields, length: Length::None };
        let (mut sending, mut response) = h1::send_request(stream, &request);
        sending.flush().await?;
        for _ in 0..=MAX_INTERIM {
            match response.head().await?.status {
                status if status.is_success() => return Ok(()),
                status if status.is_informational() => {}
                StatusCode::PROXY_AUTHENTICATION_REQUIRED => return Err(ParentError::Login),
                status => return Err(ParentError::Status(status)),
            }
        }
        Err(overt_http::Error::Malformed("its interim responses do not end").into())
    }

    fn log_in(&self, fields: &mut Fields) {
        if let Some(login) = self.url.basic_login() {
            fields.push(Known::ProxyAuthorization.name(), login);
        }
    }
}

/// Why the next proxy gave no connection. No variant quotes its own words.
#[derive(Debug, thiserror::Error)]
pub enum ParentError {
    /// It could not be reached.
    #[error("cannot be reached: {0}")]
    Dial(#[from] DialError),
    /// TLS with it failed.
    #[error("failed its TLS handshake: {0}")]
    Handshake(#[from] HandshakeError),
    /// It wants a login, or another one.
    #[error("refused the login: check the user and password in its URL")]
    Login,
    /// It refused a CONNECT.
    #[error("answered {0}")]
    Status(StatusCode),
    /// It refused a SOCKS5 request, for this reason.
    #[error("answered that {0}")]
    Socks(&'static str),
    /// It broke off, or speaks something else.
    #[error("gave no valid answer: {0}")]
    Protocol(#[from] overt_http::Error),
}

impl From<io::Error> for ParentError {
    fn from(error: io::Error) -> Self {
        Self::Protocol(error.into())
    }
}
