//! The buffer pool: verified pages in memory.
//!
//! A page is never evicted while it is dirty or anyone else holds its buffer. That one rule pins what a transaction
//! has loaded, what the cleaner is writing, and data that is not yet stable. If everything is pinned the pool
//! overshoots rather than wait; admission control bounds by how much.

use std::cell::Cell;
use std::collections::VecDeque;

use super::PageNo;
use crate::io::{HashMap, Page};

/// How many sweeps of the clock hand a page can earn. One that is read once earns one, so a scan displaces little.
const USES_MAX: u8 = 3;
/// Streamed pages that nobody has read take at most this part of the pool.
const STREAMED_SHARE: usize = 16;
const HINTS: usize = 509;
const SWEEP_MAX: usize = 1024;

pub struct Frame {
    page: PageNo,
    pub contents: Page,
    /// The batch that last changed it, or zero if that is committed for sure.
    pub sequence: u64,
    pub dirty: bool,
    uses: u8,
}

impl Frame {
    fn is_spare(&self) -> bool {
        self.uses == 0 && !self.dirty && !self.contents.is_shared()
    }
}

/// From page to slot. It is many small tables, because rehashing one large one would outlast a lease.
struct Index(Vec<HashMap<PageNo, u32>>);

impl Default for Index {
    fn default() -> Index {
        Index(vec![HashMap::default(); Index::SHARDS])
    }
}

impl Index {
    const SHARDS: usize = 251;

    fn get(&self, page: PageNo) -> Option<usize> {
        self.0[page.0 as usize % Index::SHARDS].get(&page).map(|slot| *slot as usize)
    }

    fn insert(&mut self, page: PageNo, slot: usize) {
        self.0[page.0 as usize % Index::SHARDS].insert(page, slot as u32);
    }

    fn remove(&mut self, page: PageNo) -> Option<usize> {
        self.0[page.0 as usize % Index::SHARDS].remove(&page).map(|slot| slot as usize)
    }
}

pub struct Pool {
    frames: Vec<Frame>,
    index: Index,
    /// Where some pages were last found. The few pages that every call needs then cost no search.
    hints: Box<[Cell<u32>; HINTS]>,
    hand: usize,
    capacity: usize,
    /// Every dirty page, and some that have been removed since.
    dirtied: Vec<PageNo>,
    /// The latest pages that were written outside the log, oldest first.
    streamed: VecDeque<PageNo>,
}

impl Pool {
    pub fn new(capacity: usize) -> Pool {
        let (frames, index, dirtied, streamed) = Default::default();
        Pool { frames, index, hints: Box::new([const { Cell::new(0) }; _]), hand: 0, capacity, dirtied, streamed }
    }

    fn slot(&self, page: PageNo) -> Option<usize> {
        let hint = &self.hints[page.0 as usize % HINTS];
        if self.frames.get(hint.get() as usize).is_none_or(|frame| frame.page != page) {
            hint.set(self.index.get(page)? as u32);
        }
        Some(hint.get() as usize)
    }

    pub fn contains(&self, page: PageNo) -> bool {
        self.slot(page).is_some()
    }

    /// Looks without counting a use.
    pub fn peek(&self, page: PageNo) -> Option<&Frame> {
        self.slot(page).map(|slot| &self.frames[slot])
    }

    pub fn get(&mut self, page: PageNo) -> Option<&Frame> {
        let slot = self.slot(page)?;
        let frame = &mut self.frames[slot];
        frame.uses = USES_MAX.min(frame.uses + 1);
        Some(frame)
    }

    /// Adds or replaces a page whose home holds these contents, or will before anyone lets go of them.
    pub fn insert(&mut self, page: PageNo, contents: Page, sequence: u64) {
        if let Some(slot) = self.slot(page) {
            let frame = &mut self.frames[slot];
            (frame.contents, frame.sequence) = (contents, sequence);
            return;
        }
        let frame = Frame { page, contents, sequence, dirty: false, uses: 0 };
        if self.frames.len() > self.capacity
            && let Some(slot) = self.victim()
        {
            self.remove(self.frames[slot].page);
        }
        let slot = if self.frames.len() >= self.capacity { self.victim() } else { None };
        self.index.insert(page, slot.unwrap_or(self.frames.len()));
        match slot {
            Some(slot) => _ = self.index.remove(std::mem::replace(&mut self.frames[slot], frame).page),
            None => self.frames.push(frame),
        }
    }

    /// Adds a page that was written outside the log. Its writer has it cached, so it is seldom read soon, and a long
    /// stream goes round in a few frames instead of sweeping the pool.
    pub fn insert_streamed(&mut self, page: PageNo, contents: Page, sequence: u64) {
        if self.streamed.len() > self.capacity / STREAMED_SHARE
            && let Some(oldest) = self.streamed.pop_front()
            && self.peek(oldest).is_some_and(Frame::is_spare)
        {
            self.remove(oldest);
        }
        self.streamed.push_back(page);
        self.insert(page, contents, sequence);
    }

    /// Sets the capacity, and drops some of the pages beyond it. Returns whether more could go.
    pub fn shrink_towards(&mut self, capacity: usize) -> bool {
        self.capacity = capacity;
        (0..SWEEP_MAX).all(|_| {
            let victim = if self.frames.len() > capacity { self.victim() } else { None };
            victim.map(|slot| self.remove(self.frames[slot].page)).is_some()
        })
    }

    fn victim(&mut self) -> Option<usize> {
        for _ in 0..SWEEP_MAX.min(self.frames.len() * usize::from(USES_MAX + 1)) {
            self.hand = (self.hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.hand];
            if frame.is_spare() {
                return Some(self.hand);
            }
            frame.uses = frame.uses.saturating_sub(1);
        }
        None
    }

    /// Marks a page dirty and gives it for changing, if it is here.
    pub fn change(&mut self, page: PageNo, sequence: u64) -> Option<&mut Page> {
        let slot = self.slot(page)?;
        let frame = &mut self.frames[slot];
        if !std::mem::replace(&mut frame.dirty, true) {
            self.dirtied.push(page);
        }
        frame.sequence = frame.sequence.max(sequence);
        Some(&mut frame.contents)
    }

    pub fn insert_dirty(&mut self, page: PageNo, contents: Page, sequence: u64) {
        self.insert(page, contents, sequence);
        self.change(page, sequence);
    }

    pub fn remove(&mut self, page: PageNo) {
        let Some(slot) = self.index.remove(page) else { return };
        self.frames.swap_remove(slot);
        if let Some(moved) = self.frames.get(slot) {
            self.index.insert(moved.page, slot);
        }
    }

    /// Drops some pages, dirty or not, of a pool that is no longer wanted. Returns whether any are left.
    pub fn shed(&mut self) -> bool {
        for frame in self.frames.drain(self.frames.len().saturating_sub(SWEEP_MAX * 4)..) {
            self.index.remove(frame.page);
        }
        !self.frames.is_empty()
    }

    /// The pages that it has, and those that it has room for.
    pub fn fill(&self) -> (usize, usize) {
        (self.frames.len(), self.capacity)
    }

    /// No fewer than there are dirty pages.
    pub fn dirtied(&self) -> usize {
        self.dirtied.len()
    }

    /// The dirty pages in ascending order. They count as clean from now, and stay while the caller holds them.
    pub fn take_dirty(&mut self) -> Vec<(PageNo, Page)> {
        let mut pages = std::mem::take(&mut self.dirtied);
        pages.sort_unstable();
        let image = |page| {
            let slot = self.slot(page)?;
            let frame = &mut self.frames[slot];
            std::mem::take(&mut frame.dirty).then(|| (page, frame.contents.clone()))
        };
        pages.into_iter().filter_map(image).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_of_any_length_displaces_nothing_and_keeps_what_was_read() {
        let mut pool = Pool::new(160);
        (0..140).for_each(|page| pool.insert(PageNo(page), Page::zeroed(), 0));
        for page in 1000..5000 {
            pool.insert_streamed(PageNo(page), Page::zeroed(), 1);
            assert!(page != 2000 || pool.get(PageNo(page)).is_some());
        }
        assert!((0..140).chain([2000, 4999]).all(|page| pool.contains(PageNo(page))));
        assert_eq!(pool.frames.len(), 140 + 1 + 11);
    }

    #[test]
    fn a_scan_evicts_neither_dirty_nor_held_nor_busy_pages() {
        let mut pool = Pool::new(16);
        let held = Page::zeroed();
        pool.insert_dirty(PageNo(1), Page::zeroed(), 1);
        pool.insert(PageNo(2), held.clone(), 0);
        pool.insert(PageNo(3), Page::zeroed(), 0);
        for page in 100..1000 {
            pool.insert(PageNo(page), Page::zeroed(), 0);
            assert!(page % 8 != 0 || pool.get(PageNo(3)).is_some());
        }
        assert_eq!(pool.frames.len(), 16);
        assert!(pool.contains(PageNo(2)));
        assert_eq!(pool.take_dirty().iter().map(|(page, _)| *page).collect::<Vec<_>>(), [PageNo(1)]);
    }
}
