//! The level of a box's format, which says what its pages and its members may use.
//!
//! - A box forms at the newest level that all its members have, and that their other boxes are at.
//! - After that only an operator raises it, and only while every member is in touch and has the level.
//! - A member makes stable any higher level that a peer has, so it spreads by itself, to new disks too.
//! - The primary commits it in the root once every member has it stable. Only then may anything use it.
//! - A member whose release lacks the level is not listened to.

use std::cell::Cell;
use std::time::Duration;

use super::Replica;
use super::election::{Beacon, Election, Stage};
use crate::disk::{LEVEL_NEWEST, Txn};
use crate::fs;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Levels {
    /// To be made stable.
    pub wanted: Cell<u8>,
    /// The highest at which this member may form the box. It takes no part until it knows.
    pub ceiling: Cell<Option<u8>>,
    /// In the root, as far as this member knows.
    pub committed: Cell<u8>,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Format {
    /// What this member has stable, and so what a release needs in order to open its file.
    pub level: u8,
    /// What the box may use. Null until a primary has said.
    pub level_committed: Option<u8>,
    /// The newest that this member's release has.
    pub level_newest: u8,
}

impl Replica {
    pub(super) fn level_max(&self) -> u8 {
        if *self.config.policy.protocols.end() >= 3 { LEVEL_NEWEST } else { 1 }
    }

    pub(super) fn format(&self) -> Format {
        let level_committed = Some(self.levels.committed.get()).filter(|level| *level != 0);
        Format { level: self.volume.level(), level_committed, level_newest: self.level_max() }
    }

    /// What goes into this member's beacon.
    pub(super) fn level_told(&self, election: &Election) -> u8 {
        let is_forming = election.vote().service.number == 0;
        self.levels.ceiling.get().filter(|_| is_forming).unwrap_or(self.volume.level())
    }

    pub(super) fn hear_level(&self, beacon: &Beacon) {
        if beacon.vote.service.number != 0 {
            self.levels.wanted.update(|level| level.max(beacon.level.min(self.level_max())));
            self.levels.committed.update(|level| level.max(beacon.level_committed));
        }
    }

    /// The lowest that any member has told of. One that is not heard may have any.
    fn level_of_all(&self, election: &Election) -> u8 {
        let theirs = self.roster.peers().map(|peer| election.peer(peer).map_or(1, |beacon| beacon.level));
        theirs.fold(self.level_told(election), u8::min)
    }

    /// The member that forms the box stores its level with the vote that does so.
    pub(super) fn choose_first_level(&self) {
        let election = self.election.borrow();
        if election.latest().number == 0 && election.beacon().stage() == Some(Stage::Sync) {
            self.levels.wanted.update(|level| level.max(self.level_of_all(&election)));
        }
    }

    pub(super) async fn keep_level(&self) {
        if self.levels.ceiling.get().is_none() {
            let others = self.site.level_of_others().await;
            self.levels.ceiling.set(Some(others.unwrap_or(u8::MAX).min(self.level_max())));
            self.step();
        }
        while self.levels.committed.get() < self.level_max() {
            let due = || {
                let known = self.levels.committed.get();
                let store = self.serving.borrow().as_ref().filter(|_| self.volume.level() > known)?.store.clone();
                Some((store, self.level_of_all(&self.election.borrow()))).filter(|(_, level)| *level > known)
            };
            let (store, level) = self.changed.wait_for(due).await;
            let raise = |txn: &mut Txn<'_>| {
                let raised = fs::raise_level(txn, level);
                fs::Error::settle(txn, raised)
            };
            match store.transact(raise).await {
                Ok(Ok(level)) => self.levels.committed.set(level),
                _ => self.host.sleep(RETRY).await,
            }
        }
    }

    /// Begins to raise the box to the newest level, unless this is a `trial`. The error is a sentence for the operator.
    pub fn upgrade(&self, trial: bool) -> Result<(), String> {
        let (election, newest) = (self.election.borrow(), self.level_max());
        if !self.forwarding.has_route() {
            return Err("it is not in service. `echo-ctl status` says why".into());
        }
        for peer in self.roster.peers().filter(|_| self.levels.committed.get() < newest) {
            let name = self.roster.name(peer);
            match election.peer(peer).filter(|beacon| beacon.able != 0 && self.is_in_touch(peer)) {
                None => {
                    return Err(format!(
                        "member {name} is out of touch or failing. Bring it back, or remove it, first"
                    ));
                }
                Some(beacon) if beacon.level_max < newest => {
                    return Err(format!("member {name} runs a release that lacks level {newest}. Upgrade it first"));
                }
                Some(_) => {}
            }
        }
        if !trial && self.levels.wanted.replace(newest).max(self.volume.level()) < newest {
            self.span.in_scope(|| tracing::info!("an operator is raising the format to level {newest}"));
            self.changed.notify();
        }
        Ok(())
    }
}
