//! Boxes that can only be read: a backup file, so that it is verified by the code that verifies boxes, and a box's file
//! that has been cut short.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use echo::disk::backup::superblock_at;
use echo::io::{Device, LocalFuture, PAGE_SIZE, Page};
use indicatif::ProgressBar;

use super::archive::{End, Flaw, Frame, RECORD_SIZE, Reader};

/// By its first page, each run of pages whose newest records are adjacent: its end, and the offset of its first record.
#[derive(Default)]
struct Index(BTreeMap<u64, (u64, u64)>);

impl Index {
    /// The end of the page's run, and the offset of its record.
    fn find(&self, page: u64) -> Option<(u64, u64)> {
        let (first, &(end, offset)) = self.0.range(..=page).next_back()?;
        (page < end).then(|| (end, offset + (page - first) * RECORD_SIZE as u64))
    }

    fn insert(&mut self, first: u64, end: u64, offset: u64) {
        if let Some(rest) = self.find(end) {
            self.0.insert(end, rest);
        }
        self.0.extract_if(first..end, |_, _| true).for_each(drop);
        if let Some((_, (earlier_end, _))) = self.0.range_mut(..first).next_back() {
            *earlier_end = first.min(*earlier_end);
        }
        self.0.insert(first, (end, offset));
    }
}

pub struct Image {
    file: File,
    index: Index,
    superblock: Page,
    home_start: u64,
    pub end: End,
    bar: ProgressBar,
}

impl Image {
    /// Reads the whole file, and checks its checksums. The bar counts that and one more reading.
    pub fn open(mut file: File, bar: ProgressBar) -> Result<Image, Flaw> {
        bar.set_length(2 * file.metadata().map_err(Flaw::Unreadable)?.len());
        file.rewind().map_err(Flaw::Unreadable)?;
        let (mut reader, mut index) = (Reader::new(&file)?, Index::default());
        let end = loop {
            bar.set_position(reader.bytes);
            let (records, mut offset) = match reader.next()?.0 {
                Frame::Pages(records, offset) => (records, offset),
                Frame::End(end) => break end,
            };
            for run in records.chunk_by(|one, next| one.page().0 + 1 == next.page().0) {
                index.insert(run[0].page().0, run[0].page().0 + run.len() as u64, offset);
                offset += size_of_val(run) as u64;
            }
        };
        let (superblock, home_start) = superblock_at(end.position);
        Ok(Image { file, index, superblock, home_start, end, bar })
    }

    fn block(&self, block: u64) -> io::Result<Page> {
        let mut page = if block == 0 { self.superblock.clone() } else { Page::zeroed() };
        if let Some((_, offset)) = block.checked_sub(self.home_start).and_then(|page| self.index.find(page)) {
            self.file.read_exact_at(page.bytes_mut(), offset + (RECORD_SIZE - PAGE_SIZE) as u64)?;
        }
        Ok(page)
    }
}

fn refusal() -> LocalFuture<'static, io::Result<()>> {
    Box::pin(std::future::ready(Err(io::ErrorKind::ReadOnlyFilesystem.into())))
}

/// A device that seems to have so many `blocks`, though those beyond its end cannot be read.
pub struct Padded {
    pub device: Rc<dyn Device>,
    pub blocks: u64,
}

/// Makes a [`Device`] of what can only be read.
pub struct ReadOnly<T>(pub T);

pub trait Blocks {
    fn blocks(&self) -> u64;
    fn read(&self, first: u64, count: usize) -> LocalFuture<'static, io::Result<Vec<Page>>>;
}

impl Blocks for Padded {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, first: u64, count: usize) -> LocalFuture<'static, io::Result<Vec<Page>>> {
        if first + count as u64 <= self.device.blocks() {
            return self.device.read(first, count);
        }
        Box::pin(std::future::ready(Err(io::ErrorKind::UnexpectedEof.into())))
    }
}

impl Blocks for Image {
    fn blocks(&self) -> u64 {
        self.home_start.saturating_add(self.end.position.pages)
    }

    fn read(&self, first: u64, count: usize) -> LocalFuture<'static, io::Result<Vec<Page>>> {
        self.bar.inc((count * RECORD_SIZE) as u64);
        Box::pin(std::future::ready((first..).take(count).map(|block| self.block(block)).collect()))
    }
}

impl<T: Blocks> Device for ReadOnly<T> {
    fn blocks(&self) -> u64 {
        self.0.blocks()
    }

    fn read(&self, first: u64, count: usize) -> LocalFuture<'static, io::Result<Vec<Page>>> {
        self.0.read(first, count)
    }

    fn write(&self, _: u64, _: Vec<Page>) -> LocalFuture<'static, io::Result<()>> {
        refusal()
    }

    fn write_stable(&self, _: u64, _: Vec<Page>) -> LocalFuture<'static, io::Result<()>> {
        refusal()
    }

    fn flush(&self) -> LocalFuture<'static, io::Result<()>> {
        refusal()
    }

    fn resize(&self, _: u64) -> LocalFuture<'static, io::Result<()>> {
        refusal()
    }

    fn spare_blocks(&self) -> u64 {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_record_of_each_page_is_found() {
        let (mut random, mut index, mut model) = (fastrand::Rng::with_seed(1), Index::default(), [None; 100]);
        for start in (0..500).map(|run| run << 20) {
            let first = random.u64(..80);
            let end = first + random.u64(1..20);
            index.insert(first, end, start);
            (first..end).for_each(|page| model[page as usize] = Some(start + (page - first) * RECORD_SIZE as u64));
            assert!((0..100).all(|page| index.find(page).map(|(_, offset)| offset) == model[page as usize]));
        }
    }
}
