//! Grants as the command line spells them: the client's list, and the server's policy.

use std::str::FromStr;

use overt_net::{Host, Target};
use overt_spp::{Access, Address, Party, Proxy, ProxyList, SliceId};

use crate::slices::{self, NAMES};

/// `HOST[:PORT][,read=SLICE+SLICE…][,write=SLICE+SLICE…]`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    host: Host,
    port: Option<u16>,
    /// In the order of the slices' names.
    rights: [Access; 4],
}

impl FromStr for Grant {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let place = parts.next().unwrap_or_default();
        let (host, port) = match place.parse::<Host>() {
            Ok(host) => (host, None),
            Err(_) => Target::parse(place, None)
                .map(|target| (target.host, Some(target.port)))
                .map_err(|why| why.to_string())?,
        };
        let mut rights = [Access::None; 4];
        for part in parts {
            let (access, names) = match part.split_once('=') {
                Some(("read", names)) => (Access::Read, names),
                Some(("write", names)) => (Access::Write, names),
                _ => return Err(format!("{part:?} is neither read=SLICE+SLICE nor write=SLICE+SLICE")),
            };
            for name in names.split('+').map(str::trim) {
                let right = NAMES.iter().zip(&mut rights).find(|(known, _)| known.eq_ignore_ascii_case(name));
                let (_, right) =
                    right.ok_or_else(|| format!("{name:?} is no slice: they are {}", NAMES.join(", ")))?;
                *right = access.max(*right);
            }
        }
        Ok(Self { host, port, rights })
    }
}

impl Grant {
    fn names(&self, address: &Address) -> bool {
        self.host.to_string() == address.host() && self.port.is_none_or(|port| port == address.port())
    }
}

/// The list of a client that reaches `server` through each of `via`.
pub fn list_of(server: Address, via: &[Grant]) -> Result<ProxyList, Box<dyn std::error::Error>> {
    let mut list = ProxyList::new(server);
    let slices = NAMES.iter().map(|name| list.add_slice(*name)).collect::<Result<Vec<_>, _>>()?;
    for Grant { host, port, rights } in via {
        let port = port.ok_or_else(|| format!("{host} needs a port"))?;
        let proxy = list.add_proxy(Target { host: host.clone(), port }.to_string().parse()?)?;
        slices.iter().zip(rights).try_for_each(|(slice, access)| list.grant(proxy, *slice, *access))?;
    }
    Ok(list)
}

/// A server's policy: a list has the four slices, and no proxy or right beyond `allowed`, if that is given.
pub fn policy(allowed: Option<Vec<Grant>>) -> impl Fn(&ProxyList) -> Result<(), Party> {
    move |list| {
        let slices = slices::ids(list).ok_or(Party::Client)?;
        let refused = list
            .proxies()
            .iter()
            .find(|proxy| allowed.as_ref().is_some_and(|allowed| !covers(allowed, proxy, slices)));
        refused.map_or(Ok(()), |proxy| Err(Party::Proxy(proxy.id())))
    }
}

fn covers(allowed: &[Grant], proxy: &Proxy, slices: [SliceId; 4]) -> bool {
    let own = || allowed.iter().filter(|grant| grant.names(proxy.address()));
    slices.iter().enumerate().all(|(at, slice)| own().any(|grant| grant.rights[at] >= proxy.access(*slice)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn allows(allowed: &[&str], via: &str) -> bool {
        let list = list_of("server.test:1".parse().unwrap(), &[via.parse().unwrap()]).unwrap();
        policy(Some(allowed.iter().map(|text| text.parse().unwrap()).collect()))(&list).is_ok()
    }

    #[test]
    fn a_proxy_is_known_however_its_address_is_spelled() {
        assert!(
            allows(&["Box.test."], "box.test:7")
                && allows(&["[0::1]"], "[::1]:7")
                && allows(&["::1"], "[::1]:7")
        );
        assert!(!allows(&[], "box.test:7") && !allows(&["box.test:8", "a.box.test"], "box.test:7"));
        assert!(allows(
            &["box.test,read=request-body", "box.test:7, write=response-body"],
            "box.test:7,read=request-body+response-body"
        ));
    }

    #[test]
    fn a_mistake_is_never_read_as_a_grant() {
        for text in [
            "",
            "a:0",
            "a:x",
            "https://a:1",
            "a:1,",
            "a:1,read",
            "a:1,read=",
            "a:1,read=body",
            "a:1,all=request-body",
            "a:1,read=request-body,response-body",
        ] {
            assert!(text.parse::<Grant>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_second_slice_of_one_name_is_refused() {
        let mut list = list_of("server.test:1".parse().unwrap(), &[]).unwrap();
        list.add_slice(NAMES[0]).unwrap();
        assert_eq!(policy(None)(&list), Err(Party::Client));
    }

    proptest! {
        #[test]
        fn a_grant_is_allowed_if_no_right_is_greater(asked in [0..3usize, 0..3, 0..3, 0..3], given in [0..3usize, 0..3, 0..3, 0..3]) {
            let spell = |rights: [usize; 4]| -> String {
                let each = NAMES.iter().zip(rights).filter(|(_, right)| *right > 0);
                each.map(|(name, right)| format!(",{}={name}", ["", "read", "write"][right])).collect()
            };
            let is_allowed = allows(&[&format!("a.test{}", spell(given))], &format!("a.test:1{}", spell(asked)));
            prop_assert_eq!(is_allowed, asked.iter().zip(given).all(|(asked, given)| *asked <= given));
        }
    }
}
