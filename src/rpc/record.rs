//! Record marking: cutting a byte stream into messages.
//!
//! - A record is read straight into the buffer that it is handed out in, whatever its fragments.
//! - A reader asks for no byte beyond its record, and allocates nothing before [`RecordReader::footprint`] has
//!   announced it, so the owner of many connections can make one wait for its share of a budget.

use bytes::Bytes;

/// The largest record: a 1 MiB write, with room for any headers.
pub const RECORD_BYTES_MAX: usize = (1 << 20) + 4096;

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

/// Until [`next_record`](Self::next_record) gives one, read into [`spare`](Self::spare) and report the count to
/// [`advance`](Self::advance).
#[derive(Default)]
pub struct RecordReader {
    /// `None` between records.
    fragment: Option<Fragment>,
    bytes: Vec<u8>,
    filled: usize,
    mark: [u8; MARK_BYTES],
    mark_filled: usize,
}

impl RecordReader {
    /// For a stream whose first mark has been taken off already.
    pub fn after(first: Fragment) -> RecordReader {
        RecordReader { fragment: Some(first), ..RecordReader::default() }
    }

    pub fn next_record(&mut self) -> Result<Option<Bytes>, RecordTooLarge> {
        if self.mark_filled == MARK_BYTES {
            self.fragment = Some(self.fragment.unwrap_or_default().next(self.mark)?);
            self.mark_filled = 0;
        }
        if self.fragment.and_then(Fragment::record_length) != Some(self.filled) {
            return Ok(None);
        }
        let RecordReader { mut bytes, filled, .. } = std::mem::take(self);
        bytes.truncate(filled);
        Ok(Some(bytes.into_boxed_slice().into()))
    }

    /// The memory needed to finish the record being read: its length, or the largest if that is not known in time.
    pub fn footprint(&self) -> usize {
        let foreseen = self.fragment.map_or(0, |fragment| fragment.record_length().unwrap_or(RECORD_BYTES_MAX));
        foreseen.max(self.bytes.len()).max(MARK_BYTES)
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
        let Some(end) = self.unfinished() else { return &mut self.mark[self.mark_filled..] };
        if self.bytes.is_empty() {
            self.bytes = vec![0; self.footprint()];
        }
        &mut self.bytes[self.filled..end]
    }

    /// Takes note of `count` bytes read into [`RecordReader::spare`].
    pub fn advance(&mut self, count: usize) {
        assert!(count <= self.spare().len(), "more was read than there was room for");
        match self.unfinished() {
            Some(_) => self.filled += count,
            None => self.mark_filled += count,
        }
    }
}
