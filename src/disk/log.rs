//! The log in service: its newest batches in memory, and the task that makes them stable.
//!
//! - Every batch that is not both committed and stable is in memory, data included, so it can be sent to a peer.
//! - One write of frames is in flight at a time. It takes every batch that has arrived, and has no timer unless nobody
//!   is waiting for it. A batch's data sets out at once, so the disk streams while it flushes.
//! - A written block is never rewritten before the checkpoint has passed it, or the log was cut before it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use std::time::Duration;

use super::scan::Scanned;
use super::superblock::Mark;
use super::{Batch, Error, Kind, Position, Volume, frame};
use crate::io::{LocalFuture, PAGE_SIZE};

/// A primary seals no further ahead of the commit point, but for one last batch as it steps down.
pub const UNCOMMITTED_MAX: u64 = 32;
/// Bytes of batches that may wait for a disk or a peer before new ones are held back.
const BACKLOG_MAX: u64 = 16 << 20;

/// A lazy log is written once this many batches wait, or after this long.
const LAZY_BATCHES: u64 = UNCOMMITTED_MAX / 3;
const LAZY_TIME: Duration = Duration::from_millis(1);

struct Entry {
    batch: Rc<Batch>,
    /// The block after its frame.
    block: u64,
    /// The size of all batches up to this one.
    offset: u64,
}

struct Tail {
    /// The batch before the first entry, and the size of all up to it.
    origin: (Mark, u64),
    entries: VecDeque<Entry>,
    stable: u64,
    committed: u64,
    holds: Vec<Weak<Cell<u64>>>,
}

impl Tail {
    fn head(&self) -> u64 {
        self.origin.0.position.sequence + self.entries.len() as u64
    }

    fn entry(&self, sequence: u64) -> Option<&Entry> {
        self.entries.get(sequence.checked_sub(self.origin.0.position.sequence + 1)? as usize)
    }

    fn mark(&self, sequence: u64) -> Option<(Mark, u64)> {
        let origin = Some(self.origin).filter(|(mark, _)| mark.position.sequence == sequence);
        let entry = self.entry(sequence);
        origin.or(entry.map(|entry| (Mark { position: entry.batch.position(), block: entry.block }, entry.offset)))
    }

    fn bytes_after(&self, sequence: u64) -> u64 {
        let offset = |sequence| self.mark(sequence).expect("in memory").1;
        offset(self.head()) - offset(sequence.min(self.head()))
    }

    /// The last batch that nobody needs from memory.
    fn released(&self) -> u64 {
        self.holds
            .iter()
            .filter_map(Weak::upgrade)
            .map(|hold| hold.get())
            .fold(self.stable.min(self.committed), u64::min)
    }
}

/// Keeps the batches after a sequence number in memory. A hold that lags holds new changes back.
pub struct Hold {
    after: Rc<Cell<u64>>,
    log: Rc<Log>,
}

impl Hold {
    pub fn advance(&self, sequence: u64) {
        if sequence > self.after.get() {
            self.after.set(sequence);
            self.log.trim();
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.advance(u64::MAX);
    }
}

pub struct Log {
    pub(super) volume: Rc<Volume>,
    tail: RefCell<Tail>,
    /// Bytes of released batches that stay in memory all the same, for a peer that is only a little behind.
    recent_max: u64,
    closed: Cell<bool>,
    writing: Cell<bool>,
    lazy: Cell<bool>,
    /// Of the batches whose frames the writer has not taken yet.
    data_writes: RefCell<Vec<LocalFuture<'static, Result<(), Error>>>>,
    pub(super) flushes: Cell<u64>,
    pub(super) blocks_logged: Cell<u64>,
}

impl Log {
    /// A log that is not to be written.
    pub(super) fn new(volume: Rc<Volume>, scanned: Scanned, recent_max: u64) -> Rc<Log> {
        let mut offset = 0;
        let entries = scanned.tail.into_iter().map(|(batch, block)| {
            offset += batch.size() as u64;
            Entry { batch: Rc::new(batch), block, offset }
        });
        let Scanned { settled, committed, .. } = scanned;
        let mut tail =
            Tail { origin: (settled, 0), entries: entries.collect(), stable: 0, committed, holds: Vec::new() };
        tail.stable = tail.head();
        Rc::new(Log {
            volume,
            tail: RefCell::new(tail),
            recent_max,
            closed: Cell::new(false),
            writing: Cell::new(false),
            lazy: Cell::new(false),
            data_writes: RefCell::default(),
            flushes: Cell::new(0),
            blocks_logged: Cell::new(0),
        })
    }

    /// Makes what the scan found stable, since it may have come from the disk's cache, and starts the writer.
    pub(super) async fn start(self: &Rc<Self>) -> Result<(), Error> {
        self.volume.flush().await?;
        self.volume.update(|block| block.end_log_at(self.head())).await?;
        self.volume.host.detach(self.clone().write_batches());
        Ok(())
    }

    pub(super) fn mark(&self, sequence: u64) -> Option<Mark> {
        self.tail.borrow().mark(sequence).map(|(mark, _)| mark)
    }

    pub(super) fn end(&self) -> Mark {
        let head = self.tail.borrow().head();
        self.mark(head).expect("the head is in memory")
    }

    pub fn head(&self) -> Position {
        self.end().position
    }

    /// The last batch that is flushed here.
    pub fn stable(&self) -> u64 {
        self.tail.borrow().stable
    }

    pub fn committed(&self) -> u64 {
        self.tail.borrow().committed
    }

    /// The last batch that is both committed and flushed here.
    pub fn settled(&self) -> u64 {
        self.stable().min(self.committed())
    }

    /// The first sequence number for which [`Log::position`] has an answer.
    pub fn oldest(&self) -> u64 {
        self.tail.borrow().origin.0.position.sequence
    }

    pub fn position(&self, sequence: u64) -> Option<Position> {
        self.mark(sequence).map(|mark| mark.position)
    }

    pub fn batch(&self, sequence: u64) -> Option<Rc<Batch>> {
        self.tail.borrow().entry(sequence).map(|entry| entry.batch.clone())
    }

    pub fn checkpoint(&self) -> u64 {
        self.volume.superblock().checkpoint.position.sequence
    }

    /// Learns that the batches of this log up to `sequence` are committed.
    pub fn commit(&self, sequence: u64) {
        let sequence = sequence.min(self.head().sequence);
        if sequence > self.committed() {
            self.tail.borrow_mut().committed = sequence;
            self.trim();
        }
    }

    /// `None` if the batches after `sequence` are no longer in memory.
    pub fn hold(self: &Rc<Self>, sequence: u64) -> Option<Hold> {
        self.mark(sequence)?;
        let after = Rc::new(Cell::new(sequence));
        let holds = &mut self.tail.borrow_mut().holds;
        holds.retain(|hold| hold.strong_count() > 0);
        holds.push(Rc::downgrade(&after));
        Some(Hold { after, log: self.clone() })
    }

    fn trim(&self) {
        let tail = &mut *self.tail.borrow_mut();
        let released = tail.released();
        let kept = tail.bytes_after(released) + self.recent_max;
        while tail.origin.0.position.sequence < released && tail.bytes_after(tail.origin.0.position.sequence) > kept {
            tail.origin = tail.mark(tail.origin.0.position.sequence + 1).expect("released batches exist");
            tail.entries.pop_front();
        }
        self.volume.changed.notify();
    }

    /// Whether a primary should hold new changes back.
    pub(super) fn is_backed_up(&self) -> bool {
        let tail = self.tail.borrow();
        tail.bytes_after(tail.released()) >= BACKLOG_MAX
    }

    /// Whether a follower should stop taking batches until its disk has caught up.
    pub(super) fn is_writer_behind(&self) -> bool {
        let tail = self.tail.borrow();
        tail.bytes_after(tail.stable) >= BACKLOG_MAX / 2
    }

    /// Blocks of the log between the checkpoint and the head.
    pub(super) fn blocks_used(&self) -> u64 {
        self.end().block - self.volume.superblock().checkpoint.block
    }

    /// The caller has made sure of the space, and of the floor.
    pub(super) fn append(&self, batch: Rc<Batch>) {
        let mut tail = self.tail.borrow_mut();
        let (end, offset) = tail.mark(tail.head()).expect("the head is in memory");
        assert!(batch.follows(end.position), "a batch must extend the log");
        let block = end.block + frame::blocks(&self.volume, &batch);
        let superblock = self.volume.superblock();
        if superblock.kind() == Kind::Copy {
            assert!(block - superblock.checkpoint.block <= superblock.log_blocks, "the log would overwrite its start");
            let floor = if batch.data().is_empty() { 0 } else { batch.header.floor };
            assert!(floor <= superblock.checkpoint.position.sequence, "pages would be reused too early");
            for (extent, pages) in batch.data_runs() {
                let write = self.volume.write(self.volume.home(extent.first), pages.to_vec(), false);
                self.data_writes.borrow_mut().push(Box::pin(write));
            }
        }
        self.volume.log_just_cut.set(false);
        tail.entries.push_back(Entry { offset: offset + batch.size() as u64, batch, block });
        self.volume.changed.notify();
    }

    /// Drops the batches after `sequence`, for good. Nothing may be appended meanwhile. Must not be cancelled.
    pub(super) async fn cut(&self, sequence: u64) -> Result<(), Error> {
        self.drain().await;
        assert!(sequence >= self.committed(), "a committed batch is never cut");
        {
            let tail = &mut *self.tail.borrow_mut();
            tail.entries.truncate((sequence - tail.origin.0.position.sequence) as usize);
            tail.stable = tail.stable.min(sequence);
        }
        self.volume.log_just_cut.set(true);
        self.volume.update(|block| block.end_log_at(self.head())).await
    }

    /// Waits until the head is stable, or never will be.
    pub async fn drain(&self) {
        let done = || self.stable() == self.head().sequence || self.volume.failure().is_some();
        self.volume.changed.wait_until(|| !self.writing.get() && done()).await;
    }

    pub(super) async fn close(&self) {
        self.drain().await;
        self.closed.set(true);
        self.volume.changed.notify();
    }

    /// Tells whether replies are going out ahead of this log's flushes, which may then be fewer.
    pub fn set_lazy(&self, lazy: bool) {
        self.lazy.set(lazy);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    async fn write_batches(self: Rc<Self>) {
        loop {
            self.volume.changed.wait_until(|| self.closed.get() || self.stable() < self.head().sequence).await;
            if self.closed.get() {
                return;
            }
            self.writing.set(true);
            if self.lazy.get() && self.data_writes.borrow().is_empty() {
                let enough = || self.head().sequence >= self.stable() + LAZY_BATCHES;
                self.volume.host.timeout(LAZY_TIME, self.volume.changed.wait_until(enough)).await;
            }
            let (head, began) = (self.head().sequence, self.volume.host.now());
            let blocks = self.tail.borrow().bytes_after(self.stable()) as usize / PAGE_SIZE;
            let written = self.write_through(head).await;
            self.volume.note_write(self.volume.host.now() - began, blocks);
            self.writing.set(false);
            if written.is_err() {
                return self.volume.changed.notify();
            }
            self.tail.borrow_mut().stable = head;
            self.trim();
        }
    }

    /// Data and frames share one flush. If a crash parts them, the scan finds the data unsound and ends the log there.
    async fn write_through(&self, head: u64) -> Result<(), Error> {
        let (volume, flushed) = (&self.volume, self.stable());
        let block = self.mark(flushed).expect("unflushed batches are in memory").block;
        let (data_writes, mut frames) = (self.data_writes.take(), Vec::new());
        for batch in (flushed + 1..=head).map(|sequence| self.batch(sequence).expect("in memory")) {
            frame::encode(volume, &batch, block + frames.len() as u64, flushed, &mut frames);
        }
        self.flushes.set(self.flushes.get() + 1);
        self.blocks_logged.set(self.blocks_logged.get() + frames.len() as u64);
        let mut runs = frame::runs(volume, block, frames);
        if let ([(place, pages)], []) = (&mut runs[..], &data_writes[..]) {
            return volume.write(*place, std::mem::take(pages), true).await;
        }
        // A failure is sticky, and the flush reports it once nothing is in flight.
        let _ = volume.write_all(runs).await;
        for write in data_writes {
            let _ = write.await;
        }
        volume.flush().await
    }
}
