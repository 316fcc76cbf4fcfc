//! Epochs and leases, as a state machine without I/O.
//!
//! Its driver feeds it beacons, the time and the state of the member's storage; stores [`Election::wanted_vote`]; sends
//! [`Election::beacon`]; and does as [`Election::plan`] and [`Election::service`] say. It keeps these invariants:
//!
//! 1. A member promises each epoch number to one leader, and never a lower one afterwards.
//! 2. A member that has granted a lease helps no other leader until the grant has run out on its own clock, or the
//!    holder has said that it no longer leads.
//! 3. A leader's log holds every committed batch before anyone's log is cut to match it.
//! 4. An epoch is recorded only after its whole write set holds its leader's log, and serves only after a majority
//!    has recorded it. So the latest record in any majority names members who have everything.
//! 5. A member that has lost batches which it acknowledged from memory neither leads nor vouches for a leader on the
//!    strength of its own log, until it has been level with a winner's or an operator accepts the loss.
//! 6. A member never leads while a peer in earshot knows of a committed batch that it lacks. That can only be after a
//!    disk has gone back in time, which the other invariants take never to happen.
//!
//! `available` says what stands in for the majority under `--quorum available-copy`.

mod available;
mod leader;
mod records;
mod rewind;
mod tolerance;
mod voter;
mod voters;
mod write_set;

use std::time::Duration;

pub use leader::Reason;
pub use records::{Beacon, CommitPoint, Epoch, Head, Memory, Promise, SPANS, Seat, Set, Stage, Stamp, Vote, Voters};
pub use voter::Plan;

use super::{MEMBERS_MAX, Quorum};
use crate::io::Instant;
use leader::Lead;
use voter::Binding;

/// What the flags and the charter say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rules {
    pub me: Seat,
    /// The members, voters or not. Those that are `retiring` are to lose their votes, and the others to get one.
    pub everyone: Set,
    pub copies: Set,
    pub retiring: Set,
    pub charter: Stamp,
    pub quorum: Quorum,
    /// By seat. The lowest is the preferred primary.
    pub ranks: [u8; MEMBERS_MAX],
    pub lease: Duration,
    /// How long a leader waits for a member that is in touch but gets nowhere.
    pub patience: Duration,
    pub min_copies: usize,
    pub incarnation: u64,
    /// The identity to give the group, should this member be the one to form it.
    pub new_group: u64,
}

/// The state of this member's storage and streams. See [`Beacon`] for the fields that it shares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Local {
    pub able: bool,
    pub sound: bool,
    pub leaving: bool,
    pub full: bool,
    pub slow: bool,
    pub cut_off: bool,
    /// Copies that hold the others back, and are left out of the write set while it is large enough without them.
    pub dispensable: Set,
    pub narrow: Set,
    /// Its whole log is flushed, and nothing is being added to it or cut from it.
    pub quiet: bool,
    /// It may have acknowledged batches after `head`, from memory.
    pub flushing: bool,
    pub head: Head,
    pub head_epoch: u64,
    pub committed: u64,
    pub oldest: u64,
    /// The reign whose log it is taking. Its own is a prefix of that.
    pub following: u64,
    /// Copies that are taking this leader's log and have nearly all of it.
    pub caught_up: Set,
    /// Followers that have stopped taking it.
    pub stalled: Set,
    /// Members that have been fenced and not heard since, and the epoch that was the latest when that began.
    pub fenced: Set,
    pub fenced_in: u64,
}

/// The terms on which a primary may answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub epoch: Epoch,
    pub lease: Instant,
    pub writable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Heard {
    beacon: Beacon,
    at: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Election {
    rules: Rules,
    local: Local,
    now: Instant,
    /// What is stable, and what is to be. The member is bound by the second and speaks only of the first.
    vote: Vote,
    wanted: Vote,
    /// The `prospective` that it had when it lost its memory.
    memory_lost_at: Option<u64>,
    peers: [Option<Heard>; MEMBERS_MAX],
    binding: Option<Binding>,
    lead: Option<Lead>,
    /// Since when this member could have stood for election.
    vacant_since: Option<Instant>,
    /// It does not stand before this.
    resting_until: Instant,
    /// Why it last began an election or gave up leading.
    reason: Reason,
    /// Under available-copy. It cannot become so in the epochs up to `unavailable_through`.
    available: bool,
    unavailable_through: u64,
    /// Members of another history, and when they will count as gone.
    rift: Option<(Set, Instant)>,
}

impl Election {
    /// `vote` is what the member had stable when it stopped.
    pub fn new(rules: Rules, vote: Vote, now: Instant) -> Election {
        Election {
            rules,
            local: Local::default(),
            now,
            vote,
            wanted: vote,
            memory_lost_at: None,
            peers: [None; MEMBERS_MAX],
            binding: Binding::after_restart(&rules, &vote, now),
            lead: None,
            vacant_since: None,
            // Members that start together should find each other before any is left out.
            resting_until: if vote.service.write_set.len() > 1 { now + rules.lease } else { now },
            reason: Reason::NoPrimary,
            available: false,
            unavailable_through: if rules.quorum == Quorum::Majority { 0 } else { vote.big },
            rift: None,
        }
    }

    /// `kept` are the seats that have the same member as before.
    pub fn set_rules(&mut self, rules: Rules, kept: Set) {
        self.rules = rules;
        Set::first(MEMBERS_MAX).minus(kept).seats().for_each(|seat| self.peers[seat] = None);
        self.rift = None;
    }

    /// The member's disk has this one stable, together with a vote that claims no log.
    pub fn set_incarnation(&mut self, incarnation: u64) {
        self.rules.incarnation = incarnation;
    }

    /// The member may have acknowledged batches that are not in its log.
    pub fn lose_memory(&mut self) {
        self.memory_lost_at = Some(self.vote.prospective);
    }

    /// An operator gives up the batches that were only in memory.
    pub fn accept_loss(&mut self) {
        self.memory_lost_at = None;
    }

    /// Whether the loss still stands for a member with this vote.
    pub fn has_lost_memory(&self, vote: &Vote) -> bool {
        self.memory_lost_at == Some(vote.prospective)
    }

    /// Takes in a peer's beacon. One from another group is ignored. [`Election::advance`] should follow.
    pub fn hear(&mut self, now: Instant, from: Seat, beacon: &Beacon) {
        self.set_time(now);
        if !self.is_foreign(beacon) && beacon.is_plausible() {
            self.peers[from] = Some(Heard { beacon: *beacon, at: now });
            self.consider(from, beacon);
        }
    }

    pub fn is_foreign(&self, beacon: &Beacon) -> bool {
        let (theirs, ours) = (beacon.vote.service.group, self.wanted.service.group);
        theirs != 0 && ours != 0 && theirs != ours
    }

    /// Makes every move that the time and the facts allow.
    pub fn advance(&mut self, now: Instant, local: Local) {
        self.set_time(now);
        self.local = local;
        if !self.by_majority() {
            self.review_availability();
        }
        self.follow_leader();
        if self.lead.is_none() {
            self.stand_if_needed();
        }
        self.lead_on();
    }

    fn set_time(&mut self, now: Instant) {
        self.now = now;
        self.binding.take_if(|binding| binding.until <= now);
        self.rift.take_if(|(_, until)| *until <= now);
        let lease = self.rules.lease;
        self.peers
            .iter_mut()
            .for_each(|peer| _ = peer.take_if(|heard| heard.at + heard.beacon.lease_with(lease) <= now));
    }

    /// When [`Election::advance`] is next due if nothing is heard.
    pub fn deadline(&self) -> Option<Instant> {
        let silences = self.peers.iter().flatten().map(|heard| heard.at + heard.beacon.lease_with(self.rules.lease));
        let others = [self.binding.map(|binding| binding.until), self.standing_time(), Some(self.resting_until)];
        silences.chain(others.into_iter().flatten()).filter(|time| *time > self.now).min()
    }

    /// The vote to make stable, if it is not yet.
    pub fn wanted_vote(&self) -> Option<Vote> {
        (self.wanted != self.vote).then_some(self.wanted)
    }

    pub fn stored(&mut self, vote: Vote) {
        self.vote = vote;
    }

    pub fn vote(&self) -> &Vote {
        &self.vote
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn reason(&self) -> Reason {
        self.reason
    }

    pub fn beacon(&self) -> Beacon {
        let (local, lead) = (&self.local, self.lead.as_ref());
        let promised = |number| number == self.vote.big && self.wanted.lease == self.vote.lease;
        Beacon {
            incarnation: self.rules.incarnation,
            vote: self.vote,
            proposal: lead.map(|lead| lead.epoch).filter(|epoch| promised(epoch.number)).unwrap_or_default(),
            head: local.head,
            committed: local.committed,
            oldest: local.oldest,
            reign: lead.map_or(0, |lead| lead.reign),
            asked: lead.map_or(0, |_| self.now.0),
            granted: self.binding.filter(|binding| promised(binding.number)).map_or(0, |binding| binding.asked),
            hears: self.rules.everyone.filter(|seat| self.peers[seat].is_some()),
            bound_to: self.binding.iter().map(|binding| binding.leader).collect(),
            stage: lead.map_or(0, |lead| lead.stage as u8),
            able: local.able.into(),
            sound: local.sound.into(),
            leaving: local.leaving.into(),
            full: local.full.into(),
            memory: match local.flushing {
                _ if self.has_lost_memory(&self.vote) => Memory::Lost,
                true => Memory::Flushing,
                false => Memory::Flushed,
            } as u8,
            charter: self.rules.charter,
            head_epoch: local.head_epoch,
            seat: self.rules.me as u8,
            rank: self.rules.ranks[self.rules.me],
            available: self.available.into(),
            lease: self.rules.lease.as_nanos() as u64,
            slow: local.slow.into(),
            cut_off: local.cut_off.into(),
            narrow: local.narrow,
            // The driver's.
            ..Beacon::default()
        }
    }

    /// A peer's last beacon, if it came within a lease.
    pub fn peer(&self, seat: Seat) -> Option<&Beacon> {
        self.peers[seat].as_ref().map(|heard| &heard.beacon)
    }

    /// The peers that are in touch both ways, and whose beacons pass a test.
    pub fn peers_where(&self, test: impl Fn(&Beacon) -> bool) -> Set {
        let in_touch = |beacon: &Beacon| beacon.hears.has(self.rules.me) && test(beacon);
        self.rules.everyone.filter(|seat| self.peer(seat).is_some_and(in_touch))
    }

    /// The newest epoch that anyone is known to have recorded.
    pub fn latest(&self) -> Epoch {
        let theirs = self.peers.iter().flatten().map(|heard| heard.beacon.vote.service);
        theirs.fold(self.wanted.service, |latest, epoch| if epoch.number > latest.number { epoch } else { latest })
    }

    /// The epoch in service, as far as this member can tell.
    pub fn serving(&self) -> Option<Epoch> {
        let own = self.lead.iter().filter(|lead| lead.stage == Stage::Serve).map(|lead| lead.epoch);
        let serving = self.peers_where(|beacon| beacon.stage() == Some(Stage::Serve)).seats();
        let theirs =
            serving.filter_map(|seat| Some(self.peer(seat)?.proposal).filter(|epoch| epoch.primary == seat as u8));
        own.chain(theirs).max_by_key(|epoch| epoch.number)
    }

    /// Those of the members who are the incarnation that `voters` lists.
    fn listed(&self, members: Set, voters: &Voters) -> Set {
        members.filter(|seat| self.incarnation(seat) == Some(voters[seat]))
    }

    fn incarnation(&self, seat: Seat) -> Option<u64> {
        if seat == self.rules.me { Some(self.rules.incarnation) } else { self.peer(seat).map(|peer| peer.incarnation) }
    }

    /// Whether these peers and this member can decide for an epoch's voters. Forming a group takes everyone.
    pub fn is_quorum(&self, peers: Set, epoch: &Epoch) -> bool {
        self.can_decide(peers.with(self.rules.me), epoch)
    }

    fn can_decide(&self, members: Set, epoch: &Epoch) -> bool {
        let is_majority = |voters| self.listed(members, voters).len() * 2 > records::seated(voters).len();
        match epoch.number {
            0 => members == self.rules.everyone,
            _ if !self.by_majority() => epoch.write_set.minus(self.listed(members, &epoch.voters)).is_empty(),
            _ => is_majority(&epoch.voters) && (!epoch.is_joint() || is_majority(&epoch.outgoing)),
        }
    }
}
