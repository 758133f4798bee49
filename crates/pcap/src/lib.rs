//! Recorded bytes as synthetic TCP conversations, in a file that Wireshark reads.
//!
//! Only the bytes and their times were recorded. The handshake, acknowledgements and end around them are made up.
//!
//! This crate is internal to overt, and its API may change in any release.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use etherparse::{PacketBuilder, TcpHeader};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

/// Half of the window, so that no packet fills it.
const MAX_SEGMENT: usize = 32 << 10;
const HOP_LIMIT: u8 = 64;
/// In bytes. The format allows 64 KiB.
const MAX_COMMENT: usize = 4 << 10;
/// The last second that the format can hold.
const LATEST: Duration = Duration::from_secs(u32::MAX as u64);

/// One TCP connection. Its times count from the Unix epoch.
#[derive(Clone, Debug)]
pub struct Conversation<'a> {
    /// The end that connected.
    pub client: SocketAddr,
    /// The end that accepted.
    pub server: SocketAddr,
    /// When it was opened.
    pub begin: Duration,
    /// When it was closed.
    pub end: Duration,
    /// What was sent, in order.
    pub turns: Vec<Turn<'a>>,
}

/// Some bytes from one end.
#[derive(Clone, Debug)]
pub struct Turn<'a> {
    /// When they were seen.
    pub time: Duration,
    /// Which end sent them.
    pub is_from_client: bool,
    /// The bytes.
    pub data: &'a [u8],
}

/// A library refused a packet.
#[derive(Debug, thiserror::Error)]
#[error("cannot write a capture file: {0}")]
pub struct Error(String);

impl Error {
    fn of(cause: impl std::error::Error) -> Self {
        Self(cause.to_string())
    }
}

/// A libpcap file of `conversations`, in order of time.
///
/// Where two have the same addresses, the later one's client port is changed, or they would read as one.
pub fn libpcap<'a>(conversations: impl IntoIterator<Item = Conversation<'a>>) -> Result<Vec<u8>, Error> {
    let (mut packets, mut taken) = (Vec::new(), HashSet::new());
    for mut conversation in conversations {
        for _ in 0..u16::MAX {
            if taken.insert((conversation.client, conversation.server)) {
                break;
            }
            conversation.client.set_port(conversation.client.port() % u16::MAX + 1);
        }
        packets.extend(conversation.packets(0)?);
    }
    packets.sort_by_key(|(time, _)| *time);

    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut file = PcapWriter::with_header(Vec::new(), header).map_err(Error::of)?;
    for (time, bytes) in packets {
        let packet =
            PcapPacket::new(time, bytes.len().try_into().map_err(Error::of)?, bytes).map_err(Error::of)?;
        file.write_packet(&packet).map_err(Error::of)?;
    }
    Ok(file.into_inner())
}

/// A pcapng file that is given out as it grows, one conversation after another.
pub struct Pcapng {
    file: PcapNgWriter<Vec<u8>>,
    conversations: u32,
}

impl Pcapng {
    /// A file with no packet yet.
    pub fn new() -> Result<Self, Error> {
        let mut file = PcapNgWriter::new(Vec::new()).map_err(Error::of)?;
        file.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0)).map_err(Error::of)?;
        Ok(Self { file, conversations: 0 })
    }

    /// Adds `conversation`, with `comment` on its first packet.
    pub fn add(&mut self, conversation: &Conversation<'_>, comment: &str) -> Result<(), Error> {
        // Its own first sequence number tells it from an earlier one with the same addresses.
        self.conversations = self.conversations.wrapping_add(1);
        let mut comment = Some(&comment[..comment.floor_char_boundary(MAX_COMMENT)]);
        for (timestamp, bytes) in conversation.packets(self.conversations)? {
            let option =
                comment.take().map(|text| EnhancedPacketOption::Common(CommonOption::Comment(text.into())));
            let block = EnhancedPacketBlock {
                interface_id: 0,
                timestamp,
                original_len: bytes.len().try_into().map_err(Error::of)?,
                data: bytes.into(),
                options: option.into_iter().collect(),
            };
            self.file.write_pcapng_block(block).map_err(Error::of)?;
        }
        Ok(())
    }

    /// Adds a comment on the whole capture.
    pub fn note(&mut self, comment: &str) -> Result<(), Error> {
        let options = vec![InterfaceStatisticsOption::Common(CommonOption::Comment(comment.into()))];
        let block = InterfaceStatisticsBlock { interface_id: 0, timestamp: Duration::ZERO, options };
        self.file.write_pcapng_block(block).map(drop).map_err(Error::of)
    }

    /// Moves what has been written so far to the end of `out`.
    pub fn drain_into(&mut self, out: &mut Vec<u8>) {
        out.extend(std::mem::take(self.file.get_mut()));
    }
}

impl Conversation<'_> {
    fn packets(&self, first_number: u32) -> Result<Vec<(Duration, Vec<u8>)>, Error> {
        let begin = self.turns.first().map_or(self.begin, |turn| turn.time.min(self.begin));
        let mut line = Line {
            ends: [self.server, self.client],
            next: [first_number; 2],
            now: Duration::ZERO,
            packets: Vec::new(),
        };
        line.wait_until(begin);
        line.send(true, Segment::Syn)?;
        line.send(false, Segment::Syn)?;
        line.send(true, Segment::Data(&[]))?;
        for turn in &self.turns {
            line.wait_until(turn.time);
            for data in turn.data.chunks(MAX_SEGMENT) {
                line.send(turn.is_from_client, Segment::Data(data))?;
                line.send(!turn.is_from_client, Segment::Data(&[]))?;
            }
        }
        line.wait_until(self.end);
        line.send(false, Segment::Fin)?;
        line.send(true, Segment::Fin)?;
        line.send(false, Segment::Data(&[]))?;
        Ok(line.packets)
    }
}

enum Segment<'a> {
    Syn,
    Data(&'a [u8]),
    Fin,
}

/// The state of a conversation. Each pair has the server's part first.
struct Line {
    ends: [SocketAddr; 2],
    next: [u32; 2],
    now: Duration,
    packets: Vec<(Duration, Vec<u8>)>,
}

impl Line {
    /// Time never runs backward, whatever the recorder's clock did, so sorting keeps the order.
    fn wait_until(&mut self, time: Duration) {
        self.now = time.min(LATEST).max(self.now);
    }

    fn send(&mut self, is_from_client: bool, segment: Segment<'_>) -> Result<(), Error> {
        let (from, to) = (usize::from(is_from_client), usize::from(!is_from_client));
        let mut tcp = TcpHeader::new(self.ends[from].port(), self.ends[to].port(), self.next[from], u16::MAX);
        (tcp.ack, tcp.acknowledgment_number) = (!self.packets.is_empty(), self.next[to]);
        let mut data = &[][..];
        match segment {
            Segment::Syn => tcp.syn = true,
            Segment::Data(bytes) => (data, tcp.psh) = (bytes, !bytes.is_empty()),
            Segment::Fin => tcp.fin = true,
        }
        self.next[from] = self.next[from].wrapping_add(data.len() as u32 + u32::from(tcp.syn || tcp.fin));

        let ip = match (self.ends[from].ip(), self.ends[to].ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
            (from, to) => PacketBuilder::ipv6(as_ipv6(from).octets(), as_ipv6(to).octets(), HOP_LIMIT),
        };
        let mut packet = Vec::new();
        ip.tcp_header(tcp).write(&mut packet, data).map_err(Error::of)?;
        self.packets.push((self.now, packet));
        Ok(())
    }
}

fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use etherparse::{SlicedPacket, TransportSlice};
    use pcap_file::pcap::PcapReader;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn each_direction_reads_back_whole_whatever_the_clock_did(
            script in prop::collection::vec((0..1u64 << 33, any::<bool>(), prop_oneof![0..9usize, 0..70_000usize]), 0..5),
            server in prop::sample::select(&["127.0.0.1:443", "[::1]:443"]),
        ) {
            let bytes: Vec<u8> = (0..=250).cycle().take(70_000).collect();
            let turns = script.iter().map(|&(time, is_from_client, size)| Turn { time: Duration::from_secs(time), is_from_client, data: &bytes[..size] });
            let (client, server) = ("127.0.0.2:65535".parse().unwrap(), server.parse().unwrap());
            let one = Conversation { client, server, begin: Duration::MAX, end: Duration::ZERO, turns: turns.collect() };
            let file = libpcap([one.clone(), one.clone()]).unwrap();

            let (mut reader, mut streams, mut now) = (PcapReader::new(&file[..]).unwrap(), HashMap::new(), Duration::ZERO);
            while let Some(packet) = reader.next_packet() {
                let packet = packet.unwrap();
                prop_assert!(std::mem::replace(&mut now, packet.timestamp()) <= now);
                let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ip(packet.data()).unwrap().transport else { panic!() };
                let (data, marks): &mut (Vec<u8>, usize) = streams.entry((tcp.source_port(), tcp.destination_port())).or_default();
                prop_assert_eq!(tcp.sequence_number() as usize, data.len() + *marks);
                data.extend(tcp.payload());
                *marks += usize::from(tcp.syn() || tcp.fin());
            }
            for (ports, is_from_client) in [((65535, 443), true), ((443, 65535), false), ((1, 443), true), ((443, 1), false)] {
                let sent = one.turns.iter().filter(|turn| turn.is_from_client == is_from_client).flat_map(|turn| turn.data);
                prop_assert!(streams[&ports] == (sent.copied().collect(), 2));
            }
        }
    }
}
