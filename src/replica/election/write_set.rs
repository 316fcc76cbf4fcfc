//! Choosing the members that hold an epoch's commits.
//!
//! A witness's journal is a second copy only together with a missing copy whose log it joins up with. So a journal starts
//! at a batch that the copy is known to hold: the commit point of the moment when it left the write set.

use super::leader::Lead;
use super::{Beacon, Election, Epoch, Set, Voters};

impl Election {
    /// Peers who can be in a write set at all.
    pub(super) fn fit(&self, lead: &Lead, voters: &Voters) -> Set {
        let willing = self.peers_where(|peer| peer.able != 0 && peer.leaving == 0);
        self.listed(willing, voters).minus(lead.shunned).minus(self.local.narrow)
    }

    /// Peers whose logs can be brought level from this member's memory.
    pub(super) fn near(&self, latest: &Epoch) -> Set {
        let current = self.peers_where(|peer| peer.is_current(latest) && peer.head.sequence >= self.local.oldest);
        current.and(self.comparable(latest)).or(self.local.caught_up.and(self.peers_where(|peer| peer.sound != 0)))
    }

    /// Witnesses that were left out of a write set too small to take changes, and whose journals can go on.
    pub(super) fn returning(&self, lead: &Lead, latest: &Epoch) -> Set {
        let level = |peer: &Beacon| {
            let is_prefix = lead.reign != 0 && peer.vote.prospective >= lead.reign;
            peer.head == self.local.head || is_prefix && peer.head.sequence >= self.local.oldest
        };
        let kept =
            self.peers_where(|peer| peer.sound != 0 && peer.full == 0 && peer.vote.prospective != 0 && level(peer));
        let needed = self.is_short(latest);
        kept.minus(self.rules.copies).minus(latest.write_set).filter(|_| needed)
    }

    pub(super) fn full(&self) -> Set {
        self.peers_where(|peer| peer.full != 0)
    }

    pub(super) fn is_short(&self, epoch: &Epoch) -> bool {
        epoch.write_set.len() < self.min_copies(epoch)
    }

    /// Witnesses that could not stand in when a copy left, and can now. Changes have waited since, so this member still
    /// has in memory all that came after the copy's last batch.
    pub(super) fn late(&self, lead: &Lead, latest: &Epoch) -> Set {
        let joins_up = self.is_short(latest) && lead.gap_after.is_some_and(|batch| self.local.oldest <= batch);
        let roomy = self.peers_where(|peer| peer.full == 0).minus(self.rules.copies);
        roomy.minus(latest.write_set).filter(|_| joins_up)
    }

    /// What [`Lead::gap_after`] is to be while `epoch` is brought about.
    pub(super) fn gap_after(&self, lead: &Lead, latest: &Epoch, epoch: &Epoch) -> Option<u64> {
        let has_left = !latest.write_set.and(self.rules.copies).minus(epoch.write_set).is_empty();
        match self.is_short(latest) {
            true => lead.gap_after,
            false => Some(self.local.committed).filter(|_| has_left && self.is_short(epoch)),
        }
    }

    /// The batch after which a witness's new journal must start, if that is not the commit point.
    pub fn journal_base(&self) -> Option<u64> {
        self.lead?.gap_after
    }

    /// The dispensable copies, if `epoch` can take changes without them. A primary that clients cannot reach needs an heir.
    pub(super) fn spared(&self, lead: &Lead, latest: &Epoch, epoch: &Epoch) -> Set {
        let spared = self.local.dispensable.and(self.rules.copies).without(self.rules.me);
        if spared.is_empty() || self.local.cut_off || latest.number == 0 {
            return Set::EMPTY;
        }
        let no_better = self.peers_where(|peer| peer.slow != 0).minus(latest.write_set).or(self.full());
        let others = self.write_set(lead, latest, epoch, spared).minus(no_better);
        spared.filter(|_| others.len() >= self.min_copies(epoch))
    }

    /// For an epoch that has its voters.
    pub(super) fn write_set(&self, lead: &Lead, latest: &Epoch, epoch: &Epoch, spared: Set) -> Set {
        let (fit, near) = (self.fit(lead, &epoch.voters), self.near(latest));
        let copies = fit.and(near).and(self.rules.copies).minus(spared).with(self.rules.me);
        let witnesses = fit.minus(self.rules.copies);
        let continuing = witnesses.and(near.and(latest.write_set).or(self.returning(lead, latest)));
        let missing = self.rules.copies.and(epoch.seated()).minus(copies);
        let copy_just_left = !latest.write_set.and(missing).is_empty();
        let fresh = if copy_just_left { witnesses } else { witnesses.and(self.late(lead, latest)) };
        // The journal that reaches furthest back serves every copy that the others do.
        let mut roomy = Vec::from_iter(continuing.minus(self.full()).seats());
        roomy.sort_by_key(|seat| self.peer(*seat).map(|peer| peer.oldest));
        roomy.extend(fresh.minus(continuing).minus(self.full()).seats());
        let write_set = copies.or(roomy.into_iter().take(missing.len()).collect());
        // A full witness still holds what the missing copy needs.
        let short = self.min_copies(epoch).saturating_sub(write_set.len());
        write_set.or(continuing.and(self.full()).seats().take(short).collect())
    }
}
