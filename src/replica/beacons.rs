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
                if let Some(beacon) = beacon.filter(|beacon| beacon.is_plausible() && self.is_welcome(peer, beacon)) {
                    self.remember(peer, &beacon);
                    self.hear_level(&beacon);
                    self.health.note_clock(peer, &beacon, &self.host);
                    self.election.borrow_mut().hear(self.host.now(), peer, &beacon);
                }
            }
            Heard::Charter(from, bytes) => return self.hear_charter(from, bytes),
            Heard::Rival(peer, from) => return self.turn_away(peer, from),
            Heard::Stranger(digest) => return self.dismiss(|name| disk::checksum(name.as_bytes()) == digest),
        }
        self.step();
    }

    /// What this member would tell its peers now, but for the time of day and what it remembers of each.
    pub fn beacon(&self) -> Beacon {
        let election = self.election.borrow();
        Beacon {
            roster: self.roster.charter().founding,
            commit_point: self.roster.annex.borrow().commit_point,
            latency: self.volume.latency().0.as_micros().try_into().unwrap_or(u32::MAX),
            level: self.level_told(&election),
            level_max: self.level_max(),
            level_committed: self.levels.committed.get(),
            ..election.beacon()
        }
    }

    /// Returns when the next beacon is due.
    pub(super) fn send_beacons(&self, now: Instant, terms: Option<Terms>) -> Instant {
        let election = self.election.borrow();
        let Some(transport) = self.transport.get() else { return now + self.config.disk_timeout / 4 };
        // The member with the shortest lease sets the pace for all.
        let peers = self.roster.peers().filter_map(|peer| election.peer(peer));
        let (lease, beacon) = (peers.fold(self.config.lease, |lease, peer| peer.lease_with(lease)), self.beacon());
        let (last, sent_at) = self.sent.get();
        let electing = beacon.stage().is_some_and(|stage| stage != Stage::Serve);
        let interval = match terms {
            _ if electing => lease / BEACONS_PER_LEASE / HASTE,
            Some(terms) if terms.lease < now + lease * 2 / 3 => lease / BEACONS_PER_LEASE / HASTE,
            // A bound member answers each of its leader's beacons, and seldom needs to wake for one of its own.
            _ if beacon.granted != 0 => lease / BEACONS_PER_LEASE * 3 / 2,
            _ => lease / BEACONS_PER_LEASE,
        };
        let Beacon { asked, committed, oldest, commit_point, latency, .. } = last;
        let moving = Beacon { asked, committed, oldest, commit_point, latency, ..beacon };
        let memory = if beacon.has_lost_memory() == last.has_lost_memory() { last.memory } else { beacon.memory };
        let news = if self.steady.get() {
            Beacon { head: last.head, head_epoch: last.head_epoch, memory, ..moving }
        } else {
            moving
        } != last;
        if !news && now < sent_at + interval {
            return sent_at + interval;
        }
        let wall_clock = self.host.wall_clock();
        for peer in self.roster.peers().filter(|_| !self.is_replaced()) {
            if let Some(protocol) = transport.protocol(peer) {
                let receiver_promised = self.roster.annex.borrow().promises[peer];
                transport.send_beacon(peer, Beacon { wall_clock, receiver_promised, ..beacon }.encode(protocol));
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
