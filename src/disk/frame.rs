//! A batch as it lies in one member's log: a header of that member's own, the batch, and zeros to the end of a block.
//! On a witness the batch's data follows.

use std::collections::VecDeque;
use std::rc::Rc;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::batch::PART_MAX;
use super::superblock::Superblock;
use super::{Batch, Kind, Volume, checksum};
use crate::io::{LocalFuture, PAGE_SIZE, Page, TRANSFER_BLOCKS_MAX};

pub const HEADER_SIZE: usize = size_of::<Header>();

/// `0` checksum, `8` block, `16` generation, `24` sequence, `32` flushed, `40` length, `44` data_pages.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// Of this header, with the superblock's secret in this field.
    checksum: u64,
    /// Where it was meant to go, which tells it from an earlier lap's and from a misdirected write.
    pub block: u64,
    pub generation: u64,
    pub sequence: u64,
    /// The last batch that was stable in this log before this one was written.
    pub flushed: u64,
    /// Of the batch's header and records, in bytes.
    length: u32,
    /// How many pages of data follow in the log.
    data_pages: u32,
}

impl Header {
    fn sum(&self, secret: u64) -> u64 {
        checksum(Header { checksum: secret, ..*self }.as_bytes())
    }

    /// Whether it is of this log, and not of a tail that was cut.
    pub fn belongs_to(&self, superblock: &Superblock) -> bool {
        self.sequence < superblock.generation_from || self.generation == superblock.generation
    }

    /// The block after the frame.
    pub fn end(&self) -> u64 {
        self.block + record_blocks(self.length as usize) + u64::from(self.data_pages)
    }
}

pub fn record_blocks(length: usize) -> u64 {
    (HEADER_SIZE + length).div_ceil(PAGE_SIZE) as u64
}

fn inline_data<'a>(volume: &Volume, batch: &'a Batch) -> &'a [Page] {
    if volume.kind() == Kind::Witness { batch.data() } else { &[] }
}

/// How much of this volume's log the batch takes.
pub fn blocks(volume: &Volume, batch: &Batch) -> u64 {
    record_blocks(batch.bytes().len()) + inline_data(volume, batch).len() as u64
}

pub fn encode(volume: &Volume, batch: &Batch, block: u64, flushed: u64, pages: &mut Vec<Page>) {
    let (bytes, data, superblock) = (batch.bytes(), inline_data(volume, batch), volume.superblock());
    let mut header = Header {
        checksum: 0,
        block,
        generation: superblock.generation,
        sequence: batch.sequence(),
        flushed,
        length: bytes.len() as u32,
        data_pages: data.len() as u32,
    };
    header.checksum = header.sum(superblock.secret);
    let (start, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - HEADER_SIZE));
    let mut first = Page::from_slice(header.as_bytes());
    first.bytes_mut()[HEADER_SIZE..][..start.len()].copy_from_slice(start);
    pages.push(first);
    pages.extend(rest.chunks(PAGE_SIZE).map(Page::from_slice));
    pages.extend_from_slice(data);
}

/// Where a block of the log is in the file, and how many blocks from there one transfer can move.
fn place(volume: &Volume, block: u64) -> (u64, usize) {
    let superblock = volume.superblock();
    let size = if superblock.log_blocks == 0 { u64::MAX } else { superblock.log_blocks };
    let (offset, before_homes) = (block % size, size - superblock.log_blocks_behind());
    let (place, room) = match offset.checked_sub(before_homes) {
        None => (superblock.log_start + offset, before_homes - offset),
        Some(behind) => (superblock.home_start + superblock.pages + behind, size - offset),
    };
    (place, room.min(TRANSFER_BLOCKS_MAX as u64) as usize)
}

/// Splits frames that start at `block` into transfers, each with its place in the file.
pub fn runs(volume: &Volume, mut block: u64, frames: Vec<Page>) -> Vec<(u64, Vec<Page>)> {
    let (mut runs, mut frames) = (Vec::new(), frames.into_iter());
    while frames.len() > 0 {
        let (place, most) = place(volume, block);
        runs.push((place, frames.by_ref().take(most).collect()));
        block += most as u64;
    }
    runs
}

/// Why there is no frame at a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The bytes are not a frame: never written, torn, or damaged.
    Invalid,
    /// The disk would not say.
    Unreadable,
}

/// Reads a log forwards, in large transfers.
pub struct Reader {
    volume: Rc<Volume>,
    /// The block at the front of `window`.
    start: u64,
    window: VecDeque<Option<Page>>,
    reads: VecDeque<LocalFuture<'static, Vec<Option<Page>>>>,
    requested: u64,
    /// No block from here on is read. It may grow.
    pub limit: u64,
}

impl Reader {
    const READS_AHEAD: usize = 4;

    pub fn new(volume: Rc<Volume>, start: u64, limit: u64) -> Reader {
        Reader { volume, start, window: VecDeque::new(), reads: VecDeque::new(), requested: start, limit }
    }

    /// Forgets the blocks before `block`.
    async fn block(&mut self, block: u64) -> Result<&Page, Flaw> {
        assert!(block >= self.start, "the reader only goes forwards");
        if block >= self.limit {
            return Err(Flaw::Invalid);
        }
        loop {
            let skipped = self.window.len().min((block - self.start) as usize);
            self.window.drain(..skipped);
            self.start += skipped as u64;
            if !self.window.is_empty() {
                return self.window[0].as_ref().ok_or(Flaw::Unreadable);
            }
            while self.reads.len() < Self::READS_AHEAD && self.requested < self.limit {
                let (place, most) = place(&self.volume, self.requested);
                let count = most.min((self.limit - self.requested) as usize);
                self.reads.push_back(self.volume.read(place, count));
                self.requested += count as u64;
            }
            self.window = self.reads.front_mut().expect("the block is below the limit").await.into();
            self.reads.pop_front();
        }
    }

    pub async fn header(&mut self, block: u64) -> Result<Header, Flaw> {
        let (header, _) = Header::read_from_prefix(&self.block(block).await?[..]).expect("a header fits a block");
        let sound = header.block == block
            && header.checksum == header.sum(self.volume.superblock().secret)
            && (header.length as usize).max(header.data_pages as usize * PAGE_SIZE) <= PART_MAX;
        if sound { Ok(header) } else { Err(Flaw::Invalid) }
    }

    /// The batch behind a header just read. On a copy it comes without its data.
    pub async fn batch(&mut self, header: &Header) -> Result<Batch, Flaw> {
        let data_start = header.block + record_blocks(header.length as usize);
        let mut bytes = Vec::with_capacity((data_start - header.block) as usize * PAGE_SIZE);
        for block in header.block..data_start {
            bytes.extend_from_slice(&self.block(block).await?[if block == header.block { HEADER_SIZE } else { 0 }..]);
        }
        bytes.truncate(header.length as usize);
        bytes.shrink_to_fit();
        let batch = Batch::parse(bytes.into()).filter(|batch| batch.sequence() == header.sequence);
        let batch = batch.ok_or(Flaw::Invalid)?;
        if self.volume.kind() == Kind::Copy {
            return Ok(batch);
        }
        let mut data = Vec::with_capacity(header.data_pages as usize);
        for block in data_start..header.end() {
            data.push(self.block(block).await?.clone());
        }
        batch.with_data(data).ok_or(Flaw::Invalid)
    }
}
