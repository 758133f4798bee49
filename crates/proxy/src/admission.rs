//! Which clients are served.

use std::net::IpAddr;

use overt_net::Cidr;

use crate::refusal::Refusal;

/// Whether `client` is in `access.clients`.
pub fn is_allowed(client: IpAddr, allowed: &[Cidr]) -> bool {
    if allowed.is_empty() { is_nearby(client) } else { Cidr::any_holds(allowed, client) }
}

pub(crate) fn check(client: IpAddr, allowed: &[Cidr]) -> Result<(), Refusal> {
    if is_allowed(client, allowed) { Ok(()) } else { Err(Refusal::client_not_allowed(client)) }
}

fn is_nearby(client: IpAddr) -> bool {
    match client {
        IpAddr::V4(v4) => v4.is_loopback() || v4.is_private(),
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(allowed: &[Cidr], client: &str) -> bool {
        check(client.parse().unwrap(), allowed).is_ok()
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
}
