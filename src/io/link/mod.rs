//! An address that this host can take and give up: on its interface, and in the caches of its neighbours.
//!
//! This has no simulated twin, and it blocks. It needs CAP_NET_ADMIN and CAP_NET_RAW.

pub mod firewall;
mod netlink;
mod packets;

use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use ipnet::IpNet;
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

use netlink::{Assigned, Netlink};
use packets::Hardware;
pub use packets::{CLAIM_NEIGHBOURS_MAX, Claim, Heard};

/// Of each kind, in one call of [`Link::hear`].
const HEARD_MAX: usize = 256;
const FRAME_BYTES_MAX: usize = 256;
/// Tickles wait here for a client that does not answer ARP, and must leave room for the others'.
const TICKLE_BUFFER_BYTES: usize = 16 << 20;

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

/// Where a floating address belongs.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    interface: u32,
    /// The host's own address there.
    own: IpAddr,
}

impl Place {
    fn find(assigned: &[Assigned], address: IpNet) -> Result<Place, LinkError> {
        let own = assigned.iter().filter(|own| !own.is_floating);
        if own.clone().any(|own| own.address.addr() == address.addr()) {
            return Err(LinkError::Fixed);
        }
        let in_subnet =
            own.filter(|own| address.contains(&own.address.addr()) || own.address.contains(&address.addr()));
        let best = in_subnet.max_by_key(|own| (own.address.contains(&address.addr()), own.address.prefix_len()));
        best.map(|best| Place { interface: best.interface, own: best.address.addr() }).ok_or(LinkError::NoInterface)
    }

    /// Takes the address off wherever it was left, first.
    fn clear(netlink: &Netlink, address: IpNet) -> Result<Place, LinkError> {
        let assigned = netlink.addresses()?;
        for left in assigned.iter().filter(|left| left.is_floating && left.address.addr() == address.addr()) {
            netlink.remove(left.interface, left.address)?;
        }
        Place::find(&assigned, address)
    }
}

/// Takes the address off this host if it was left there, and fails unless this process could take it.
pub fn clear(address: IpNet) -> Result<(), LinkError> {
    let netlink = Netlink::open()?;
    raw_socket(address.addr(), libc::IPPROTO_RAW)?;
    // There is no such interface, so this only tries the privilege.
    netlink.remove(0, address)?;
    Place::clear(&netlink, address).map(drop)
}

/// What a look at the interface has found.
pub struct Condition {
    pub has_carrier: bool,
    pub has_address: bool,
}

pub struct Link {
    address: IpNet,
    place: Place,
    /// All of this host's addresses, as of the last look.
    own: std::cell::RefCell<Vec<IpAddr>>,
    netlink: Netlink,
    /// For whole frames: of ARP or neighbour discovery, and of claims. Closing one takes the kernel many milliseconds.
    resolutions: Socket,
    claims: Socket,
    pings: Socket,
    /// For whole IP packets.
    packets: Socket,
}

impl Link {
    /// Finds the interface whose subnet has the address, and takes the address off it if it was left there.
    pub fn open(address: IpNet) -> Result<Link, LinkError> {
        let (netlink, floating) = (Netlink::open()?, address.addr());
        let place = Place::clear(&netlink, address)?;
        let [resolutions, claims] = [(); 2].map(|()| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None));
        let (resolutions, claims) = (resolutions?, claims?);
        let (resolution, ping) = match floating {
            IpAddr::V4(_) => (libc::ETH_P_ARP, libc::IPPROTO_ICMP),
            IpAddr::V6(_) => (libc::ETH_P_IPV6, libc::IPPROTO_ICMPV6),
        };
        resolutions.attach_filter(&packets::resolution_filter(floating))?;
        resolutions.bind(&interface_address(place.interface, resolution as u16))?;
        claims.bind(&interface_address(place.interface, packets::CLAIM_TYPE))?;
        let (pings, packets) = (raw_socket(floating, ping)?, raw_socket(floating, libc::IPPROTO_RAW)?);
        pings.attach_filter(&packets::ping_filter(floating))?;
        // The option is the same for IPv6.
        pings.bind_device_by_index_v4(NonZeroU32::new(place.interface))?;
        if let IpAddr::V6(floating) = floating {
            pings.join_multicast_v6(&packets::solicited_group(floating), place.interface)?;
        }
        let _in_a_user_namespace =
            rustix::net::sockopt::set_socket_send_buffer_size_force(&packets, TICKLE_BUFFER_BYTES);
        let own = own_addresses().into();
        Ok(Link { address, place, own, netlink, resolutions, claims, pings, packets })
    }

    /// `None` if the address no longer belongs on this link, which must then be opened anew.
    pub fn look(&self) -> Option<Condition> {
        let assigned = self.netlink.addresses().ok()?;
        Place::find(&assigned, self.address).ok().filter(|place| *place == self.place)?;
        // An interface that is deleted and made again may have its old index, but has none of its old sockets.
        self.claims.local_addr().ok().filter(|bound| link_address(bound).sll_ifindex > 0)?;
        self.own.replace(assigned.iter().map(|other| other.address.addr()).collect());
        let has_address = assigned.iter().any(|other| other.address == self.as_assigned());
        Some(Condition { has_carrier: self.netlink.has_carrier(self.place.interface).ok()?, has_address })
    }

    /// IPv4 makes the first address in a subnet its primary one, and deletes the others along with it. The host's own
    /// may be added after this one, so this one has a subnet to itself.
    fn as_assigned(&self) -> IpNet {
        if self.address.addr().is_ipv4() { self.address.addr().into() } else { self.address }
    }

    /// Takes the address, or renews it. The kernel drops it after `lifetime`, counted in whole seconds.
    pub fn take(&self, lifetime: Duration) -> io::Result<()> {
        self.netlink.add(self.place.interface, self.as_assigned(), lifetime)
    }

    pub fn give_up(&self) -> io::Result<()> {
        self.netlink.remove(self.place.interface, self.as_assigned())
    }

    /// A host answers its own pings whatever the state of its link.
    pub fn is_own(&self, address: IpAddr) -> bool {
        self.own.borrow().contains(&address)
    }

    /// The hosts and routers that this host has lately talked to on the link.
    pub fn cached_neighbours(&self) -> Vec<IpAddr> {
        self.netlink.neighbours(self.place.interface, self.address.addr()).unwrap_or_default()
    }

    pub fn interface_name(&self) -> String {
        let name = rustix::net::netdevice::index_to_name(&self.pings, self.place.interface);
        name.unwrap_or_else(|_| format!("interface {}", self.place.interface))
    }

    /// Only Ethernet has neighbours to tell and to ask.
    pub fn is_ethernet(&self) -> bool {
        self.hardware().is_some()
    }

    fn hardware(&self) -> Option<Hardware> {
        let address = link_address(&self.claims.local_addr().ok()?);
        address.sll_addr.first_chunk().copied().filter(|_| address.sll_hatype == libc::ARPHRD_ETHER)
    }

    /// Whatever is sent to the neighbours may be lost anyway, and is repeated.
    fn send(&self, socket: &Socket, frame: impl FnOnce(Hardware) -> Option<Vec<u8>>) {
        let _lost = self.hardware().and_then(frame).map(|frame| socket.send(&frame));
    }

    /// Tells the neighbours that the address is here.
    pub fn announce(&self) {
        self.send(&self.resolutions, |hardware| Some(packets::announcement(hardware, self.address.addr())));
    }

    /// Tells other servers whose it is.
    pub fn claim(&self, claim: &Claim) {
        self.send(&self.claims, |hardware| Some(packets::claim(hardware, self.address.addr(), claim)));
    }

    /// By ARP or neighbour discovery, which no firewall of IP stops.
    pub fn ask_for(&self, wanted: IpAddr) {
        self.send(&self.resolutions, |hardware| packets::question(hardware, self.place.own, wanted));
    }

    pub fn ping(&self, neighbour: IpAddr) {
        let _lost = self.pings.send_to(&packets::ping(neighbour), &SocketAddr::new(neighbour, 0).into());
    }

    /// What has come since the last call.
    pub fn hear(&self) -> Vec<Heard> {
        let (Some(hardware), mut heard) = (self.hardware(), Vec::new()) else { return Vec::new() };
        let mut frame = [0; FRAME_BYTES_MAX];
        let readers = [packets::read_resolution, packets::read_claim];
        for (mut socket, read) in [&self.resolutions, &self.claims].into_iter().zip(readers) {
            for _ in 0..HEARD_MAX {
                let Ok(length) = socket.read(&mut frame) else { break };
                heard.extend(read(&frame[..length], hardware, self.address.addr()));
            }
        }
        let next_ping = || self.pings.recv_from(&mut [MaybeUninit::uninit()]).ok()?.1.as_socket();
        heard.extend(std::iter::from_fn(next_ping).take(HEARD_MAX).map(|from| Heard::PingAnswer(from.ip())));
        heard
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
    firewall::set_silent(connection, false);
    // IPv6 sends from any address without being asked. These fail only on a connection that is dead already.
    let _ = connection.set_ip_transparent_v4(true);
    let _ = rustix::net::connect_unspec(connection);
}

fn raw_socket(family_of: IpAddr, protocol: i32) -> io::Result<Socket> {
    let domain = Domain::for_address(SocketAddr::new(family_of, 0));
    Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))
}

/// A socket that is bound to this receives the frames of that EtherType.
#[expect(unsafe_code)]
fn interface_address(interface: u32, ether_type: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage holds any socket address, and zeros are a valid `sockaddr_ll`, whose size is given.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        (address.sll_family, address.sll_ifindex) = (libc::AF_PACKET as u16, interface.cast_signed());
        address.sll_protocol = ether_type.to_be();
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t)
    }
}

#[expect(unsafe_code)]
fn link_address(address: &SockAddr) -> libc::sockaddr_ll {
    // SAFETY: the storage holds any socket address, and any bytes are a valid `sockaddr_ll`.
    unsafe { *address.clone().as_storage().view_as() }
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

/// Empty if the kernel does not say.
fn assigned() -> Vec<Assigned> {
    Netlink::open().and_then(|netlink| netlink.addresses()).unwrap_or_default()
}

pub fn is_on_this_host(address: IpAddr) -> bool {
    assigned().iter().any(|assigned| assigned.address.addr() == address)
}

/// Those that do not float, and can be written without an interface.
pub fn own_addresses() -> Vec<IpAddr> {
    assigned()
        .iter()
        .filter(|own| !own.is_floating)
        .map(|own| own.address.addr())
        .filter(|own| is_assignable(*own))
        .collect()
}
