//! One route's part of the pool: its connections, and which version of HTTP its origin speaks.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use overt_http::h2::Multiplexed;
use overt_net::{Stream, lock};
use tokio::time::Instant;

use super::{IDLE_IN_ALL, IDLE_PER_ROUTE, Origin, Pool};
use crate::Route;

/// The idle connections of one route.
pub struct Lane<'a> {
    pub(super) pool: &'a Pool,
    pub(super) route: Route,
    pub(super) shelf: Arc<Shelf>,
}

impl Lane<'_> {
    /// The route that these connections serve.
    pub fn route(&self) -> &Route {
        &self.route
    }

    /// A connection that its origin is not known to have closed.
    pub fn take(&self, needs_http1: bool) -> Option<Origin> {
        loop {
            let mut stock = lock(&self.shelf.stock);
            if !needs_http1 && self.may_share(&stock) {
                return stock.take_shared();
            }
            let (mut stream, _) = stock.idle.pop()?;
            drop(stock);
            self.pool.idle.fetch_sub(1, Relaxed);
            if stream.is_quiet() {
                return Some(Origin::Http1(stream));
            }
        }
    }

    /// Keeps a connection that is between exchanges, if there is room.
    pub fn put(&self, stream: Stream) {
        let mut stock = lock(&self.shelf.stock);
        if self.make_room(&stock) {
            stock.idle.push((stream, Instant::now()));
        } else {
            drop(stock);
            stream.close_now();
        }
    }

    /// Gives no further exchange to `shared`, which closes when those on it have ended.
    pub fn retire(&self, shared: &Arc<Multiplexed>) {
        let mut stock = lock(&self.shelf.stock);
        let retired = stock.shared.extract_if(.., |(kept, _)| Arc::ptr_eq(kept, shared)).count();
        self.pool.idle.fetch_sub(retired, Relaxed);
    }

    /// Offers the origin HTTP/1.1 alone from now on.
    pub fn require_http1(&self) {
        lock(&self.shelf.stock).speaks = Speaks::Http1Required;
    }

    pub(crate) fn is_http1_required(&self) -> bool {
        lock(&self.shelf.stock).speaks == Speaks::Http1Required
    }

    pub(crate) fn take_shared(&self) -> Option<Origin> {
        lock(&self.shelf.stock).take_shared()
    }

    /// Waits until nobody else is opening a connection, unless it is known that it could not be shared.
    pub(crate) async fn turn(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        let is_worth_waiting = || {
            let stock = lock(&self.shelf.stock);
            self.may_share(&stock) && !stock.is_failing
        };
        let turn = is_worth_waiting().then(|| self.shelf.turn.lock())?.await;
        is_worth_waiting().then_some(turn)
    }

    fn may_share(&self, stock: &Stock) -> bool {
        self.route.verified_name.is_some() && matches!(stock.speaks, Speaks::Unknown | Speaks::Http2)
    }

    /// Takes note of what came of offering both versions.
    pub(crate) fn learn(&self, opened: Option<&Origin>) {
        let mut stock = lock(&self.shelf.stock);
        stock.is_failing = opened.is_none();
        match opened {
            None => {}
            _ if stock.speaks == Speaks::Http1Required => {}
            Some(Origin::Http2(shared)) => {
                stock.speaks = Speaks::Http2;
                if self.make_room(&stock) {
                    stock.shared.push((shared.clone(), Instant::now()));
                }
            }
            Some(Origin::Http1(_)) => stock.speaks = Speaks::Http1,
        }
    }

    /// Counts one more connection, if the limits allow it.
    ///
    /// Beyond them, each lane may have one. Or else a crowd from one address would pay a handshake for each request.
    fn make_room(&self, stock: &Stock) -> bool {
        let has_room = stock.len() < self.lanes()
            || (stock.len() < IDLE_PER_ROUTE && self.pool.idle.load(Relaxed) < IDLE_IN_ALL);
        self.pool.idle.fetch_add(has_room.into(), Relaxed);
        has_room
    }

    /// Those of this route. The other reference is the pool's.
    fn lanes(&self) -> usize {
        Arc::strong_count(&self.shelf) - 1
    }
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        let (mut shelves, mut stock) = (lock(&self.pool.shelves), lock(&self.shelf.stock));
        let is_over = stock.len() > IDLE_PER_ROUTE || self.pool.idle.load(Relaxed) > IDLE_IN_ALL;
        let mut surplus = None;
        if is_over && stock.len() >= self.lanes() {
            self.pool.idle.fetch_sub(1, Relaxed);
            surplus = stock.idle.pop();
            if surplus.is_none() {
                stock.shared.pop();
            }
        }
        if self.lanes() == 1 && stock.len() == 0 {
            shelves.remove(&self.route);
        }
        drop((shelves, stock));
        surplus.into_iter().for_each(|(stream, _)| stream.close_now());
    }
}

#[derive(Default)]
pub(super) struct Shelf {
    pub(super) stock: Mutex<Stock>,
    /// Held by whoever is opening a connection that might be shared.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct Stock {
    /// The newest is last, and is taken first, so that the ones not needed grow old and go.
    pub(super) idle: Vec<(Stream, Instant)>,
    /// With the time at which each was last seen in use.
    pub(super) shared: Vec<(Arc<Multiplexed>, Instant)>,
    pub(super) speaks: Speaks,
    /// Whether the last try at a connection failed. Then nobody waits for a turn to fail in.
    is_failing: bool,
}

/// What the origin chose when it was last offered both versions.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Speaks {
    #[default]
    Unknown,
    Http1,
    Http2,
    /// It chose HTTP/2, and then asked for HTTP/1.1 (RFC 9113 §7).
    Http1Required,
}

impl Stock {
    pub(super) fn len(&self) -> usize {
        self.idle.len() + self.shared.len()
    }

    fn take_shared(&mut self) -> Option<Origin> {
        let (shared, used) =
            self.shared.iter_mut().find(|(shared, _)| !shared.is_closed() && shared.has_room())?;
        *used = Instant::now();
        Some(Origin::Http2(shared.clone()))
    }
}
