//! Where the exchanges of one client connection get their connections to the origin.

use overt_net::{Stream, Target};
use overt_outbound::{Lane, OpenError, Outbound, Pool, Route};

pub(crate) struct Link<'a> {
    lane: Lane<'a>,
    /// Bare TCP to the target, from before it was known that the connection would be intercepted.
    dialled: Option<Stream>,
    /// Once NTLM or Negotiate has been seen, a connection may stand for a login. It is then kept here.
    private: Option<Stream>,
    is_private: bool,
}

impl<'a> Link<'a> {
    pub(crate) fn new(pool: &'a Pool, route: Route, dialled: Option<Stream>) -> Self {
        Self { lane: pool.lane(route), dialled, private: None, is_private: false }
    }

    pub(crate) fn route(&self) -> &Route {
        self.lane.route()
    }

    /// A value for `Host`.
    pub(super) fn authority(&self) -> String {
        Target { host: self.route().domain().clone(), port: self.route().target.port }.to_string()
    }

    /// A connection that has served before, and seems to be open.
    pub(super) fn take(&mut self) -> Option<Stream> {
        let private = self.private.take().and_then(|mut origin| origin.is_quiet().then_some(origin));
        let origin = private.or_else(|| self.lane.take())?;
        self.dialled = None;
        Some(origin)
    }

    pub(super) async fn open(&mut self, outbound: &Outbound) -> Result<Stream, OpenError> {
        outbound.open(self.lane.route(), self.dialled.take()).await
    }

    /// Keeps `origin` for the next exchange.
    pub(super) fn put(&mut self, origin: Stream, is_bound_to_login: bool) {
        self.is_private |= is_bound_to_login;
        if self.is_private {
            self.private = Some(origin);
        } else {
            self.lane.put(origin);
        }
    }
}
