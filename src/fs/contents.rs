//! The bytes of files and symbolic links.
//!
//! The smallest are kept in the inode. The others are in pages, and whatever follows the end of a file in its last
//! page is zero, so extending a file changes nothing but its size.
//!
//! A small write is logged, and changes pages in place. A large one goes to new pages and frees the old, unless the
//! box has no room for that; then it is logged too, which is why a full box can still overwrite.

use std::ops::Range;

use super::extents::{self, Mapping, Window};
use super::inode::{BODY_MAX, Inode, Layout};
use super::space::{RESERVE_PAGES, Share};
use super::{Error, FILE_SIZE_MAX, InodeNo, TRANSFER_MAX};
use crate::disk::{Abort, FIRST_PAGE, PageNo, Txn};
use crate::io::{PAGE_SIZE, Page, Payload};

pub(super) const PAGE: u64 = PAGE_SIZE as u64;
/// Fewer pages than this cost less to log than to write out of place.
const BYPASS_PAGES_MIN: usize = 16;
/// A file whose first write has this many pages is taken to be growing fast.
const STREAM_PAGES_MIN: usize = 64;
/// A write this close after an extent leaves room for the pages between, which are likely on their way.
const GAP_PAGES_MAX: u64 = 4096;
/// Clients send reads this large only once they have seen sequential access.
const SEQUENTIAL_BYTES_MIN: u64 = 128 << 10;
/// How many reads ahead of the client to be.
const READS_AHEAD: u64 = 4;

pub(super) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

/// The part of page `index` that `bytes` covers.
pub(super) fn within_page(index: u64, bytes: &Range<u64>) -> Range<usize> {
    let clamp = |position: u64| position.saturating_sub(index * PAGE).min(PAGE) as usize;
    clamp(bytes.start)..clamp(bytes.end)
}

/// `bytes` lies within the file.
pub(super) fn read(txn: &mut Txn<'_>, inode: &Inode, bytes: Range<u64>) -> Result<Payload, Error> {
    let mut payload = Payload::default();
    if inode.layout() == Layout::Inline {
        let clamp = |position: u64| position.min(inode.body().len() as u64) as usize;
        payload.push(inode.body()[clamp(bytes.start)..clamp(bytes.end)].to_vec());
        payload.push_zeros((bytes.end - bytes.start) as usize - payload.len());
    } else if !bytes.is_empty() {
        let pages = pages_of(&bytes);
        let window = Window::load(txn, inode, &pages)?;
        txn.require(&window.extents(pages.clone()))?;
        for index in pages {
            let part = within_page(index, &bytes);
            match window.page(index) {
                Some(page) => payload.push_page(txn.read(page)?, part),
                None => payload.push_zeros(part.len()),
            }
        }
    }
    Ok(payload)
}

/// Starts loading what a client that has read `bytes` is likely to read next.
pub(super) fn read_ahead(txn: &mut Txn<'_>, inode: &Inode, bytes: Range<u64>) -> Result<(), Error> {
    let length = bytes.end - bytes.start;
    if length < SEQUENTIAL_BYTES_MIN || bytes.end == inode.size() {
        return Ok(());
    }
    let pages = pages_of(&(bytes.end..bytes.end + READS_AHEAD * length));
    match Window::load(txn, inode, &pages) {
        Ok(window) => window.within(pages).for_each(|mapping| txn.read_ahead(mapping.extent())),
        Err(retry @ Error::Abort(Abort::Retry)) => return Err(retry),
        // Damage is for the read that needs those pages to report.
        Err(_) => {}
    }
    Ok(())
}

/// `bytes` is not empty.
pub(super) fn write(txn: &mut Txn<'_>, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<(), Error> {
    let end = offset.checked_add(bytes.len() as u64).filter(|&end| end <= FILE_SIZE_MAX).ok_or(Error::FileTooLarge)?;
    if inode.layout() == Layout::Inline && end <= BODY_MAX as u64 {
        let length = inode.body().len().max(end as usize);
        inode.resize_body(length)[offset as usize..end as usize].copy_from_slice(bytes);
    } else {
        leave_inode(txn, inode)?;
        write_paged(txn, inode, offset, bytes)?;
    }
    inode.record.size.set(inode.size().max(end));
    Ok(())
}

/// Moves any bytes that the inode holds itself to a page.
pub(super) fn leave_inode(txn: &mut Txn<'_>, inode: &mut Inode) -> Result<(), Error> {
    if inode.layout() != Layout::Inline || inode.body().is_empty() {
        return Ok(());
    }
    let body = inode.body().to_vec();
    inode.resize_body(0);
    write_paged(txn, inode, 0, &body)
}

/// The inode holds no bytes itself. Its size is left to the caller.
pub(super) fn write_paged(txn: &mut Txn<'_>, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<(), Error> {
    let range = offset..offset + bytes.len() as u64;
    let pages = pages_of(&range);
    let mut writer = Writer { window: Window::load(txn, inode, &pages)?, inode: inode.number };
    txn.require_map(&writer.window.extents(pages))?;

    // The middle replaces whole pages. It includes a short last one if nothing in the file follows it.
    let (head, rest) = bytes.split_at(bytes.len().min((offset.next_multiple_of(PAGE) - offset) as usize));
    let (middle, tail) = rest.split_at(rest.len() - if range.end >= inode.size() { 0 } else { rest.len() % PAGE_SIZE });
    writer.log(txn, offset, head)?;
    let middle_offset = offset + head.len() as u64;
    if !writer.bypass_log(txn, middle_offset / PAGE, middle)? {
        writer.log(txn, middle_offset, middle)?;
    }
    writer.log(txn, range.end - tail.len() as u64, tail)?;
    writer.window.store(txn, inode)
}

struct Writer {
    window: Window,
    inode: InodeNo,
}

impl Writer {
    fn log(&mut self, txn: &mut Txn<'_>, offset: u64, mut bytes: &[u8]) -> Result<(), Abort> {
        if bytes.is_empty() {
            return Ok(());
        }
        let range = offset..offset + bytes.len() as u64;
        for index in pages_of(&range) {
            let part = within_page(index, &range);
            let chunk = bytes.split_off(..part.len()).expect("the parts add up to the whole");
            match self.window.page(index) {
                Some(page) if chunk.len() == PAGE_SIZE => txn.overwrite(page, Page::from_slice(chunk))?,
                Some(page) => txn.write(page)?[part].copy_from_slice(chunk),
                None => {
                    let page = txn.allocate(self.continuation(index).unwrap_or(FIRST_PAGE))?;
                    txn.write(page)?[part].copy_from_slice(chunk);
                    self.window.assign(Mapping { start: index, first: page, count: 1 });
                }
            }
        }
        Ok(())
    }

    /// Puts `bytes`, padded with zeros, in new pages from page `start` of the file on. False means that it did not.
    fn bypass_log(&mut self, txn: &mut Txn<'_>, mut start: u64, bytes: &[u8]) -> Result<bool, Abort> {
        let count = bytes.len().div_ceil(PAGE_SIZE);
        // The margin is for the extent tree, which an overwrite in place would not have made grow.
        if count < BYPASS_PAGES_MIN || Share::read(txn)?.free() < count as u64 + RESERVE_PAGES {
            return Ok(false);
        }
        let near = match self.continuation(start) {
            Some(page) => page,
            None if count >= STREAM_PAGES_MIN => PageNo(self.stream_start(txn).0 + start % GAP_PAGES_MAX),
            None => FIRST_PAGE,
        };
        let pages: Vec<Page> = bytes.chunks(PAGE_SIZE).map(Page::from_slice).collect();
        let Some(extents) = txn.write_pages(near, &pages)? else { return Ok(false) };

        self.window.release(txn, start..start + count as u64)?;
        for extent in extents {
            self.window.assign(Mapping { start, first: extent.first, count: extent.count });
            start += extent.count;
        }
        Ok(true)
    }

    /// Where page `index` of the file would be in line with the pages before it.
    fn continuation(&self, index: u64) -> Option<PageNo> {
        let before = self.window.floor(index.checked_sub(1)?)?;
        Some(before.page(if index < before.end() + GAP_PAGES_MAX { index } else { before.end() }))
    }

    /// Spreads files over the box by the golden ratio, so that those being written together each have room to grow.
    /// The alignment keeps each of the largest writes under one page of the page map.
    fn stream_start(&self, txn: &mut Txn<'_>) -> PageNo {
        let fraction = self.inode.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let page = FIRST_PAGE.0 + ((u128::from(fraction) * u128::from(txn.space().total)) >> 64) as u64;
        PageNo(page.next_multiple_of(TRANSFER_MAX as u64 / PAGE))
    }
}

/// May leave an orphan. Never takes more space than it frees.
pub(super) fn resize(txn: &mut Txn<'_>, inode: &mut Inode, size: u64) -> Result<(), Error> {
    if size > FILE_SIZE_MAX {
        return Err(Error::FileTooLarge);
    }
    if inode.layout() == Layout::Inline {
        inode.resize_body(size.min(inode.body().len() as u64) as usize);
    } else if size < inode.size() {
        let last = size / PAGE;
        if !size.is_multiple_of(PAGE)
            && let Some(page) = Window::load(txn, inode, &(last..last))?.page(last)
        {
            txn.write(page)?[(size % PAGE) as usize..].fill(0);
        }
        extents::truncate(txn, inode, size.div_ceil(PAGE))?;
    }
    inode.record.size.set(size);
    Ok(())
}
