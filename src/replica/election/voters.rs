//! Who votes: admitting new disks and new members, letting members go, and an operator's promotion of a survivor.
//!
//! The rules say who is wanted, and the epochs who votes. Safety rests on the epochs alone: each change goes through a
//! joint epoch, and two changes never overlap.

use super::leader::Lead;
use super::records::seated;
use super::{Election, Epoch, Set, Vote, Voters};

/// How far a promotion jumps, so that no election of the old group can catch up with it.
const PROMOTION_LEAP: u64 = 1 << 24;

/// The seats in which `voters` has a disk that `latest` does not.
pub(super) fn newcomers(latest: &Epoch, voters: &Voters) -> Set {
    seated(voters).filter(|seat| voters[seat] != latest.voters[seat])
}

impl Election {
    /// The voters that this leader's next epoch should have.
    pub(super) fn next_voters(&self, lead: &Lead, latest: &Epoch) -> Voters {
        let bound = self.peers_where(|peer| peer.able != 0 && peer.bound_to.has(self.rules.me)).minus(lead.shunned);
        let seated = match latest.number {
            0 => self.rules.everyone,
            number if number != lead.served || latest.is_joint() => return latest.voters,
            _ => self.reshaped(bound, latest).unwrap_or(latest.seated()),
        };
        std::array::from_fn(|seat| match seated.has(seat) {
            false => 0,
            true if latest.number == 0 || bound.has(seat) => self.incarnation(seat).unwrap_or(0),
            true => latest.voters[seat],
        })
    }

    /// The seats that are wanted, if they can take over now with no pause and no fewer copies of a commit. A leader
    /// keeps its own seat, and hands over instead.
    fn reshaped(&self, bound: Set, latest: &Epoch) -> Option<Set> {
        let (rules, seated) = (&self.rules, latest.seated());
        let wanted = rules.everyone.minus(rules.retiring).with(rules.me);
        let (joining, informed) = (wanted.minus(seated), self.informed().and(bound));
        let ready = informed.and(self.peers_where(|peer| peer.sound != 0));
        let ready = ready.minus(rules.copies.minus(self.local.caught_up));
        let staying = self.listed(informed, &latest.voters).with(rules.me).or(joining).and(wanted);
        let holders = latest.write_set.or(joining.and(rules.copies)).and(wanted);
        let holders_min = rules.min_copies.min(wanted.and(rules.copies).len()).min(latest.write_set.len());
        let is_safe = self.is_charter_ratified()
            && joining.minus(ready).is_empty()
            && (staying.len() * 2 > wanted.len() || !self.by_majority())
            && holders.len() >= holders_min;
        is_safe.then_some(wanted)
    }

    /// The peers that have this member's charter stable, and have promised nobody else since.
    pub fn informed(&self) -> Set {
        let promise = (self.vote.big, self.rules.me as u64);
        self.peers_where(|peer| peer.charter == self.rules.charter && (peer.vote.big, peer.vote.big_for) == promise)
    }

    /// Whether every later leader will build on this one's charter. A quorum is not enough for one from an earlier reign,
    /// which a rival with a higher stamp could still displace.
    pub fn is_charter_ratified(&self) -> bool {
        (1..=self.rules.charter.epoch).contains(&self.reign()) && self.is_quorum(self.informed(), &self.latest())
    }

    /// How many hosts must hold a commit of this epoch.
    pub fn min_copies(&self, epoch: &Epoch) -> usize {
        let copies = if epoch.number == 0 { self.rules.copies } else { self.rules.copies.and(epoch.seated()) };
        self.rules.min_copies.min(copies.len()).max(1)
    }

    /// Makes this member the only voter, and its log the box. Returns the number of the epoch that says so.
    pub fn promote(&mut self) -> u64 {
        let (me, number) = (self.rules.me, self.highest_promise() + PROMOTION_LEAP);
        let (group, write_set) = (self.wanted.service.group, Set::EMPTY.with(me));
        let mut service = Epoch { number, group, primary: me as u8, write_set, ..Epoch::default() };
        service.voters[me] = self.rules.incarnation;
        self.wanted = Vote { big: number, big_for: me as u64, prospective: number, service, ..self.wanted };
        (self.lead, self.binding, self.memory_lost_at) = (None, None, None);
        number
    }
}
