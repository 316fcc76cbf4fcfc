//! What a server needs of each of its boxes in order to add, rename and drop others.

use std::net::SocketAddr;

use super::roster::Heritage;
use super::{Key, Replica};
use crate::io::Host;

/// A box's group, as one member knows it.
pub struct Contacts {
    /// The member's own.
    pub name: String,
    pub keys: Vec<Key>,
    /// Each with the addresses at which it may be.
    pub peers: Vec<(String, Vec<SocketAddr>)>,
    /// The peers that are out of touch, and those whose release knows no charters.
    pub absent: Vec<String>,
    pub outdated: Vec<String>,
    pub is_changing: bool,
    /// While it has a primary: every address that a peer's datagrams can come from.
    pub senders: Option<Vec<SocketAddr>>,
    /// `None` while the flags say all.
    pub heritage: Option<Heritage>,
}

impl Replica {
    pub fn host(&self) -> &Host {
        &self.host
    }

    pub fn contacts(&self) -> Contacts {
        let (charter, me, election) = (self.roster.charter(), self.roster.me(), self.election.borrow());
        let peers = || self.roster.peers().filter(|_| self.transport.get().is_some());
        let name = |seat| self.roster.name(seat);
        let senders = |peer| self.transport().addresses(peer).into_iter().chain(self.transport().source(peer));
        Contacts {
            name: name(me),
            keys: charter.keys(self.config.key),
            peers: peers().map(|peer| (name(peer), self.transport().addresses(peer))).collect(),
            absent: peers().filter(|peer| !self.is_in_touch(*peer)).map(name).collect(),
            outdated: peers().filter(|peer| self.is_outdated(*peer)).map(name).collect(),
            is_changing: self.settings(&election, &election.latest()).changing.is_some(),
            senders: self.forwarding.has_route().then(|| peers().flat_map(senders).collect()),
            heritage: (charter.is_amended() && !self.roster.is_removed()).then(|| Heritage(Box::new(*charter), me)),
        }
    }

    pub fn rename(&self, name: &str) {
        self.name.replace(name.into());
        self.service.rename(name);
    }

    pub async fn set_cache_size(&self, bytes: u64) {
        self.cache_size.set(bytes);
        if let Some(store) = self.store() {
            store.set_cache_size(bytes).await;
        }
    }
}
