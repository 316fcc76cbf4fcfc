//! Figures for operators: how full the log and the pool are, and how far a copy by pages has come. Nothing depends on them.

use super::map::{self, LEAF_LEVEL, Node, ROOT_LEVEL};
use super::{PageNo, Store};
use crate::io::{PAGE_SIZE, Page};

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Occupancy {
    pub log_size_bytes: u64,
    /// Between the checkpoint and the head.
    pub log_used_bytes: u64,
    /// Committed, and not yet in the pool.
    pub unapplied_batches: u64,
    pub pool_size_bytes: u64,
    pub pool_used_bytes: u64,
    /// Changed since the checkpoint.
    pub pool_dirty_bytes: u64,
}

fn bytes(pages: u64) -> u64 {
    pages.saturating_mul(PAGE_SIZE as u64)
}

impl Store {
    /// `None` once its log is closed.
    pub fn occupancy(&self) -> Option<Occupancy> {
        let state = self.state.borrow();
        let (used, capacity) = state.pool.fill();
        (!self.log.is_closed()).then(|| Occupancy {
            log_size_bytes: bytes(self.volume.superblock().log_blocks),
            log_used_bytes: bytes(self.log.blocks_used()),
            unapplied_batches: self.log.committed().saturating_sub(self.applied()),
            pool_size_bytes: bytes(capacity as u64),
            pool_used_bytes: bytes(used as u64),
            pool_dirty_bytes: bytes(state.dirty() as u64),
        })
    }
}

/// How far a copy by pages has come, worked out from the pages themselves, so that both ends can tell.
///
/// A round goes through the box in order, each map page ahead of what is under it, and the map's branches count what is
/// allocated under each child. So a leaf tells how much of the box's data is behind, whether it was sent or skipped.
#[derive(Debug, Default)]
pub struct Headway {
    /// For the latest branch of each level, the allocated pages before each of its children.
    before: [Vec<u64>; ROOT_LEVEL as usize + 1],
    passed: u64,
    allocated: u64,
    rounds: u64,
    pages: u64,
}

impl Headway {
    /// `images` ascend.
    pub fn note(&mut self, images: &[(PageNo, Page)]) {
        self.pages += images.len() as u64;
        for (page, contents) in images {
            let Some(node) = Node::at(*page, map::PAGES_MAX).filter(|node| node.level >= LEAF_LEVEL) else { continue };
            let siblings = node.parent().map(|parent| &self.before[parent.level as usize]);
            let mut position = siblings.and_then(|before| before.get(node.slot())).copied().unwrap_or(0);
            if node.level == LEAF_LEVEL {
                self.passed = self.passed.max(position.saturating_add(node.usage(contents).pages));
                continue;
            }
            let before = &mut self.before[node.level as usize];
            before.clear();
            for child in map::branch(contents) {
                before.push(position);
                position = position.saturating_add(child.usage.pages);
            }
            if node == Node::ROOT {
                (self.rounds, self.allocated) = (self.rounds + 1, position);
            }
        }
    }

    /// Of the first round. The later ones take what has changed meanwhile, and are short.
    pub fn fraction(&self) -> f64 {
        if self.rounds > 1 { 1.0 } else { (self.passed as f64 / self.allocated.max(1) as f64).min(1.0) }
    }

    pub fn bytes_copied(&self) -> u64 {
        bytes(self.pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headway_counts_the_data_that_is_behind_however_it_is_spread_and_whatever_is_skipped() {
        let leaves = [256, 512, (1 << 20) + 256, (1 << 30) + 256].map(|address| Node::covering(LEAF_LEVEL, address));
        let mut images = std::collections::BTreeMap::new();
        for leaf in leaves {
            let contents = images.entry(leaf.page()).or_insert_with(Page::zeroed);
            map::leaf_mut(contents.bytes_mut())[..100].iter_mut().for_each(|entry| entry.stamp = 1);
            for (child, parent) in [leaf].into_iter().chain(leaf.ancestors()).zip(leaf.ancestors()) {
                let contents = images.entry(parent.page()).or_insert_with(Page::zeroed);
                map::branch_mut(contents.bytes_mut())[child.slot()].usage.pages += 100;
            }
        }
        images.remove(&leaves[1].page());

        let (mut headway, mut fractions) = (Headway::default(), Vec::new());
        for image in images.clone() {
            headway.note(&[image]);
            fractions.push(headway.fraction());
        }
        fractions.dedup();
        assert_eq!(fractions, [0.0, 0.25, 0.75, 1.0]);
        assert_eq!(headway.bytes_copied(), bytes(images.len() as u64));
    }
}
