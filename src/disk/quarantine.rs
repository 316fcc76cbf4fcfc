//! Pages that were freed too recently to be written outside the log.
//!
//! Until a checkpoint has passed its freeing, replay or the cleaner may still put an old value in a page's home, and
//! recovery may still need what is there. Logged changes are ordered with those, so they may reuse the page at once.

use std::collections::VecDeque;

use super::Extent;
use super::map::LEAF_SPAN;
use crate::io::HashMap;

/// One bit for each page under a leaf of the page map.
#[derive(Clone, Copy, Default)]
pub struct Mask([u64; LEAF_SPAN as usize / 64]);

impl Mask {
    /// The extent lies within the leaf.
    pub fn add(&mut self, extent: Extent) {
        extent.pages().for_each(|page| self.0[(page.0 % LEAF_SPAN / 64) as usize] |= 1 << (page.0 % 64));
    }

    pub fn has(&self, slot: usize) -> bool {
        self.0[slot / 64] >> (slot % 64) & 1 == 1
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}

/// By the first address of the leaf.
type Masks = HashMap<u64, Mask>;

#[derive(Default)]
pub struct Quarantine {
    open: Masks,
    open_pages: u64,
    /// What was freed up to each checkpoint that the floor has not passed.
    closed: VecDeque<(u64, Masks)>,
    floor: u64,
}

impl Quarantine {
    /// More generations than this mean that a peer is not checkpointing; the floor then makes it.
    const GENERATIONS_MAX: usize = 4;

    pub fn with_floor(self, floor: u64) -> Quarantine {
        Quarantine { floor, ..self }
    }

    /// Every page freed after this batch is in quarantine.
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// Pages freed since the last checkpoint began.
    pub fn open_pages(&self) -> u64 {
        self.open_pages
    }

    pub fn add(&mut self, extent: Extent) {
        self.open.entry(extent.first.0 - extent.first.0 % LEAF_SPAN).or_default().add(extent);
        self.open_pages += extent.count;
    }

    pub fn mask(&self, leaf_start: u64) -> Mask {
        let generations = self.closed.iter().map(|(_, masks)| masks).chain([&self.open]);
        let masks = generations.filter_map(|masks| masks.get(&leaf_start));
        masks.fold(Mask::default(), |all, mask| Mask(std::array::from_fn(|word| all.0[word] | mask.0[word])))
    }

    /// A checkpoint begins at `sequence`.
    pub fn close(&mut self, sequence: u64) {
        if !self.open.is_empty() {
            self.closed.push_back((sequence, std::mem::take(&mut self.open)));
            self.open_pages = 0;
        }
    }

    /// This copy has checkpointed `own`, and the other current copies `peers`.
    pub fn release(&mut self, own: u64, peers: u64) {
        while let Some(&(sequence, _)) = self.closed.front()
            && sequence <= own
            && (sequence <= peers || self.closed.len() > Self::GENERATIONS_MAX)
        {
            self.floor = sequence;
            self.closed.pop_front();
        }
    }
}
