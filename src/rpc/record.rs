//! Record marking: cutting a byte stream into messages.
//!
//! - A record of one fragment, which is what kernel clients send, is handed out in the buffer it was read into. Small
//!   records share a chunk; a larger one gets a buffer of its own size, and only its first bytes are moved there.
//! - A reader holds no more than [`RecordReader::footprint`] announced before it allocated, so the owner of many
//!   connections can make one wait for its share of a budget.

use bytes::{Buf, Bytes, BytesMut};

/// The largest record: a 1 MiB write, with room for any headers.
pub const RECORD_BYTES_MAX: usize = (1 << 20) + 4096;

/// The buffer that small records share. Any one of them keeps all of it allocated.
pub const CHUNK_BYTES: usize = 32 << 10;

/// Between records, a chunk with less room than this is replaced, so that an 8 KiB write seldom has to move.
const ROOM_BYTES_MIN: usize = 9 << 10;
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

/// Call [`next_record`](Self::next_record) until it gives `None`, read into [`spare`](Self::spare), report the count
/// to [`advance`](Self::advance), and start again.
#[derive(Default)]
pub struct RecordReader {
    /// Bytes received and not yet handed out, then room for more.
    buffer: BytesMut,
    received: usize,
    /// The fragment at the start of `buffer`, once its mark has been taken off.
    fragment: Option<Fragment>,
    /// The earlier fragments of the record being read.
    assembled: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Fragment {
    length: usize,
    last: bool,
}

impl RecordReader {
    pub fn next_record(&mut self) -> Result<Option<Bytes>, RecordTooLarge> {
        while let Some(Fragment { length, last }) = self.complete_fragment()? {
            let data = self.buffer.split_to(length);
            self.received -= length;
            self.fragment = None;
            if self.buffer.is_empty() {
                // Lets a large buffer be freed with its record.
                self.buffer = BytesMut::new();
            }
            if last && self.assembled.is_empty() {
                return Ok(Some(data.freeze()));
            }
            self.assembled.reserve_exact(self.assembled_capacity(length) - self.assembled.len());
            self.assembled.extend_from_slice(&data);
            if last {
                return Ok(Some(std::mem::take(&mut self.assembled).into_boxed_slice().into()));
            }
        }
        Ok(None)
    }

    fn complete_fragment(&mut self) -> Result<Option<Fragment>, RecordTooLarge> {
        if let (None, Some(mark)) = (self.fragment, self.buffer[..self.received].first_chunk()) {
            let mark = u32::from_be_bytes(*mark);
            let length = (mark & !LAST_FRAGMENT) as usize;
            if self.assembled.len() + length > RECORD_BYTES_MAX {
                return Err(RecordTooLarge(self.assembled.len() + length));
            }
            self.buffer.advance(MARK_BYTES);
            self.received -= MARK_BYTES;
            self.fragment = Some(Fragment { length, last: mark & LAST_FRAGMENT != 0 });
        }
        Ok(self.fragment.filter(|fragment| fragment.length <= self.received))
    }

    /// What `assembled` will have allocated once `more` bytes are added. Doubling keeps tiny fragments cheap.
    fn assembled_capacity(&self, more: usize) -> usize {
        (self.assembled.len() + more).next_power_of_two().min(RECORD_BYTES_MAX)
    }

    /// The memory needed to finish the fragment being read. It is [`CHUNK_BYTES`] between records and for a small one,
    /// the record's length for a large one, and at most twice [`RECORD_BYTES_MAX`] for one in several fragments.
    pub fn footprint(&self) -> usize {
        let Fragment { length, last } = self.fragment.unwrap_or(Fragment { length: 0, last: true });
        let assembling = !last || !self.assembled.is_empty();
        length.max(CHUNK_BYTES) + if assembling { self.assembled_capacity(length) } else { 0 }
    }

    /// Whether part of a record has arrived and the rest has not.
    pub fn is_mid_record(&self) -> bool {
        self.received > 0 || self.fragment.is_some() || !self.assembled.is_empty()
    }

    /// Where the next bytes from the stream go. Never empty after `next_record` gave `None`.
    pub fn spare(&mut self) -> &mut [u8] {
        let needed = self.fragment.map_or(ROOM_BYTES_MIN, |fragment| fragment.length);
        if self.buffer.len() < needed {
            let mut buffer = BytesMut::zeroed(needed.max(CHUNK_BYTES));
            buffer[..self.received].copy_from_slice(&self.buffer[..self.received]);
            self.buffer = buffer;
        }
        &mut self.buffer[self.received..]
    }

    /// Takes note of `count` bytes read into [`RecordReader::spare`].
    pub fn advance(&mut self, count: usize) {
        self.received += count;
        assert!(self.received <= self.buffer.len(), "more was read than there was room for");
    }
}
