//! Internet addresses as they are stored and sent: always as IPv6, with IPv4 mapped into it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

/// `0` address, `16` port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Endpoint([u8; 16], U16);

impl Endpoint {
    pub fn address(self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.0).to_canonical(), self.1.get())
    }

    /// Short, stable between releases, and never zeros.
    pub fn digest(self) -> [u8; 3] {
        let [first, second, third, ..] = xxhash_rust::xxh3::xxh3_64(self.as_bytes()).to_le_bytes();
        [first | 1, second, third]
    }

    /// `None` if the port is zero.
    pub fn get(self) -> Option<SocketAddr> {
        Some(self.address()).filter(|address| address.port() != 0)
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Endpoint {
        Endpoint(octets(address.ip()), address.port().into())
    }
}
