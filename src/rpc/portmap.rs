//! The portmapper (version 2) and rpcbind (versions 3 and 4) of RFC 1833, for a fixed set of programs on one port.
//!
//! Nothing can be registered with this portmapper, and it calls nothing on a client's behalf.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

use super::xdr::{Decoder, List, Xdr, xdr_structs};
use super::{Auth, CallHeader, Procedure, Rejection, decode_reply, reply};

pub const PROGRAM: u32 = 100_000;
pub const PORT: u16 = 111;

const NULL: u32 = 0;
const SET: u32 = 1;
const UNSET: u32 = 2;
/// GETPORT in version 2, GETADDR later.
const GET: u32 = 3;
const DUMP: u32 = 4;
const GETVERSADDR: u32 = 9;
const GETADDRLIST: u32 = 11;

/// One version of an RPC program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Program {
    pub number: u32,
    pub version: u32,
}

impl Program {
    /// The lock manager and the status monitor.
    pub fn is_for_locks(self) -> bool {
        matches!(self.number, 100_021 | 100_024)
    }

    /// Clients' status monitors know only UDP, and so do some of their lock managers.
    pub fn transports(self) -> &'static [Transport] {
        if self.is_for_locks() { &[Transport::Tcp, Transport::Udp] } else { &[Transport::Tcp] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    fn protocol(self) -> u32 {
        match self {
            Transport::Tcp => 6,
            Transport::Udp => 17,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Transport::Tcp => "tcp",
            Transport::Udp => "udp",
        }
    }

    fn netid(self, address: IpAddr) -> Bytes {
        format!("{}{}", self.name(), if address.is_ipv6() { "6" } else { "" }).into()
    }
}

xdr_structs! {
    /// A registration in version 2.
    struct Mapping { program: u32, version: u32, protocol: u32, port: u32 }
    /// A registration in versions 3 and 4.
    struct Binding { program: u32, version: u32, netid: Bytes, address: Bytes, owner: Bytes }
    struct AddressEntry { address: Bytes, netid: Bytes, semantics: u32, family: Bytes, protocol: Bytes }
    /// Registers with a running rpcbind, which answers whether it did.
    struct Set { binding: Binding }
    /// Removes a registration from a running rpcbind, which answers whether it did.
    struct Unset { binding: Binding }
}

impl Procedure for Set {
    const PROGRAM: u32 = PROGRAM;
    const VERSION: u32 = 3;
    const NUMBER: u32 = SET;
    type Reply = bool;
}

impl Procedure for Unset {
    const PROGRAM: u32 = PROGRAM;
    const VERSION: u32 = 3;
    const NUMBER: u32 = UNSET;
    type Reply = bool;
}

/// [`Entry::set_call`] for TCP.
pub fn set_call(xid: u32, program: Program, address: SocketAddr) -> Vec<u8> {
    Entry { program, transport: Transport::Tcp, address }.set_call(xid)
}

/// [`Entry::unset_call`] for TCP.
pub fn unset_call(xid: u32, program: Program, address: SocketAddr) -> Vec<u8> {
    Entry { program, transport: Transport::Tcp, address }.unset_call(xid)
}

/// The call that asks the portmapper on `host` for a program's TCP port. Version 2 knows only of IPv4.
pub fn port_call(xid: u32, program: Program, host: IpAddr) -> Vec<u8> {
    let (entry, mut call) = (Entry { program, transport: Transport::Tcp, address: (host, 0).into() }, Vec::new());
    let (version, question) =
        if host.is_ipv4() { (2, entry.mapping().to_xdr()) } else { (3, entry.binding().to_xdr()) };
    CallHeader { xid, program: PROGRAM, version, procedure: GET, auth: Auth::None }.encode(&mut call);
    [call, question].concat()
}

/// The port in the reply to a [`port_call`], if it has one. Any address in the reply is ignored.
pub fn port_in(xid: u32, host: IpAddr, reply: &Bytes) -> Option<u16> {
    let port = if host.is_ipv4() {
        decode_reply::<u32>(xid, reply).ok()?.try_into().ok()?
    } else {
        let address = decode_reply::<Bytes>(xid, reply).ok()?;
        let mut bytes = str::from_utf8(&address).ok()?.rsplit('.').map(|byte| byte.parse().ok());
        u16::from_le_bytes([bytes.next()??, bytes.next()??])
    };
    Some(port).filter(|port| *port != 0)
}

/// One registration.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub program: Program,
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Entry {
    /// The SET call that tells a running rpcbind of it. Its reply is a `bool`.
    pub fn set_call(self, xid: u32) -> Vec<u8> {
        Set { binding: self.binding() }.to_call(xid, Auth::None)
    }

    /// The UNSET call that undoes [`Entry::set_call`]. Its reply is a `bool`.
    pub fn unset_call(self, xid: u32) -> Vec<u8> {
        Unset { binding: self.binding() }.to_call(xid, Auth::None)
    }

    /// A socket on every address does not know which one was called, but the question names it.
    fn reached_at(mut self, question: &Binding) -> Entry {
        let called = str::from_utf8(&question.address).ok().and_then(|text| text.rsplitn(3, '.').nth(2)?.parse().ok());
        if let Some(called) = called.filter(|_| self.address.ip().is_unspecified()) {
            self.address.set_ip(called);
        }
        self
    }

    fn universal_address(&self) -> Bytes {
        let [high, low] = self.address.port().to_be_bytes();
        format!("{}.{high}.{low}", self.address.ip()).into()
    }

    fn netid(&self) -> Bytes {
        self.transport.netid(self.address.ip())
    }

    fn mapping(self) -> Mapping {
        let Program { number: program, version } = self.program;
        Mapping { program, version, protocol: self.transport.protocol(), port: self.address.port().into() }
    }

    fn binding(self) -> Binding {
        let Program { number: program, version } = self.program;
        Binding { program, version, netid: self.netid(), address: self.universal_address(), owner: "echo".into() }
    }

    fn address_entry(self) -> AddressEntry {
        const CONNECTIONLESS: u32 = 1;
        const CONNECTION_ORDERLY: u32 = 3;
        AddressEntry {
            address: self.universal_address(),
            netid: self.netid(),
            semantics: if self.transport == Transport::Tcp { CONNECTION_ORDERLY } else { CONNECTIONLESS },
            family: if self.address.is_ipv6() { "inet6" } else { "inet" }.into(),
            protocol: self.transport.name().into(),
        }
    }
}

/// What one caller is told: `programs` are on `address`, and the portmapper on port 111 of the same host.
pub struct Portmapper<'a> {
    pub programs: &'a [Program],
    pub address: SocketAddr,
}

impl Portmapper<'_> {
    /// The reply to a call to [`PROGRAM`].
    pub fn answer(&self, header: &CallHeader, mut arguments: Decoder<'_>) -> Result<Vec<u8>, Rejection> {
        let xid = header.xid;
        Ok(match (header.version, header.procedure) {
            (2..=4, NULL) => reply(xid, &()),
            (2..=4, SET | UNSET) => reply(xid, &false),
            (2, GET) => {
                let wanted: Mapping = arguments.get()?;
                let found =
                    self.versions_of(wanted.program).find(|entry| entry.transport.protocol() == wanted.protocol);
                reply(xid, &found.map_or(0, |entry| entry.mapping().port))
            }
            (2, DUMP) => reply(xid, &self.entries().map(Entry::mapping).collect::<List<_>>()),
            (3..=4, GET) | (4, GETVERSADDR) => {
                let wanted: Binding = arguments.get()?;
                let found = self.versions_of(wanted.program).find(|entry| {
                    (wanted.netid.is_empty() || wanted.netid.starts_with(entry.transport.name().as_bytes()))
                        && (header.procedure == GET || entry.program.version == wanted.version)
                });
                reply(xid, &found.map(|entry| entry.reached_at(&wanted).universal_address()).unwrap_or_default())
            }
            (3..=4, DUMP) => reply(xid, &self.entries().map(Entry::binding).collect::<List<_>>()),
            (4, GETADDRLIST) => {
                let wanted: Binding = arguments.get()?;
                let found = self.versions_of(wanted.program).filter(|entry| entry.program.version == wanted.version);
                reply(xid, &found.map(|entry| entry.reached_at(&wanted).address_entry()).collect::<List<_>>())
            }
            (2..=4, _) => return Err(Rejection::ProcedureUnavailable),
            _ => return Err(Rejection::ProgramMismatch { low: 2, high: 4 }),
        })
    }

    /// A client that asks for a version that is not served is sent to another, which tells it the range.
    fn versions_of(&self, program: u32) -> impl Iterator<Item = Entry> {
        self.entries().filter(move |entry| entry.program.number == program)
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        let host = self.address.ip().to_canonical();
        let entry = move |program, transport, port| Entry { program, transport, address: SocketAddr::new(host, port) };
        let own = [Transport::Tcp, Transport::Udp].into_iter().flat_map(move |transport| {
            (2..=4).map(move |version| entry(Program { number: PROGRAM, version }, transport, PORT))
        });
        let served = move |&program: &Program| {
            program.transports().iter().map(move |&transport| entry(program, transport, self.address.port()))
        };
        own.chain(self.programs.iter().flat_map(served))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_found_in_either_family() {
        let programs = &[Program { number: 100_021, version: 4 }];
        for host in ["10.0.0.1", "fd00::1"].map(|host| host.parse().unwrap()) {
            for (number, port) in [(100_021, Some(0x1234)), (7, None)] {
                let call = port_call(9, Program { number, version: 4 }, host).into();
                let (header, arguments) = CallHeader::decode(&call).unwrap();
                let reply = Portmapper { programs, address: SocketAddr::new(host, 0x1234) }.answer(&header, arguments);
                assert_eq!(port_in(9, host, &reply.unwrap().into()), port);
            }
        }
    }
}
