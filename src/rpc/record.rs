//! Record marking: cutting a byte stream into messages.
//!
//! - A record is read straight into the buffer that it is handed out in, whatever its fragments. Only what arrives
//!   together with a mark is copied there.
//! - A reader made by [`RecordReader::after`] asks for no byte beyond its record, and allocates nothing for it before
//!   [`RecordReader::footprint`] has announced that, so the owner of many connections can make one wait for memory.

use std::ops::Range;

use bytes::Bytes;

/// The largest record: a 1 MiB write, with room for any headers.
pub const RECORD_BYTES_MAX: usize = (1 << 20) + 4096;

/// Enough that one read usually brings a whole record with its mark, even of an 8 KiB transfer.
const READ_AHEAD_BYTES: usize = 9 << 10;
const MARK_BYTES: usize = 4;
const LAST_FRAGMENT: u32 = 1 << 31;

/// What precedes a message of `length` bytes on a stream.
pub fn record_mark(length: usize) -> [u8; MARK_BYTES] {
    assert!(length < LAST_FRAGMENT as usize, "a message of {length} bytes fits no fragment");
    (LAST_FRAGMENT | length as u32).to_be_bytes()
}

/// The stream cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a record of at least {0} bytes is over the limit of {RECORD_BYTES_MAX}")]
pub struct RecordTooLarge(pub usize);

impl From<RecordTooLarge> for std::io::Error {
    fn from(error: RecordTooLarge) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}

/// Where a fragment ends in its record.
#[derive(Clone, Copy, Default)]
pub struct Fragment {
    end: usize,
    last: bool,
}

impl Fragment {
    /// From the mark that starts a record.
    pub fn first(mark: [u8; MARK_BYTES]) -> Result<Fragment, RecordTooLarge> {
        Fragment::default().next(mark)
    }

    fn next(self, mark: [u8; MARK_BYTES]) -> Result<Fragment, RecordTooLarge> {
        let mark = u32::from_be_bytes(mark);
        let end = self.end + (mark & !LAST_FRAGMENT) as usize;
        if end > RECORD_BYTES_MAX {
            Err(RecordTooLarge(end))
        } else {
            Ok(Fragment { end, last: mark >= LAST_FRAGMENT })
        }
    }

    /// Known once the last fragment has begun.
    pub fn record_length(self) -> Option<usize> {
        self.last.then_some(self.end)
    }
}

/// Call [`next_record`](Self::next_record) until it gives `None`, read into [`spare`](Self::spare), report the count
/// to [`advance`](Self::advance), and start again.
pub struct RecordReader {
    /// `None` between records.
    fragment: Option<Fragment>,
    bytes: Vec<u8>,
    filled: usize,
    /// Where marks are read to, with as much of what follows as fits.
    staged: Box<[u8]>,
    unread: Range<usize>,
}

impl Default for RecordReader {
    fn default() -> RecordReader {
        RecordReader::new(None, READ_AHEAD_BYTES)
    }
}

impl RecordReader {
    /// For one record, whose first mark has been taken off the stream already.
    pub fn after(first: Fragment) -> RecordReader {
        RecordReader::new(Some(first), MARK_BYTES)
    }

    fn new(fragment: Option<Fragment>, staged_bytes: usize) -> RecordReader {
        RecordReader { fragment, bytes: Vec::new(), filled: 0, staged: vec![0; staged_bytes].into(), unread: 0..0 }
    }

    pub fn next_record(&mut self) -> Result<Option<Bytes>, RecordTooLarge> {
        while self.fragment.and_then(Fragment::record_length) != Some(self.filled) {
            match (self.unfinished(), self.staged[self.unread.clone()].first_chunk()) {
                (None, Some(mark)) => {
                    self.fragment = Some(self.fragment.unwrap_or_default().next(*mark)?);
                    self.unread.start += MARK_BYTES;
                }
                (Some(end), _) if !self.unread.is_empty() => {
                    let count = self.unread.len().min(end - self.filled);
                    self.allocate();
                    self.bytes[self.filled..][..count].copy_from_slice(&self.staged[self.unread.start..][..count]);
                    self.filled += count;
                    self.unread.start += count;
                }
                _ => return Ok(None),
            }
        }
        self.fragment = None;
        self.bytes.truncate(std::mem::take(&mut self.filled));
        Ok(Some(std::mem::take(&mut self.bytes).into_boxed_slice().into()))
    }

    /// The largest buffer that it needs to finish the record being read.
    pub fn footprint(&self) -> usize {
        self.foreseen().max(self.bytes.len()).max(self.staged.len())
    }

    /// The record's length, or the largest while that is not known.
    fn foreseen(&self) -> usize {
        self.fragment.map_or(0, |fragment| fragment.record_length().unwrap_or(RECORD_BYTES_MAX))
    }

    fn allocate(&mut self) {
        if self.bytes.is_empty() {
            self.bytes = vec![0; self.foreseen()];
        }
    }

    /// How much of the record has arrived.
    pub fn filled(&self) -> usize {
        self.filled
    }

    /// The end of the current fragment, while some of it is still to come.
    fn unfinished(&self) -> Option<usize> {
        self.fragment.map(|fragment| fragment.end).filter(|end| self.filled < *end)
    }

    /// Where the next bytes from the stream go. Never empty after `next_record` gave `None`.
    pub fn spare(&mut self) -> &mut [u8] {
        if let Some(end) = self.unfinished() {
            self.allocate();
            return &mut self.bytes[self.filled..end];
        }
        self.staged.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        &mut self.staged[self.unread.end..]
    }

    /// Takes note of `count` bytes read into [`RecordReader::spare`].
    pub fn advance(&mut self, count: usize) {
        assert!(count <= self.spare().len(), "more was read than there was room for");
        match self.unfinished() {
            Some(_) => self.filled += count,
            None => self.unread.end += count,
        }
    }
}
