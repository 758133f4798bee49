//! Which clients are served, and with how many connections each.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Mutex;

use foldhash::HashMap;
use overt_net::{Cidr, lock};

use crate::refusal::Refusal;

/// The connections that each client has open.
#[derive(Debug)]
pub struct Admission {
    per_client: usize,
    open: Mutex<HashMap<IpAddr, usize>>,
}

impl Admission {
    /// Allows each client but loopback `per_client` connections.
    pub fn new(per_client: usize) -> Self {
        Self { per_client, open: Mutex::default() }
    }

    /// A place for one more connection from `client`.
    pub(crate) fn admit(&self, client: IpAddr, allowed: &[Cidr]) -> Result<Seat<'_>, Refusal> {
        check(client, allowed)?;
        if !client.is_loopback() {
            let mut open = lock(&self.open);
            let count = open.entry(client).or_default();
            if *count >= self.per_client {
                return Err(Refusal::too_many_connections(self.per_client));
            }
            *count += 1;
        }
        Ok(Seat { admission: self, client })
    }
}

/// Whether `client` is in `access.clients`.
pub(crate) fn check(client: IpAddr, allowed: &[Cidr]) -> Result<(), Refusal> {
    let is_allowed = if allowed.is_empty() { is_nearby(client) } else { Cidr::any_holds(allowed, client) };
    if is_allowed { Ok(()) } else { Err(Refusal::client_not_allowed(client)) }
}

fn is_nearby(client: IpAddr) -> bool {
    match client {
        IpAddr::V4(v4) => v4.is_loopback() || v4.is_private(),
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local(),
    }
}

/// Counts against its client until it is dropped.
pub(crate) struct Seat<'a> {
    admission: &'a Admission,
    client: IpAddr,
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        if !self.client.is_loopback()
            && let Entry::Occupied(mut count) = lock(&self.admission.open).entry(self.client)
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

    fn admits(allowed: &[Cidr], client: &str) -> bool {
        Admission::new(9).admit(client.parse().unwrap(), allowed).is_ok()
    }

    #[test]
    fn by_default_only_loopback_and_private_ranges_are_served() {
        for client in ["127.0.0.2", "::1", "10.0.0.1", "172.31.0.1", "192.168.0.1", "fd00::1"] {
            assert!(admits(&[], client), "{client}");
        }
        for client in ["172.32.0.1", "100.64.0.1", "203.0.113.1", "2001:db8::1"] {
            assert!(!admits(&[], client), "{client}");
        }
    }

    #[test]
    fn a_list_replaces_the_default() {
        let allowed = ["203.0.113.0/24".parse().unwrap()];
        assert!(admits(&allowed, "203.0.113.1") && !admits(&allowed, "127.0.0.1"));
    }

    #[test]
    fn each_client_but_loopback_has_a_limit() {
        let admission = Admission::new(2);
        let seats = |client: &str| {
            (0..3).filter_map(|_| admission.admit(client.parse().unwrap(), &[]).ok()).collect::<Vec<_>>()
        };
        let held = [seats("10.0.0.1"), seats("10.0.0.2"), seats("127.0.0.1")];
        assert_eq!(held.each_ref().map(Vec::len), [2, 2, 3]);
        drop(held);
        assert!(lock(&admission.open).is_empty());
    }
}
