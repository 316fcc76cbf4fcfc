//! A batch: the new values of one group commit. It is byte for byte the same on every member.
//!
//! Each batch names its predecessor's checksum, so a [`Position`] identifies a whole history. Its records come in the
//! order in which they take effect: pages written outside the log, then pages freed, then new bytes.

use bytes::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::map::{self, Node};
use super::{Extent, PageNo, checksum};
use crate::io::{PAGE_SIZE, Page, PageBytes};

/// New bytes start and end on multiples of this.
pub const WORD: usize = 8;
const RECORD_SIZE: usize = size_of::<RawRecord>();
/// The most that one logged page adds to a batch, the entries of its ancestors included.
pub const PAGE_COST: usize = PAGE_SIZE + 2 * RECORD_SIZE + map::ROOT_LEVEL as usize * (2 * RECORD_SIZE + 32);
/// The most that freeing or writing one extent adds.
pub const EXTENT_COST: usize = RECORD_SIZE + WORD;
pub const HEADER_SIZE: usize = size_of::<Header>();
/// No batch has more bytes of records, or of data.
pub const PART_MAX: usize = 6 << 20;

/// A batch's identity, and the state of the box after it. All zeros is the empty box.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)] //
#[derive(serde::Serialize, serde::Deserialize)]
#[repr(C)]
pub struct Position {
    /// Of the rest of the header and the records.
    pub checksum: u64,
    pub sequence: u64,
    pub epoch: u64,
    /// The checksum of the page map's root.
    pub root: u64,
    /// The size of the box.
    pub pages: u64,
}

/// `0..40` position, `40` previous, `48` committed, `56` floor, `64` checkpoint, `72` reserved.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub position: Position,
    /// The checksum of the batch before.
    pub previous: u64,
    /// What the primary knew to be committed.
    pub committed: u64,
    /// This batch's data may lie on pages freed up to this batch, so a copy checkpoints that far before writing it.
    pub floor: u64,
    /// The primary's checkpoint: a hint of where the floor is going.
    pub checkpoint: u64,
    pub reserved: u64,
}

/// `0..2` kind, `2..4` offset, `4..8` length, `8..16` page.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawRecord {
    kind: u16,
    offset: u16,
    /// Pages for an extent, else bytes.
    length: u32,
    page: PageNo,
}

const WRITTEN: u16 = 1;
const FREED: u16 = 2;
const ZEROED: u16 = 3;
const BYTES: u16 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The next pages of the batch's data go straight to these homes. `digest` is the checksum of their checksums.
    Written {
        extent: Extent,
        digest: u64,
    },
    Freed(Extent),
    /// The page starts again from zeros, whatever its home holds.
    Zeroed(PageNo),
    Bytes {
        page: PageNo,
        offset: usize,
        bytes: &'a [u8],
    },
}

impl<'a> Record<'a> {
    /// Takes one record off the front, if it is well formed for a box of `pages` pages.
    fn split(input: &mut &'a [u8], pages: u64) -> Option<Record<'a>> {
        let (raw, rest) = RawRecord::read_from_prefix(input).ok()?;
        *input = rest;
        let node = Node::at(raw.page, pages)?;
        let (offset, length) = (usize::from(raw.offset), raw.length as usize);
        let extent = Extent { first: raw.page, count: raw.length.into() };
        let in_one_leaf = node.level == 0 && length > 0 && node.slot() + length <= map::LEAF_SPAN as usize;
        let is_extent = in_one_leaf && extent.end().0 <= pages;
        match raw.kind {
            WRITTEN if is_extent => {
                Some(Record::Written { extent, digest: u64::read_from_bytes(input.split_off(..WORD)?).ok()? })
            }
            FREED if is_extent => Some(Record::Freed(extent)),
            ZEROED => Some(Record::Zeroed(raw.page)),
            BYTES if offset + length <= PAGE_SIZE && (offset | length).is_multiple_of(WORD) => {
                Some(Record::Bytes { page: raw.page, offset, bytes: input.split_off(..length)? })
            }
            _ => None,
        }
    }
}

pub fn digest(checksums: &[u64]) -> u64 {
    checksum(checksums.as_bytes())
}

#[derive(Debug)]
pub struct Batch {
    pub(super) header: Header,
    /// The header and the records.
    bytes: Bytes,
    data: Vec<Page>,
}

impl Batch {
    /// Checks the header and the records. The batch is not whole until [`Batch::with_data`].
    pub fn parse(bytes: Bytes) -> Option<Batch> {
        let (header, mut records) = Header::read_from_prefix(&bytes).ok()?;
        let Position { sequence, pages, .. } = header.position;
        let sound = header.position.checksum == checksum(&bytes[WORD..])
            && pages <= map::PAGES_MAX
            && sequence < 1 << 62
            && header.committed < sequence
            && header.floor.max(header.checkpoint) <= header.committed;
        while sound && !records.is_empty() {
            Record::split(&mut records, pages)?;
        }
        let batch = sound.then(|| Batch { header, bytes, data: Vec::new() })?;
        (batch.bytes.len().max(batch.data_pages() * PAGE_SIZE) <= PART_MAX).then_some(batch)
    }

    /// The last batch that its primary knew to be committed.
    pub fn committed(&self) -> u64 {
        self.header.committed
    }

    /// `None` unless `data` is what the batch wrote outside the log.
    pub fn with_data(mut self, data: Vec<Page>) -> Option<Batch> {
        let mut checksums = data.iter().map(|page| checksum(&page[..]));
        let sound = self.written().all(|(extent, expected)| {
            digest(&checksums.by_ref().take(extent.count as usize).collect::<Vec<_>>()) == expected
        });
        (sound && data.len() == self.data_pages()).then(|| {
            self.data = data;
            self
        })
    }

    pub fn position(&self) -> Position {
        self.header.position
    }

    pub fn sequence(&self) -> u64 {
        self.header.position.sequence
    }

    pub fn follows(&self, position: Position) -> bool {
        self.sequence() == position.sequence + 1 && self.header.previous == position.checksum
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn data(&self) -> &[Page] {
        &self.data
    }

    /// What it takes in memory, give or take.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.data.len() * PAGE_SIZE + 256
    }

    /// About how many pages it changes.
    pub fn weight(&self) -> u64 {
        (self.records().count() + self.data.len()) as u64
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut input = &self.bytes[HEADER_SIZE..];
        std::iter::from_fn(move || Record::split(&mut input, self.header.position.pages))
    }

    pub(super) fn written(&self) -> impl Iterator<Item = (Extent, u64)> {
        self.records().map_while(|record| match record {
            Record::Written { extent, digest } => Some((extent, digest)),
            _ => None,
        })
    }

    pub(super) fn data_pages(&self) -> usize {
        self.written().map(|(extent, _)| extent.count as usize).sum()
    }

    /// Each extent written outside the log, with its contents.
    pub(super) fn data_runs(&self) -> impl Iterator<Item = (Extent, &[Page])> {
        let mut data = &self.data[..];
        self.written().map(move |(extent, _)| (extent, data.split_off(..extent.count as usize).expect("a whole batch")))
    }
}

/// Pages are compared this many bytes at a time.
const STRIDE: usize = 64;

/// Without a branch, so that it becomes a few vector instructions rather than a call.
fn differ(old: &[u8; STRIDE], new: &[u8; STRIDE]) -> bool {
    let words = old.as_chunks::<WORD>().0.iter().zip(new.as_chunks::<WORD>().0);
    words.fold(0, |bits, (old, new)| bits | (u64::from_ne_bytes(*old) ^ u64::from_ne_bytes(*new))) != 0
}

/// Builds a batch. The caller adds records in the order of their kinds.
pub struct Builder {
    bytes: Vec<u8>,
    data: Vec<Page>,
}

impl Default for Builder {
    fn default() -> Builder {
        let mut bytes = Vec::with_capacity(PAGE_SIZE);
        bytes.resize(HEADER_SIZE, 0);
        Builder { bytes, data: Vec::new() }
    }
}

impl Builder {
    fn record(&mut self, kind: u16, page: PageNo, offset: usize, length: usize, body: &[u8]) {
        self.bytes.extend_from_slice(RawRecord { kind, offset: offset as u16, length: length as u32, page }.as_bytes());
        self.bytes.extend_from_slice(body);
    }

    pub fn written(&mut self, first: PageNo, pages: Vec<Page>, digest: u64) {
        self.record(WRITTEN, first, 0, pages.len(), digest.as_bytes());
        self.data.extend(pages);
    }

    pub fn freed(&mut self, extent: Extent) {
        self.record(FREED, extent.first, 0, extent.count as usize, &[]);
    }

    /// Logs the words in which `new` differs from `old`, or from zeros.
    pub fn changed(&mut self, page: PageNo, old: Option<&PageBytes>, new: &PageBytes) {
        let old = old.unwrap_or_else(|| {
            self.record(ZEROED, page, 0, 0, &[]);
            &[0; PAGE_SIZE]
        });
        let mut run = 0..0;
        let mut emit = |run: std::ops::Range<usize>| {
            if !run.is_empty() {
                self.record(BYTES, page, run.start, run.len(), &new[run]);
            }
        };
        let strides = old.as_chunks::<STRIDE>().0.iter().zip(new.as_chunks::<STRIDE>().0);
        for (stride, (old, new)) in strides.enumerate().filter(|(_, (old, new))| differ(old, new)) {
            let words = old.as_chunks::<WORD>().0.iter().zip(new.as_chunks::<WORD>().0);
            for (word, _) in words.enumerate().filter(|(_, (old, new))| old != new) {
                let offset = stride * STRIDE + word * WORD;
                // A gap no longer than a record's header is cheaper to log than to skip.
                if run.is_empty() || offset > run.end + RECORD_SIZE {
                    emit(std::mem::replace(&mut run, offset..offset));
                }
                run.end = offset + WORD;
            }
        }
        emit(run);
    }

    pub fn finish(mut self, mut header: Header) -> Batch {
        assert!(self.bytes.len().max(self.data.len() * PAGE_SIZE) <= PART_MAX, "batch too large");
        self.bytes[..HEADER_SIZE].copy_from_slice(header.as_bytes());
        header.position.checksum = checksum(&self.bytes[WORD..]);
        self.bytes[..HEADER_SIZE].copy_from_slice(header.as_bytes());
        self.bytes.shrink_to_fit();
        Batch { header, bytes: self.bytes.into(), data: self.data }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_records_of_a_change_turn_the_old_page_into_the_new_within_the_stated_cost() {
        let mut generator = fastrand::Rng::with_seed(7);
        for _ in 0..500 {
            let mut old = Page::zeroed();
            generator.fill(old.bytes_mut());
            let mut new = old.clone();
            for _ in 0..generator.usize(..1024) >> generator.usize(..10) {
                new.bytes_mut()[generator.usize(..PAGE_SIZE)] ^= 0x55;
            }
            let mut builder = Builder::default();
            builder.changed(PageNo(300), Some(&old), &new);
            let position = Position { sequence: 1, pages: 1024, ..Position::default() };
            let bytes = builder.finish(Header { position, ..Header::default() }).bytes;
            assert!(bytes.len() <= HEADER_SIZE + PAGE_SIZE + RECORD_SIZE);
            for record in Batch::parse(bytes).unwrap().records() {
                let Record::Bytes { page: PageNo(300), offset, bytes } = record else { panic!("{record:?}") };
                old.bytes_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
            }
            assert_eq!(*old, *new);
        }
    }
}
