//! A limit on the connections that each client has open.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Mutex;

use foldhash::HashMap;

use crate::lock;

/// The connections that each client has open.
#[derive(Debug)]
pub struct Seats {
    per_client: usize,
    open: Mutex<HashMap<IpAddr, usize>>,
}

impl Seats {
    /// Allows each client but loopback `per_client` connections.
    pub fn new(per_client: usize) -> Self {
        Self { per_client, open: Mutex::default() }
    }

    /// A place for one more connection from `client`, or else the limit that it has reached.
    pub fn take(&self, client: IpAddr) -> Result<Seat<'_>, usize> {
        if !client.is_loopback() {
            let mut open = lock(&self.open);
            let count = open.entry(client).or_default();
            if *count >= self.per_client {
                return Err(self.per_client);
            }
            *count += 1;
        }
        Ok(Seat { seats: self, client })
    }
}

/// Counts against its client until it is dropped.
pub struct Seat<'a> {
    seats: &'a Seats,
    client: IpAddr,
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        if !self.client.is_loopback()
            && let Entry::Occupied(mut count) = lock(&self.seats.open).entry(self.client)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_but_loopback_has_a_limit() {
        let seats = Seats::new(2);
        let take = |client: &str| {
            (0..3).filter_map(|_| seats.take(client.parse().unwrap()).ok()).collect::<Vec<_>>()
        };
        let held = [take("10.0.0.1"), take("10.0.0.2"), take("127.0.0.1")];
        assert_eq!(held.each_ref().map(Vec::len), [2, 2, 3]);
        drop(held);
        assert!(lock(&seats.open).is_empty());
    }
}
