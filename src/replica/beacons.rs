//! Between the election and the transport: what is heard, and when beacons go out.

use super::Replica;
use super::election::{Beacon, Stage, Terms};
use super::transport::Heard;
use crate::disk;
use crate::io::Instant;

/// Beacons in one lease, and how many times as often they go out when an answer is overdue.
const BEACONS_PER_LEASE: u32 = 6;
const HASTE: u32 = 4;

impl Replica {
    pub(super) fn hear(&self, heard: Heard) {
        match heard {
            // The peer should not have to wait to hear from this member.
            Heard::Link => drop(self.sent.take()),
            Heard::Beacon(peer, bytes) => {
                let beacon = self.transport().protocol(peer).and_then(|protocol| Beacon::decode(bytes, protocol, peer));
                self.fences.heard(peer);
                if let Some(beacon) = beacon.filter(|beacon| self.is_welcome(peer, beacon)) {
                    self.election.borrow_mut().hear(self.host.now(), peer, &beacon);
                }
            }
            Heard::Charter(bytes) => return self.hear_charter(bytes),
            Heard::Stranger(digest) => return self.dismiss(|name| disk::checksum(name.as_bytes()) == digest),
        }
        self.step();
    }

    /// Returns when the next beacon is due.
    pub(super) fn send_beacons(&self, now: Instant, terms: Option<Terms>) -> Instant {
        let (election, lease) = (self.election.borrow(), self.config.lease);
        let Some(transport) = self.transport.get() else { return now + self.config.disk_timeout / 4 };
        let beacon = Beacon { roster: self.roster.charter().founding, ..election.beacon() };
        let (last, sent_at) = self.sent.get();
        let electing = beacon.stage().is_some_and(|stage| stage != Stage::Serve);
        let interval = match terms {
            _ if electing => lease / BEACONS_PER_LEASE / HASTE,
            Some(terms) if terms.lease < now + lease * 2 / 3 => lease / BEACONS_PER_LEASE / HASTE,
            // A bound member answers each of its leader's beacons, and seldom needs to wake for one of its own.
            _ if beacon.granted != 0 => lease / BEACONS_PER_LEASE * 3 / 2,
            _ => lease / BEACONS_PER_LEASE,
        };
        let moving = Beacon { asked: last.asked, committed: last.committed, oldest: last.oldest, ..beacon };
        let memory = if beacon.has_lost_memory() == last.has_lost_memory() { last.memory } else { beacon.memory };
        let news = if self.steady.get() {
            Beacon { head: last.head, head_epoch: last.head_epoch, memory, ..moving }
        } else {
            moving
        } != last;
        if !news && now < sent_at + interval {
            return sent_at + interval;
        }
        for peer in self.roster.peers() {
            if let Some(protocol) = transport.protocol(peer) {
                transport.send_beacon(peer, beacon.encode(protocol));
            }
            if election.peer(peer).is_none() {
                transport.greet(peer);
            }
        }
        self.spread_charter(transport, &election);
        self.sent.set((beacon, now));
        now + interval
    }
}
