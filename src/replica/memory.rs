//! `--commit memory`: acknowledging batches before they are flushed.
//!
//! Only replies run ahead. The commit point still means "flushed by the whole write set", so cleaning, page reuse,
//! a witness's base and resynchronising are as they always are, and the loss of every memory leaves a sound box.
//!
//! The superblock is marked *volatile* before anything is acknowledged from memory, and until all of that is flushed.
//! A member that starts with the mark has lost its memory, and the election keeps it from deciding what the log is.

use std::cell::Cell;

use zerocopy::IntoBytes;

use super::election::{Beacon, Election, Set, Vote};
use super::{Commit, Replica};
use crate::disk::{self, Log};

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

    /// The vote and the mark to store, if either is not stable yet.
    pub fn wanted(&self, election: &Election) -> Option<(Vote, bool)> {
        let vote = election.wanted_vote().unwrap_or(*election.vote());
        let mark = self.at_risk.get() || election.has_lost_memory(&vote);
        Some((vote, mark)).filter(|wanted| *wanted != (*election.vote(), self.marked.get()))
    }
}

impl Replica {
    /// Acknowledges only what is flushed from now on. Ends when a loss of power would cost nothing.
    pub async fn commit_to_disk(&self) -> Result<(), disk::Error> {
        self.flush_memory().await?;
        self.step();
        let recorded = || !self.volatility.marked.get() || self.volatility.wanted(&self.election.borrow()).is_none();
        self.changed.wait_for(|| self.volume.failure().map(Err).or(recorded().then_some(Ok(())))).await
    }

    /// For a member that has stopped, and so stores no more votes by itself.
    pub(super) async fn clear_mark(&self) -> Result<(), disk::Error> {
        self.flush_memory().await?;
        let wanted = self.volatility.wanted(&self.election.borrow());
        match wanted.filter(|(_, mark)| *mark != self.volatility.marked.get()) {
            Some((vote, mark)) => self.volume.set_vote(self.roster.stored(vote, mark).as_bytes()).await,
            None => Ok(()),
        }
    }

    async fn flush_memory(&self) -> Result<(), disk::Error> {
        self.volatility.commit.set(Commit::Disk);
        if let Some(log) = self.storage().log().filter(|_| self.volatility.at_risk.get()) {
            let held = log.head().sequence;
            let flushed = || (log.stable() >= held.min(log.head().sequence)).then_some(Ok(()));
            self.volume.changed.wait_for(|| self.volume.failure().map(Err).or(flushed())).await?;
        }
        self.volatility.at_risk.set(false);
        Ok(())
    }

    /// Whether there may be acknowledged batches beyond the flushed log. A primary says so for as long as it answers
    /// from memory, which tells its followers that their flushes can wait.
    pub(super) fn is_flushing(&self, log: &Log) -> bool {
        self.volatility.at_risk.get() && (log.stable() < log.head().sequence || self.serving.borrow().is_some())
    }

    /// The members whose memory was lost, if that alone keeps the box from having a primary.
    pub(super) fn forgetful(&self, election: &Election) -> Option<Set> {
        let (own, latest) = (election.beacon(), election.latest());
        let holders = |lost: bool| {
            let test =
                |beacon: &Beacon| beacon.able != 0 && beacon.is_current(&latest) && beacon.has_lost_memory() == lost;
            if test(&own) { election.peers_where(test).with(self.roster.me()) } else { election.peers_where(test) }
        };
        let has_majority = election.is_quorum(election.peers_where(|peer| peer.able != 0), &latest);
        let waiting = election.serving().is_none() && has_majority && latest.write_set.len() > 1;
        Some(holders(true)).filter(|lost| waiting && holders(false).is_empty() && !lost.is_empty())
    }

    /// Lets the box go on from what was flushed. The error is a sentence for the operator.
    pub fn accept_loss(&self) -> Result<(), String> {
        let forgetful = self.forgetful(&self.election.borrow());
        let forgetful =
            forgetful.ok_or("it is not waiting for a lost memory, so nothing was changed. See `echo-ctl status`")?;
        if !forgetful.has(self.roster.me()) {
            let names = self.roster.names(forgetful);
            return Err(format!("this member does not have its latest log. Run this on one of: {names}"));
        }
        self.span.in_scope(|| tracing::warn!("an operator has accepted the loss of changes that were only in memory"));
        self.election.borrow_mut().accept_loss();
        self.step();
        Ok(())
    }
}
