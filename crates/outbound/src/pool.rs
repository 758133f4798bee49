//! Connections to origins that can take another exchange, kept apart by route.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use overt_http::h2::Multiplexed;
use overt_net::{Stream, lock};
use tokio::time::Instant;

use crate::Route;

const IDLE_PER_ROUTE: usize = 128;
/// So that endless distinct targets cannot use up the descriptors.
const IDLE_IN_ALL: usize = 4096;
/// Short of the 75 seconds of nginx, and of the time in which home routers forget a connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The idle connections of every route.
#[derive(Default)]
pub struct Pool {
    shelves: Mutex<HashMap<Route, Arc<Shelf>>>,
    idle: AtomicUsize,
}

/// A connection that can take an exchange.
pub enum Origin {
    /// It is this exchange's alone.
    Http1(Stream),
    /// It may carry others too. Each holds a reference, which is how they are counted.
    Http2(Arc<Multiplexed>),
}

#[derive(Default)]
struct Shelf {
    stock: Mutex<Stock>,
    /// Held by whoever is opening a connection that might be shared.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Stock {
    /// The newest is last, and is taken first, so that the ones not needed grow old and go.
    idle: Vec<(Stream, Instant)>,
    /// With the time at which each was last seen in use.
    shared: Vec<(Arc<Multiplexed>, Instant)>,
    speaks: Speaks,
    /// Whether the last try at a connection failed. Then nobody waits for a turn to fail in.
    is_failing: bool,
}

/// What the origin chose when it was last offered both versions.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Speaks {
    #[default]
    Unknown,
    Http1,
    Http2,
    /// It chose HTTP/2, and then asked for HTTP/1.1 (RFC 9113 §7).
    Http1Required,
}

impl Stock {
    fn len(&self) -> usize {
        self.idle.len() + self.shared.len()
    }

    fn take_shared(&mut self) -> Option<Origin> {
        let (shared, used) =
            self.shared.iter_mut().find(|(shared, _)| !shared.is_closed() && shared.has_room())?;
        *used = Instant::now();
        Some(Origin::Http2(shared.clone()))
    }
}

impl Pool {
    /// The pool's part for `route`. Holding it spares each exchange the look-up and the pool's lock.
    pub fn lane(&self, route: Route) -> Lane<'_> {
        let shelf = lock(&self.shelves).entry(route.clone()).or_default().clone();
        Lane { pool: self, route, shelf }
    }

    /// Closes connections that their origins have closed, or that are idle for `limit`, for as long as it runs.
    pub async fn sweep(&self, limit: Duration) -> std::convert::Infallible {
        let limit = limit.min(MAX_IDLE_TIME);
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.close_idle_for(limit);
        }
    }

    /// Closes every idle connection.
    pub fn clear(&self) {
        self.close_idle_for(Duration::ZERO);
    }

    /// Closes every idle connection, gives no further exchange to a shared one, and forgets what origins speak.
    pub(crate) fn reset(&self) {
        for shelf in lock(&self.shelves).values() {
            let mut stock = lock(&shelf.stock);
            self.idle.fetch_sub(std::mem::take(&mut stock.shared).len(), Relaxed);
            stock.speaks = Speaks::Unknown;
        }
        self.clear();
    }

    fn close_idle_for(&self, limit: Duration) {
        let mut spent = Vec::new();
        lock(&self.shelves).retain(|_, shelf| {
            let mut stock = lock(&shelf.stock);
            let before = stock.len();
            spent.extend(
                stock.idle.extract_if(.., |(stream, since)| since.elapsed() >= limit || !stream.is_quiet()),
            );
            stock.shared.retain_mut(|(shared, used)| {
                if Arc::strong_count(shared) > 1 {
                    *used = Instant::now();
                }
                !shared.is_closed() && (Arc::strong_count(shared) > 1 || used.elapsed() < limit)
            });
            self.idle.fetch_sub(before - stock.len(), Relaxed);
            stock.len() > 0 || Arc::strong_count(shelf) > 1
        });
        spent.into_iter().for_each(|(stream, _)| stream.close_now());
    }
}

/// The idle connections of one route.
pub struct Lane<'a> {
    pool: &'a Pool,
    route: Route,
    shelf: Arc<Shelf>,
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
    fn make_room(&self, stock: &Stock) -> bool {
        let has_room = stock.len() < IDLE_PER_ROUTE && self.pool.idle.load(Relaxed) < IDLE_IN_ALL;
        self.pool.idle.fetch_add(has_room.into(), Relaxed);
        has_room
    }
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        let mut shelves = lock(&self.pool.shelves);
        // The other reference is the map's.
        if Arc::strong_count(&self.shelf) == 2 && lock(&self.shelf.stock).len() == 0 {
            shelves.remove(&self.route);
        }
    }
}

#[cfg(test)]
mod tests {
    use overt_net::Target;
    use tokio::io::{AsyncWriteExt, DuplexStream};

    use super::*;

    fn route(port: u16) -> Route {
        let target = Target { host: "a.test".parse().unwrap(), port };
        Route { client: "127.0.0.1".parse().unwrap(), user: None, target, verified_name: None }
    }

    fn put(lane: &Lane<'_>, count: usize) -> Vec<DuplexStream> {
        let pairs = std::iter::repeat_with(|| tokio::io::duplex(1)).take(count);
        pairs.map(|(near, far)| (lane.put(Stream::new(near)), far).1).collect()
    }

    fn count(lane: &Lane<'_>) -> usize {
        std::iter::from_fn(|| lane.take(false)).count()
    }

    #[test]
    fn a_route_and_the_pool_each_have_a_limit() {
        let pool = Pool::default();
        let _origins: Vec<_> = (1..=40).map(|port| put(&pool.lane(route(port)), 130)).collect();
        let kept: Vec<_> = (1..=40).map(|port| count(&pool.lane(route(port)))).collect();
        assert_eq!((kept[0], kept.iter().sum()), (IDLE_PER_ROUTE, IDLE_IN_ALL));
        assert!(lock(&pool.shelves).is_empty());
    }

    #[tokio::test]
    async fn a_connection_that_closed_or_spoke_unasked_is_not_handed_out() {
        let pool = Pool::default();
        let lane = pool.lane(route(1));
        let mut origins = put(&lane, 3);
        origins.pop();
        origins[1].write_all(b"H").await.unwrap();
        assert_eq!(count(&lane), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn idle_connections_are_closed_in_time() {
        let pool = Pool::default();
        let _origins = put(&pool.lane(route(1)), 2);
        for (seconds, left) in [(58, 2), (4, 0)] {
            tokio::time::timeout(Duration::from_secs(seconds), pool.sweep(Duration::MAX)).await.unwrap_err();
            assert_eq!(pool.idle.load(Relaxed), left);
        }
        assert!(lock(&pool.shelves).is_empty());
    }
}
