//! Where the peers are: by the flags, by the names of their hosts, and by the charter.
//!
//! A member that does not run at the address which the charter records has either moved or is a clone, and cannot tell
//! which. So it speaks first only to the addresses in its own flags. If it has moved, its peers find it by its name, and it
//! answers them. Nobody looks for a clone, so nothing that is done to one reaches the original.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::charter::Charter;
use super::election::Seat;
use super::transport::Peer;
use super::{NOWHERE, Policy, Replica};
use crate::disk::checksum;

const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);

/// What a peer said its host is called: `0` a digest of the peer's name, `8` `HOST:PORT`, padded with zeros.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct HostName {
    member: u64,
    text: [u8; 88],
}

#[derive(Default)]
pub(super) struct Locations {
    /// By `HOST:PORT`.
    found: RefCell<BTreeMap<String, Lookup>>,
}

struct Lookup {
    /// The last that the name had.
    address: Option<SocketAddr>,
    /// Why it has none now.
    failure: Option<String>,
}

impl Replica {
    /// Where this member's peers reach it. Its own flags know best.
    pub(super) fn own_address(&self, charter: &Charter) -> Option<SocketAddr> {
        let place = &charter.places[self.roster.me()];
        self.flagged(place.name()).or(place.address.get())
    }

    /// Where the charter has this member, if it runs elsewhere.
    pub(super) fn recorded_elsewhere(&self) -> Option<SocketAddr> {
        let charter = self.roster.charter();
        charter.places[self.roster.me()].address.get().filter(|recorded| Some(*recorded) != self.own_address(&charter))
    }

    /// Whether an operator has given this member's name to a host at another address.
    pub(super) fn is_replaced(&self) -> bool {
        let charter = self.roster.charter();
        let place = &charter.places[self.roster.me()];
        place.former != [0; 3] && self.own_address(&charter).is_some_and(|own| place.has_left(own))
    }

    fn resolved(&self, host: &str) -> Option<SocketAddr> {
        self.locations.found.borrow().get(host)?.address
    }

    fn flagged(&self, name: &str) -> Option<SocketAddr> {
        let given = self.config.members.iter().find(|member| member.name == name).map(|member| member.address);
        let found = self.config.policy.hosts.get(name).and_then(|host| self.resolved(host));
        found.or(given.filter(|address| *address != NOWHERE))
    }

    fn learnt_host(&self, seat: Seat) -> Option<String> {
        let HostName { member, text } = self.roster.annex.borrow().hosts[seat];
        let host = str::from_utf8(&text).ok()?.trim_end_matches('\0');
        (!host.is_empty() && member == checksum(self.roster.name(seat).as_bytes())).then(|| host.into())
    }

    /// It is made stable with the next vote. A name that is too long is not kept.
    pub(super) fn learn_host(&self, seat: Seat, host: Option<&str>) {
        let mut name = HostName { member: checksum(self.roster.name(seat).as_bytes()), ..HostName::new_zeroed() };
        let host = host.filter(|host| host.len() <= name.text.len()).unwrap_or_default();
        name.text[..host.len()].copy_from_slice(host.as_bytes());
        self.roster.annex.borrow_mut().hosts[seat] = name;
    }

    fn host_of(&self, seat: Seat) -> Option<String> {
        let flagged = self.config.policy.hosts.get(&self.roster.name(seat)).cloned();
        flagged.or_else(|| self.learnt_host(seat).filter(|_| self.roster.charter().is_amended()))
    }

    pub(super) fn whereabouts(&self, seat: Seat) -> Peer {
        let place = self.roster.charter().places[seat];
        let learnt = self.host_of(seat).and_then(|host| self.resolved(&host));
        let mut peer = Peer { name: place.name().into(), former: Some(place.former), ..Peer::default() };
        peer.addresses.extend(self.flagged(place.name()).filter(|address| !place.has_left(*address)));
        let may_be_clone = self.recorded_elsewhere().is_some();
        for address in learnt.filter(|address| !place.has_left(*address)).into_iter().chain(place.address.get()) {
            if !peer.addresses.contains(&address) {
                (if may_be_clone { &mut peer.answered } else { &mut peer.addresses }).push(address);
            }
        }
        peer
    }

    /// Where a member is now, if that is an address by which others know it, and not one that a router has given it.
    pub(super) fn found_at(&self, seat: Seat) -> Option<SocketAddr> {
        let Policy { join, hosts, .. } = &self.config.policy;
        if seat == self.roster.me() {
            return self.own_address(&self.roster.charter()).filter(|_| !join || !hosts.is_empty());
        }
        let Peer { addresses, answered, .. } = self.whereabouts(seat);
        self.transport.get()?.source(seat).filter(|source| addresses.contains(source) || answered.contains(source))
    }

    /// Why the name of a peer's host gives no address, if it does not.
    pub(super) fn lookup_failure(&self, seat: Seat) -> Option<String> {
        let host = self.host_of(seat)?;
        let failure = self.locations.found.borrow().get(&host)?.failure.clone()?;
        Some(format!("its name {host} does not resolve, and is tried every second: {failure}"))
    }

    /// Looks up the names of the peers that are out of touch, again and again.
    pub(super) async fn find_peers(&self) {
        loop {
            for seat in self.roster.peers().filter(|seat| !self.is_in_touch(*seat)) {
                let Some(host) = self.host_of(seat) else { continue };
                let (before, outcome) = (self.resolved(&host), self.site.resolve(&host).await);
                let address = outcome.clone().ok().or(before);
                self.locations.found.borrow_mut().insert(host.clone(), Lookup { address, failure: outcome.err() });
                if let Some(address) = address.filter(|_| address != before) {
                    if self.transport().addresses(seat).first() != Some(&address) {
                        tracing::info!(
                            "looking for member {} at {address}, which {host} stands for",
                            self.roster.name(seat)
                        );
                    }
                    self.roster.relocate(seat, address);
                    self.seat_peers();
                }
            }
            self.host.sleep(LOOKUP_INTERVAL).await;
        }
    }
}
