//! An address that this host can take and give up: on its interface, and in the caches of its neighbours.
//!
//! This has no simulated twin, and it blocks. It needs CAP_NET_ADMIN and CAP_NET_RAW.

mod netlink;
mod packets;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

use netlink::Netlink;

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("no interface of this host has an address in that subnet. Check it against `ip address`")]
    NoInterface,
    #[error("this host has it as a fixed address. Choose one that no host has, or remove it with `ip address del`")]
    Fixed,
    #[error(
        "moving an address needs CAP_NET_ADMIN and CAP_NET_RAW. Run as root, or grant them: AmbientCapabilities= in a \
         systemd unit, or --cap-add in Docker"
    )]
    Unprivileged,
    #[error("{0}. See the kernel's log")]
    Other(io::Error),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> LinkError {
        if error.kind() == io::ErrorKind::PermissionDenied { LinkError::Unprivileged } else { LinkError::Other(error) }
    }
}

pub struct Link {
    address: IpNet,
    interface: u32,
    netlink: Netlink,
    /// For whole frames. It stays open because closing one takes the kernel many milliseconds.
    frames: Socket,
    /// For whole IP packets.
    packets: Socket,
}

impl Link {
    /// Finds the interface whose subnet has the address, and takes the address off it if it was left there.
    pub fn open(address: IpNet) -> Result<Link, LinkError> {
        let netlink = Netlink::open()?;
        let assigned = netlink.addresses()?;
        if assigned.iter().any(|other| other.address.addr() == address.addr() && other.permanent) {
            return Err(LinkError::Fixed);
        }
        let neighbours = assigned.iter().filter(|other| other.address.addr() != address.addr());
        let in_subnet = neighbours
            .filter(|other| address.contains(&other.address.addr()) || other.address.contains(&address.addr()));
        let best = in_subnet.max_by_key(|other| (other.address.contains(&address.addr()), other.address.prefix_len()));
        let interface = best.ok_or(LinkError::NoInterface)?.interface;
        let frames = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        frames.bind(&interface_address(interface))?;
        let domain = Domain::for_address(SocketAddr::new(address.addr(), 0));
        let packets = Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
        let link = Link { address, interface, netlink, frames, packets };
        link.give_up()?;
        Ok(link)
    }

    /// Takes the address, or renews it. The kernel drops it after `lifetime`, counted in whole seconds.
    pub fn take(&self, lifetime: Duration) -> io::Result<()> {
        self.netlink.add(self.interface, self.address, lifetime)
    }

    pub fn give_up(&self) -> io::Result<()> {
        match self.netlink.remove(self.interface, self.address) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Tells the neighbours that the address is here. Only Ethernet has anybody to tell.
    pub fn announce(&self) -> io::Result<()> {
        let Some(hardware) = ethernet_address(self.frames.local_addr()?) else { return Ok(()) };
        self.frames.send(&packets::announcement(hardware, self.address.addr())).map(drop)
    }

    /// Sends an acknowledgement that cannot be right. A peer that still has the connection answers with its true place
    /// in it, and this host, which has no such connection, resets it there. Other connections are not this link's.
    pub fn tickle(&self, local: SocketAddr, peer: SocketAddr) -> io::Result<()> {
        let Some(packet) = packets::tickle(local, peer).filter(|_| local.ip() == self.address.addr()) else {
            return Ok(());
        };
        self.packets.send_to(&packet, &SocketAddr::new(peer.ip(), 0).into()).map(drop)
    }
}

/// Resets a TCP connection for all who have it open, even if this host has given up its address.
pub fn reset(connection: &Socket) {
    // IPv6 sends from any address without being asked. These fail only on a connection that is dead already.
    let _ = connection.set_ip_transparent_v4(true);
    let _ = rustix::net::connect_unspec(connection);
}

/// With no protocol, so that the socket receives nothing.
#[expect(unsafe_code)]
fn interface_address(interface: u32) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage holds any socket address, and zeros are a valid `sockaddr_ll`, whose size is given.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        (address.sll_family, address.sll_ifindex) = (libc::AF_PACKET as u16, interface.cast_signed());
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t)
    }
}

#[expect(unsafe_code)]
fn ethernet_address(address: SockAddr) -> Option<[u8; 6]> {
    let mut storage = address.as_storage();
    // SAFETY: the storage holds any socket address, and any bytes are a valid `sockaddr_ll`.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_addr.first_chunk().copied().filter(|_| address.sll_hatype == libc::ARPHRD_ETHER)
}

/// Whether a host could have it as its own.
pub fn is_assignable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !(address.is_unspecified() || address.is_multicast() || address.is_broadcast()),
        IpAddr::V6(address) => {
            let scoped = address.is_multicast() || address.is_unicast_link_local();
            !(scoped || address.is_unspecified() || address.to_ipv4_mapped().is_some())
        }
    }
}

pub fn interface_index(name: &str) -> io::Result<u32> {
    Ok(rustix::net::netdevice::name_to_index(Socket::new(Domain::UNIX, Type::DGRAM, None)?, name)?)
}

/// Those that can be written without an interface. Empty if the kernel does not say.
pub fn own_addresses() -> Vec<IpAddr> {
    let assigned = Netlink::open().and_then(|netlink| netlink.addresses()).unwrap_or_default();
    assigned.iter().map(|own| own.address.addr()).filter(|own| is_assignable(*own)).collect()
}
