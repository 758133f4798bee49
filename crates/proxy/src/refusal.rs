//! Refusals: a status, and the cause in text and in `Proxy-Status`.

use std::io::ErrorKind;
use std::net::IpAddr;

use overt_http::{Fields, Known, ResponseHead, StatusCode};
use overt_net::{DialError, Host, Target, socks};
use overt_outbound::{OpenError, ParentError};

use crate::reply::Reply;
use crate::{Content, Decision, Logins};

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        refusal.into_reply()
    }
}

/// Why a request gets no answer from its origin.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    status: StatusCode,
    /// A type from RFC 9209 §2.3.
    error: &'static str,
    pub(crate) cause: String,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, error: &'static str, cause: impl Into<String>) -> Self {
        Self { status, error, cause: cause.into() }
    }

    pub(crate) fn bad_request(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "http_request_error", cause)
    }

    pub(crate) fn unreadable_request(error: &overt_http::Error) -> Self {
        Self::new(error.status(), "http_request_error", format!("the request is not valid: {error}"))
    }

    pub(crate) fn client_not_allowed(client: IpAddr) -> Self {
        let cause = format!("{client} may not use this proxy: its operator can add it to access.clients");
        Self::new(StatusCode::FORBIDDEN, "http_request_denied", cause)
    }

    pub(crate) fn going_round() -> Self {
        Self::new(StatusCode::LOOP_DETECTED, "proxy_loop_detected", "its target leads back to this proxy")
    }

    pub(crate) fn no_client() -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            "http_request_denied",
            "the PROXY header names no client, so only the open routes are served",
        )
    }

    pub(crate) fn too_many_connections(limit: usize) -> Self {
        let cause =
            format!("this client already has the {limit} connections of limits.connections_per_client");
        Self::new(StatusCode::TOO_MANY_REQUESTS, "http_request_denied", cause)
    }

    pub(crate) fn login_needed() -> Self {
        Self::new(
            StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            "http_request_denied",
            "this proxy needs a valid login",
        )
    }

    pub(crate) fn resource_login_needed() -> Self {
        Self { status: StatusCode::UNAUTHORIZED, ..Self::login_needed() }
    }

    pub(crate) fn no_template() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "destination_not_found",
            "no template in connect_tcp.templates matches this request",
        )
    }

    /// What tells a client to try the default template (draft-ietf-httpbis-connect-tcp §5.2).
    pub(crate) fn connect_tcp_only(is_multiplexed: bool) -> Reply {
        let status = if is_multiplexed { StatusCode::NOT_IMPLEMENTED } else { StatusCode::UPGRADE_REQUIRED };
        let mut reply =
            Self::new(status, "http_request_denied", "this proxy serves connect-tcp, and no classic CONNECT")
                .into_reply();
        if !is_multiplexed {
            reply.head.fields.push(Known::Upgrade.name(), overt_masque::Protocol::Raw.token());
            reply.head.fields.push(Known::Connection.name(), "Upgrade");
        }
        reply
    }

    pub(crate) fn blocked(host: &Host, decision: &Decision) -> Self {
        Self::new(StatusCode::FORBIDDEN, "http_request_denied", format!("{host} is blocked: {decision}"))
    }

    pub(crate) fn unreachable(upstream: &Target, error: &OpenError) -> Self {
        let (status, kind) = classify(error);
        Self::new(status, kind, format!("cannot connect to {upstream}: {error}"))
    }

    /// The nearest that SOCKS5 can say.
    pub(crate) fn socks_reply(&self) -> socks::Reply {
        match self.error {
            "http_request_denied" | "destination_ip_prohibited" | "proxy_loop_detected" => {
                socks::Reply::NotAllowed
            }
            "destination_ip_unroutable" => socks::Reply::NetworkUnreachable,
            "dns_error" | "connection_timeout" | "destination_unavailable" => socks::Reply::HostUnreachable,
            "connection_refused" => socks::Reply::ConnectionRefused,
            _ => socks::Reply::Failure,
        }
    }

    /// Adds `Proxy-Status`.
    pub(crate) fn explain_in(&self, fields: &mut Fields) {
        // A structured field's string is printable ASCII (RFC 9651 §3.3.3).
        let printable = |c: char| match c {
            '"' | '\\' => '\'',
            ' '..='~' => c,
            _ => '?',
        };
        let details: String = self.cause.chars().map(printable).collect();
        fields.push("Proxy-Status", format!("overt; error={}; details=\"{details}\"", self.error));
    }

    pub(crate) fn into_reply(self) -> Reply {
        let body = format!("overt: {}\n", self.cause).into_bytes();
        let mut head = ResponseHead::new(self.status, body.len());
        head.fields.push(Known::ContentType.name(), "text/plain; charset=utf-8");
        head.fields.push("X-Content-Type-Options", "nosniff");
        head.fields.push("Cache-Control", "no-store");
        self.explain_in(&mut head.fields);
        match self.status {
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                head.fields.push(Known::ProxyAuthenticate.name(), Logins::CHALLENGE)
            }
            StatusCode::UNAUTHORIZED => head.fields.push(Known::WwwAuthenticate.name(), Logins::CHALLENGE),
            _ => {}
        }
        Reply { head, body: Content::Whole(body), is_counted: true }
    }

    /// The reply, after which the connection closes.
    pub(crate) fn into_last_reply(self) -> Reply {
        let mut reply = self.into_reply();
        reply.head.is_last = true;
        reply
    }
}

fn classify(error: &OpenError) -> (StatusCode, &'static str) {
    const BAD_GATEWAY: StatusCode = StatusCode::BAD_GATEWAY;
    const TIMEOUT: (StatusCode, &str) = (StatusCode::GATEWAY_TIMEOUT, "connection_timeout");
    match error {
        OpenError::Dial(DialError::Loop) => (StatusCode::LOOP_DETECTED, "proxy_loop_detected"),
        OpenError::Dial(DialError::Denied(_) | DialError::LocalOnly(_)) => {
            (StatusCode::FORBIDDEN, "destination_ip_prohibited")
        }
        OpenError::Dial(DialError::Lookup(_)) => (BAD_GATEWAY, "dns_error"),
        OpenError::Dial(DialError::Connect(error)) => match error.kind() {
            ErrorKind::ConnectionRefused => (BAD_GATEWAY, "connection_refused"),
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
                (BAD_GATEWAY, "destination_ip_unroutable")
            }
            ErrorKind::TimedOut => TIMEOUT,
            _ => (BAD_GATEWAY, "destination_unavailable"),
        },
        OpenError::Parent(ParentError::Dial(DialError::Loop)) => {
            (StatusCode::LOOP_DETECTED, "proxy_loop_detected")
        }
        OpenError::Parent(ParentError::Login(_)) => (BAD_GATEWAY, "proxy_configuration_error"),
        OpenError::Parent(ParentError::Refused(refusal)) if refusal.status == StatusCode::GATEWAY_TIMEOUT => {
            TIMEOUT
        }
        OpenError::Parent(_) => (BAD_GATEWAY, "destination_unavailable"),
        OpenError::DialTimeout(_) | OpenError::HandshakeTimeout(_) => TIMEOUT,
        OpenError::Handshake(error) if error.is_bad_certificate() => (BAD_GATEWAY, "tls_certificate_error"),
        OpenError::Handshake(_) => (BAD_GATEWAY, "tls_protocol_error"),
    }
}
