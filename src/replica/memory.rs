//! `--commit memory`: acknowledging batches before they are flushed.
//!
//! Only replies run ahead. The commit point still means "flushed by the whole write set", so cleaning, page reuse,
//! a witness's base and resynchronising are as they always are, and the loss of every memory leaves a sound box.
//!
//! The superblock is marked *volatile* before anything is acknowledged from memory, and until all of that is flushed.
//! A member that starts with the mark has lost its memory, and the election keeps it from deciding what the log is.

use std::cell::Cell;

use super::election::{Beacon, Election, Set, Vote};
use super::{Commit, Replica};
use crate::disk::Log;

pub(super) struct Volatility {
    commit: Cell<Commit>,
    /// Something may have been acknowledged that is not flushed.
    at_risk: Cell<bool>,
    /// What the superblock says.
    pub marked: Cell<bool>,
}

impl Volatility {
    /// With [`Commit::Memory`], the superblock is marked.
    pub fn new(commit: Commit, marked: bool) -> Volatility {
        Volatility { commit: commit.into(), at_risk: (commit == Commit::Memory).into(), marked: marked.into() }
    }

    pub fn commit(&self) -> Commit {
        self.commit.get()
    }

    /// The last batch that this member acknowledges.
    pub fn held(&self, log: &Log) -> u64 {
        match self.commit.get() {
            Commit::Disk => log.stable(),
            Commit::Memory => log.head().sequence,
        }
    }

    pub fn is_flushing(&self, log: &Log) -> bool {
        self.at_risk.get() && log.stable() < log.head().sequence
    }

    /// The vote and the mark to store, if either is not stable yet.
    pub fn wanted(&self, election: &Election) -> Option<(Vote, bool)> {
        let vote = election.wanted_vote().unwrap_or(*election.vote());
        let mark = self.at_risk.get() || election.has_lost_memory(&vote);
        Some((vote, mark)).filter(|wanted| *wanted != (*election.vote(), self.marked.get()))
    }
}

impl Replica {
    /// Acknowledges only what is flushed from now on. Ends when a loss of power would cost nothing, or the disk fails.
    pub async fn commit_to_disk(&self) {
        let failed = || self.volume.failure().is_some();
        if self.volatility.commit.replace(Commit::Disk) == Commit::Memory {
            if let Some(log) = self.storage().log() {
                let held = log.head().sequence;
                self.volume.changed.wait_until(|| log.stable() >= held.min(log.head().sequence) || failed()).await;
            }
            self.volatility.at_risk.set(failed());
            self.step();
        }
        let recorded = || !self.volatility.at_risk.get() && self.volatility.wanted(&self.election.borrow()).is_none();
        self.changed.wait_until(|| !self.volatility.marked.get() || recorded() || failed()).await;
    }

    /// The members whose memory was lost, if the box has no primary and nobody in touch can say what was acknowledged.
    pub(super) fn forgetful(&self, election: &Election) -> Option<Set> {
        let (own, latest) = (election.beacon(), election.latest());
        let those = |test: &dyn Fn(&Beacon) -> bool| {
            let peers = election.peers_where(|peer| peer.is_current(&latest) && test(peer));
            if own.is_current(&latest) && test(&own) { peers.with(self.roster.me) } else { peers }
        };
        let (lost, kept) = (those(&Beacon::has_lost_memory), those(&|beacon| !beacon.has_lost_memory()));
        let waiting = election.serving().is_none() && latest.write_set.len() > 1 && kept.is_empty();
        Some(lost).filter(|lost| waiting && !lost.is_empty())
    }

    /// Lets the box go on from what was flushed. The error is a sentence for the operator.
    pub fn accept_loss(&self) -> Result<(), String> {
        let forgetful = self.forgetful(&self.election.borrow());
        let forgetful = forgetful.ok_or("it is not waiting for a lost memory, so nothing was changed")?;
        if !forgetful.has(self.roster.me) {
            let names = self.roster.names(forgetful);
            return Err(format!("this member does not have its latest log. Run this on one of: {names}"));
        }
        self.span.in_scope(|| tracing::warn!("an operator has accepted the loss of changes that were only in memory"));
        self.election.borrow_mut().accept_loss();
        self.step();
        Ok(())
    }
}
