//! Extent maps: which pages of the box hold which pages of a file.
//!
//! A few extents are listed in the inode; more make a tree. Extents do not overlap, none lies wholly or partly beyond
//! the page in which the file ends, and a page that none covers reads as zeros.

use std::ops::{ControlFlow, Range};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, big_endian};

use super::inode::{Inode, Layout};
use super::orphans::Orphan;
use super::tree::{Item, Tree};
use super::{Error, FILE_SIZE_MAX};
use crate::disk::{Abort, Extent, PageNo, Txn};
use crate::io::PAGE_SIZE;

/// 16 MiB, so that freeing an extent is a small part of a transaction.
const PAGES_MAX: u64 = 4096;
/// The most extents that an inode lists itself.
const LISTED_MAX: usize = 8;
/// [`free_some`] stops at this many extents, or once it has this many pages.
const FREED_EXTENTS_MAX: usize = 64;
const FREED_PAGES_ENOUGH: u64 = 8 * PAGES_MAX;
const FILE_PAGES_MAX: u64 = FILE_SIZE_MAX.div_ceil(PAGE_SIZE as u64);

/// In a tree, `start` is the key and the rest is the value.
/// ```text
/// 0  start, big-endian    8  first    16  count    20  flags
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Record {
    start: big_endian::U64,
    place: Place,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Place {
    first: U64,
    count: U32,
    /// Zero, and kept for extents that are unwritten or shared with a snapshot.
    flags: U32,
}

/// Pages `start..start + count` of a file are at `first` and after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mapping {
    pub start: u64,
    pub first: PageNo,
    pub count: u64,
}

impl Mapping {
    pub fn end(&self) -> u64 {
        self.start + self.count
    }

    pub fn extent(&self) -> Extent {
        Extent { first: self.first, count: self.count }
    }

    /// Where page `index` of the file is, or would be if the mapping went on.
    pub fn page(&self, index: u64) -> PageNo {
        PageNo(self.first.0 + (index - self.start))
    }

    pub fn within(&self, pages: &Range<u64>) -> Option<Mapping> {
        let (start, end) = (self.start.max(pages.start), self.end().min(pages.end));
        (start < end).then(|| Mapping { start, first: self.page(start), count: end - start })
    }

    fn record(&self) -> Record {
        let count = u32::try_from(self.count).expect("extents are short").into();
        Record { start: self.start.into(), place: Place { first: self.first.0.into(), count, flags: 0.into() } }
    }

    fn from_record(record: &Record) -> Option<Mapping> {
        let Record { start, place: Place { first, count, flags } } = *record;
        let mapping = Mapping { start: start.get(), first: PageNo(first.get()), count: count.get().into() };
        let sound = (1..=PAGES_MAX).contains(&mapping.count)
            && (1..FILE_PAGES_MAX).contains(&mapping.first.0)
            && mapping.start <= FILE_PAGES_MAX - mapping.count
            && flags == 0;
        sound.then_some(mapping)
    }

    pub fn decode(item: &Item<'_>) -> Result<Mapping, Abort> {
        let parse = || {
            let (start, place) = (FromBytes::read_from_bytes(item.key).ok()?, Place::read_from_bytes(item.value).ok()?);
            Mapping::from_record(&Record { start, place })
        };
        parse().ok_or(Abort::Damaged(item.page))
    }

    fn insert_into(&self, txn: &mut Txn<'_>, tree: &mut Tree) -> Result<(), Abort> {
        let record = self.record();
        tree.insert(txn, record.start.as_bytes(), record.place.as_bytes())
    }
}

/// The extents that the inode lists itself.
pub(super) fn listed(inode: &Inode) -> Result<Vec<Mapping>, Error> {
    if inode.layout() != Layout::Extents {
        return Ok(Vec::new());
    }
    let records = <[Record]>::ref_from_bytes(inode.body()).ok().filter(|records| records.len() <= LISTED_MAX);
    records.and_then(|records| records.iter().map(Mapping::from_record).collect()).ok_or(inode.corrupt())
}

/// A stretch of a file's map, taken out to be looked at or changed.
pub(super) struct Window {
    /// In order. All that touch the stretch, and the last one before it.
    mappings: Vec<Mapping>,
    /// As they are on disk, once they differ.
    stored: Option<Vec<Mapping>>,
}

impl Window {
    /// For an inode without a tree, the window is the whole map.
    pub fn load(txn: &mut Txn<'_>, inode: &Inode, pages: &Range<u64>) -> Result<Window, Error> {
        let mut mappings = listed(inode)?;
        let tree = inode.tree();
        if let Some(before) = pages.start.checked_sub(1)
            && let Some(entry) = tree.floor(txn, &before.to_be_bytes())?
        {
            mappings.push(Mapping::decode(&entry.item())?);
        }
        gather(txn, tree, pages.start, &mut mappings, |_, next| next.start <= pages.end)?;
        if !mappings.is_sorted_by(|left, right| left.end() <= right.start) {
            return Err(inode.corrupt());
        }
        Ok(Window { mappings, stored: None })
    }

    pub fn within(&self, pages: Range<u64>) -> impl Iterator<Item = Mapping> {
        self.mappings.iter().filter_map(move |mapping| mapping.within(&pages))
    }

    pub fn extents(&self, pages: Range<u64>) -> Vec<Extent> {
        self.within(pages).map(|mapping| mapping.extent()).collect()
    }

    /// The last mapping that starts at or before page `index` of the file.
    pub fn floor(&self, index: u64) -> Option<&Mapping> {
        self.mappings[..self.mappings.partition_point(|mapping| mapping.start <= index)].last()
    }

    pub fn page(&self, index: u64) -> Option<PageNo> {
        self.floor(index).filter(|mapping| index < mapping.end()).map(|mapping| mapping.page(index))
    }

    fn edit(&mut self) -> &mut Vec<Mapping> {
        self.stored.get_or_insert_with(|| self.mappings.clone());
        &mut self.mappings
    }

    /// Frees whatever holds `pages`, leaving a hole.
    pub fn release(&mut self, txn: &mut Txn<'_>, pages: Range<u64>) -> Result<(), Abort> {
        free(txn, &self.extents(pages.clone()))?;
        let outside = [0..pages.start, pages.end..u64::MAX];
        let mappings = self.edit();
        *mappings = outside.iter().flat_map(|side| mappings.iter().filter_map(|m| m.within(side))).collect();
        Ok(())
    }

    /// Fills a hole, joining the neighbours where they are adjacent on disk too.
    pub fn assign(&mut self, mapping: Mapping) {
        let mappings = self.edit();
        mappings.insert(mappings.partition_point(|other| other.start < mapping.start), mapping);
        mappings.dedup_by(|right, left| {
            let joins = left.end() == right.start
                && left.page(right.start) == right.first
                && left.count + right.count <= PAGES_MAX;
            left.count += if joins { right.count } else { 0 };
            joins
        });
    }

    /// Writes back what has changed.
    pub fn store(self, txn: &mut Txn<'_>, inode: &mut Inode) -> Result<(), Error> {
        let Some(mut stored) = self.stored else { return Ok(()) };
        let pages = |mappings: &[Mapping]| mappings.iter().map(|mapping| mapping.count).sum();
        inode.adjust_pages(pages(&self.mappings), pages(&stored))?;

        if inode.layout() != Layout::Tree {
            if self.mappings.len() <= LISTED_MAX {
                let records: Vec<Record> = self.mappings.iter().map(Mapping::record).collect();
                inode.set_body(Layout::Extents, records.as_bytes());
                return Ok(());
            }
            stored.clear();
        }
        let mut tree = inode.tree();
        let find = |among: &[Mapping], start| among.binary_search_by_key(&start, |m| m.start).ok().map(|at| among[at]);
        for old in stored.iter().filter(|old| find(&self.mappings, old.start).is_none()) {
            tree.remove(txn, &old.start.to_be_bytes())?;
        }
        for new in self.mappings.iter().filter(|&&new| find(&stored, new.start) != Some(new)) {
            new.insert_into(txn, &mut tree)?;
        }
        inode.set_tree(tree);
        Ok(())
    }
}

/// Takes away the file's pages from page `from` on. What is too much to free now becomes an orphan.
///
/// An orphan is made only after a full batch was freed, which is more pages than making it can take.
pub(super) fn truncate(txn: &mut Txn<'_>, inode: &mut Inode, from: u64) -> Result<(), Error> {
    let mut window = Window::load(txn, inode, &(from..from))?;
    window.release(txn, from..u64::MAX)?;
    window.store(txn, inode)?;
    if inode.layout() != Layout::Tree {
        return Ok(());
    }

    let mut tree = inode.tree();
    inode.adjust_pages(0, free_some(txn, &mut tree, from)?)?;
    let rest = tree.split_off(txn, &from.to_be_bytes())?;
    inode.set_tree(tree);
    if !rest.is_empty() {
        Orphan { extents: rest, owner: inode.number }.enlist(txn)?;
    }
    Ok(())
}

/// Frees a bounded part of `pages`, from its start. Returns the page up to which there is now a hole.
pub(super) fn punch_some(txn: &mut Txn<'_>, inode: &mut Inode, pages: Range<u64>) -> Result<u64, Error> {
    let (mut count, mut reached) = (0, pages.end);
    let batch = from(txn, inode, pages.start, |taken, next| {
        let takes = next.start < pages.end && taken.len() < FREED_EXTENTS_MAX && count < FREED_PAGES_ENOUGH;
        count += next.count;
        reached = if takes { reached } else { next.start.min(pages.end) };
        takes
    })?;
    if !batch.is_empty() {
        let mut window = Window::load(txn, inode, &(pages.start..reached))?;
        window.release(txn, pages.start..reached)?;
        window.store(txn, inode)?;
    }
    Ok(reached)
}

/// What the file has from page `start` on, for as long as `takes` agrees, given the extents so far.
pub(super) fn from(
    txn: &mut Txn<'_>,
    inode: &Inode,
    start: u64,
    mut takes: impl FnMut(&[Mapping], &Mapping) -> bool,
) -> Result<Vec<Mapping>, Error> {
    let (mut mappings, mut beyond) = (Vec::new(), start);
    for mapping in Window::load(txn, inode, &(start..start))?.within(start..u64::MAX) {
        if !takes(&mappings, &mapping) {
            return Ok(mappings);
        }
        mappings.push(mapping);
        beyond = mapping.end();
    }
    gather(txn, inode.tree(), beyond, &mut mappings, takes)?;
    Ok(mappings)
}

/// Removes and frees a bounded number of the extents that start at or after `from`. Returns how many pages they had.
pub(super) fn free_some(txn: &mut Txn<'_>, tree: &mut Tree, from: u64) -> Result<u64, Abort> {
    let (mut batch, mut pages) = (Vec::new(), 0);
    gather(txn, *tree, from, &mut batch, |taken, next| {
        let takes = taken.len() < FREED_EXTENTS_MAX && pages < FREED_PAGES_ENOUGH;
        pages += if takes { next.count } else { 0 };
        takes
    })?;
    free(txn, &batch.iter().map(Mapping::extent).collect::<Vec<_>>())?;
    for mapping in &batch {
        tree.remove(txn, &mapping.start.to_be_bytes())?;
    }
    Ok(pages)
}

/// Appends the extents that start at or after `from` for as long as `takes` agrees, given those so far.
fn gather(
    txn: &mut Txn<'_>,
    tree: Tree,
    from: u64,
    mappings: &mut Vec<Mapping>,
    mut takes: impl FnMut(&[Mapping], &Mapping) -> bool,
) -> Result<(), Abort> {
    let flow = tree.scan(txn, &from.to_be_bytes(), |_, item| {
        let mapping = Mapping::decode(&item)?;
        if !takes(mappings, &mapping) {
            return Ok(ControlFlow::Break(()));
        }
        mappings.push(mapping);
        Ok(ControlFlow::Continue(()))
    });
    flow.map(drop)
}

fn free(txn: &mut Txn<'_>, extents: &[Extent]) -> Result<(), Abort> {
    txn.require_map(extents)?;
    extents.iter().try_for_each(|&extent| txn.free(extent))
}
