//! Who is at the other end of each link, and under which keys. Both can change while links stay up.

use std::net::SocketAddr;

use ring::hmac;

use super::path::{Path, Probe};
use super::seal::{Key, ReplayWindow};
use super::stream::{Receiver, Sender};
use super::{CHANNELS, Mismatch, Seat, Transport};
use crate::disk::checksum;
use crate::io::address::Endpoint;
use crate::io::{Instant, Signal};
use crate::replica::{self, MEMBERS_MAX};

/// Nothing is ever sent to an address merely because a datagram came from it. So a copy of a member that runs elsewhere
/// gets no link, whatever keys it has.
#[derive(Default)]
pub struct Peer {
    pub name: String,
    /// Where it is looked for, the likeliest first.
    pub addresses: Vec<SocketAddr>,
    /// Where it is answered, and never looked for.
    pub answered: Vec<SocketAddr>,
    /// The [digest](Endpoint::digest) of an address from which an operator has moved it. Whoever is there gets no link.
    pub former: Option<[u8; 3]>,
}

impl Peer {
    pub fn at(name: &str, address: SocketAddr) -> Peer {
        Peer { name: name.into(), addresses: vec![address], ..Peer::default() }
    }

    pub(super) fn known(&self) -> impl Iterator<Item = SocketAddr> {
        self.addresses.iter().chain(&self.answered).copied()
    }

    pub(super) fn has_left(&self, address: SocketAddr) -> bool {
        self.former == Some(Endpoint::from(address).digest())
    }
}

pub(super) struct Session {
    pub boot: u64,
    /// Differs from that of every earlier session, whichever end has started again.
    pub generation: u64,
    pub protocol: u8,
    pub keys: Vec<Key>,
    /// Where its datagrams come from, which a router may have changed, and when the last beacon or hello did.
    pub source: SocketAddr,
    pub heard: Instant,
    pub windows: [ReplayWindow; 2],
    /// When it was last told that it uses counters twice.
    pub warned: Instant,
    pub path: Path,
    pub probes_unanswered: Vec<Probe>,
    pub senders: [Sender; CHANNELS],
    pub receivers: [Receiver; CHANNELS],
}

pub(super) struct Link {
    pub peer: Peer,
    /// One of the peer's, if it has any.
    pub address: Option<SocketAddr>,
    pub name_digest: u64,
    pub boot: u64,
    pub key: Key,
    pub counters: [u64; 2],
    pub invitation: u64,
    pub session: Option<Session>,
    /// The peer's boots that have had a session with this one. Such a process may still have its end of that.
    pub partners: Vec<u64>,
    pub mismatch: Option<(Mismatch, Instant)>,
}

#[derive(Default)]
pub(super) struct Links {
    pub name: String,
    pub name_digest: u64,
    /// The first is the one to seal with.
    group_keys: Vec<hmac::Key>,
    pub seats: [Option<Link>; MEMBERS_MAX],
}

impl Links {
    pub fn session(&self, peer: Seat) -> Option<&Session> {
        self.seats[peer].as_ref()?.session.as_ref()
    }

    /// One for each of the group's keys.
    pub fn derive(&self, names: [&str; 3], boot: u64) -> Vec<Key> {
        self.group_keys.iter().map(|key| Key::derive(key, names, boot)).collect()
    }
}

impl Transport {
    /// Sets this member's name, its peers by seat, and the keys, of which it seals with the first. A peer that it had
    /// before keeps its link.
    pub fn configure(&self, name: &str, peers: [Option<Peer>; MEMBERS_MAX], keys: &[replica::Key]) {
        let group_keys = keys.iter().map(|key| hmac::Key::new(hmac::HMAC_SHA256, key)).collect();
        let new = Links { name: name.into(), name_digest: checksum(name.as_bytes()), group_keys, ..Links::default() };
        let mut old = self.links.take();
        let links = peers.map(|peer| {
            let peer = peer?;
            let is_same = |link: &mut Link| link.peer.name == peer.name && old.name == name;
            let kept = old.seats.iter_mut().find_map(|link| link.take_if(is_same));
            let boot = kept.as_ref().map_or_else(|| self.host.random().max(1), |link| link.boot);
            let key = new.derive([&self.box_name, name, &peer.name], boot).into_iter().next()?;
            let Some(mut link) = kept else {
                let (name_digest, invitation) = (checksum(peer.name.as_bytes()), self.host.random().max(1));
                let address = peer.known().next();
                return Some(Link {
                    address,
                    peer,
                    name_digest,
                    boot,
                    key,
                    counters: [0; 2],
                    invitation,
                    session: None,
                    partners: Vec::new(),
                    mismatch: None,
                });
            };
            link.session.take_if(|session| peer.has_left(session.source));
            if let Some(session) = &mut link.session {
                session.keys = new.derive([&self.box_name, &peer.name, name], session.boot);
            }
            let address = peer.known().find(|known| link.address == Some(*known)).or(peer.known().next());
            Some(Link { peer, address, key, ..link })
        });
        self.links.replace(Links { seats: links, ..new });
        self.progress.iter().flatten().for_each(Signal::notify);
    }

    /// The different addresses at which a peer may be spoken to unasked, the one in use first.
    pub fn addresses(&self, peer: Seat) -> Vec<SocketAddr> {
        let Some(link) = &self.links.borrow().seats[peer] else { return Vec::new() };
        let used = link.address.filter(|address| link.session.is_some() || link.peer.addresses.contains(address));
        used.into_iter().chain(link.peer.addresses.iter().copied().filter(|other| Some(*other) != used)).collect()
    }

    /// Whether a datagram from this address can be a peer's.
    pub fn knows(&self, address: SocketAddr) -> bool {
        let is_source = |link: &Link| link.session.as_ref().is_some_and(|session| session.source == address);
        let is_there = |link: &Link| link.peer.known().any(|known| known == address) || is_source(link);
        self.links.borrow().seats.iter().flatten().any(is_there)
    }

    /// Where the datagrams of the peer's link come from.
    pub fn source(&self, peer: Seat) -> Option<SocketAddr> {
        self.links.borrow().session(peer).map(|session| session.source)
    }

    /// Breaks the link, and offers another under a new boot, and so under a new key.
    pub(super) fn start_again(&self, peer: Seat) {
        let (boot, mut links) = (self.host.random().max(1), self.links.borrow_mut());
        let Some(link) = links.seats[peer].take() else { return };
        let key = links.derive([&self.box_name, &links.name, &link.peer.name], boot).swap_remove(0);
        let invitation = self.host.random().max(1);
        links.seats[peer] =
            Some(Link { boot, key, counters: [0; 2], invitation, session: None, partners: Vec::new(), ..link });
        drop(links);
        self.progress[peer].iter().for_each(Signal::notify);
        self.send_hello(peer, 0);
    }
}
