//! Who is at the other end of each link, and under which keys. Both can change while links stay up.

use std::net::SocketAddr;

use ring::hmac;

use super::seal::{DATAGRAM_SIZE, Key, Kind, ReplayWindow};
use super::stream::{Receiver, Sender};
use super::{CHANNELS, Mismatch, Seat, Transport};
use crate::disk::checksum;
use crate::io::{Instant, Signal};
use crate::replica::{self, MEMBERS_MAX};

/// Stands for both names in the key of a charter's datagram. No member can have it.
pub(super) const NOBODY: &str = "";

pub struct Peer {
    pub name: String,
    /// Where the flags and the charter put it. Both are greeted, and the second is used if that is where it speaks from.
    pub addresses: [SocketAddr; 2],
}

pub(super) struct Session {
    pub boot: u64,
    pub protocol: u8,
    pub keys: Vec<Key>,
    pub windows: [ReplayWindow; 2],
    pub senders: [Sender; CHANNELS],
    pub receivers: [Receiver; CHANNELS],
}

pub(super) struct Link {
    pub peer: Peer,
    /// One of the peer's.
    pub address: SocketAddr,
    pub name_digest: u64,
    pub boot: u64,
    pub key: Key,
    pub counters: [u64; 2],
    pub invitation: u64,
    pub session: Option<Session>,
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
                return Some(Link {
                    address: peer.addresses[0],
                    peer,
                    name_digest,
                    boot,
                    key,
                    counters: [0; 2],
                    invitation,
                    session: None,
                    mismatch: None,
                });
            };
            if let Some(session) = &mut link.session {
                session.keys = new.derive([&self.box_name, &peer.name, name], session.boot);
            }
            let address = if peer.addresses.contains(&link.address) { link.address } else { peer.addresses[0] };
            Some(Link { peer, address, key, ..link })
        });
        self.links.replace(Links { seats: links, ..new });
        self.progress.iter().flatten().for_each(Signal::notify);
    }

    /// The different addresses at which a peer may be, the one in use first.
    pub fn addresses(&self, peer: Seat) -> Vec<SocketAddr> {
        let Some(link) = &self.links.borrow().seats[peer] else { return Vec::new() };
        [link.address]
            .into_iter()
            .chain(link.peer.addresses.into_iter().filter(|other| *other != link.address))
            .collect()
    }

    /// Unreliable. It goes out once under each key.
    pub fn send_charter(&self, to: SocketAddr, charter: &[u8], keys: &[replica::Key]) {
        let header = self.header(Kind::Charter, 0, self.host.random());
        for key in keys {
            let key =
                Key::derive(&hmac::Key::new(hmac::HMAC_SHA256, key), [&self.box_name, NOBODY, NOBODY], header.sender);
            let mut datagram = Vec::new();
            key.seal(&header, &mut datagram, |output| output.extend_from_slice(charter));
            self.counters.borrow_mut().bytes_sent += datagram.len() as u64;
            self.sockets[0].send(to, &datagram, DATAGRAM_SIZE);
        }
    }
}
