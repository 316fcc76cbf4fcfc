//! `--portmap`: letting clients that know only port 111 find the NFS port.
//!
//! Echo answers on that port itself if it can have it. Otherwise it registers with this host's rpcbind, without ever
//! displacing another server's entry, and withdraws when it stops.

use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use socket2::{SockAddr, Type};

use super::Error;
use super::agent::Entrance;
use super::config::{Config, covers};
use super::desk::{self, Conversation};
use super::door::{self, Door, Listener};
use crate::io::uring::{self, Core, Watched};
use crate::io::{Host, Task};
use crate::nfs::PROGRAMS;
use crate::rpc::portmap::{Entry, PORT, Program};
use crate::rpc::{Fragment, RecordReader, decode_reply, record_mark};

const RPCBIND_SOCKET: &str = "/run/rpcbind.sock";
const RPCBIND_TIME_MAX: Duration = Duration::from_secs(2);
const DATAGRAM_BYTES_MAX: usize = 2048;

/// Dropping it ends the service or the registration.
#[derive(Default)]
pub(super) struct Portmap {
    tasks: Vec<Task>,
    registered: Vec<Entry>,
}

impl Portmap {
    /// Where an address has several ports, clients are sent to the first.
    pub(super) async fn start(core: &Core, config: &Config, doors: &[Door]) -> Result<Portmap, Error> {
        let mut portmap = Portmap::default();
        let mut served: Vec<SocketAddr> = Vec::new();
        for Door { address, entrance, .. } in doors {
            if served.iter().any(|other| covers(other.ip(), address.ip()) || covers(address.ip(), other.ip())) {
                continue;
            }
            served.push(*address);
            match portmap.serve(core, *address, config.is_floating(*address), entrance).await {
                Ok(()) => tracing::info!("the portmapper answers on {}", SocketAddr::new(address.ip(), PORT)),
                Err(error) => portmap.register(*address, &error)?,
            }
        }
        Ok(portmap)
    }

    async fn serve(
        &mut self,
        core: &Core,
        mut address: SocketAddr,
        floating: bool,
        entrance: &Arc<Entrance>,
    ) -> Result<(), Error> {
        address.set_port(PORT);
        let (listener, _) = Listener::bind(core, "TCP", address, floating).await?;
        let datagrams = bind_datagrams(core, address, floating).await?;
        let entrance = entrance.clone();
        let answer = move |caller, call: &Bytes| entrance.hall().front.portmap(caller, address.ip(), call);
        self.tasks.push(core.host().start(answer_datagrams(core.host(), datagrams, answer.clone())));
        self.tasks.push(desk::open(core, listener, async move |conversation| converse(conversation, &answer).await));
        Ok(())
    }

    /// rpcbind keeps one address of each family for a program.
    fn register(&mut self, address: SocketAddr, why_not_served: &Error) -> Result<(), Error> {
        let mut addresses = vec![address];
        if address.is_ipv6() && address.ip().is_unspecified() {
            addresses.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        addresses.retain(|address| !self.registered.iter().any(|other| other.address.is_ipv4() == address.is_ipv4()));
        let entries_at = |address| {
            PROGRAMS.into_iter().flat_map(move |program| {
                program.transports().iter().map(move |&transport| Entry { program, transport, address })
            })
        };
        let mut locks_are_ours = true;
        for entry in addresses.into_iter().flat_map(entries_at) {
            let Program { number, version } = entry.program;
            match ask_rpcbind(&entry.set_call(number), number) {
                Ok(true) => self.registered.push(entry),
                Ok(false) if entry.program.is_for_locks() => locks_are_ours = false,
                Ok(false) => {
                    return Err(Error::Portmap(format!(
                        "rpcbind already lists program {number} version {version} at another address. Stop the NFS \
                         server that registered it or, if that is gone, run `rpcinfo -d {number} {version}`"
                    )));
                }
                Err(error) => {
                    return Err(Error::Portmap(format!("no rpcbind answers ({error}), and Echo {why_not_served}")));
                }
            }
        }
        if !locks_are_ours {
            tracing::warn!(
                "rpcbind lists this host's own lockd or statd, so NFSv3 locks will not work here. Mount with NFSv4, \
                 or stop those and start Echo again"
            );
        }
        tracing::info!("registered port {} with rpcbind", address.port());
        Ok(())
    }
}

pub(super) async fn bind_datagrams(
    core: &Core,
    address: SocketAddr,
    floating: bool,
) -> Result<Watched<UdpSocket>, Error> {
    let socket = door::bind(core, "UDP", address, || {
        let socket = socket2::Socket::new(socket2::Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        if floating {
            uring::bind_in_advance(&socket, &address.into())?;
        }
        socket.bind(&address.into()).map(|()| UdpSocket::from(socket))
    });
    Ok(Watched::for_reading(core, socket.await?))
}

impl Drop for Portmap {
    fn drop(&mut self) {
        let withdraw = |entry: Entry| ask_rpcbind(&entry.unset_call(0), 0).map(drop);
        if let Err(error) = self.registered.drain(..).try_for_each(withdraw) {
            tracing::warn!("cannot withdraw from rpcbind: {error}. `rpcinfo -d` removes what is left");
        }
    }
}

/// Blocks the main thread, which happens only as the server starts and stops.
fn ask_rpcbind(call: &[u8], xid: u32) -> io::Result<bool> {
    let connect = |address: SockAddr| {
        let socket = socket2::Socket::new(address.domain(), Type::STREAM, None)?;
        socket.connect_timeout(&address, RPCBIND_TIME_MAX).map(|()| socket)
    };
    let over_tcp = |_| connect(SocketAddr::from((Ipv4Addr::LOCALHOST, PORT)).into());
    let mut socket = connect(SockAddr::unix(RPCBIND_SOCKET)?).or_else(over_tcp)?;
    socket.set_read_timeout(Some(RPCBIND_TIME_MAX))?;
    socket.write_all(&[&record_mark(call.len())[..], call].concat())?;
    let mut reader = RecordReader::default();
    loop {
        if let Some(reply) = reader.next_record()? {
            return decode_reply(xid, &reply).map_err(io::Error::other);
        }
        match socket.read(reader.spare())? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => reader.advance(count),
        }
    }
}

async fn answer_datagrams(
    host: Host,
    socket: Watched<UdpSocket>,
    answer: impl Fn(SocketAddr, &Bytes) -> Option<Vec<u8>>,
) {
    let mut buffer = [0; DATAGRAM_BYTES_MAX];
    loop {
        let received = poll_fn(|context| socket.poll_read_with(context, |socket| socket.recv_from(&mut buffer))).await;
        if let Ok((length, caller)) = received
            && let Some(reply) = answer(caller, &Bytes::copy_from_slice(&buffer[..length]))
        {
            let _caller_will_resend = socket.get().send_to(&reply, caller);
        }
        host.yield_now().await;
    }
}

/// A call to the portmapper is a few words, so one in fragments, or one that would be long, ends the conversation.
async fn converse(
    mut conversation: Conversation,
    answer: impl Fn(SocketAddr, &Bytes) -> Option<Vec<u8>>,
) -> io::Result<()> {
    let caller = conversation.peer.ok_or(io::ErrorKind::NotConnected)?;
    loop {
        let whole = conversation.received.split_first_chunk().and_then(|(mark, rest)| {
            rest.get(..Fragment::first(*mark).ok()?.record_length()?).map(Bytes::copy_from_slice)
        });
        let Some(call) = whole else {
            conversation.read_more().await?;
            continue;
        };
        conversation.received.drain(..4 + call.len());
        let reply = answer(caller, &call).ok_or(io::ErrorKind::InvalidData)?;
        conversation.write(&[&record_mark(reply.len())[..], &reply].concat()).await?;
    }
}
