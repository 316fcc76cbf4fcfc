//! Standing for election, and taking the epoch through its stages.
//!
//! A primary changes its write set or its voters by electing itself again. Its voters are still bound to it, so that
//! takes three round trips and no waiting.

use std::time::Duration;

use super::records::seated;
use super::voters::newcomers;
use super::{Beacon, Election, Epoch, Seat, Set, Stage, Terms, Voters};
use crate::io::Instant;

/// A lease is used for this share of its length, which covers clocks that differ in speed by 5%.
const LEASE_USABLE: (u32, u32) = (19, 20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    NoPrimary,
    /// These members of the write set are out of touch, failing, leaving or stuck.
    Lost(Set),
    CaughtUp(Set),
    /// These members are new, or have new disks.
    Newcomers(Set),
    Retired(Set),
    VotersChanged,
    /// These members of the write set have lost their memory, and count again once they have been level.
    Forgot(Set),
    /// These members have promised this epoch or a later one to somebody who did not win.
    Outbid(Set),
    WitnessFull,
    /// These copies hold the others back.
    Spared(Set),
    /// These members know of committed batches that this one lacks.
    Outgrown(Set),
    NoMajority,
    Superseded,
    Rival,
    Unfit,
    Leaving,
    HandOver(Seat),
    Diverged(Set),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Lead {
    pub stage: Stage,
    pub epoch: Epoch,
    pub reign: u64,
    /// The last epoch of this reign that served, and so is known to be recorded by a majority.
    pub served: u64,
    pub stage_began: Instant,
    /// When a majority was last seen to be bound to it.
    pub supported: Instant,
    /// Left out of the next write set.
    pub shunned: Set,
    /// Those on whose readiness it began this election, to change the members. Without them it would change nothing.
    relied_on: Set,
    /// While changes wait because a copy left and no witness could stand in: the last batch that that copy is known to hold.
    pub gap_after: Option<u64>,
}

impl Election {
    pub(super) fn stand_if_needed(&mut self) {
        let latest = self.latest();
        let free = self.peers_where(|peer| peer.able != 0 && peer.bound_to.without(self.rules.me).is_empty());
        let vacant = self.binding.is_none()
            && self.peers_where(|peer| peer.stage().is_some()).is_empty()
            && self.unfitness().is_none()
            && self.has_everything(free, &latest)
            && latest.seated().minus(self.rules.everyone).is_empty()
            && self.may_lead(free, &latest);
        self.vacant_since = vacant.then(|| self.vacant_since.unwrap_or(self.now));
        if self.standing_time().is_some_and(|time| time <= self.now) {
            self.vacant_since = None;
            self.gather(Reason::NoPrimary);
        }
    }

    /// Each current copy that is fitter, or as fit and preferred, gets half a lease to stand first.
    pub(super) fn standing_time(&self) -> Option<Instant> {
        let latest = self.latest();
        let able = self.peers_where(|peer| peer.able != 0 && peer.leaving == 0 && peer.is_current(&latest));
        let able = able.minus(self.peers_where(Beacon::has_lost_memory)).and(self.comparable(&latest));
        let ahead = able.and(self.rules.copies).filter(|seat| self.merit(seat) < self.merit(self.rules.me));
        Some((self.vacant_since? + self.rules.lease / 2 * ahead.len() as u32).max(self.resting_until))
    }

    fn outranks(&self, one: Seat, other: Seat) -> bool {
        self.rules.ranks[one] < self.rules.ranks[other]
    }

    /// The lowest makes the best primary.
    fn merit(&self, seat: Seat) -> (u8, u8) {
        let own = Beacon { slow: self.local.slow.into(), cut_off: self.local.cut_off.into(), ..Beacon::default() };
        (self.peer(seat).unwrap_or(&own).handicap(), self.rules.ranks[seat])
    }

    /// The peers that know of a committed batch which this member lacks, and has not gone on without.
    pub fn outgrown_by(&self) -> Set {
        let is_beyond = |epoch, sequence| sequence > self.local.head.sequence && epoch >= self.local.head_epoch;
        let knows_more = |peer: &Beacon| {
            is_beyond(peer.head_epoch, peer.committed) || is_beyond(peer.commit_point.epoch, peer.commit_point.sequence)
        };
        self.rules.everyone.filter(|seat| self.peer(seat).is_some_and(knows_more))
    }

    fn unfitness(&self) -> Option<Reason> {
        let fit = self.local.able && self.local.sound && self.rules.copies.has(self.rules.me);
        match self.diverged() {
            _ if self.local.leaving => Some(Reason::Leaving),
            Set::EMPTY if !fit => Some(Reason::Unfit),
            Set::EMPTY => Some(self.outgrown_by()).filter(|peers| !peers.is_empty()).map(Reason::Outgrown),
            others => Some(Reason::Diverged(others)),
        }
    }

    /// The copy that this primary should give way to: a fitter one, the preferred one or, if it is retiring, the best.
    /// Only one that is current and agrees on its own rank, so that two never hand a box back and forth.
    pub fn heir(&self) -> Option<Seat> {
        let (rules, epoch) = (&self.rules, self.lead.filter(|lead| lead.stage == Stage::Serve)?.epoch);
        let fit = self.peers_where(|peer| peer.able != 0 && peer.leaving == 0 && !peer.has_lost_memory());
        let agrees = |seat| self.peer(seat).is_some_and(|peer| peer.rank == rules.ranks[seat]);
        let copies = epoch.write_set.and(rules.copies).minus(rules.retiring);
        let best = copies.and(fit).and(self.informed()).filter(agrees).seats().min_by_key(|seat| self.merit(*seat))?;
        let is_preferred = rules.ranks[best] == 0 && self.merit(best) < self.merit(rules.me);
        (!epoch.is_joint() && (is_preferred || self.must_give_way_to(best))).then_some(best)
    }

    /// Whether there is more reason than mere preference. A release that tells of no handicaps takes no notice of one.
    pub fn must_give_way_to(&self, heir: Seat) -> bool {
        let is_fitter = self.merit(heir).0 < self.merit(self.rules.me).0;
        self.rules.retiring.has(self.rules.me) || is_fitter && self.peer(heir).is_some_and(|peer| peer.lease != 0)
    }

    /// Steps down, and leaves the heir time to stand first.
    pub fn hand_over(&mut self, heir: Seat) {
        self.step_down(Reason::HandOver(heir));
    }

    /// Whether this member's log holds every acknowledged batch: it is current, or level with one of `peers` who is.
    fn has_everything(&self, peers: Set, latest: &Epoch) -> bool {
        let (head, current) = (self.local.head, self.wanted.prospective >= latest.number);
        // A write set of one acknowledges nothing from memory.
        let remembers = !self.has_lost_memory(&self.wanted) || latest.write_set.len() == 1;
        // The logs of current members are all prefixes of one.
        let covers = |peer: &Beacon| peer.head == head || current && peer.head.sequence < head.sequence;
        // A current member lacks a committed batch only if a disk went back in time. If no batch has been made since,
        // nothing is lost yet.
        let is_set_back =
            |peer: &Beacon| peer.head.sequence < self.local.committed && peer.head_epoch <= self.local.head_epoch;
        let level = self.peers_where(|peer| peer.vouches(latest) && (covers(peer) || is_set_back(peer)));
        let level = level.and(peers).and(self.comparable(latest));
        let is_voter = latest.voters[self.rules.me] == self.rules.incarnation;
        latest.number == 0 || is_voter && (current && remembers || !level.is_empty())
    }

    /// Of two members who gather at once, one gives way.
    pub(super) fn yields_to(&self, from: Seat, rival: &Beacon) -> bool {
        self.lead.is_some_and(|lead| {
            let (theirs, ours) = (rival.proposal.number, lead.epoch.number);
            let ahead = rival.stage() > Some(Stage::Gather) || theirs > ours || self.outranks(from, self.rules.me);
            lead.reign == 0 && theirs >= ours && ahead
        })
    }

    pub(super) fn step_down(&mut self, reason: Reason) {
        self.lead = None;
        self.reason = reason;
        // Unequal rests break a tie that would otherwise repeat.
        self.resting_until = self.now + self.rules.lease / 4 * u32::from(self.rules.ranks[self.rules.me] + 1);
    }

    pub(super) fn highest_promise(&self) -> u64 {
        self.peers.iter().flatten().map(|heard| heard.beacon.vote.big).fold(self.wanted.big, u64::max)
    }

    fn gather(&mut self, reason: Reason) {
        let number = self.highest_promise() + 1;
        let reshapes = matches!(reason, Reason::Newcomers(_) | Reason::Retired(_)) && self.is_charter_ratified();
        let relied_on = if reshapes { self.informed() } else { Set::EMPTY };
        let (stage, epoch, now) = (Stage::Gather, Epoch { number, ..Epoch::default() }, self.now);
        let new = Lead {
            stage,
            epoch,
            reign: 0,
            served: 0,
            stage_began: now,
            supported: now,
            shunned: Set::EMPTY,
            relied_on,
            gap_after: None,
        };
        self.lead = Some(self.lead.map_or(new, |lead| Lead { stage, epoch, stage_began: now, relied_on, ..lead }));
        self.reason = reason;
        self.promise(number, self.rules.me);
    }

    fn enter(&mut self, lead: Lead, stage: Stage) {
        self.lead = Some(Lead { stage, stage_began: self.now, ..lead });
    }

    pub(super) fn lead_on(&mut self) {
        let Some(mut lead) = self.lead else { return };
        let latest = self.latest();
        let bound = self.peers_where(|peer| peer.bound_to.has(self.rules.me));
        // Nobody can be asked while its own promise is on the way to the disk.
        if self.may_lead(bound, &latest) || self.vote.big != lead.epoch.number {
            lead.supported = self.now;
        }
        lead.shunned = lead.shunned.or(self.local.stalled);
        self.lead = Some(lead);
        let superseded = lead.reign != 0 && latest.number > self.wanted.service.number
            || lead.stage == Stage::Gather && latest.number >= lead.epoch.number;
        if let Some(reason) = self.unfitness() {
            self.step_down(reason);
        } else if superseded {
            self.step_down(Reason::Superseded);
        } else if lead.supported + self.rules.lease <= self.now {
            self.step_down(Reason::NoMajority);
        } else if let Some(reason) = self.need_for_new_epoch(&lead, &latest) {
            self.gather(reason);
        } else {
            match lead.stage {
                Stage::Gather => self.try_to_win(lead, &latest),
                Stage::Sync | Stage::Record => self.try_next_stage(lead),
                Stage::Serve => {}
            }
        }
    }

    /// The peers whose promise of this leader's epoch is stable.
    fn promised(&self, lead: &Lead) -> Set {
        self.peers_where(|peer| (peer.vote.big, peer.vote.big_for) == (lead.epoch.number, self.rules.me as u64))
    }

    fn need_for_new_epoch(&self, lead: &Lead, latest: &Epoch) -> Option<Reason> {
        let (epoch, me) = (&lead.epoch, self.rules.me);
        let some = |set: Set| Some(set).filter(|set| !set.is_empty());
        let free =
            self.peers_where(|peer| peer.able != 0 && peer.stage().is_none() && peer.bound_to.without(me).is_empty());
        let outbid = free.and(self.peers_where(|peer| peer.vote.big >= epoch.number)).minus(self.promised(lead));
        if !outbid.is_empty() {
            return Some(Reason::Outbid(outbid));
        }
        let fit = self.fit(lead, &epoch.voters).and(self.promised(lead));
        let usable = match lead.stage {
            Stage::Gather => return None,
            Stage::Sync => self.near(latest).or(self.rules.everyone.minus(self.rules.copies)),
            Stage::Record | Stage::Serve => self.peers_where(|peer| peer.is_current(epoch)),
        };
        let lost = some(epoch.write_set.without(me).minus(fit.and(usable))).map(Reason::Lost);
        if lead.stage != Stage::Serve {
            return lost;
        }
        let full = epoch.write_set.and(self.full());
        let can_drop_full = !full.is_empty() && epoch.write_set.minus(full).len() >= self.min_copies(epoch);
        let voters = self.next_voters(lead, latest);
        // One that was left out for being stuck may still be, and reads wait while it is tried.
        let returning = self.returning(lead, latest).or(self.late(lead, latest)).and(fit);
        let returning = returning.filter(|_| self.now - lead.stage_began >= self.rules.patience);
        let spared = self.spared(lead, latest, epoch);
        let caught_up = self.local.caught_up.and(fit).and(self.near(latest)).minus(spared);
        lost.or(epoch.is_joint().then_some(Reason::VotersChanged))
            .or(some(epoch.write_set.and(self.peers_where(Beacon::has_lost_memory))).map(Reason::Forgot))
            .or(some(newcomers(latest, &voters)).map(Reason::Newcomers))
            .or(some(latest.seated().minus(seated(&voters))).map(Reason::Retired))
            .or(some(caught_up.minus(epoch.write_set)).map(Reason::CaughtUp))
            .or(some(spared.and(epoch.write_set)).map(Reason::Spared))
            .or(some(returning).map(Reason::CaughtUp))
            .or(can_drop_full.then_some(Reason::WitnessFull))
    }

    /// The epoch that would follow `latest`, if every peer in touch promises.
    fn propose(&self, lead: &Lead, latest: &Epoch) -> Epoch {
        let voters = self.next_voters(lead, latest);
        let mut epoch = Epoch { number: lead.epoch.number, primary: self.rules.me as u8, voters, ..*latest };
        if latest.number == 0 {
            epoch.group = self.rules.new_group;
        } else if lead.served == latest.number {
            epoch.outgoing = if voters == latest.voters { Voters::default() } else { latest.voters };
        }
        epoch.write_set = self.write_set(lead, latest, &epoch, self.spared(lead, latest, &epoch));
        if !self.by_majority() {
            epoch.descend_from(latest);
        }
        epoch
    }

    fn try_to_win(&mut self, mut lead: Lead, latest: &Epoch) {
        let (promised, epoch) = (self.promised(&lead), self.propose(&lead, latest));
        let waited = self.now - lead.stage_began;
        let relied_on = lead.relied_on.and(self.peers_where(|peer| peer.able != 0)).minus(lead.shunned);
        let awaited =
            epoch.write_set.or(newcomers(latest, &epoch.voters)).or(relied_on).without(self.rules.me).minus(promised);
        let slow = self.peers_where(|peer| peer.bound_to.has(self.rules.me) && waited < self.rules.patience);
        if waited >= self.rules.lease {
            lead.shunned = lead.shunned.or(awaited.minus(slow));
            self.lead = Some(lead);
        }
        if !awaited.is_empty() || self.vote.big != epoch.number {
            return;
        }
        let elected = self.may_lead(promised, latest) && self.is_quorum(promised, &epoch);
        if !elected || !self.to_fence().is_empty() || !self.local.quiet {
            return;
        }
        if !self.has_everything(promised, latest) {
            if waited >= self.rules.lease {
                self.step_down(Reason::Superseded);
            }
            return;
        }
        // What a peer has beyond this log was never committed, unless this disk has silently lost its last batch.
        let prospective = self.vote.prospective;
        let longer =
            |peer: &Beacon| peer.vote.prospective == prospective && peer.head.sequence > self.local.head.sequence;
        let pulling = !self.peers_where(|peer| peer.is_current(latest) && longer(peer)).is_empty();
        if lead.reign == 0 && pulling && waited < self.rules.lease {
            return;
        }
        let reign = if lead.reign == 0 { epoch.number } else { lead.reign };
        (self.wanted.prospective, self.wanted.service) = (epoch.number, *latest);
        self.enter(Lead { epoch, reign, gap_after: self.gap_after(&lead, latest, &epoch), ..lead }, Stage::Sync);
    }

    fn try_next_stage(&mut self, mut lead: Lead) {
        let number = lead.epoch.number;
        let counter =
            |vote: &super::Vote| if lead.stage == Stage::Sync { vote.prospective } else { vote.service.number };
        let done = self.peers_where(|peer| counter(&peer.vote) == number);
        let awaited = lead.epoch.write_set.without(self.rules.me).minus(done);
        if !awaited.is_empty() && self.now - lead.stage_began >= self.rules.patience {
            lead.shunned = lead.shunned.or(awaited);
            self.lead = Some(lead);
        }
        if !awaited.is_empty() || counter(&self.vote) != number {
            return;
        }
        if lead.stage == Stage::Sync {
            if self.may_drop_for(&lead.epoch) {
                self.wanted.service = lead.epoch;
                self.enter(lead, Stage::Record);
            }
        } else if self.is_quorum(done, &lead.epoch) {
            let gap_after = lead.gap_after.filter(|_| self.is_short(&lead.epoch));
            self.enter(Lead { served: number, shunned: Set::EMPTY, gap_after, ..lead }, Stage::Serve);
        }
    }

    /// Zero unless this member has won an election and still leads.
    pub fn reign(&self) -> u64 {
        self.lead.map_or(0, |lead| lead.reign)
    }

    /// `Some` while this member is the primary. Its whole log as of the first `Some` of an epoch is committed.
    pub fn service(&self) -> Option<Terms> {
        let lead = self.lead.filter(|lead| lead.stage == Stage::Serve)?;
        let granted_until = |seat| {
            let peer = self.peer(seat).filter(|peer| peer.bound_to.has(self.rules.me) && peer.granted != 0)?;
            let length = peer.lease_with(self.rules.lease).min(Duration::from_nanos(peer.vote.lease));
            Some(Instant(peer.granted) + length * LEASE_USABLE.0 / LEASE_USABLE.1)
        };
        let promised = self.promised(&lead);
        let holds_until =
            |time: &Instant| self.is_quorum(promised.filter(|seat| granted_until(seat) >= Some(*time)), &lead.epoch);
        let ends = promised.seats().filter_map(granted_until).chain([Instant(u64::MAX)]);
        Some(Terms {
            epoch: lead.epoch,
            lease: ends.filter(holds_until).max().unwrap_or_default(),
            writable: self.is_writable(&lead.epoch),
        })
    }

    /// Whether an epoch's write set is large enough, and has room, for changes to be taken.
    pub fn is_writable(&self, epoch: &Epoch) -> bool {
        let full = if self.local.full { self.full().with(self.rules.me) } else { self.full() };
        epoch.write_set.len() >= self.min_copies(epoch) && epoch.write_set.and(full).is_empty()
    }
}
