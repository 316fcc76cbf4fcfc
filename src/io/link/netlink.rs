//! Listing, adding and removing this host's addresses.

use std::io::{self, Read};
use std::time::Duration;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, CacheInfo};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Socket, Type};

/// The kernel makes no part of a listing longer.
const REPLY_BYTES_MAX: usize = 32 << 10;

pub struct Assigned {
    pub interface: u32,
    pub address: IpNet,
    /// It has no lifetime.
    pub permanent: bool,
}

pub struct Netlink(Socket);

impl Netlink {
    pub fn open() -> io::Result<Netlink> {
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(libc::NETLINK_ROUTE.into())).map(Netlink)
    }

    pub fn addresses(&self) -> io::Result<Vec<Assigned>> {
        let assigned = |AddressMessage { header, attributes, .. }| {
            let address = attributes.iter().find_map(|attribute| match attribute {
                AddressAttribute::Address(address) => IpNet::new(*address, header.prefix_len).ok(),
                _ => None,
            })?;
            let permanent = header.flags.contains(AddressHeaderFlags::Permanent);
            Some(Assigned { interface: header.index, address, permanent })
        };
        let listed = self.ask(RouteNetlinkMessage::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        Ok(listed.into_iter().filter_map(assigned).collect())
    }

    /// The address is usable at once, adds no route, and is never preferred as a source.
    pub fn add(&self, interface: u32, address: IpNet, lifetime: Duration) -> io::Result<()> {
        let (mut message, mut times) = (describe(interface, address), CacheInfo::default());
        times.ifa_valid = lifetime.as_secs() as u32;
        message.attributes.push(AddressAttribute::CacheInfo(times));
        message.attributes.push(AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute));
        self.ask(RouteNetlinkMessage::NewAddress(message), NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub fn remove(&self, interface: u32, address: IpNet) -> io::Result<()> {
        self.ask(RouteNetlinkMessage::DelAddress(describe(interface, address)), NLM_F_ACK).map(drop)
    }

    fn ask(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<AddressMessage>> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut buffer = vec![0; REPLY_BYTES_MAX];
        request.serialize(&mut buffer[..request.buffer_len()]);
        self.0.send(&buffer[..request.buffer_len()])?;
        let mut listed = Vec::new();
        loop {
            let length = (&self.0).read(&mut buffer)?;
            let mut rest = &buffer[..length];
            while !rest.is_empty() {
                let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(rest).map_err(io::Error::other)?;
                rest = rest.get((reply.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
                match reply.payload {
                    NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewAddress(address)) => listed.push(address),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(listed),
                    _ => {}
                }
            }
        }
    }
}

fn describe(interface: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = if address.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    (message.header.prefix_len, message.header.index) = (address.prefix_len(), interface);
    message.attributes.push(AddressAttribute::Local(address.addr()));
    message
}
