//! Finding out that this member's disk has gone back in time, as one does that is put back from an image.
//!
//! Each member remembers the highest promise that it has seen of every other, and the latest commit point. Both are facts
//! for good, so a member that a peer's beacon contradicts has forgotten something, and may have forgotten more. It takes a
//! new incarnation. That has no vote until a primary admits it, and its log counts for nothing until it has been level
//! with that primary's.
//!
//! If a majority goes back together, it can go on without a copy that knows better. A primary therefore remembers where its
//! history stood when a copy went missing, and tells one that returns with more than that.
//!
//! Under available-copy there are no votes to protect, and the election alone keeps such a member from leading.

use std::cell::Cell;

use super::election::{Beacon, CommitPoint, Election, Epoch, Local, Promise, Seat, Stage};
use super::{Quorum, Replica};
use crate::disk::Position;
use crate::io::Instant;

#[derive(Default)]
pub(super) struct Rollback {
    /// The new incarnation is not stable yet.
    pub is_renouncing: Cell<bool>,
    /// This run of the member has found out.
    pub was_found: Cell<bool>,
    /// The annex has facts that the disk does not.
    pub has_news: Cell<bool>,
}

/// What `peer` shows that the member has forgotten.
fn forgotten(election: &Election, local: &Local, peer: &Beacon) -> Option<String> {
    let (rules, vote, theirs) = (election.rules(), election.vote(), &peer.vote.service);
    let remembered = Some(peer.receiver_promised).filter(|promise| promise.incarnation == rules.incarnation);
    let was_holder = theirs.write_set.has(rules.me) && theirs.voters[rules.me] == rules.incarnation;
    let promised = remembered.map_or(0, |promise| promise.big).max(if was_holder { theirs.number } else { 0 });
    let CommitPoint { epoch, sequence } = peer.commit_point;
    let claims_epoch =
        epoch != 0 && [vote.prospective, election.wanted_vote().unwrap_or(*vote).prospective] == [epoch; 2];
    if promised > vote.big {
        Some(format!("its vote in epoch {promised}"))
    } else {
        (claims_epoch && local.sound && sequence > local.head.sequence)
            .then(|| format!("the committed batch {sequence}"))
    }
}

impl Replica {
    pub(super) fn remember(&self, peer: Seat, beacon: &Beacon) {
        let promise = Promise { incarnation: beacon.incarnation, big: beacon.vote.big };
        let known = self.roster.annex.borrow().promises[peer];
        if known.incarnation != promise.incarnation || known.big < promise.big {
            self.roster.annex.borrow_mut().promises[peer] = promise;
            self.rollback.has_news.set(true);
        }
        if beacon.stage() == Some(Stage::Serve) {
            self.remember_commit(CommitPoint { epoch: beacon.proposal.number, sequence: beacon.committed });
        }
    }

    pub(super) fn remember_commit(&self, point: CommitPoint) {
        let known = &mut self.roster.annex.borrow_mut().commit_point;
        if point > *known {
            *known = point;
            self.rollback.has_news.set(true);
        }
    }

    /// `head` is the end of the log as this member begins to serve in `epoch`.
    pub(super) fn remember_parting(&self, epoch: &Epoch, head: u64) {
        let parting = &mut self.roster.annex.borrow_mut().parting;
        if parting.epoch == 0 && self.lacks_a_copy(epoch) {
            *parting = CommitPoint { epoch: epoch.number, sequence: head };
            self.pace.proven.set(Instant(0));
        }
    }

    fn lacks_a_copy(&self, epoch: &Epoch) -> bool {
        !self.roster.charter().copies().and(epoch.seated()).minus(epoch.write_set).is_empty()
    }

    /// Whether a copy that has this batch committed is of another history, though no log reaches back to it.
    pub(super) fn is_beyond_parting(&self, committed: &Position) -> bool {
        let parting = self.roster.annex.borrow().parting;
        committed.epoch < parting.epoch && committed.sequence > parting.sequence
    }

    /// The log is written far more often than the annex.
    pub(super) fn remember_own_log(&self) {
        if let Some(last) = self.storage().log().and_then(|log| log.batch(log.head().sequence)) {
            self.remember_commit(CommitPoint { epoch: last.position().epoch, sequence: last.committed() });
        }
    }

    /// Comes before the election moves. While the member is renouncing, it takes no part.
    pub(super) fn check_for_rollback(&self, local: &mut Local) {
        let election = &mut *self.election.borrow_mut();
        if election.serving().is_some_and(|epoch| !self.lacks_a_copy(&epoch)) {
            self.roster.annex.borrow_mut().parting = CommitPoint::default();
        }
        let shown = |peer| Some((peer, forgotten(election, local, election.peer(peer)?)?));
        if election.rules().quorum == Quorum::Majority
            && !self.rollback.is_renouncing.get()
            && let Some((peer, what)) = self.roster.peers().find_map(shown)
        {
            tracing::error!(
                "this disk has gone back in time: member {} shows that it has forgotten {what}. It gives up its vote, \
                 and will be brought up to date and admitted as a new one",
                self.roster.name(peer)
            );
            self.rollback.is_renouncing.set(true);
            self.rollback.was_found.set(true);
        }
        if self.rollback.is_renouncing.get() {
            election.disown_log();
            (local.able, local.sound) = (false, false);
        }
    }
}
