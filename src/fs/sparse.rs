//! SEEK, ALLOCATE, DEALLOCATE and COPY: the operations that know of holes.
//!
//! A range can be too large for a transaction, so each change does one step: it covers the start of its range and says
//! how much. Doing a step again changes no byte.
//!
//! Allocated pages are really written, with zeros. Every page in use then has a checksum that holds on every copy, and
//! since a full box can overwrite, a later write to the range cannot fail for lack of space.

use std::ops::Range;

use super::contents::{self, PAGE, pages_of};
use super::extents::{self, Window};
use super::inode::{BODY_MAX, Inode, Layout};
use super::space::{self, Share};
use super::{Change, Credentials, Error, FILE_SIZE_MAX, FileId, TRANSFER_MAX};
use crate::disk::Txn;

const STEP: u64 = TRANSFER_MAX as u64;
/// How many extents one search looks at. Beyond them it takes the rest of the file for data, which is always allowed.
const SEARCHED_EXTENTS_MAX: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// How much of the range has been done, from its start.
    pub bytes: u64,
    pub change: Change,
}

/// The first offset of that kind at or after `offset`. The end of the file counts as a hole. `None` if `offset` is not
/// within the file, or no data follows it.
pub fn seek(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    offset: u64,
    wanted: Seek,
) -> Result<Option<u64>, Error> {
    let inode = Inode::load(txn, file)?;
    inode.expect_file()?;
    caller.may_read(&inode.attributes())?;
    if offset >= inode.size() {
        return Ok(None);
    }
    match wanted {
        Seek::Data => next_data(txn, &inode, offset),
        Seek::Hole => Ok(Some(next_hole(txn, &inode, offset)?.unwrap_or(u64::MAX).min(inode.size()))),
    }
}

/// A file that is kept in its inode seems to have one page, so that its holes are where they would be otherwise.
fn inline_end(inode: &Inode) -> u64 {
    (inode.body().len() as u64).next_multiple_of(PAGE)
}

fn next_data(txn: &mut Txn<'_>, inode: &Inode, offset: u64) -> Result<Option<u64>, Error> {
    if inode.layout() == Layout::Inline {
        return Ok((offset < inline_end(inode)).then_some(offset));
    }
    let first = extents::from(txn, inode, offset / PAGE, |taken, _| taken.is_empty())?;
    Ok(first.first().map(|mapping| offset.max(mapping.start * PAGE)))
}

/// `None` if it is too far to look for.
fn next_hole(txn: &mut Txn<'_>, inode: &Inode, offset: u64) -> Result<Option<u64>, Error> {
    if inode.layout() == Layout::Inline {
        return Ok(Some(offset.max(inline_end(inode))));
    }
    let run = extents::from(txn, inode, offset / PAGE, |taken, next| {
        taken.len() < SEARCHED_EXTENTS_MAX && next.start == taken.last().map_or(offset / PAGE, |last| last.end())
    })?;
    Ok((run.len() < SEARCHED_EXTENTS_MAX).then(|| run.last().map_or(offset, |last| last.end() * PAGE)))
}

/// Gives pages to the holes in up to a mebibyte of the range, and extends the file to cover it. Fails with
/// [`Error::NoSpace`], before it takes any, if it is plain that the whole range cannot fit.
pub fn allocate(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    offset: u64,
    length: u64,
) -> Result<Progress, Error> {
    step(txn, caller, file, length, |txn, inode| {
        let end = end_of(offset, length)?;
        if inode.layout() == Layout::Inline && end <= BODY_MAX as u64 {
            inode.resize_body(inode.body().len().max(end as usize));
            inode.record.size.set(inode.size().max(end));
            return Ok(length);
        }
        let wanted = pages_of(&(offset..end));
        let within_file = wanted.end.min(inode.size().div_ceil(PAGE)).saturating_sub(wanted.start);
        if wanted.end - wanted.start - within_file.min(inode.record.pages.get()) > Share::read(txn)?.free() {
            return Err(Error::NoSpace);
        }
        contents::leave_inode(txn, inode)?;
        let end = end.min(offset - offset % PAGE + STEP);
        inode.record.size.set(inode.size().max(end));
        let pages = pages_of(&(offset..end));
        let mapped: Vec<_> = Window::load(txn, inode, &pages)?.within(pages.clone()).collect();
        let starts = [pages.start].into_iter().chain(mapped.iter().map(|mapping| mapping.end()));
        for (start, stop) in starts.zip(mapped.iter().map(|mapping| mapping.start).chain([pages.end])) {
            if start < stop {
                let zeros = vec![0; ((stop * PAGE).min(inode.size()) - start * PAGE) as usize];
                contents::write_paged(txn, inode, start * PAGE, &zeros)?;
            }
        }
        Ok(end - offset)
    })
}

/// Makes the start of the range read as zeros, and frees its whole pages. The size stays.
pub fn deallocate(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    offset: u64,
    length: u64,
) -> Result<Progress, Error> {
    step(txn, caller, file, length, |txn, inode| punch(txn, inode, offset, length))
}

fn punch(txn: &mut Txn<'_>, inode: &mut Inode, offset: u64, length: u64) -> Result<u64, Error> {
    if offset >= inode.size() {
        return Ok(length);
    }
    // The rest of the last page is zeros already, so a range that reaches the end of the file takes that page whole.
    let end = Some(offset.saturating_add(length)).filter(|end| *end < inode.size());
    let end = end.unwrap_or(inode.size().next_multiple_of(PAGE));
    if inode.layout() == Layout::Inline {
        let kept = inode.body().len();
        let [from, to] = [offset, end].map(|position| position.min(kept as u64) as usize);
        inode.resize_body(kept)[from..to].fill(0);
        inode.resize_body(if to == kept { from } else { kept });
        return Ok(length);
    }
    let head_end = offset.next_multiple_of(PAGE).min(end);
    clear(txn, inode, offset..head_end)?;
    let whole = head_end / PAGE..end / PAGE;
    let reached = if whole.is_empty() { whole.end } else { extents::punch_some(txn, inode, whole.clone())? };
    if reached < whole.end {
        return Ok((reached * PAGE - offset).min(length));
    }
    clear(txn, inode, head_end.max(whole.end * PAGE)..end)?;
    Ok(length)
}

/// `bytes` lies within one page.
fn clear(txn: &mut Txn<'_>, inode: &Inode, bytes: Range<u64>) -> Result<(), Error> {
    let index = bytes.start / PAGE;
    if !bytes.is_empty()
        && let Some(page) = Window::load(txn, inode, &(index..index))?.page(index)
    {
        txn.write(page)?[contents::within_page(index, &bytes)].fill(0);
    }
    Ok(())
}

/// Copies up to a mebibyte of data, or else a hole, which stays one. It copies nothing from beyond the end of `from`.
/// Ranges that overlap in one file are [`Error::Invalid`]. The change is that of `to`.
pub fn copy(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    from: FileId,
    from_offset: u64,
    to: FileId,
    to_offset: u64,
    length: u64,
) -> Result<Progress, Error> {
    txn.begin_change()?;
    let source = Inode::load(txn, from)?;
    source.expect_file()?;
    caller.may_read(&source.attributes())?;
    let length = length.min(source.size().saturating_sub(from_offset));
    step(txn, caller, to, length, |txn, inode| {
        end_of(to_offset, length)?;
        if from == to && from_offset.abs_diff(to_offset) < length {
            return Err(Error::Invalid);
        }
        // Short holes are copied as zeros: a step for each would make a fragmented file slow to copy.
        let hole = next_data(txn, &source, from_offset)?.map_or(length, |data| length.min(data - from_offset));
        if hole >= length.min(STEP) {
            let bytes = punch(txn, inode, to_offset, hole)?;
            inode.record.size.set(inode.size().max(to_offset + bytes));
            return Ok(bytes);
        }
        let bytes = length.min(STEP);
        let data = contents::read(txn, &source, from_offset..from_offset + bytes)?.to_vec();
        contents::write(txn, inode, to_offset, &data).map(|()| bytes)
    })
}

fn end_of(offset: u64, length: u64) -> Result<u64, Error> {
    offset.checked_add(length).filter(|end| *end <= FILE_SIZE_MAX).ok_or(Error::FileTooLarge)
}

/// What a write does around its change of the contents.
fn step(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    length: u64,
    change: impl FnOnce(&mut Txn<'_>, &mut Inode) -> Result<u64, Error>,
) -> Result<Progress, Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        let before = inode.attributes();
        inode.expect_file()?;
        caller.may_write(&before)?;
        if length == 0 {
            return Ok(Progress { bytes: 0, change: Change { before, after: before } });
        }
        let bytes = change(txn, &mut inode)?;
        inode.set_mode(caller.mode_after_write(&before));
        inode.mark_modified(txn);
        Ok(Progress { bytes, change: Change { before, after: inode.store(txn)? } })
    })
}
