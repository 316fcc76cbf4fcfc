//! The follower's side of a store: taking another member's batches into the log, and committed ones into the pool.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::batch::Record;
use super::store::State;
use super::{Batch, Error, Hold, PageNo, Store, frame};
use crate::io::{HashSet, Page};

/// A follower takes nothing more while this many committed batches, or this many bytes of them, wait to be applied.
/// That keeps a takeover short.
const UNAPPLIED_BATCHES_MAX: u64 = 64;
const UNAPPLIED_BYTES_MAX: usize = 4 << 20;

impl Store {
    /// Adds the next batch to the log, once there is room. It is stable when [`super::Log::stable`] says so.
    pub async fn append(&self, batch: Rc<Batch>) -> Result<(), Error> {
        assert!(self.state.borrow().tenure.is_none() && batch.follows(self.log.head()));
        self.log.commit(batch.header.committed);
        self.make_room(batch.position().pages).await?;
        self.ask_for_checkpoint(batch.header.checkpoint);
        let floor = if batch.data().is_empty() { 0 } else { batch.header.floor };
        let blocks = frame::blocks(&self.volume, &batch);
        let ready = || {
            if let Some(failure) = self.volume.failure() {
                return Some(Err(failure));
            }
            let fits = self.log.blocks_used() + blocks <= self.volume.superblock().log_blocks;
            self.ask_for_checkpoint(if fits { floor } else { self.log.committed() });
            let keeping_up = !self.log.is_writer_behind() && !self.is_applier_behind();
            (fits && floor <= self.log.checkpoint() && keeping_up && !self.paused.get()).then_some(Ok(()))
        };
        self.volume.changed.wait_for(ready).await?;
        self.log.append(batch);
        Ok(())
    }

    fn is_applier_behind(&self) -> bool {
        let unapplied = self.applied() + 1..=self.log.committed();
        let sizes = unapplied.clone().filter_map(|sequence| self.log.batch(sequence)).map(|batch| batch.size());
        unapplied.count() as u64 > UNAPPLIED_BATCHES_MAX || sizes.sum::<usize>() > UNAPPLIED_BYTES_MAX
    }

    /// Drops the batches after `sequence`. If the pool already shows any of them, as a deposed primary's does, the
    /// store is closed and must be recovered again. Must not be cancelled.
    pub async fn cut(&self, sequence: u64) -> Result<(), Error> {
        if self.applied() > sequence {
            self.close().await;
        }
        self.log.cut(sequence).await
    }

    pub(super) async fn apply_batches(&self, hold: Hold) {
        loop {
            let ready = || {
                hold.advance(self.applied());
                self.closed.get() || self.applied() < self.log.settled() && !self.is_too_dirty()
            };
            self.volume.changed.wait_until(ready).await;
            if self.closed.get() {
                return;
            }
            self.apply_next().await;
        }
    }

    /// A page that cannot be verified is redone as a suspect, until it is fetched from a peer or the primary logs it whole.
    pub(super) async fn apply_next(&self) {
        let sequence = self.applied() + 1;
        let batch = self.log.batch(sequence).expect("held until applied");
        let bases = self.missing_bases(&batch);
        // Every ancestor of a base is a base too, so this skips all that is under a lost page.
        let lost = bases.iter().copied().filter(|page| self.state.borrow().lost.contains(page)).collect();
        let loaded = self.load_around(bases.clone(), lost).await;
        // The cleaner may write a suspect home and forget it while the others are being read.
        let unverified = bases.into_iter().filter(|page| loaded.unavailable.contains(page));
        let mut suspects: BTreeMap<_, _> =
            unverified.map(|page| (page, self.state.borrow().suspects.get(&page).cloned())).collect();
        let unread = suspects.iter().filter(|(_, contents)| contents.is_none()).map(|(page, _)| *page).collect();
        self.read_bases(unread, |page, home| drop(suspects.insert(page, Some(home)))).await;

        let state = &mut *self.state.borrow_mut();
        for (page, contents) in suspects.into_iter().filter(|(page, _)| !state.pool.contains(*page)) {
            state.suspects.insert(page, contents.unwrap_or_else(Page::zeroed));
        }
        let mut changed = Vec::new();
        for (extent, data) in batch.data_runs() {
            for (page, contents) in extent.pages().zip(data) {
                state.pool.insert_streamed(page, contents.clone(), sequence);
            }
        }
        for record in batch.records() {
            match record {
                Record::Written { .. } => {}
                Record::Freed(extent) => state.forget(extent),
                Record::Zeroed(page) => {
                    state.pool.insert_dirty(page, Page::zeroed(), sequence);
                    changed.push(page);
                }
                Record::Bytes { page, offset, bytes } => {
                    if let Some(contents) = state.pool.change(page, sequence).or(state.suspects.get_mut(&page)) {
                        contents.bytes_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
                    }
                    changed.push(page);
                }
            }
        }
        state.applied = self.log.mark(sequence).expect("held until applied");
        state.pages = batch.position().pages;
        state.counters.batches += 1;
        changed.dedup();
        state.verify_redone(changed, true);
        self.volume.changed.notify();
    }

    /// The pages whose old contents the batch builds on.
    fn missing_bases(&self, batch: &Batch) -> Vec<PageNo> {
        let mut seen = HashSet::default();
        let mut bases = Vec::new();
        for record in batch.records() {
            match record {
                Record::Written { extent, .. } => seen.extend(extent.pages()),
                Record::Zeroed(page) => drop(seen.insert(page)),
                Record::Bytes { page, .. } if seen.insert(page) => bases.push(page),
                _ => {}
            }
        }
        bases
    }
}

impl State {
    /// Whatever a freed page held, dirty or damaged, no longer matters.
    pub(super) fn forget(&mut self, extent: super::Extent) {
        for page in extent.pages() {
            self.pool.remove(page);
            self.lost.remove(&page);
            self.suspects.remove(&page);
        }
        self.quarantine.add(extent);
    }
}
