//! The model's side of NFSv4.2's operations on ranges.
//!
//! A server may do only the start of a range, and may take zeros for data. So it is asked what it chose, and the model
//! gives the same answer if that is one which is allowed.

use std::ops::Range;

use echo::fs::Seek;

use super::{BLOCK, Node};

/// The start of a range that is to be done: what the server did, but something, and no more than was asked.
pub fn step(length: u64, chosen: Option<u64>) -> u64 {
    chosen.map_or(length, |chosen| length.min(chosen.max(1)))
}

impl Node {
    fn blocks_in(&self, range: &Range<u64>) -> Vec<u64> {
        self.blocks.range(range.start - range.start % BLOCK..range.end).map(|(start, _)| *start).collect()
    }

    pub(super) fn allocate(&mut self, offset: u64, length: u64) {
        let mut bytes = self.read(offset, length as usize);
        bytes.resize(length as usize, 0);
        self.write(offset, &bytes);
    }

    pub(super) fn deallocate(&mut self, range: Range<u64>) {
        for start in self.blocks_in(&range) {
            let (from, to) = (range.start.max(start) - start, range.end.min(start + BLOCK) - start);
            self.blocks.get_mut(&start).unwrap()[from as usize..to as usize].fill(0);
            if to - from == BLOCK {
                self.blocks.remove(&start);
            }
        }
    }

    /// `None` if all of the range is a hole.
    pub(super) fn data_in(&self, range: Range<u64>) -> Option<Vec<u8>> {
        (!self.blocks_in(&range).is_empty()).then(|| self.read(range.start, (range.end - range.start) as usize))
    }

    /// Takes what [`Node::data_in`] gave.
    pub(super) fn paste(&mut self, range: Range<u64>, data: Option<Vec<u8>>) {
        self.size = self.size.max(range.end);
        match data {
            Some(bytes) => self.write(range.start, &bytes),
            None => self.deallocate(range),
        }
    }

    pub(super) fn seek(&self, offset: u64, wanted: Seek, chosen: Option<u64>) -> Option<u64> {
        if offset >= self.size {
            return None;
        }
        let blocks = self.blocks_in(&(offset..self.size));
        let nonzero_from = |from: u64| {
            let bytes = blocks.iter().flat_map(|start| (*start..).zip(&self.blocks[start]));
            bytes.filter(|(place, byte)| *place >= from && **byte != 0).map(|(place, _)| place).next()
        };
        match wanted {
            Seek::Data => {
                let (earliest, latest) = (offset.max(*blocks.first()?), nonzero_from(offset));
                chosen.filter(|chosen| (earliest..=latest.unwrap_or(self.size - 1)).contains(chosen)).or(latest)
            }
            Seek::Hole => {
                let mut starts = (offset - offset % BLOCK..).step_by(BLOCK as usize);
                let latest = starts.find(|start| !self.blocks.contains_key(start))?.clamp(offset, self.size);
                let is_hole = |place: &u64| nonzero_from(*place).is_none_or(|data| data / BLOCK > place / BLOCK);
                chosen.filter(|chosen| (offset..=latest).contains(chosen)).filter(is_hole).or(Some(latest))
            }
        }
    }
}
