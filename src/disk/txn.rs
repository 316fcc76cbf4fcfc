//! A transaction: synchronous code over a private overlay.
//!
//! Nothing that it does is seen by anyone until it ends, and it ends in one step, so there is no undo and no locking.
//! Every page in its overlay has all its ancestors in the pool and pinned, so ending it cannot miss.

use std::collections::BTreeMap;

use super::map::{self, LEAF_LEVEL, Node};
use super::store::{State, Tenure};
use super::{Abort, Extent, PageNo, Space, Store};
use crate::io::{Page, PageBytes};

/// The most pages that one transaction may log, leaves of the page map included.
pub const TRANSACTION_PAGES_MAX: usize = 768;

pub(super) struct Overlaid {
    pub contents: Page,
    /// Logged from zeros rather than from its old contents.
    pub whole: bool,
}

/// Data that goes to its homes outside the log.
pub(super) struct Written {
    pub extent: Extent,
    pub pages: Vec<Page>,
    pub digest: u64,
}

#[derive(Default)]
pub(super) struct Changes {
    pub overlay: BTreeMap<PageNo, Overlaid>,
    pub written: Vec<Written>,
    /// Each lies under one leaf.
    pub freed: Vec<Extent>,
    /// Pages allocated less pages freed.
    pub growth: i64,
}

pub struct Txn<'a> {
    pub(super) store: &'a Store,
    pub(super) state: &'a mut State,
    pub(super) tenure: Tenure,
    /// What earlier runs of the body failed to load.
    pub(super) unavailable: &'a [PageNo],
    pub(super) changes: Changes,
    /// A query reads the pages as they were after this batch.
    pub(super) as_of: Option<u64>,
    /// The newest batch whose effects the body has seen.
    pub(super) seen: u64,
    pub(super) missing: Vec<PageNo>,
    pub(super) wanted_soon: Vec<PageNo>,
    pub(super) pins: Vec<Page>,
    /// The last map page that was pinned at each level.
    pinned: [Option<u64>; map::ROOT_LEVEL as usize + 1],
    /// It must wait for room for this many bytes of records.
    pub(super) held_back: Option<usize>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(store: &'a Store, state: &'a mut State, unavailable: &'a [PageNo]) -> Txn<'a> {
        Txn {
            store,
            tenure: state.tenure.expect("only a primary runs transactions"),
            state,
            unavailable,
            changes: Changes::default(),
            as_of: None,
            seen: 0,
            missing: Vec::new(),
            wanted_soon: Vec::new(),
            pins: Vec::new(),
            pinned: [None; _],
            held_back: None,
        }
    }

    pub fn read(&mut self, page: PageNo) -> Result<Page, Abort> {
        if let Some(contents) = self.own(page) {
            return Ok(contents.clone());
        }
        if self.changes.freed.iter().any(|extent| extent.contains(page)) {
            return Err(Abort::Damaged(page));
        }
        let Some(frame) = self.state.pool.get(page) else { return Err(self.miss(page)) };
        let Some(sequence) = self.as_of else {
            self.seen = self.seen.max(frame.sequence);
            return Ok(frame.contents.clone());
        };
        let image = self.state.replaced.as_of(sequence, page, frame).cloned();
        image.ok_or_else(|| self.miss(page))
    }

    fn own(&self, page: PageNo) -> Option<&Page> {
        self.changes.overlay.get(&page).map(|overlaid| &overlaid.contents).or_else(|| {
            let written = self.changes.written.iter().find(|written| written.extent.contains(page))?;
            Some(&written.pages[(page.0 - written.extent.first.0) as usize])
        })
    }

    /// For a page that is not in the pool.
    fn is_unavailable(&self, page: PageNo) -> bool {
        let is_free = |node: Node| node.level == 0 && self.state.entry(node).is_some_and(|entry| entry.stamp == 0);
        self.unavailable.contains(&page) || Node::at(page, self.state.pages).is_none_or(is_free)
    }

    fn miss(&mut self, page: PageNo) -> Abort {
        if self.as_of.is_none() && self.is_unavailable(page) {
            // Whether a page is free is as much a fact about the box as what it holds.
            self.see_everything();
            return Abort::Damaged(page);
        }
        self.missing.push(page);
        Abort::Retry
    }

    /// A private copy. Only the words that end up different are logged.
    pub fn write(&mut self, page: PageNo) -> Result<&mut PageBytes, Abort> {
        if !self.changes.overlay.contains_key(&page) {
            let node = self.data_node(page)?;
            let (contents, mapped) = (self.read(page), self.pin_ancestors(node));
            let contents = contents?;
            mapped?;
            self.pins.push(contents.clone());
            self.changes.overlay.insert(page, Overlaid { contents, whole: false });
        }
        Ok(self.changes.overlay.get_mut(&page).expect("just inserted").contents.bytes_mut())
    }

    /// Replaces an allocated page without reading it.
    pub fn overwrite(&mut self, page: PageNo, contents: Page) -> Result<(), Abort> {
        let node = self.data_node(page)?;
        self.pin_ancestors(node)?;
        if node.entry_in(&*self.map_page(Node::covering(LEAF_LEVEL, page.0))?).stamp == 0 {
            return Err(Abort::Damaged(page));
        }
        self.changes.overlay.insert(page, Overlaid { contents, whole: true });
        Ok(())
    }

    /// Logs a page whole, map pages too, for a follower that has lost it.
    pub fn relog(&mut self, page: PageNo) -> Result<(), Abort> {
        let node = Node::at(page, self.state.pages).ok_or(Abort::Damaged(page))?;
        let contents = self.read(page)?;
        self.pin_ancestors(node)?;
        self.pins.push(contents.clone());
        self.changes.overlay.insert(page, Overlaid { contents, whole: true });
        Ok(())
    }

    pub(super) fn data_node(&self, page: PageNo) -> Result<Node, Abort> {
        Node::at(page, self.state.pages).filter(|node| node.level == 0).ok_or(Abort::Damaged(page))
    }

    /// Looking at the map makes no reply wait.
    pub(super) fn map_page(&mut self, node: Node) -> Result<Page, Abort> {
        let page = node.page();
        if let Some(overlaid) = self.changes.overlay.get(&page) {
            return Ok(overlaid.contents.clone());
        }
        if let Some(frame) = self.state.pool.get(page) {
            return Ok(frame.contents.clone());
        }
        if self.state.entry(node).is_none_or(|entry| entry.stamp != 0) {
            return Err(self.miss(page));
        }
        let zeros = Page::zeroed();
        self.state.pool.insert(page, zeros.clone(), 0);
        Ok(zeros)
    }

    pub(super) fn pin_ancestors(&mut self, node: Node) -> Result<(), Abort> {
        for level in (node.level + 1..=map::ROOT_LEVEL).rev() {
            let ancestor = Node::covering(level, node.start);
            if self.pinned[level as usize] == Some(ancestor.start) {
                continue;
            }
            let contents = self.map_page(ancestor)?;
            self.pinned[level as usize] = Some(ancestor.start);
            // A leaf of the overlay is pinned already, and holding it would cost a copy at its next change.
            if level > LEAF_LEVEL || !self.changes.overlay.contains_key(&ancestor.page()) {
                self.pins.push(contents);
            }
        }
        Ok(())
    }

    /// Loads all the pages in one round, instead of one retry for each.
    pub fn require(&mut self, extents: &[Extent]) -> Result<(), Abort> {
        self.require_pages(extents.iter().flat_map(|extent| extent.pages()))
    }

    /// Loads in one round what freeing or overwriting the extents needs.
    pub fn require_map(&mut self, extents: &[Extent]) -> Result<(), Abort> {
        let mut leaves = Vec::new();
        for extent in extents {
            for part in self.split_at_leaves(*extent)? {
                leaves.push(Node::covering(LEAF_LEVEL, part.first.0).page());
            }
        }
        leaves.dedup();
        self.require_pages(leaves.into_iter())
    }

    fn require_pages(&mut self, pages: impl Iterator<Item = PageNo>) -> Result<(), Abort> {
        for page in pages {
            if !self.state.pool.contains(page) && self.own(page).is_none() && !self.is_unavailable(page) {
                self.missing.push(page);
            }
        }
        if self.missing.is_empty() { Ok(()) } else { Err(Abort::Retry) }
    }

    /// Starts loading the pages, without waiting for them.
    pub fn read_ahead(&mut self, extent: Extent) {
        let State { pool, loading, .. } = &self.state;
        self.wanted_soon.extend(extent.pages().filter(|page| !pool.contains(*page) && !loading.contains(page)));
    }

    pub(super) fn see_everything(&mut self) {
        self.seen = self.state.applied.position.sequence + u64::from(!self.state.open.is_empty());
    }

    /// With this transaction's changes. The reply then waits for every change so far.
    pub fn space(&mut self) -> Space {
        self.see_everything();
        let total = map::data_pages(self.state.pages);
        Space { total, used: self.state.used.map_or(total, |used| used.saturating_add_signed(self.changes.growth)) }
    }

    /// Whether nothing has ever been allocated.
    pub fn is_empty(&mut self) -> bool {
        self.state.applied.position.sequence == 0 && self.state.open.is_empty() && self.changes.overlay.is_empty()
    }

    /// To be kept under [`TRANSACTION_PAGES_MAX`].
    pub fn changed_pages(&self) -> usize {
        self.changes.overlay.len()
    }

    /// Comes first in a call that may change something: it waits, before any work is done, until changes are taken.
    pub fn begin_change(&mut self) -> Result<(), Abort> {
        self.end_change()
    }

    /// Waits until the changes so far would be taken. After it, a body that changes no more and succeeds will not run
    /// again, so it may keep a note outside the box of what it did.
    pub fn end_change(&mut self) -> Result<(), Abort> {
        let cost = self.changes.cost();
        self.held_back =
            Some(cost).filter(|cost| !self.store.is_too_large(*cost) && !self.store.admits(self.state, *cost));
        if self.held_back.is_some() { Err(Abort::Retry) } else { Ok(()) }
    }

    /// Forgets the changes so far. The reply still waits for all that was read.
    pub fn rollback(&mut self) {
        self.changes = Changes::default();
    }

    /// Nanoseconds since 1970. May step back.
    pub fn wall_clock(&self) -> u64 {
        self.store.host().wall_clock()
    }

    pub fn random(&self) -> u64 {
        self.store.host().random()
    }

    /// The same on every member, for ever. Zero in a box that is opened read-only.
    pub fn box_id(&self) -> u64 {
        self.tenure.box_id
    }
}
