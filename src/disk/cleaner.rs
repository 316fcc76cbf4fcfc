//! The cleaner: writes dirty pages home and moves the checkpoint.
//!
//! A checkpoint takes the images of all dirty pages as of one batch, so a page that never stops changing is cleaned
//! like any other. Then, each step stable before the next:
//!
//! 1. wait until that batch is committed, and flushed here;
//! 2. say so in the superblock, so that recovery will redo at least that far;
//! 3. write the images home;
//! 4. move the checkpoint, which frees the log before it and the pages freed before it.

use std::cell::Cell;
use std::time::Duration;

use super::store::State;
use super::{Error, Store, map};

/// A box that has been still for this long is checkpointed. That also records where the log ends, after which damage
/// to the last batch cannot pass for a torn write.
const IDLE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Cleaning {
    /// How many images are being written.
    images: usize,
    /// Someone waits for the checkpoint to reach this batch.
    wanted: u64,
    /// Someone waits for a checkpoint that begins after those begun so far.
    rounds_wanted: u64,
    rounds_begun: u64,
    pub log_full: Cell<bool>,
    /// WritePages could use the pages in quarantine.
    pub space_wanted: bool,
    /// The oldest checkpoint among the other current copies.
    peers: u64,
}

impl State {
    /// Pages changed since the checkpoint.
    pub(super) fn dirty(&self) -> usize {
        self.uncleaned() + self.cleaning.images
    }

    /// Pages that the next checkpoint will write.
    fn uncleaned(&self) -> usize {
        self.pool.dirtied() + self.suspects.len()
    }
}

impl Store {
    pub(super) fn is_too_dirty(&self) -> bool {
        self.state.borrow().dirty() >= self.dirty_max.get()
    }

    /// Has the cleaner move the checkpoint to `sequence` or beyond, once that is applied.
    pub(super) fn ask_for_checkpoint(&self, sequence: u64) {
        let wanted = &mut self.state.borrow_mut().cleaning.wanted;
        if sequence > *wanted {
            *wanted = sequence;
            self.volume.changed.notify();
        }
    }

    /// Checkpoints all that is settled, unless the disk fails, or the pool shows batches that nobody is committing.
    pub async fn checkpoint(&self) {
        let deposed = || self.state.borrow().tenure.is_none() && self.applied() > self.log.committed();
        let stopped = || self.closed.get() || self.volume.failure().is_some() || deposed();
        let settled = self.log.settled();
        self.volume.changed.wait_until(|| self.applied() >= settled || stopped()).await;
        let round = self.state.borrow().cleaning.rounds_begun + u64::from(self.has_work());
        {
            let wanted = &mut self.state.borrow_mut().cleaning.rounds_wanted;
            *wanted = round.max(*wanted);
        }
        self.volume.changed.notify();
        self.volume.changed.wait_until(|| self.state.borrow().counters.checkpoints >= round || stopped()).await;
    }

    /// Pages freed after `sequence` stay in quarantine, so that no other copy has to stop and checkpoint.
    pub fn set_peers_checkpoint(&self, sequence: u64) {
        let state = &mut *self.state.borrow_mut();
        state.cleaning.peers = sequence;
        state.quarantine.release(self.log.checkpoint(), sequence);
    }

    fn has_work(&self) -> bool {
        let state = self.state.borrow();
        state.uncleaned() > 0
            || self.applied() > self.log.checkpoint()
            || state.cleaning.rounds_wanted > state.cleaning.rounds_begun
    }

    fn is_pressed(&self) -> bool {
        let state = self.state.borrow();
        let free = map::data_pages(state.pages).saturating_sub(state.used.unwrap_or(0));
        state.uncleaned() * 2 >= self.dirty_max.get()
            || (state.applied.block - self.volume.superblock().checkpoint.block) * 2
                >= self.volume.superblock().log_blocks
            || state.quarantine.open_pages() > (free / 4).max(map::LEAF_SPAN)
            || state.cleaning.log_full.get()
            || state.cleaning.space_wanted
            || state.cleaning.rounds_wanted > state.cleaning.rounds_begun
            || (self.log.checkpoint() + 1..=state.applied.position.sequence).contains(&state.cleaning.wanted)
    }

    pub(super) async fn clean(&self) {
        let changed = &self.volume.changed;
        loop {
            changed.wait_until(|| self.closed.get() || self.has_work()).await;
            let applied = self.applied();
            let pressed =
                self.host().timeout(IDLE, changed.wait_until(|| self.closed.get() || self.is_pressed())).await;
            if pressed.is_none() && applied != self.applied() {
                continue;
            }
            changed.wait_until(|| self.closed.get() || self.state.borrow().open.is_empty() || self.may_seal()).await;
            if self.closed.get() || self.take_checkpoint().await.is_err() {
                return;
            }
        }
    }

    async fn take_checkpoint(&self) -> Result<(), Error> {
        self.seal();
        let (mark, images) = {
            let state = &mut *self.state.borrow_mut();
            let mut images = state.pool.take_dirty();
            images.extend(state.suspects.clone());
            images.sort_by_key(|(page, _)| *page);
            state.cleaning.images = images.len();
            state.cleaning.space_wanted = false;
            state.cleaning.rounds_begun += 1;
            state.quarantine.close(state.applied.position.sequence);
            (state.applied, images)
        };
        let settled = || self.log.settled() >= mark.position.sequence;
        self.volume.changed.wait_until(|| self.closed.get() || settled()).await;
        if self.closed.get() {
            return Ok(());
        }
        self.volume.update(|block| block.settle(mark.position)).await?;
        self.volume.write_homes(&images).await?;
        self.volume.flush().await?;
        self.volume.update(|block| block.checkpoint = mark).await?;

        let state = &mut *self.state.borrow_mut();
        for (page, image) in &images {
            if state.suspects.get(page).is_some_and(|suspect| **suspect == **image) {
                state.suspects.remove(page);
            }
        }
        state.cleaning.images = 0;
        state.cleaning.log_full.set(false);
        let peers = if state.tenure.is_some() { state.cleaning.peers } else { u64::MAX };
        state.quarantine.release(mark.position.sequence, peers);
        state.counters.checkpoints += 1;
        state.counters.pages_cleaned += images.len() as u64;
        self.volume.changed.notify();
        Ok(())
    }
}
