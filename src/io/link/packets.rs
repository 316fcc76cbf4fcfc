//! The packets that follow an address to its new host, and those by which a host learns who else is on its link.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use etherparse::icmpv6::NeighborAdvertisementHeader;
use etherparse::{ArpEthIpv4Packet, ArpOperation, IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Type, PacketBuilder};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_W};
use socket2::SockFilter;
use zerocopy::big_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::io::address::octets;

pub type Hardware = [u8; 6];

const BROADCAST: Hardware = [0xff; 6];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// Neighbour discovery takes no packet that has passed a router.
const HOPS_MAX: u8 = 255;
/// The options that give a link-layer address: their type, and their length in units of 8 bytes.
const SOURCE_HARDWARE: [u8; 2] = [1, 1];
const TARGET_HARDWARE: [u8; 2] = [2, 1];
const WELL_FORMED: &str = "a packet of fixed shape";

// Places in a frame, and what may be there.
const ARP_OPERATION: usize = 21;
const ARP_SENDER_HARDWARE: usize = 22;
const ARP_SENDER: usize = 28;
const ARP_TARGET: usize = 38;
const ARP_REPLY: u8 = 2;
const IPV6_NEXT_HEADER: usize = 20;
const IPV6_SOURCE: usize = 22;
const DISCOVERY_TYPE: usize = 54;
const DISCOVERY_TARGET: usize = 62;
const ADVERTISEMENT: u8 = 136;
const SOLICITATION: u8 = 135;

const PING_ID: u16 = 0xec40;
/// IEEE 802's first EtherType for local use.
pub const CLAIM_TYPE: u16 = 0x88b5;
const CLAIM_MAGIC: [u8; 5] = *b"Echo1";
pub const CLAIM_NEIGHBOURS_MAX: usize = 8;

/// What the host that has a floating address tells its link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub box_id: u64,
    /// Since when some host has had the address for this box, in milliseconds since 1970.
    pub since: u64,
    /// This host has only just taken it.
    pub is_fresh: bool,
    /// Some that answer this host, for the other copies to try.
    pub neighbours: Vec<IpAddr>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Heard {
    /// This neighbour has asked who has the floating address.
    Question(IpAddr),
    /// By ARP or neighbour discovery, to this host.
    Answer(IpAddr),
    PingAnswer(IpAddr),
    Claim(Claim),
}

/// Big-endian, with IPv4 addresses mapped to IPv6. A neighbour of zeros is none. What follows is ignored.
///
/// ```text
/// 0 Ethernet header   14 "Echo1"   19 is_fresh   20 floating address   36 box id   44 since   52 neighbours
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ClaimFrame {
    ends: [Hardware; 2],
    kind: U16,
    magic: [u8; 5],
    is_fresh: u8,
    address: [u8; 16],
    box_id: U64,
    since: U64,
    neighbours: [[u8; 16]; CLAIM_NEIGHBOURS_MAX],
}

pub fn claim(hardware: Hardware, address: IpAddr, claim: &Claim) -> Vec<u8> {
    let frame = ClaimFrame {
        ends: [BROADCAST, hardware],
        kind: CLAIM_TYPE.into(),
        magic: CLAIM_MAGIC,
        is_fresh: claim.is_fresh.into(),
        address: octets(address),
        box_id: claim.box_id.into(),
        since: claim.since.into(),
        neighbours: std::array::from_fn(|index| claim.neighbours.get(index).copied().map_or([0; 16], octets)),
    };
    frame.as_bytes().into()
}

/// `None` unless it is another host's, and for this address.
pub fn read_claim(frame: &[u8], hardware: Hardware, address: IpAddr) -> Option<Heard> {
    let (frame, _) = ClaimFrame::ref_from_prefix(frame).ok()?;
    let neighbours = frame.neighbours.iter().map(|octets| Ipv6Addr::from(*octets).to_canonical());
    (frame.magic == CLAIM_MAGIC && frame.address == octets(address) && frame.ends[1] != hardware).then(|| {
        Heard::Claim(Claim {
            box_id: frame.box_id.get(),
            since: frame.since.get(),
            is_fresh: frame.is_fresh != 0,
            neighbours: neighbours.filter(|neighbour| !neighbour.is_unspecified()).collect(),
        })
    })
}

/// An Ethernet frame: a gratuitous ARP request (RFC 5227), or an unsolicited neighbour advertisement (RFC 4861).
pub fn announcement(hardware: Hardware, address: IpAddr) -> Vec<u8> {
    let IpAddr::V6(own) = address else { return question(hardware, address, address).expect(WELL_FORMED) };
    let flags = NeighborAdvertisementHeader { router: false, solicited: false, r#override: true };
    let body = [&own.octets()[..], &TARGET_HARDWARE, &hardware].concat();
    discovery(hardware, own, ALL_NODES, Icmpv6Type::NeighborAdvertisement(flags), &body)
}

/// An Ethernet frame that asks who has `wanted`. `None` if the addresses are of different families.
pub fn question(hardware: Hardware, own: IpAddr, wanted: IpAddr) -> Option<Vec<u8>> {
    match (own, wanted) {
        (IpAddr::V4(own), IpAddr::V4(wanted)) => {
            let request = ArpEthIpv4Packet {
                operation: ArpOperation::REQUEST,
                sender_mac: hardware,
                sender_ipv4: own.octets(),
                target_mac: [0; 6],
                target_ipv4: wanted.octets(),
            };
            let mut frame = Vec::new();
            let builder = PacketBuilder::ethernet2(hardware, BROADCAST).arp(request.to_arp_packet());
            builder.write(&mut frame).expect(WELL_FORMED);
            Some(frame)
        }
        (IpAddr::V6(own), IpAddr::V6(wanted)) => {
            let body = [&wanted.octets()[..], &SOURCE_HARDWARE, &hardware].concat();
            Some(discovery(hardware, own, solicited_group(wanted), Icmpv6Type::NeighborSolicitation, &body))
        }
        _ => None,
    }
}

/// Where the questions about an address go.
pub fn solicited_group(address: Ipv6Addr) -> Ipv6Addr {
    let [.., high, low] = address.segments();
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low)
}

fn discovery(hardware: Hardware, from: Ipv6Addr, group: Ipv6Addr, kind: Icmpv6Type, body: &[u8]) -> Vec<u8> {
    let (mut frame, [.., a, b, c, d]) = (Vec::new(), group.octets());
    let link = PacketBuilder::ethernet2(hardware, [0x33, 0x33, a, b, c, d]);
    link.ipv6(from.octets(), group.octets(), HOPS_MAX).icmpv6(kind).write(&mut frame, body).expect(WELL_FORMED);
    frame
}

/// Reads a frame of ARP or neighbour discovery. `None` if it tells this host nothing.
pub fn read_resolution(frame: &[u8], hardware: Hardware, floating: IpAddr) -> Option<Heard> {
    let address_at = |place: usize| match floating {
        IpAddr::V4(_) => frame.get(place..)?.first_chunk::<4>().copied().map(IpAddr::from),
        IpAddr::V6(_) => frame.get(place..)?.first_chunk::<16>().copied().map(IpAddr::from),
    };
    let is_from_here = |place: usize| frame.get(place..).is_none_or(|rest| rest.starts_with(&hardware));
    let (is_answer, sender, subject) = match floating {
        // A switch may answer for this host, from its cache.
        IpAddr::V4(_) if is_from_here(ARP_SENDER_HARDWARE) => return None,
        IpAddr::V4(_) if *frame.get(ARP_OPERATION)? == ARP_REPLY => (true, ARP_SENDER, ARP_SENDER),
        IpAddr::V4(_) => (false, ARP_SENDER, ARP_TARGET),
        IpAddr::V6(_) if is_from_here(hardware.len()) => return None,
        IpAddr::V6(_) => (*frame.get(DISCOVERY_TYPE)? == ADVERTISEMENT, IPV6_SOURCE, DISCOVERY_TARGET),
    };
    let (sender, subject) = (address_at(sender)?, address_at(subject)?);
    match is_answer {
        true => frame.starts_with(&hardware).then_some(Heard::Answer(subject)),
        false => (subject == floating && !sender.is_unspecified()).then_some(Heard::Question(sender)),
    }
}

fn step(code: u32, argument: usize) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, argument as u32)
}

/// Skips one number of steps or the other.
fn if_equal(value: impl Into<u32>, then: u8, otherwise: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, then, otherwise, value.into())
}

const KEEP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX);
const DROP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, 0);

/// Keeps answers, and the questions about `floating`.
pub fn resolution_filter(floating: IpAddr) -> Vec<SockFilter> {
    let (byte, word) = (|place| step(BPF_LD | BPF_B | BPF_ABS, place), |place| step(BPF_LD | BPF_W | BPF_ABS, place));
    let is_floating = if_equal(u128::from_be_bytes(octets(floating)) as u32, 0, 1);
    match floating {
        IpAddr::V4(_) => {
            vec![byte(ARP_OPERATION), if_equal(ARP_REPLY, 2, 0), word(ARP_TARGET), is_floating, KEEP, DROP]
        }
        IpAddr::V6(_) => vec![
            byte(IPV6_NEXT_HEADER),
            if_equal(libc::IPPROTO_ICMPV6 as u8, 0, 6),
            byte(DISCOVERY_TYPE),
            if_equal(ADVERTISEMENT, 3, 0),
            if_equal(SOLICITATION, 0, 3),
            word(DISCOVERY_TARGET + 12),
            is_floating,
            KEEP,
            DROP,
        ],
    }
}

/// An echo request, without its IP header. For IPv6 the kernel fills in the checksum.
pub fn ping(to: IpAddr) -> Vec<u8> {
    let echo = IcmpEchoHeader { id: PING_ID, seq: 0 };
    match to {
        IpAddr::V4(_) => Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &[]).to_bytes().to_vec(),
        IpAddr::V6(_) => etherparse::Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes().to_vec(),
    }
}

/// Keeps the answers to [`ping`]. Only IPv4's come with their IP header.
pub fn ping_filter(floating: IpAddr) -> Vec<SockFilter> {
    let (skip_header, reply) = match floating {
        IpAddr::V4(_) => (step(BPF_LDX | BPF_B | BPF_MSH, 0), etherparse::icmpv4::TYPE_ECHO_REPLY),
        IpAddr::V6(_) => (step(BPF_LDX, 0), etherparse::icmpv6::TYPE_ECHO_REPLY),
    };
    let (kind, id) = (step(BPF_LD | BPF_B | BPF_IND, 0), step(BPF_LD | BPF_H | BPF_IND, 4));
    vec![skip_header, kind, if_equal(reply, 0, 3), id, if_equal(PING_ID, 0, 1), KEEP, DROP]
}

/// An IP packet with a bare acknowledgement. `None` if the ends are of different families.
pub fn tickle(local: SocketAddr, peer: SocketAddr) -> Option<Vec<u8>> {
    let packet = match (local.ip(), peer.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOPS_MAX),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), HOPS_MAX),
        _ => return None,
    };
    let mut bytes = Vec::new();
    packet.tcp(local.port(), peer.port(), 0, u16::MAX).ack(0).write(&mut bytes, &[]).expect(WELL_FORMED);
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: Hardware = [2, 0, 0, 0, 0, 1];
    const THERE: Hardware = [2, 0, 0, 0, 0, 2];

    #[test]
    fn only_whole_frames_from_others_about_this_address_are_heard() {
        for addresses in [["192.0.2.1", "192.0.2.100"], ["2001:db8::1", "2001:db8::100"]] {
            let [own, floating] = addresses.map(|text| text.parse().unwrap());
            let said = Claim { box_id: 7, since: 9, is_fresh: true, neighbours: vec![own] };
            let frames = [claim(THERE, floating, &said), question(THERE, own, floating).unwrap()];
            let readers = [read_claim, read_resolution];
            for ((frame, read), heard) in frames.iter().zip(readers).zip([Heard::Claim(said), Heard::Question(own)]) {
                assert_eq!(read(frame, HERE, floating), Some(heard));
                assert_eq!((read(frame, THERE, floating), read(frame, HERE, own)), (None, None));
                assert!((0..42).all(|length| read(&frame[..length], HERE, floating).is_none()));
            }
        }
    }
}
