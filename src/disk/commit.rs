//! The primary's side of a store: running transactions, gathering them into batches, and deciding when to answer.
//!
//! A transaction ends into the open batch. The open batch is sealed as soon as the log's writer is idle, so whatever
//! arrives during one flush shares the next. Checksums and records are made at sealing, once for each page however
//! many transactions changed it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::batch::{self, Builder, EXTENT_COST, Header, PAGE_COST};
use super::map::{self, Entry, LEAF_LEVEL, Node};
use super::store::State;
use super::txn::{Changes, TRANSACTION_PAGES_MAX, Txn, Written};
use super::{Abort, Extent, Failure, LOG_SIZE_MIN, PageNo, Position, Store, UNCOMMITTED_MAX, checksum, frame};
use crate::io::{PAGE_SIZE, Page};

/// A batch with this many bytes of records or of data takes no more transactions.
const BATCH_BYTES_FULL: usize = 1 << 20;
const TRANSACTION_BYTES_MAX: usize = (TRANSACTION_PAGES_MAX + 128) * PAGE_COST;

#[derive(Default)]
pub(super) struct OpenBatch {
    /// Each logged page, children before parents, with its contents before the batch; `None` to log it from zeros.
    changed: BTreeMap<Node, Option<Page>>,
    written: Vec<Written>,
    freed: Vec<Extent>,
    /// No less than its records will take.
    cost: usize,
    data_pages: usize,
}

impl OpenBatch {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty()
    }

    fn is_full(&self) -> bool {
        self.cost.max(self.data_pages * PAGE_SIZE) >= BATCH_BYTES_FULL
    }
}

impl Changes {
    pub(super) fn cost(&self) -> usize {
        self.overlay.len() * PAGE_COST + (self.written.len() + self.freed.len()) * EXTENT_COST
    }
}

/// How one run of a transaction's body went.
enum Step<T> {
    /// To be answered once this batch is committed.
    Done(Result<T, Failure>, u64),
    Load(Vec<PageNo>),
    /// It needs room for this many bytes of records.
    Wait(usize),
}

impl Store {
    /// Runs `body`, again after each [`Abort::Retry`], and makes its changes if it succeeds. Resolves once all that it
    /// saw or changed is committed, at a moment when this member's lease holds.
    pub async fn transact<T>(&self, body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>) -> Result<T, Failure> {
        self.transact_until(Store::acknowledged, body).await
    }

    /// For what must not outlive a batch that is only in memory, even under `--commit memory`.
    pub(super) async fn transact_durably<T>(
        &self,
        body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>,
    ) -> Result<T, Failure> {
        self.transact_until(|store| store.log.committed(), body).await
    }

    async fn transact_until<T>(
        &self,
        horizon: fn(&Store) -> u64,
        mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>,
    ) -> Result<T, Failure> {
        let epoch = self.state.borrow().tenure.ok_or(Failure::NotPrimary)?.epoch;
        let tenure = || self.state.borrow().tenure.filter(|tenure| tenure.epoch == epoch);
        let (mut pins, mut unavailable) = (Vec::new(), Vec::new());
        let (outcome, sequence) = loop {
            tenure().ok_or(Failure::NotPrimary)?;
            match self.run(&mut body, &unavailable) {
                Step::Done(outcome, sequence) => break (outcome, sequence),
                Step::Load(pages) => {
                    let loaded = self.load(pages).await;
                    pins.push(loaded.pins);
                    unavailable.extend(loaded.unavailable);
                }
                Step::Wait(cost) => {
                    pins.clear();
                    self.admitting.wait_until(|| tenure().is_none() || self.admits(&self.state.borrow(), cost)).await;
                }
            }
        };
        drop(pins);
        let answerable = || match tenure() {
            None => Some(Err(Failure::NotPrimary)),
            Some(tenure) => (sequence <= horizon(self) && self.host().now() < tenure.lease).then_some(Ok(())),
        };
        self.answerable.wait_for(answerable).await?;
        outcome
    }

    fn run<T>(&self, body: impl FnOnce(&mut Txn<'_>) -> Result<T, Abort>, unavailable: &[PageNo]) -> Step<T> {
        let mut state = self.state.borrow_mut();
        if state.used.is_none() && !unavailable.contains(&map::ROOT) {
            let Some(root) = state.pool.peek(map::ROOT) else { return Step::Load(vec![map::ROOT]) };
            state.used = Some(Node::ROOT.usage(&root.contents).pages);
        }
        let mut txn = Txn::new(self, &mut state, unavailable);
        let outcome = body(&mut txn);
        let Txn { changes, seen, missing, wanted_soon, pins, held_back, .. } = txn;
        let cost = changes.cost();
        let step = match outcome {
            _ if let Some(cost) = held_back => Step::Wait(cost),
            _ if !missing.is_empty() => Step::Load(missing),
            Err(Abort::Retry) => panic!("a transaction asked to run again for no reason"),
            Err(Abort::NoSpace) => Step::Done(Err(Failure::NoSpace), seen),
            Err(Abort::Damaged(page)) => Step::Done(Err(Failure::Damaged(page)), seen),
            Ok(value) if cost == 0 => Step::Done(Ok(value), seen),
            Ok(_) if self.is_too_large(cost) => Step::Done(Err(Failure::TooLarge), seen),
            Ok(_) if !self.admits(&state, cost) => Step::Wait(cost),
            Ok(value) => {
                let was_empty = state.open.is_empty();
                state.end(changes, pins);
                if was_empty || state.open.is_full() {
                    self.volume.changed.notify();
                }
                Step::Done(Ok(value), state.applied.position.sequence + 1)
            }
        };
        drop(state);
        self.read_ahead(wanted_soon);
        step
    }

    pub(super) fn is_too_large(&self, cost: usize) -> bool {
        cost > TRANSACTION_BYTES_MAX || blocks(cost) > self.log_size()
    }

    fn log_size(&self) -> u64 {
        self.volume.superblock().log_blocks
    }

    /// Whether the open batch can take a transaction with `cost` bytes of records.
    pub(super) fn admits(&self, state: &State, cost: usize) -> bool {
        let fits = self.log.blocks_used() + blocks(state.open.cost + cost) <= self.log_size();
        if !fits && !state.cleaning.log_full.replace(true) {
            self.volume.changed.notify();
        }
        // What is not committed cannot be checkpointed, so it must fit in the smallest log that a peer can have.
        let committed = self.log.mark(self.log.committed()).expect("uncommitted batches are in memory");
        let uncommitted = self.log.end().block - committed.block + blocks(state.open.cost + cost);
        fits && uncommitted * PAGE_SIZE as u64 <= LOG_SIZE_MIN
            && state.takes_changes()
            && !self.paused.get()
            && state.brake.is_none_or(|brake| brake.pages > 0)
            && state.dirty() < self.dirty_max.get()
            && !state.open.is_full()
            && !self.log.is_backed_up()
    }

    /// The primary learns that its write set holds every batch up to `sequence`.
    pub fn commit(&self, sequence: u64) {
        if sequence > self.log.committed() {
            self.log.commit(sequence);
            self.state.borrow_mut().replaced.release(sequence);
            self.answerable.notify();
        }
    }

    /// The primary learns that its write set holds every batch up to `sequence` in memory, and may answer for them.
    pub fn acknowledge(&self, sequence: u64) {
        if sequence > self.acknowledged() {
            let state = &mut *self.state.borrow_mut();
            state.tenure.as_mut().expect("only a primary answers").acknowledged = sequence;
            state.replaced.release(sequence);
            self.answerable.notify();
            self.volume.changed.notify();
        }
    }

    /// The last batch that replies may show.
    pub(super) fn acknowledged(&self) -> u64 {
        self.log.committed().max(self.state.borrow().tenure.map_or(0, |tenure| tenure.acknowledged))
    }

    pub(super) fn may_seal(&self) -> bool {
        self.log.head().sequence - self.log.committed() < UNCOMMITTED_MAX
    }

    pub(super) async fn seal_batches(&self) {
        let due = || {
            // Whatever moved may have made room.
            self.admitting.notify();
            let open = &self.state.borrow().open;
            let idle = self.log.stable().max(self.acknowledged()) == self.log.head().sequence;
            self.closed.get() || !open.is_empty() && (idle || open.is_full()) && self.may_seal()
        };
        while !self.closed.get() {
            self.volume.changed.wait_until(due).await;
            self.seal();
        }
    }

    pub(super) fn seal(&self) {
        let state = &mut *self.state.borrow_mut();
        if !state.open.is_empty() {
            self.seal_even_if_empty(state);
        }
    }

    pub(super) fn seal_even_if_empty(&self, state: &mut State) {
        let open = std::mem::take(&mut state.open);
        let previous = state.applied.position;
        let epoch = state.tenure.expect("only a primary has an open batch").epoch;
        let mut position = Position { sequence: previous.sequence + 1, epoch, pages: state.pages, ..previous };
        let mut builder = Builder::default();
        open.written.into_iter().for_each(|data| builder.written(data.extent.first, data.pages, data.digest));
        open.freed.into_iter().for_each(|extent| builder.freed(extent));
        for (node, before) in open.changed {
            let contents = state.pool.peek(node.page()).expect("dirty pages stay").contents.clone();
            let never_written = state.entry(node).expect("ancestors are dirty too").stamp == 0;
            builder.changed(node.page(), before.as_deref().filter(|_| !never_written), &contents);
            let entry = Entry { checksum: checksum(&contents[..]), stamp: position.sequence };
            match node.parent() {
                Some(parent) => node.set_entry_in(state.change(parent).bytes_mut(), entry),
                None => position.root = entry.checksum,
            }
        }
        let batch = builder.finish(Header {
            position,
            previous: previous.checksum,
            committed: self.log.committed(),
            floor: state.quarantine.floor(),
            checkpoint: self.log.checkpoint(),
            reserved: 0,
        });
        state.counters.batches += 1;
        state.counters.bytes_streamed += (open.data_pages * PAGE_SIZE) as u64;
        self.log.append(Rc::new(batch));
        state.applied = self.log.end();
    }
}

fn blocks(cost: usize) -> u64 {
    frame::record_blocks(batch::HEADER_SIZE + cost)
}

impl State {
    /// As far as the group is concerned.
    pub(super) fn takes_changes(&self) -> bool {
        self.tenure.is_some_and(|tenure| tenure.writable) && self.ration.is_none_or(|pages| pages > 0)
    }

    fn change(&mut self, node: Node) -> &mut Page {
        self.pool.change(node.page(), self.applied.position.sequence + 1).expect("pinned by the transaction")
    }

    /// Makes a page and its ancestors part of the open batch, before any of them is changed.
    fn enlist(&mut self, node: Node) {
        for node in [node].into_iter().chain(node.ancestors()) {
            if self.open.changed.contains_key(&node) {
                break;
            }
            let sequence = self.applied.position.sequence + 1;
            if let Some(frame) = self.pool.peek(node.page()).filter(|_| node.level == 0) {
                self.replaced.keep(node.page(), frame, sequence);
            }
            let before = self.pool.change(node.page(), sequence).cloned();
            self.open.changed.insert(node, before);
        }
    }

    /// Moves a transaction's changes into the pool and the open batch.
    fn end(&mut self, changes: Changes, pins: Vec<Page>) {
        let sequence = self.applied.position.sequence + 1;
        let mut pages = changes.overlay.len() + map::ROOT_LEVEL as usize;
        self.open.cost += (changes.written.len() + changes.freed.len()) * EXTENT_COST;
        for written in changes.written {
            for (page, contents) in written.extent.pages().zip(&written.pages) {
                self.pool.insert_streamed(page, contents.clone(), sequence);
            }
            pages += written.pages.len();
            self.open.data_pages += written.pages.len();
            self.open.written.push(written);
        }
        for extent in changes.freed {
            self.open
                .changed
                .extract_if(Node::of(extent.first)..Node { level: 0, start: extent.end().0 }, |_, _| true)
                .for_each(drop);
            self.forget(extent);
            self.open.freed.push(extent);
        }
        for page in changes.overlay.keys() {
            let node = Node::of(*page);
            // Ancestors are paid for by their first descendant, but one that is changed in its own right costs more.
            self.open.cost += if node.level == 0 && self.open.changed.contains_key(&node) { 0 } else { PAGE_COST };
            self.enlist(node);
        }
        drop(pins);
        for (page, overlaid) in changes.overlay {
            let node = Node::of(page);
            if overlaid.whole {
                self.open.changed.insert(node, None);
                self.regain(page);
            }
            if node.level == LEAF_LEVEL {
                self.count_used(node, node.usage(&overlaid.contents));
            }
            self.pool.insert_dirty(page, overlaid.contents, sequence);
        }
        self.used = self.used.map(|used| used.saturating_add_signed(changes.growth));
        self.ration = self.ration.map(|ration| ration - pages as i64);
        self.brake.iter_mut().for_each(|brake| brake.pages -= pages as i64);
        self.counters.transactions += 1;
    }

    fn count_used(&mut self, leaf: Node, usage: map::Usage) {
        let parent = leaf.parent().expect("a leaf is not the root");
        let before = map::branch(self.change(parent))[leaf.slot()].usage;
        for (child, parent) in [leaf].into_iter().chain(leaf.ancestors()).zip(leaf.ancestors()) {
            let count = &mut map::branch_mut(self.change(parent).bytes_mut())[child.slot()].usage;
            *count = count.replacing(before, usage);
        }
    }
}
