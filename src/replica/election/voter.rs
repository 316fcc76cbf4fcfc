//! A member's part in somebody else's epoch: promising, granting leases, and choosing whose log to take.

use std::time::Duration;

use super::{Beacon, Election, Reason, Rules, Seat, Set, Stage, Vote};
use crate::io::Instant;

/// A promise to help no other leader for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Binding {
    pub leader: Seat,
    pub number: u64,
    pub until: Instant,
    /// The leader's clock when it asked.
    pub asked: u64,
}

impl Binding {
    /// The member may have granted a lease just before it stopped.
    pub fn after_restart(rules: &Rules, vote: &Vote, now: Instant) -> Option<Binding> {
        let leader = rules.everyone.without(rules.me).seats().find(|seat| *seat as u64 == vote.big_for)?;
        let until = now + Duration::from_nanos(vote.lease);
        (vote.big != 0).then_some(Binding { leader, number: vote.big, until, asked: 0 })
    }
}

/// Whose log a member should be taking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Plan {
    Rest,
    /// A leader's, for as long as its reign lasts.
    Follow {
        leader: Seat,
        reign: u64,
    },
    /// With no leader to follow, that of a peer who knows more, as far as it goes.
    Pull {
        source: Seat,
    },
}

impl Election {
    pub(super) fn consider(&mut self, from: Seat, beacon: &Beacon) {
        if beacon.stage().is_none() {
            // A leader stops answering before it says so. Only the same disk's word counts for that.
            let same_disk = self.vote.service.number == 0 || self.vote.service.voters[from] == beacon.incarnation;
            self.binding.take_if(|binding| binding.leader == from && binding.number <= beacon.vote.big && same_disk);
            return;
        }
        let number = beacon.proposal.number;
        let promisable = number > self.wanted.big || number == self.wanted.big && self.wanted.big_for == from as u64;
        if self.yields_to(from, beacon) {
            self.step_down(Reason::Rival);
        }
        let free = self.lead.is_none() && self.binding.is_none_or(|binding| binding.leader == from);
        if number != 0 && promisable && free && self.local.able {
            self.promise(number, from);
            // The leader counts on no more than the shorter of the two leases.
            let granted = self.now + beacon.lease_with(self.rules.lease);
            let until = self.binding.map_or(self.now, |binding| binding.until).max(granted);
            self.binding = Some(Binding { leader: from, number, until, asked: beacon.asked });
        }
    }

    pub(super) fn promise(&mut self, number: u64, leader: Seat) {
        (self.wanted.big, self.wanted.big_for) = (number, leader as u64);
        // A grant from before a restart may still be running, so a shorter lease is recorded only once none can be.
        let lease = self.rules.lease.as_nanos() as u64;
        let settled = self.binding.is_none_or(|binding| binding.until <= self.now + self.rules.lease);
        self.wanted.lease = if settled { lease } else { self.wanted.lease.max(lease) };
    }

    /// The leader that this member is bound to, and its beacon.
    fn leader(&self) -> Option<(Seat, &Beacon)> {
        let leader = self.binding?.leader;
        Some((leader, self.peer(leader).filter(|beacon| beacon.stage().is_some())?))
    }

    /// The beacon of the leader, if it has won the very epoch that this member has promised.
    pub(super) fn winner(&self) -> Option<&Beacon> {
        let (_, beacon) = self.leader()?;
        let promised = beacon.proposal.number == self.vote.big && self.vote.big == self.wanted.big;
        (promised && beacon.stage() >= Some(Stage::Sync)).then_some(beacon)
    }

    pub(super) fn follow_leader(&mut self) {
        let Some(&winner) = self.winner() else { return };
        let (epoch, local) = (winner.proposal, &self.local);
        let level = local.sound && local.following == winner.reign && local.head == winner.head;
        if winner.stage() == Some(Stage::Sync) && epoch.write_set.has(self.rules.me) && level {
            self.wanted.prospective = epoch.number;
        }
        if winner.stage() >= Some(Stage::Record) && (self.by_majority() || winner.vote.service == epoch) {
            self.wanted.service = epoch;
        }
    }

    pub fn plan(&self) -> Plan {
        let is_copy = self.rules.copies.has(self.rules.me);
        if !self.local.able || self.lead.is_some_and(|lead| lead.reign != 0) {
            return Plan::Rest;
        }
        if let Some((leader, beacon)) = self.leader()
            && (1..=self.wanted.big).contains(&beacon.reign)
        {
            // While a reigning leader gathers for its next epoch, a witness carries on as it was.
            let epoch = if beacon.stage() == Some(Stage::Gather) { &beacon.vote.service } else { &beacon.proposal };
            let wanted = is_copy || epoch.write_set.has(self.rules.me);
            return if wanted { Plan::Follow { leader, reign: beacon.reign } } else { Plan::Rest };
        }
        let (head, prospective) = (self.local.head, self.wanted.prospective);
        let knows_more = |peer: &Beacon| {
            peer.vote.prospective > prospective && peer.head != head
                || peer.vote.prospective == prospective && peer.head.sequence > head.sequence
        };
        let latest = self.latest();
        match self.source(self.comparable(&latest), |peer| peer.is_current(&latest) && knows_more(peer)) {
            Some(source) if is_copy && self.local.sound && self.comparable(&latest).has(self.rules.me) => {
                Plan::Pull { source }
            }
            _ => Plan::Rest,
        }
    }

    /// A witness whose journal reaches back to this member's log. It need not be current: the leader has the rest.
    pub fn journal_source(&self) -> Option<Seat> {
        let witnesses = self.rules.everyone.minus(self.rules.copies);
        self.source(witnesses, |peer| peer.sound != 0 && peer.vote.prospective > self.wanted.prospective)
    }

    /// Whether a witness that is out of touch, or whose disk is slow, may have such a journal.
    pub fn awaits_journal(&self) -> bool {
        let promoted = self.latest().write_set.minus(self.rules.copies);
        !promoted.minus(self.peers_where(|peer| peer.able != 0)).is_empty()
    }

    /// The one that knows most, of those candidates whose logs reach back to this member's and who pass a test.
    fn source(&self, candidates: Set, test: impl Fn(&Beacon) -> bool) -> Option<Seat> {
        let usable = self.peers_where(|peer| peer.able != 0 && peer.oldest <= self.local.head.sequence && test(peer));
        let newness = |seat: &Seat| self.peer(*seat).map(|peer| (peer.vote.prospective, peer.head.sequence));
        usable.and(candidates).seats().max_by_key(newness)
    }

    /// The leader's stage, if its log is known to hold every committed batch, so that this member's may be cut to
    /// match it.
    pub fn winner_stage(&self) -> Option<Stage> {
        self.winner()?.stage()
    }

    /// Whether this member's log may be cut to match that of a peer who is not its leader. A peer that was level with a
    /// later epoch's log has every batch that this member can have helped to commit.
    pub fn may_cut_for(&self, their_prospective: u64) -> bool {
        their_prospective > self.wanted.prospective
    }

    /// Gives up the claim to be current. The log may be discarded once that is stable.
    pub fn disown_log(&mut self) {
        self.wanted.prospective = 0;
    }

    /// Whether an epoch has been recorded that leaves this member's log behind, and has enough copies without it.
    pub fn is_left_behind(&self) -> bool {
        let service = &self.vote.service;
        service.number > self.wanted.prospective && service.write_set.len() >= self.min_copies(service)
    }
}
