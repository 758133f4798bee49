//! Idle connections to origins, kept apart by route.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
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

/// The newest connection is last, and is taken first, so that the ones not needed grow old and go.
type Shelf = Mutex<Vec<(Stream, Instant)>>;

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
            self.close_where(|stream, since| since.elapsed() >= limit || !stream.is_quiet());
        }
    }

    /// Closes every idle connection.
    pub fn clear(&self) {
        self.close_where(|_, _| true);
    }

    fn close_where(&self, is_spent: impl Fn(&mut Stream, Instant) -> bool) {
        let mut spent = Vec::new();
        lock(&self.shelves).retain(|_, shelf| {
            let mut idle = lock(shelf);
            spent.extend(idle.extract_if(.., |(stream, since)| is_spent(stream, *since)));
            !idle.is_empty() || Arc::strong_count(shelf) > 1
        });
        self.idle.fetch_sub(spent.len(), Relaxed);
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
    pub fn take(&self) -> Option<Stream> {
        loop {
            let (mut stream, _) = lock(&self.shelf).pop()?;
            self.pool.idle.fetch_sub(1, Relaxed);
            if stream.is_quiet() {
                return Some(stream);
            }
        }
    }

    /// Keeps a connection that is between exchanges, if there is room.
    pub fn put(&self, stream: Stream) {
        let mut idle = lock(&self.shelf);
        if idle.len() < IDLE_PER_ROUTE && self.pool.idle.load(Relaxed) < IDLE_IN_ALL {
            self.pool.idle.fetch_add(1, Relaxed);
            idle.push((stream, Instant::now()));
        } else {
            drop(idle);
            stream.close_now();
        }
    }
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        let mut shelves = lock(&self.pool.shelves);
        // The other reference is the map's.
        if Arc::strong_count(&self.shelf) == 2 && lock(&self.shelf).is_empty() {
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
        std::iter::from_fn(|| lane.take()).count()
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
