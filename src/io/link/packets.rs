//! The packets that follow an address to its new host.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use etherparse::icmpv6::NeighborAdvertisementHeader;
use etherparse::{ArpEthIpv4Packet, ArpOperation, Icmpv6Type, PacketBuilder};

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_NODES_ETHERNET: [u8; 6] = [0x33, 0x33, 0, 0, 0, 1];
/// Neighbour discovery takes no packet that has passed a router.
const HOPS_MAX: u8 = 255;
/// The option that gives the target's link-layer address: its type, and its length in units of 8 bytes.
const TARGET_HARDWARE: [u8; 2] = [2, 1];
const WELL_FORMED: &str = "a packet of fixed shape";

/// An Ethernet frame: a gratuitous ARP request (RFC 5227), or an unsolicited neighbour advertisement (RFC 4861).
pub fn announcement(hardware: [u8; 6], address: IpAddr) -> Vec<u8> {
    let mut frame = Vec::new();
    match address {
        IpAddr::V4(address) => {
            let request = ArpEthIpv4Packet {
                operation: ArpOperation::REQUEST,
                sender_mac: hardware,
                sender_ipv4: address.octets(),
                target_mac: [0; 6],
                target_ipv4: address.octets(),
            };
            PacketBuilder::ethernet2(hardware, [0xff; 6]).arp(request.to_arp_packet()).write(&mut frame)
        }
        IpAddr::V6(address) => {
            let flags = NeighborAdvertisementHeader { router: false, solicited: false, r#override: true };
            PacketBuilder::ethernet2(hardware, ALL_NODES_ETHERNET)
                .ipv6(address.octets(), ALL_NODES.octets(), HOPS_MAX)
                .icmpv6(Icmpv6Type::NeighborAdvertisement(flags))
                .write(&mut frame, &[&address.octets()[..], &TARGET_HARDWARE, &hardware].concat())
        }
    }
    .expect(WELL_FORMED);
    frame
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
