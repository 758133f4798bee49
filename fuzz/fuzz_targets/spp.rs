//! Whatever an outsider does to the bytes of a session through a middlebox, an end takes only what the other sent.
//!
//! Each input is a list of edits to a real session, since no made-up bytes would get past the first signature.
#![no_main]

use std::sync::LazyLock;
use std::time::SystemTime;

use overt_spp::*;

const MESSAGES: [&[u8]; 3] = [b"cookie", b"page", b"more"];
/// A whole session takes fewer.
const ROUNDS: usize = 12;

struct Cast(ClientConfig, ProxyConfig, ServerConfig);

static CAST: LazyLock<Cast> = LazyLock::new(|| {
    let made =
        ["proxy.test", "server.test"].map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap());
    let trust = Trust::from_der(made.iter().map(|made| made.cert.der())).unwrap();
    let [proxy, server] =
        made.map(|made| Identity::from_der([made.cert.der()], &made.signing_key.serialize_der()).unwrap());
    Cast(
        ClientConfig::new(trust.clone()),
        ProxyConfig::new(proxy, trust.clone(), 1),
        ServerConfig::new(server, trust, |_| Ok(())),
    )
});

/// In which flight, at what place, how many bytes go, and which come in their stead.
type Edit<'a> = (u8, u16, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|edits: Vec<Edit<'_>>| {
    let mut list = ProxyList::new("server.test:1".parse().unwrap());
    let slices = ["hidden", "written", "read"].map(|purpose| list.add_slice(purpose).unwrap());
    let middlebox = list.add_proxy("proxy.test:1".parse().unwrap()).unwrap();
    list.grant(middlebox, slices[1], Access::Write).unwrap();
    list.grant(middlebox, slices[2], Access::Read).unwrap();

    let now = SystemTime::now();
    let mut ends = [Handshake::client(&CAST.0, list, now), Handshake::server(&CAST.2, now)].map(End::new);
    let mut proxy =
        Middlebox { handshake: ProxyHandshake::new(&CAST.1, now), lanes: None, sides: Default::default() };
    let mut flight = 0;
    let mut carry = |from: &mut Side, to: &mut Side| {
        let mut bytes = from.outgoing.split().to_vec();
        if !bytes.is_empty() {
            for (_, at, count, others) in edits.iter().filter(|edit| edit.0 % 16 == flight) {
                let at = usize::from(*at) % (bytes.len() + 1);
                bytes.splice(at..bytes.len().min(at + usize::from(*count)), others.iter().copied());
            }
            flight += 1;
        }
        to.incoming.extend(bytes);
    };
    for _ in 0..ROUNDS {
        for (at, end) in ends.iter_mut().enumerate() {
            let _ = end.act(slices);
            carry(&mut end.side, &mut proxy.sides[at]);
            let _ = proxy.act();
            carry(&mut proxy.sides[at], &mut end.side);
        }
    }
    let sent: Vec<_> = slices.into_iter().zip(MESSAGES.map(Vec::from)).collect();
    for end in ends {
        assert!(sent.starts_with(&end.received));
        assert!(if end.is_closed { end.received == sent } else { !edits.is_empty() });
    }
});

struct End {
    handshake: Handshake,
    opener: Option<Opener>,
    side: Side,
    received: Vec<(SliceId, Vec<u8>)>,
    is_closed: bool,
}

impl End {
    fn new(handshake: Handshake) -> Self {
        Self { handshake, opener: None, side: Side::default(), received: Vec::new(), is_closed: false }
    }

    /// It goes on after an error, as a careless caller would.
    fn act(&mut self, slices: [SliceId; 3]) -> Result<(), Error> {
        if self.opener.is_none()
            && let Some((opener, mut sealer)) = self.handshake.advance(&mut self.side)?
        {
            self.opener = Some(opener);
            for (slice, message) in slices.into_iter().zip(MESSAGES) {
                sealer.seal(slice, message, &mut self.side.outgoing)?;
            }
            sealer.close(&mut self.side.outgoing)?;
        }
        while let Some(opener) = self.opener.as_mut().filter(|_| !self.is_closed) {
            match opener.open(&mut self.side.incoming)? {
                Some(Event::Record(record)) => self.received.push((record.slice(), record.data().into())),
                Some(_) => self.is_closed = true,
                None => break,
            }
        }
        Ok(())
    }
}

struct Middlebox {
    handshake: ProxyHandshake,
    lanes: Option<(Lane, Lane)>,
    sides: [Side; 2],
}

impl Middlebox {
    fn act(&mut self) -> Result<(), Error> {
        let [near, far] = &mut self.sides;
        if self.lanes.is_none() {
            self.lanes = self.handshake.advance(near, far)?;
        }
        let Some((up, down)) = &mut self.lanes else { return Ok(()) };
        let upward = forward(up, &mut near.incoming, &mut far.outgoing);
        forward(down, &mut far.incoming, &mut near.outgoing).and(upward)
    }
}

fn forward(lane: &mut Lane, input: &mut BytesMut, out: &mut BytesMut) -> Result<(), Error> {
    while let Some(event) = lane.read(input)? {
        let Event::Record(record) = event else { return lane.close(out) };
        lane.forward(record, out)?;
    }
    Ok(())
}
