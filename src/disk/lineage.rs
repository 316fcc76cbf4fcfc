//! Proving that a copy and its primary have one history, before pages are sent on the strength of that.
//!
//! A copy by pages leaves out whatever the primary has not changed since the copy's checkpoint. The primary's changed map
//! pages hold the checksums of exactly those parts, and the copy's own map pages must hold the same. Then the result has
//! the primary's root, and everything under it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::map::{self, Entry, LEAF_LEVEL, Node};
use super::{Copied, Error, Extent, Failure, PageNo, Store, Volume, checksum};
use crate::io::Page;

fn children(parent: Node, contents: &Page) -> impl Iterator<Item = (Node, Entry)> {
    let count = (map::span(parent.level) / map::span(parent.level - 1)) as usize;
    (0..count).map(move |slot| parent.child(slot)).map(|child| (child, child.entry_in(contents)))
}

/// The primary's side: committed images of the map pages that have changed, each after its parent.
///
/// It descends by the images themselves, so whatever one of them shows as changed is followed, however the box moves on.
pub struct MapWalk {
    copied: Copied,
    stack: Vec<PageNo>,
}

impl MapWalk {
    pub fn new(copied: Copied) -> MapWalk {
        MapWalk { copied, stack: vec![map::ROOT] }
    }

    /// Up to `count` of them in ascending order, or `None` at the end. A damaged page is left out, with all under it.
    pub async fn next(&mut self, store: &Store, count: usize) -> Result<Option<Vec<(PageNo, Page)>>, Failure> {
        let rest = self.stack.len().saturating_sub(count);
        let mut pages = self.stack[rest..].to_vec();
        pages.sort_unstable();
        let images = store.images(&pages).await?;
        self.stack.truncate(rest);
        for (page, contents) in images.iter().filter(|(page, _)| Node::of(*page).level > LEAF_LEVEL) {
            let changed =
                children(Node::of(*page), contents).filter(|(child, entry)| entry.stamp > self.copied.since(*child));
            self.stack.extend(changed.map(|(child, _)| child.page()));
        }
        Ok((!pages.is_empty()).then_some(images))
    }
}

/// From the best news to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lineage {
    Common,
    /// They differ where the copy's own map is damaged or half written. All of the box must be sent.
    Unproven,
    /// The copy is sound, and holds changes that the primary never made.
    Diverged,
}

/// The copy's side. It reads only homes, which show no uncommitted batch, and writes nothing.
pub struct Comparison {
    volume: Rc<Volume>,
    copied: Copied,
    /// What this copy's verified map pages say of those that are still to come.
    expected: BTreeMap<PageNo, Entry>,
    pub lineage: Lineage,
}

impl Comparison {
    pub fn new(volume: Rc<Volume>, copied: Copied) -> Comparison {
        let (checkpoint, is_whole) = (volume.superblock().checkpoint.position, volume.superblock().copying == 0);
        let root = (map::ROOT, Entry { checksum: checkpoint.root, stamp: checkpoint.sequence });
        Comparison {
            volume,
            copied,
            expected: is_whole.then_some(root).into_iter().collect(),
            lineage: Lineage::Common,
        }
    }

    /// Takes what a [`MapWalk`] gives.
    pub async fn compare(&mut self, images: Vec<(PageNo, Page)>) {
        let (mut homes, end) = (BTreeMap::new(), self.volume.superblock().pages);
        let within = BTreeSet::from_iter(images.iter().map(|(page, _)| *page).filter(|page| page.0 < end));
        self.volume.read_homes(&Extent::runs(within), |page, home| drop(homes.insert(page, home))).await;
        for (page, theirs) in images {
            let Some(node) = Node::at(page, map::PAGES_MAX).filter(|node| node.level >= LEAF_LEVEL) else { continue };
            let (ours, is_verified) = self.own(page, homes.remove(&page).flatten());
            for (child, entry) in children(node, &theirs).filter(|(_, entry)| entry.stamp != 0) {
                if entry.stamp > self.copied.since(child) {
                    self.expected
                        .extend((is_verified && child.level > 0).then(|| (child.page(), child.entry_in(&ours))));
                } else if entry != child.entry_in(&ours) {
                    self.lineage = self.lineage.max(if is_verified { Lineage::Diverged } else { Lineage::Unproven });
                }
            }
        }
    }

    fn own(&mut self, page: PageNo, home: Option<Page>) -> (Page, bool) {
        let expected = self.expected.remove(&page);
        if expected.is_some_and(|entry| entry.stamp == 0) || page.0 >= self.volume.superblock().pages {
            return (Page::zeroed(), expected.is_some());
        }
        let home = home.unwrap_or_else(Page::zeroed);
        let is_verified = expected.is_some_and(|entry| entry.checksum == checksum(&home[..]));
        (home, is_verified)
    }
}

impl Volume {
    /// Voids the log, and makes the next copy by pages take all of the box. The volume's store is closed.
    pub async fn distrust_homes(self: &Rc<Self>) -> Result<(), Error> {
        self.update(|block| (block.copying, block.copied) = (1, Copied::default())).await
    }
}
