//! Allocating and freeing pages, by way of the page map.
//!
//! A leaf says which of its pages are free. The counts in the branches only guide the search: they do not show the
//! running transaction's own changes.

use super::map::{self, Entry, LEAF_LEVEL, LEAF_SPAN, Node};
use super::txn::{Overlaid, Txn, Written};
use super::{Abort, Extent, PageNo, batch, checksum};
use crate::io::Page;

/// WritePages gives up rather than scatter data in runs shorter than this, or look at more leaves than this.
const RUN_MIN: u64 = 8;
const LEAVES_TRIED_MAX: usize = 64;
/// So that no batch outgrows what its peers accept.
const WRITTEN_PAGES_MAX: usize = 1024;

impl Txn<'_> {
    /// One logged page of zeros, at or after `near` if possible. Fails only if the box is full.
    pub fn allocate(&mut self, near: PageNo) -> Result<PageNo, Abort> {
        let page = self.find_page(near.0)?;
        self.mark_allocated(page, &[0])?;
        self.changes.overlay.insert(page, Overlaid { contents: Page::zeroed(), whole: true });
        Ok(page)
    }

    fn find_page(&mut self, near: u64) -> Result<PageNo, Abort> {
        for mut from in [near, 0] {
            while let Some(leaf) = self.leaf_with_room(Node::ROOT, from, 1, false)? {
                if let Some(page) = self.free_page_in(leaf, from)? {
                    return Ok(page);
                }
                from = leaf.start + LEAF_SPAN;
            }
        }
        let freed_here = self.changes.freed.clone();
        for extent in freed_here {
            if let Some(page) = self.free_page_in(Node::covering(LEAF_LEVEL, extent.first.0), 0)? {
                return Ok(page);
            }
        }
        self.see_everything();
        Err(Abort::NoSpace)
    }

    fn free_page_in(&mut self, leaf: Node, from: u64) -> Result<Option<PageNo>, Abort> {
        let contents = self.usable_map_page(leaf)?;
        let addresses = from.max(leaf.start)..self.state.pages.min(leaf.start + LEAF_SPAN);
        let is_free = |entries: &Page, address: u64| map::leaf(entries)[(address - leaf.start) as usize].stamp == 0;
        Ok(contents.and_then(|entries| addresses.into_iter().find(|address| is_free(&entries, *address))).map(PageNo))
    }

    /// `None` if it is damaged: the rest of the box can still be allocated.
    fn usable_map_page(&mut self, node: Node) -> Result<Option<Page>, Abort> {
        match self.map_page(node) {
            Err(Abort::Damaged(_)) if node != Node::ROOT => Ok(None),
            other => other.map(Some),
        }
    }

    /// The first leaf under `node` that covers `from` or a later address, and has `room` free pages.
    fn leaf_with_room(&mut self, node: Node, from: u64, room: u64, unlogged: bool) -> Result<Option<Node>, Abort> {
        let Some(contents) = self.usable_map_page(node)? else { return Ok(None) };
        let first_slot = (from.saturating_sub(node.start) / map::span(node.level - 1)) as usize;
        for (slot, summary) in map::branch(&contents).iter().enumerate().skip(first_slot) {
            let child = node.child(slot);
            if child.start >= self.state.pages {
                break;
            }
            let (capacity, usage) = (child.capacity(self.state.pages), summary.usage);
            let free = capacity.saturating_sub(usage.pages);
            let unsuited = u64::from(if room > map::ROOMY { usage.occupied } else { usage.crowded });
            let found = match child.level {
                _ if free < room => None,
                LEAF_LEVEL if unlogged && free < room + self.state.quarantine.mask(child.start).count() => None,
                LEAF_LEVEL => Some(child),
                _ if unlogged && unsuited >= capacity.div_ceil(LEAF_SPAN) => None,
                _ => self.leaf_with_room(child, from, room, unlogged)?,
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// WritePages: puts the pages in newly allocated extents, outside the log. The change is atomic all the same, since
    /// only the log says that the extents are in use. `None` if the free space is too scattered or too recently freed.
    pub fn write_pages(&mut self, near: PageNo, pages: &[Page]) -> Result<Option<Vec<Extent>>, Abort> {
        let written: usize = self.changes.written.iter().map(|written| written.pages.len()).sum();
        let allowed = written + pages.len() <= WRITTEN_PAGES_MAX;
        let Some(mut extents) = self.find_extents(near.0, pages.len() as u64)?.filter(|_| allowed) else {
            self.state.cleaning.space_wanted |= self.state.quarantine.open_pages() >= LEAF_SPAN;
            return Ok(None);
        };
        for extent in &extents {
            self.pin_ancestors(Node::of(extent.first))?;
        }
        let mut rest = pages;
        for &extent in &extents {
            let pages = rest.split_off(..extent.count as usize).expect("the extents fit the pages").to_vec();
            let checksums: Vec<_> = pages.iter().map(|contents| checksum(&contents[..])).collect();
            self.mark_allocated(extent.first, &checksums)?;
            self.changes.written.push(Written { extent, pages, digest: batch::digest(&checksums) });
        }
        extents.dedup_by(|next, run| {
            let adjacent = run.end() == next.first;
            run.count += if adjacent { next.count } else { 0 };
            adjacent
        });
        Ok(Some(extents))
    }

    /// Continues at `near` if that is free, then takes leaves that hold all the rest, then settles for less.
    fn find_extents(&mut self, near: u64, count: u64) -> Result<Option<Vec<Extent>>, Abort> {
        let mut extents: Vec<Extent> = Vec::new();
        let mut needed = count;
        if self.data_node(PageNo(near)).is_ok() {
            let runs = self.free_runs(Node::covering(LEAF_LEVEL, near), near, &extents)?;
            extents.extend(runs.first().filter(|run| run.first.0 == near).map(|run| take(*run, &mut needed)));
        }
        for (mut from, choosy) in [(near, true), (0, true), (near, false), (0, false)] {
            for _ in 0..LEAVES_TRIED_MAX / 4 {
                let run_min = needed.min(if choosy { LEAF_SPAN } else { RUN_MIN });
                if needed == 0 {
                    return Ok(Some(extents));
                }
                let room = if choosy { run_min } else { map::ROOMY };
                let Some(leaf) = self.leaf_with_room(Node::ROOT, from, room, true)? else { break };
                for run in self.free_runs(leaf, 0, &extents)? {
                    if needed > 0 && run.count >= run_min.min(needed) {
                        extents.push(take(run, &mut needed));
                    }
                }
                from = leaf.start + LEAF_SPAN;
            }
        }
        Ok((needed == 0).then_some(extents))
    }

    /// The runs under a leaf, from `from` on, that may be written outside the log.
    fn free_runs(&mut self, leaf: Node, from: u64, taken: &[Extent]) -> Result<Vec<Extent>, Abort> {
        self.pin_ancestors(leaf).or_else(|abort| if abort == Abort::Retry { Err(abort) } else { Ok(()) })?;
        let Some(contents) = self.usable_map_page(leaf)? else { return Ok(Vec::new()) };
        let mut barred = self.state.quarantine.mask(leaf.start);
        let under_leaf = |extent: &&Extent| Node::covering(LEAF_LEVEL, extent.first.0) == leaf;
        self.changes.freed.iter().chain(taken).filter(under_leaf).for_each(|extent| barred.add(*extent));
        let slots = map::leaf(&contents).iter().enumerate();
        let free = slots.filter(|(slot, entry)| entry.stamp == 0 && !barred.has(*slot));
        let addresses = free.map(|(slot, _)| leaf.start + slot as u64);
        Ok(Extent::runs(addresses.filter(|address| (from..self.state.pages).contains(address)).map(PageNo)))
    }

    /// Logged pages get their checksums when the batch is sealed.
    fn mark_allocated(&mut self, first: PageNo, checksums: &[u64]) -> Result<(), Abort> {
        let stamp = self.state.applied.position.sequence + 1;
        for (entry, &checksum) in self.entries_mut(first)?.iter_mut().zip(checksums) {
            assert_eq!(entry.stamp, 0, "page allocated twice");
            *entry = Entry { checksum, stamp };
        }
        self.changes.growth += checksums.len() as i64;
        Ok(())
    }

    /// The entries from this page's to the end of its leaf.
    fn entries_mut(&mut self, page: PageNo) -> Result<&mut [Entry], Abort> {
        let leaf = Node::covering(LEAF_LEVEL, page.0);
        if !self.changes.overlay.contains_key(&leaf.page()) {
            self.pin_ancestors(Node::of(page))?;
            let contents = self.map_page(leaf)?;
            self.changes.overlay.insert(leaf.page(), Overlaid { contents, whole: false });
        }
        let contents = &mut self.changes.overlay.get_mut(&leaf.page()).expect("just inserted").contents;
        Ok(&mut map::leaf_mut(contents.bytes_mut())[(page.0 - leaf.start) as usize..])
    }

    pub fn free(&mut self, extent: Extent) -> Result<(), Abort> {
        self.require_map(&[extent])?;
        for part in self.split_at_leaves(extent)? {
            let entries = &mut self.entries_mut(part.first)?[..part.count as usize];
            if let Some(index) = entries.iter().position(|entry| entry.stamp == 0) {
                return Err(Abort::Damaged(PageNo(part.first.0 + index as u64)));
            }
            entries.fill(Entry::default());
            self.changes.overlay.extract_if(part.first..part.end(), |_, _| true).for_each(drop);
            self.changes.growth -= part.count as i64;
            self.changes.freed.push(part);
        }
        Ok(())
    }

    /// Fails unless the extent holds only data pages.
    pub(super) fn split_at_leaves(&self, extent: Extent) -> Result<Vec<Extent>, Abort> {
        let mut parts = Vec::new();
        let mut first = extent.first;
        while first < extent.end() {
            self.data_node(first)?;
            let part = Extent { first, count: (extent.end().0 - first.0).min(LEAF_SPAN - first.0 % LEAF_SPAN) };
            self.data_node(PageNo(part.end().0 - 1))?;
            parts.push(part);
            first = part.end();
        }
        Ok(parts)
    }
}

fn take(run: Extent, needed: &mut u64) -> Extent {
    let count = run.count.min(*needed);
    *needed -= count;
    Extent { count, ..run }
}
