//! The page map: a tree of fixed shape that holds every page's checksum, stamp and allocation.
//!
//! A page's entry is in its parent, and the root's checksum is in each batch, so a lost or misdirected write of any
//! page is caught. A stamp is the sequence number of the last batch that changed the page or anything under it. A
//! stamp of zero means a free data page, or a map page that was never written and reads as zeros: a new box needs no
//! initialising, and growing one only moves its end.
//!
//! The box is a row of 128 MiB zones. The first 256 pages of each belong to the map:
//!
//! ```text
//! page in zone   0     1        2        3        4..128     128..256   256..32768
//!                root  level 4  level 3  level 2  reserved   leaves     data
//! ```
//!
//! A branch lives in the first zone that it covers; its place in the other zones is unused.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::PageNo;
use crate::io::PageBytes;

pub const LEAF_SPAN: u64 = 256;
const FAN_OUT: u64 = 128;
const ZONE: u64 = LEAF_SPAN * FAN_OUT;
const LEAVES_START: u64 = 128;

/// Data pages are level 0.
pub const LEAF_LEVEL: u32 = 1;
pub const ROOT_LEVEL: u32 = 5;
pub const ROOT: PageNo = PageNo(0);
/// The first data page.
pub const FIRST_PAGE: PageNo = PageNo(LEAF_SPAN);
/// 256 TiB.
pub const PAGES_MAX: u64 = span(ROOT_LEVEL);

/// A leaf is 256 of these: `0..8` checksum, `8..16` stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    pub checksum: u64,
    pub stamp: u64,
}

/// What is allocated under a map page: `0..8` pages, `8..12` occupied, `12..16` crowded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Usage {
    pub pages: u64,
    /// Leaves with any page allocated, and leaves with fewer than [`ROOMY`] free. With these, a search for a long run
    /// passes over the parts of an aged box that have only crumbs.
    pub occupied: u32,
    pub crowded: u32,
}

pub const ROOMY: u64 = 32;

impl Usage {
    /// With one part of it changed from `old` to `new`.
    pub fn replacing(self, old: Usage, new: Usage) -> Usage {
        Usage {
            pages: self.pages.wrapping_add(new.pages).wrapping_sub(old.pages),
            occupied: self.occupied.wrapping_add(new.occupied).wrapping_sub(old.occupied),
            crowded: self.crowded.wrapping_add(new.crowded).wrapping_sub(old.crowded),
        }
    }
}

/// A branch is 128 of these: `0..16` entry, `16..32` usage.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Child {
    pub entry: Entry,
    pub usage: Usage,
}

pub fn leaf(page: &PageBytes) -> &[Entry] {
    <[Entry]>::ref_from_bytes(page).expect("pages are aligned")
}

pub fn leaf_mut(page: &mut PageBytes) -> &mut [Entry] {
    <[Entry]>::mut_from_bytes(page).expect("pages are aligned")
}

pub fn branch(page: &PageBytes) -> &[Child] {
    <[Child]>::ref_from_bytes(page).expect("pages are aligned")
}

pub fn branch_mut(page: &mut PageBytes) -> &mut [Child] {
    <[Child]>::mut_from_bytes(page).expect("pages are aligned")
}

/// How many page addresses a page of this level covers.
pub const fn span(level: u32) -> u64 {
    1 << if level == 0 { 0 } else { LEAF_SPAN.ilog2() + FAN_OUT.ilog2() * (level - 1) }
}

/// How many data pages there are below address `end`.
pub fn data_pages(end: u64) -> u64 {
    end / ZONE * (ZONE - LEAF_SPAN) + (end % ZONE).saturating_sub(LEAF_SPAN)
}

/// A page as a node of the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub level: u32,
    /// The first address that it covers.
    pub start: u64,
}

impl Node {
    pub const ROOT: Node = Node { level: ROOT_LEVEL, start: 0 };

    pub fn covering(level: u32, address: u64) -> Node {
        Node { level, start: address - address % span(level) }
    }

    /// `None` if a box of `pages` pages has nothing at that address.
    pub fn at(page: PageNo, pages: u64) -> Option<Node> {
        let (zone, offset) = (page.0 - page.0 % ZONE, page.0 % ZONE);
        let node = match offset {
            0..4 => Node::covering(ROOT_LEVEL - offset as u32, zone),
            4..=LEAVES_START => return None,
            _ if offset < LEAF_SPAN => {
                Node::covering(LEAF_LEVEL, zone.checked_add((offset - LEAVES_START) * LEAF_SPAN)?)
            }
            _ => Node { level: 0, start: page.0 },
        };
        (page.0 < pages && node.start < pages && node.page() == page).then_some(node)
    }

    /// For a page that [`Node::at`] has accepted before.
    pub fn of(page: PageNo) -> Node {
        Node::at(page, PAGES_MAX).expect("a valid page")
    }

    pub fn page(self) -> PageNo {
        PageNo(match self.level {
            0 => self.start,
            LEAF_LEVEL => self.start - self.start % ZONE + LEAVES_START + self.start % ZONE / LEAF_SPAN,
            level => self.start + u64::from(ROOT_LEVEL - level),
        })
    }

    pub fn parent(self) -> Option<Node> {
        (self.level < ROOT_LEVEL).then(|| Node::covering(self.level + 1, self.start))
    }

    /// From the parent up to the root.
    pub fn ancestors(self) -> impl Iterator<Item = Node> {
        std::iter::successors(self.parent(), |node| node.parent())
    }

    pub fn child(self, slot: usize) -> Node {
        Node { level: self.level - 1, start: self.start + slot as u64 * span(self.level - 1) }
    }

    /// Its index in its parent.
    pub fn slot(self) -> usize {
        (self.start % span(self.level + 1) / span(self.level)) as usize
    }

    /// How many data pages it covers in a box of `pages` pages.
    pub fn capacity(self, pages: u64) -> u64 {
        data_pages(pages.min(self.start + span(self.level))).saturating_sub(data_pages(self.start))
    }

    pub fn entry_in(self, parent: &PageBytes) -> Entry {
        if self.level == 0 { leaf(parent)[self.slot()] } else { branch(parent)[self.slot()].entry }
    }

    pub fn set_entry_in(self, parent: &mut PageBytes, entry: Entry) {
        match self.level {
            0 => leaf_mut(parent)[self.slot()] = entry,
            _ => branch_mut(parent)[self.slot()].entry = entry,
        }
    }

    /// By this map page's own contents.
    pub fn usage(self, contents: &PageBytes) -> Usage {
        if self.level != LEAF_LEVEL {
            return branch(contents)
                .iter()
                .fold(Usage::default(), |sum, child| sum.replacing(Usage::default(), child.usage));
        }
        let pages = leaf(contents).iter().filter(|entry| entry.stamp != 0).count() as u64;
        Usage { pages, occupied: (pages > 0).into(), crowded: (pages + ROOMY > LEAF_SPAN).into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_has_an_address_of_its_own_and_a_slot_in_its_parent() {
        let mut generator = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let address = generator.u64(..PAGES_MAX) >> generator.u32(..28) | LEAF_SPAN;
            let data = Node::of(PageNo(address));
            assert_eq!(data.level, 0);
            for node in [data].into_iter().chain(data.ancestors()) {
                assert_eq!(Node::at(node.page(), address + 1), Some(node));
                assert_eq!(node.parent().map_or(Node::ROOT, |parent| parent.child(node.slot())), node);
            }
        }
    }

    #[test]
    fn unused_and_distant_addresses_are_no_nodes() {
        for page in [4, 128, ZONE, ZONE + 1, ZONE + 2, 2 * ZONE, u64::MAX - 255, u64::MAX] {
            assert_eq!(Node::at(PageNo(page), 2 * ZONE), None, "{page}");
        }
        assert_eq!(Node::ROOT.capacity(ZONE + 300), ZONE - 256 + 44);
    }
}
