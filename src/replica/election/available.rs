//! `--quorum available-copy`: elections without a majority, for groups whose members fail only by stopping.
//!
//! An epoch's write set is its members' *was-available set*. A member is *available* from when it sees an epoch in service
//! that has it in the write set, so that all the others know of it, until it stops, fails or is left out. These rules stand in for the majority:
//!
//! 1. Only a member of the latest write set leads, and only if it is available, or that whole set is present.
//! 2. A leader records its epoch before anybody else does. So if a whole write set is present and knows of no later
//!    epoch, there is none: that set is the closure.
//! 3. An epoch that leaves out a member of the last write set is recorded only once that member has said that it is no
//!    longer available, or has been fenced.
//!
//! If fencing lies, two histories can grow. Members that find that out both stop, and neither takes the other's log.

use super::{Beacon, Election, Epoch, Quorum, Seat, Set};

impl Epoch {
    /// Fills in `spans`, for an epoch that follows `latest`.
    pub(super) fn descend_from(&mut self, latest: &Epoch) {
        let step = u16::try_from(self.number - latest.number).unwrap_or(u16::MAX);
        for (seat, span) in self.spans.iter_mut().enumerate() {
            *span = match (latest.write_set.has(seat), self.write_set.has(seat)) {
                (false, true) => 0,
                (true, false) => step,
                _ => latest.spans[seat].saturating_add(step),
            };
        }
    }

    fn span(&self, seat: Seat) -> u16 {
        self.spans.get(seat).copied().unwrap_or(u16::MAX)
    }

    /// The last epoch in this one's history that had the seat in its write set. Zero if that is too long ago to say.
    fn last_with(&self, seat: Seat) -> u64 {
        match self.span(seat) {
            _ if self.write_set.has(seat) => self.number,
            u16::MAX => 0,
            span => self.number.saturating_sub(span.into()),
        }
    }
}

/// Whether the member in `seat`, which has recorded `own`, has helped to make a batch that `other`'s history lacks.
fn is_ahead(seat: Seat, own: &Epoch, head_epoch: u64, other: &Epoch) -> bool {
    let tenure = own.number.saturating_sub(own.span(seat).into())..=own.number;
    own.write_set.has(seat) && tenure.contains(&head_epoch) && head_epoch > other.last_with(seat)
}

impl Election {
    pub(super) fn by_majority(&self) -> bool {
        self.rules.quorum == Quorum::Majority
    }

    /// Stops hearing members of another history, and notes whether this member is available.
    pub(super) fn review_availability(&mut self) {
        let estranged = self.rules.everyone.filter(|seat| self.peer(seat).is_some_and(|peer| self.differs(seat, peer)));
        if !estranged.is_empty() {
            estranged.seats().for_each(|seat| self.peers[seat] = None);
            self.rift = Some((estranged.or(self.diverged()), self.now + self.rules.lease));
        }
        let (me, latest, recorded) = (self.rules.me, self.latest(), self.vote.service);
        let dropped = self.winner().is_some_and(|winner| !winner.proposal.write_set.has(me));
        if !self.local.able || !self.local.sound || self.local.leaving {
            (self.available, self.unavailable_through) = (false, self.wanted.big);
        } else if dropped || !latest.write_set.has(me) {
            self.available = false;
        } else if recorded.number > self.unavailable_through {
            let served = self.serving().map_or(0, |epoch| epoch.number);
            self.available |= [self.wanted.big, self.vote.prospective, served] == [recorded.number; 3];
        }
    }

    /// In one history, a member with batches that the other's epoch does not account for has the later epoch.
    fn differs(&self, seat: Seat, peer: &Beacon) -> bool {
        let (ours, theirs) = (&self.wanted.service, &peer.vote.service);
        let we_are_ahead = is_ahead(self.rules.me, ours, self.local.head_epoch, theirs);
        let they_are_ahead = is_ahead(seat, theirs, peer.head_epoch, ours);
        we_are_ahead && theirs.number >= ours.number
            || they_are_ahead && ours.number >= theirs.number
            || ours.number == theirs.number && ours.write_set != theirs.write_set
    }

    /// The members in earshot whose history is not this one's.
    pub fn diverged(&self) -> Set {
        self.rift.map_or(Set::EMPTY, |(members, _)| members)
    }

    /// Whether this member may lead after `latest` with the help of these peers, once the silent ones are fenced.
    pub fn may_lead(&self, peers: Set, latest: &Epoch) -> bool {
        if self.by_majority() || latest.number == 0 {
            return self.is_quorum(peers, latest);
        }
        let rivals = latest.write_set.filter(|seat| self.peer(seat).is_some_and(|peer| peer.available != 0));
        latest.write_set.has(self.rules.me)
            && (self.is_quorum(peers, latest) || self.available && rivals.minus(peers).is_empty())
    }

    /// A later epoch may have taken a fenced member back, unheard by this one.
    fn fenced(&self) -> Set {
        self.local.fenced.filter(|_| self.local.fenced_in == self.latest().number)
    }

    /// The members that this leader must see fenced before it goes on. Always empty under a majority.
    pub fn to_fence(&self) -> Set {
        let silent = self.latest().write_set.without(self.rules.me).filter(|seat| self.peer(seat).is_none());
        silent.minus(self.fenced()).filter(|_| self.available && self.lead.is_some())
    }

    /// Whether every member that `epoch` drops from the write set is known not to go on by itself.
    pub(super) fn may_drop_for(&self, epoch: &Epoch) -> bool {
        let is_out = |seat| match self.peer(seat) {
            Some(peer) => peer.available == 0 && (peer.vote.big >= epoch.number || peer.able == 0 || peer.leaving != 0),
            None => self.fenced().has(seat),
        };
        self.by_majority() || self.latest().write_set.minus(epoch.write_set).seats().all(is_out)
    }

    /// The members whose `prospective` can be compared with `latest`. Without a majority, one that was left out may have
    /// used the same numbers for elections of its own that came to nothing.
    pub(super) fn comparable(&self, latest: &Epoch) -> Set {
        if self.by_majority() || latest.number == 0 { self.rules.everyone } else { latest.write_set }
    }
}
