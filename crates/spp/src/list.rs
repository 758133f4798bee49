//! The proxy list: a session's slices, its path, and who may do what.

use std::fmt;
use std::str::FromStr;

use overt_net::Target;
use overt_tls::Cursor;

use crate::wire::Put;
use crate::{Party, SetupError};

const MAX_PROXIES: usize = 16;
/// With this, the largest list still fits one extension.
const MAX_PURPOSE: usize = 128;
/// Lower ids are the ends', or reserved.
const FIRST_PROXY_ID: u8 = 3;

/// A host and a port, written `host:port`. Two that differ only in spelling are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(pub(crate) Target);

impl Address {
    /// A name in lower case, or an IP address with no brackets.
    pub fn host(&self) -> String {
        self.0.host.to_string()
    }

    /// Never zero.
    pub fn port(&self) -> u16 {
        self.0.port
    }
}

impl FromStr for Address {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        Target::parse(text, None).map(Self).map_err(SetupError::new)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a slice within its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SliceId(pub(crate) u8);

impl SliceId {
    /// As on the wire.
    pub fn get(self) -> u8 {
        self.0
    }
}

/// Names a proxy within its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ProxyId(pub(crate) u8);

impl ProxyId {
    /// As on the wire.
    pub fn get(self) -> u8 {
        self.0
    }
}

/// What a proxy may do with a slice. Each includes the one before, and the protocol has no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Access {
    /// Pass its records on.
    None,
    /// Read them.
    Read,
    /// Change them.
    Write,
}

/// A part of a session's data, with keys of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    id: SliceId,
    purpose: Vec<u8>,
}

impl Slice {
    /// Its id.
    pub fn id(&self) -> SliceId {
        self.id
    }

    /// What the client says that it is for. Nothing keeps two slices from having the same.
    pub fn purpose(&self) -> &[u8] {
        &self.purpose
    }
}

/// A middlebox, and its grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    id: ProxyId,
    address: Address,
    read: Vec<u8>,
    write: Vec<u8>,
}

impl Proxy {
    /// Its id.
    pub fn id(&self) -> ProxyId {
        self.id
    }

    /// Where it is reached. Its certificate must cover the host.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// What it may do with `slice`.
    pub fn access(&self, slice: SliceId) -> Access {
        match [&self.read, &self.write].map(|list| list.contains(&slice.0)) {
            [_, true] => Access::Write,
            [true, _] => Access::Read,
            _ => Access::None,
        }
    }
}

/// What the client proposes, and every party signs or checks.
///
/// ```
/// use overt_spp::{Access, ProxyList};
///
/// let mut list = ProxyList::new("news.test:443".parse()?);
/// let (head, body) = (list.add_slice("head")?, list.add_slice("body")?);
/// let cache = list.add_proxy("cache.test:443".parse()?)?;
/// list.grant(cache, body, Access::Read)?;
///
/// assert_eq!(list.first_hop().host(), "cache.test");
/// assert_eq!([head, body].map(|slice| list.proxies()[0].access(slice)), [Access::None, Access::Read]);
/// # Ok::<(), overt_spp::SetupError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyList {
    slices: Vec<Slice>,
    proxies: Vec<Proxy>,
    server: Address,
}

impl ProxyList {
    /// A list with no slice and no proxy yet.
    pub fn new(server: Address) -> Self {
        Self { slices: Vec::new(), proxies: Vec::new(), server }
    }

    /// Adds one of up to 255 slices, with a purpose of up to 128 bytes.
    pub fn add_slice(&mut self, purpose: impl Into<Vec<u8>>) -> Result<SliceId, SetupError> {
        let id = (1..=u8::MAX).map(SliceId).find(|id| self.slice(*id).is_none());
        let id = id.ok_or_else(|| SetupError::new("a session has at most 255 slices"))?;
        self.push_slice(Slice { id, purpose: purpose.into() }).map(|()| id)
    }

    /// Adds one of up to 16 proxies, with no rights, beyond those before it.
    pub fn add_proxy(&mut self, address: Address) -> Result<ProxyId, SetupError> {
        let id = (FIRST_PROXY_ID..u8::MAX)
            .map(ProxyId)
            .find(|id| self.proxy(*id).is_none())
            .unwrap_or(ProxyId(u8::MAX));
        self.push_proxy(Proxy { id, address, read: Vec::new(), write: Vec::new() }).map(|()| id)
    }

    /// Sets what `proxy` may do with `slice`.
    pub fn grant(&mut self, proxy: ProxyId, slice: SliceId, access: Access) -> Result<(), SetupError> {
        let is_known = self.slice(slice).is_some();
        let proxy = self.proxies.iter_mut().find(|known| is_known && known.id == proxy);
        let proxy =
            proxy.ok_or_else(|| SetupError::new("a grant names a proxy or a slice of another list"))?;
        for (list, least) in [(&mut proxy.read, Access::Read), (&mut proxy.write, Access::Write)] {
            list.retain(|granted| *granted != slice.0);
            list.extend((access >= least).then_some(slice.0));
        }
        Ok(())
    }

    /// The slices.
    pub fn slices(&self) -> &[Slice] {
        &self.slices
    }

    /// The slice with this id.
    pub fn slice(&self, id: SliceId) -> Option<&Slice> {
        self.slices.iter().find(|slice| slice.id == id)
    }

    /// The proxies, in order from the client.
    pub fn proxies(&self) -> &[Proxy] {
        &self.proxies
    }

    /// The proxy with this id.
    pub fn proxy(&self, id: ProxyId) -> Option<&Proxy> {
        self.proxies.iter().find(|proxy| proxy.id == id)
    }

    /// The server.
    pub fn server(&self) -> &Address {
        &self.server
    }

    /// Whom the client connects to.
    pub fn first_hop(&self) -> &Address {
        self.address_at(1)
    }

    /// Whether any proxy may write `slice`.
    pub fn has_writer(&self, slice: SliceId) -> bool {
        self.proxies.iter().any(|proxy| proxy.access(slice) == Access::Write)
    }

    fn push_slice(&mut self, slice: Slice) -> Result<(), SetupError> {
        if slice.purpose.len() > MAX_PURPOSE || slice.id.0 == 0 || self.slice(slice.id).is_some() {
            return Err(SetupError::new("a slice has an id of its own, and a purpose of at most 128 bytes"));
        }
        self.slices.push(slice);
        Ok(())
    }

    fn push_proxy(&mut self, proxy: Proxy) -> Result<(), SetupError> {
        let is_set = |list: &[u8]| list.iter().enumerate().all(|(at, id)| !list[..at].contains(id));
        let is_sound = is_set(&proxy.read)
            && is_set(&proxy.write)
            && proxy.read.iter().all(|id| self.slice(SliceId(*id)).is_some())
            && proxy.write.iter().all(|id| proxy.read.contains(id));
        if self.proxies.len() == MAX_PROXIES {
            Err(SetupError::new("a session has at most 16 proxies"))
        } else if proxy.address == self.server
            || self.proxies.iter().any(|other| other.address == proxy.address)
        {
            Err(SetupError::new(format_args!("{} is on the path twice", proxy.address)))
        } else if !is_sound || proxy.id.0 < FIRST_PROXY_ID || self.proxy(proxy.id).is_some() {
            Err(SetupError::new("a proxy has an id of its own, and is granted listed slices, each once"))
        } else {
            self.proxies.push(proxy);
            Ok(())
        }
    }
}

/// Places on the path: 0 is the client's, then come the proxies', and the last is the server's.
impl ProxyList {
    pub(crate) fn last_place(&self) -> usize {
        self.proxies.len() + 1
    }

    pub(crate) fn party_at(&self, place: usize) -> Party {
        match place.checked_sub(1) {
            None => Party::Client,
            Some(index) => self.proxies.get(index).map_or(Party::Server, |proxy| Party::Proxy(proxy.id)),
        }
    }

    /// The client has none, so its place gives the server's.
    pub(crate) fn address_at(&self, place: usize) -> &Address {
        self.proxies.get(place.wrapping_sub(1)).map_or(&self.server, Proxy::address)
    }

    pub(crate) fn access_at(&self, place: usize, slice: SliceId) -> Access {
        self.proxies.get(place.wrapping_sub(1)).map_or(Access::Write, |proxy| proxy.access(slice))
    }
}

/// The wire form.
impl ProxyList {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.nested::<2>(|out| {
            for slice in &self.slices {
                out.push(slice.id.0);
                out.vector::<1>(&slice.purpose);
            }
        });
        let server = Proxy {
            id: ProxyId(Party::Server.id()),
            address: self.server.clone(),
            read: Vec::new(),
            write: Vec::new(),
        };
        out.nested::<2>(|out| {
            for entry in self.proxies.iter().chain([&server]) {
                out.vector::<2>(entry.address.to_string().as_bytes());
                out.push(entry.id.0);
                out.vector::<1>(&entry.read);
                out.vector::<1>(&entry.write);
            }
        });
    }

    pub(crate) fn read(from: &mut Cursor<'_>) -> Option<Self> {
        let (mut slices, mut entries, mut proxies) = (from.vector::<2>()?, from.vector::<2>()?, Vec::new());
        while !entries.0.is_empty() && proxies.len() <= MAX_PROXIES {
            let address = str::from_utf8(entries.vector::<2>()?.0).ok()?.parse().ok()?;
            let (id, read, write) =
                (ProxyId(entries.byte()?), entries.vector::<1>()?.0.into(), entries.vector::<1>()?.0.into());
            proxies.push(Proxy { id, address, read, write });
        }
        let is_server =
            |last: &Proxy| last.id.0 == Party::Server.id() && last.read.is_empty() && last.write.is_empty();
        let mut list = Self::new(proxies.pop().filter(is_server)?.address);
        while !slices.0.is_empty() {
            list.push_slice(Slice { id: SliceId(slices.byte()?), purpose: slices.vector::<1>()?.0.into() })
                .ok()?;
        }
        proxies.into_iter().try_for_each(|proxy| list.push_proxy(proxy)).ok()?;
        (entries.0.is_empty() && !list.slices.is_empty()).then_some(list)
    }
}
