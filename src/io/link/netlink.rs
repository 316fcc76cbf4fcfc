//! Listing, adding and removing this host's addresses.

use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST};
use netlink_packet_core::{NLMSG_DONE, NLMSG_ERROR, NetlinkMessage, Parseable};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, CacheInfo};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Socket, Type};

/// The kernel makes no part of a listing longer.
const REPLY_BYTES_MAX: usize = 32 << 10;
pub const HEADER_BYTES: usize = 16;

pub struct Assigned {
    pub interface: u32,
    pub address: IpNet,
    /// It has a lifetime and is not preferred, as [`Netlink::add`] leaves it. One from DHCP is preferred.
    pub is_floating: bool,
}

pub struct Netlink(Socket);

impl Netlink {
    pub fn open() -> io::Result<Netlink> {
        Netlink::open_for(libc::NETLINK_ROUTE)
    }

    pub fn open_for(protocol: i32) -> io::Result<Netlink> {
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol.into())).map(Netlink)
    }

    pub fn addresses(&self) -> io::Result<Vec<Assigned>> {
        let assigned = |payload: &Vec<u8>| {
            let AddressMessage { header, attributes, .. } = AddressMessage::parse(&payload[..]).ok()?;
            let address = attributes.iter().find_map(|attribute| match attribute {
                AddressAttribute::Address(address) => IpNet::new(*address, header.prefix_len).ok(),
                _ => None,
            })?;
            let is_floating = header.flags.contains(AddressHeaderFlags::Deprecated)
                && !header.flags.contains(AddressHeaderFlags::Permanent);
            Some(Assigned { interface: header.index, address, is_floating })
        };
        let listed = self.ask(RouteNetlinkMessage::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        Ok(listed.iter().filter_map(assigned).collect())
    }

    pub fn has_carrier(&self, interface: u32) -> io::Result<bool> {
        let mut message = LinkMessage::default();
        message.header.index = interface;
        let found = self.ask(RouteNetlinkMessage::GetLink(message), NLM_F_ACK)?;
        let mut headers = found.iter().filter_map(|payload| LinkHeader::parse(payload).ok());
        Ok(headers.any(|header| header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp)))
    }

    /// Those on the interface whose hardware addresses the kernel has learnt.
    pub fn neighbours(&self, interface: u32, family_of: IpAddr) -> io::Result<Vec<IpAddr>> {
        let mut message = NeighbourMessage::default();
        message.header.family = family(family_of);
        let neighbour = |payload: &Vec<u8>| {
            use NeighbourState::{Delay, Permanent, Probe, Reachable, Stale};
            let NeighbourMessage { header, attributes, .. } = NeighbourMessage::parse(&payload[..]).ok()?;
            let address = attributes.iter().find_map(|attribute| match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => Some(IpAddr::V4(*address)),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => Some(IpAddr::V6(*address)),
                _ => None,
            });
            let is_learnt = matches!(header.state, Reachable | Stale | Delay | Probe | Permanent);
            address.filter(|_| is_learnt && header.ifindex == interface)
        };
        Ok(self.ask(RouteNetlinkMessage::GetNeighbour(message), NLM_F_DUMP)?.iter().filter_map(neighbour).collect())
    }

    /// The address is usable at once, adds no route, and is never preferred as a source.
    pub fn add(&self, interface: u32, address: IpNet, lifetime: Duration) -> io::Result<()> {
        let (mut message, mut times) = (describe(interface, address), CacheInfo::default());
        times.ifa_valid = lifetime.as_secs() as u32;
        message.attributes.push(AddressAttribute::CacheInfo(times));
        message.attributes.push(AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute));
        self.ask(RouteNetlinkMessage::NewAddress(message), NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    /// Only with exactly that prefix. It is no error if it is not there.
    pub fn remove(&self, interface: u32, address: IpNet) -> io::Result<()> {
        match self.ask(RouteNetlinkMessage::DelAddress(describe(interface, address)), NLM_F_ACK) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV)) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn ask(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Vec<u8>>> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.exchange(&bytes)
    }

    /// Gives the payloads of the replies, up to the first acknowledgement or the end of a listing.
    pub fn exchange(&self, request: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.0.send(request)?;
        let (mut buffer, mut payloads) = (vec![0; REPLY_BYTES_MAX], Vec::new());
        loop {
            let length = (&self.0).read(&mut buffer)?;
            let mut rest = &buffer[..length];
            while let [a, b, c, d, low, high, ..] = *rest {
                let length = u32::from_ne_bytes([a, b, c, d]) as usize;
                let payload = rest.get(HEADER_BYTES..length).ok_or(io::ErrorKind::InvalidData)?;
                match (u16::from_ne_bytes([low, high]), payload.first_chunk().copied().map(i32::from_ne_bytes)) {
                    (NLMSG_ERROR | NLMSG_DONE, Some(code @ ..0)) => return Err(io::Error::from_raw_os_error(-code)),
                    (NLMSG_ERROR | NLMSG_DONE, _) => return Ok(payloads),
                    _ => payloads.push(payload.into()),
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn describe(interface: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = family(address.addr());
    (message.header.prefix_len, message.header.index) = (address.prefix_len(), interface);
    message.attributes.extend([AddressAttribute::Local(address.addr()), AddressAttribute::Address(address.addr())]);
    message
}
