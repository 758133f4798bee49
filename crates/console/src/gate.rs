//! Who may see the private routes.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use overt_net::{Host, Target};
use overt_proxy::{Caller, Logins, Via};

use crate::settings::{Dashboard, Routes};

pub(crate) struct Gate {
    names: Vec<Host>,
    logins: Logins,
}

impl Gate {
    pub(crate) fn new(routes: &Routes, dashboard: &Dashboard) -> Self {
        let machine = gethostname::gethostname();
        let own = ["localhost", &machine.to_string_lossy()].map(|name| name.parse().ok());
        Self {
            names: own.into_iter().flatten().chain(routes.hosts.clone()).collect(),
            logins: Logins::new(dashboard.login()),
        }
    }

    /// A web page can point a name of its own at overt, and then read what is served under that name.
    fn is_own_host(&self, value: Option<&HeaderValue>) -> bool {
        let target = value.and_then(|value| Target::parse(value.to_str().ok()?, Some(80)).ok());
        target.is_some_and(|Target { host, .. }| host.name().is_none() || self.names.contains(&host))
    }

    async fn check(&self, caller: Caller, headers: &header::HeaderMap) -> Result<(), Response> {
        let forbidden = |why: &str| Err((StatusCode::FORBIDDEN, format!("overt: {why}\n")).into_response());
        if caller.via == Via::ReservedName {
            return forbidden("this route is private, so ask for it at the proxy's own address");
        }
        if caller.is_balancer {
            return forbidden("this route is private, and the PROXY header names no client");
        }
        if !self.is_own_host(headers.get(header::HOST)) {
            return forbidden(
                "this route is not served under that name: use an address, or add it to management.hosts",
            );
        }
        if is_for_another_site(headers) {
            return forbidden("this route is private, so another site's page may not ask for it");
        }
        if self.logins.is_empty() {
            if caller.address.is_loopback() {
                return Ok(());
            }
            return forbidden(
                "this route serves loopback alone until dashboard.username and password are set",
            );
        }
        let offered = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        if self.logins.check(offered).await.is_some() {
            return Ok(());
        }
        if offered.is_some() {
            tracing::warn!(client = %caller.address, "dashboard login failed");
        }
        let challenge = [(header::WWW_AUTHENTICATE, Logins::CHALLENGE)];
        Err((StatusCode::UNAUTHORIZED, challenge, "overt: this route needs the dashboard login\n")
            .into_response())
    }
}

/// Such a page cannot read the answer, but could search the flows by how long it takes. It may still link here.
fn is_for_another_site(headers: &header::HeaderMap) -> bool {
    let says = |name: &str, value: &str| headers.get(name).is_some_and(|found| found == value);
    (says("sec-fetch-site", "cross-site") || says("sec-fetch-site", "same-site"))
        && !says("sec-fetch-dest", "document")
}

pub(crate) async fn guard(
    State(gate): State<Arc<Gate>>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Response {
    match gate.check(caller, request.headers()).await {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn with_no_login_set_another_host_is_refused() {
        let gate = Gate::new(&Routes::default(), &Dashboard::default());
        let headers = [(header::HOST, HeaderValue::from_static("127.0.0.1:18737"))].into_iter().collect();
        for (address, status) in
            [("127.0.0.1", None), ("::1", None), ("192.168.1.5", Some(StatusCode::FORBIDDEN))]
        {
            let caller = Caller { address: address.parse().unwrap(), is_balancer: false, via: Via::Plain };
            assert_eq!(gate.check(caller, &headers).await.err().map(|refusal| refusal.status()), status);
        }
    }
}
