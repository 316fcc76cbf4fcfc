//! The backup format, which is written and read in one pass. `docs/backup.md` describes it.
//!
//! After the magic come frames: a start, any number with pages, and an end. Each is followed by a checksum of itself and
//! of the checksum before, so a file that has been cut short, reordered or changed in any bit is refused.

use std::io::{self, Read, Write};

use echo::disk::{PageNo, Position, checksum};
use echo::io::{PAGE_SIZE, PageBytes};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const MAGIC: [u8; 8] = *b"EchoBak\n";
const VERSION: u64 = 1;
const FRAME_PAGES_MAX: usize = 512;
const SUM_SIZE: usize = size_of::<u64>();

const START: u32 = 1;
const PAGES: u32 = 2;
const END: u32 = 3;

/// `0` kind, `4` length of the body, `8` the size of the box so far, in pages.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    kind: u32,
    length: u32,
    pages: u64,
}

/// `0` version, `8` log_blocks.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Start {
    version: u64,
    log_blocks: u64,
}

/// `0` page, `8` contents. It replaces any earlier record of the page.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Record {
    page: U64,
    pub contents: PageBytes,
}

pub const RECORD_SIZE: usize = size_of::<U64>() + PAGE_SIZE;

impl Record {
    pub fn new(page: PageNo, contents: &PageBytes) -> Record {
        Record { page: page.0.into(), contents: *contents }
    }

    pub fn page(&self) -> PageNo {
        PageNo(self.page.get())
    }
}

/// `0..40` position, `40` time, in nanoseconds since 1970.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct End {
    pub position: Position,
    pub time: u64,
}

impl End {
    pub fn time(&self) -> String {
        humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + std::time::Duration::from_nanos(self.time)).to_string()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("it is not an Echo backup. Check the path, and decompress it if it is compressed")]
    NotABackup,
    #[error("the backup has version {0}, which this release cannot read. Upgrade Echo")]
    Newer(u64),
    #[error("the backup is cut short: it was not finished, or not copied whole. Use another")]
    Truncated,
    #[error("the backup is damaged after byte {0}. Use another")]
    Damaged(u64),
    #[error("it cannot be read: {0}")]
    Unreadable(io::Error),
}

pub struct Writer<W> {
    output: W,
    /// The last checksum, room for a header, and the body so far.
    frame: Vec<u8>,
    last_page: Option<PageNo>,
    /// The size of the box, which no page may be beyond.
    pub pages: u64,
    pub bytes: u64,
}

const BODY_START: usize = SUM_SIZE + size_of::<Header>();

impl<W: Write> Writer<W> {
    pub fn new(mut output: W, pages: u64, log_blocks: u64) -> io::Result<Writer<W>> {
        output.write_all(&MAGIC)?;
        let frame = [&MAGIC[..], &[0; size_of::<Header>()], Start { version: VERSION, log_blocks }.as_bytes()].concat();
        let mut writer = Writer { output, frame, last_page: None, pages, bytes: MAGIC.len() as u64 };
        writer.send(START).map(|()| writer)
    }

    /// The pages of one frame ascend.
    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        if self.last_page >= Some(record.page()) || self.frame.len() == BODY_START + FRAME_PAGES_MAX * RECORD_SIZE {
            self.send(PAGES)?;
        }
        self.last_page = Some(record.page());
        self.frame.extend_from_slice(record.as_bytes());
        Ok(())
    }

    /// Gives the length of the backup.
    pub fn finish(mut self, end: End) -> io::Result<u64> {
        self.send(PAGES)?;
        self.frame.extend_from_slice(end.as_bytes());
        self.send(END)?;
        self.output.flush().map(|()| self.bytes)
    }

    fn send(&mut self, kind: u32) -> io::Result<()> {
        let header = Header { kind, length: (self.frame.len() - BODY_START) as u32, pages: self.pages };
        self.frame[SUM_SIZE..BODY_START].copy_from_slice(header.as_bytes());
        let sum = checksum(&self.frame).to_le_bytes();
        self.frame.extend_from_slice(&sum);
        self.output.write_all(&self.frame[SUM_SIZE..])?;
        self.bytes += (self.frame.len() - SUM_SIZE) as u64;
        self.frame.truncate(BODY_START);
        self.frame[..SUM_SIZE].copy_from_slice(&sum);
        Ok(())
    }
}

pub enum Frame<'a> {
    /// They ascend, and the first is at this offset.
    Pages(&'a [Record], u64),
    End(End),
}

pub struct Reader<R> {
    input: R,
    /// The checksum before the last frame, and that frame.
    frame: Vec<u8>,
    sum: [u8; SUM_SIZE],
    /// How much has been read and found sound.
    pub bytes: u64,
    /// The size of the box so far, and of its log.
    pub pages: u64,
    pub log_blocks: u64,
}

fn fill(input: &mut impl Read, buffer: &mut [u8]) -> Result<(), Flaw> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Flaw::Truncated,
        _ => Flaw::Unreadable(error),
    })
}

impl<R: Read> Reader<R> {
    pub fn new(mut input: R) -> Result<Reader<R>, Flaw> {
        let mut sum = [0; SUM_SIZE];
        match fill(&mut input, &mut sum) {
            Ok(()) if sum == MAGIC => {}
            Ok(()) | Err(Flaw::Truncated) => return Err(Flaw::NotABackup),
            Err(flaw) => return Err(flaw),
        }
        let mut reader = Reader { input, frame: Vec::new(), sum, bytes: MAGIC.len() as u64, pages: 0, log_blocks: 0 };
        match (reader.read_frame()?, Start::read_from_prefix(&reader.frame[BODY_START..])) {
            (START, Ok((Start { version: VERSION, log_blocks }, _))) => Ok(Reader { log_blocks, ..reader }),
            (START, Ok((Start { version, .. }, _))) => Err(Flaw::Newer(version)),
            _ => Err(Flaw::Damaged(0)),
        }
    }

    /// Gives its kind.
    fn read_frame(&mut self) -> Result<u32, Flaw> {
        self.frame.resize(BODY_START, 0);
        self.frame[..SUM_SIZE].copy_from_slice(&self.sum);
        fill(&mut self.input, &mut self.frame[SUM_SIZE..])?;
        let Header { kind, length, pages } = Header::read_from_bytes(&self.frame[SUM_SIZE..]).expect("its size");
        if length as usize > FRAME_PAGES_MAX * RECORD_SIZE {
            return Err(Flaw::Damaged(self.bytes));
        }
        self.frame.resize(BODY_START + length as usize, 0);
        fill(&mut self.input, &mut self.frame[BODY_START..])?;
        fill(&mut self.input, &mut self.sum)?;
        if self.sum != checksum(&self.frame).to_le_bytes() {
            return Err(Flaw::Damaged(self.bytes));
        }
        (self.bytes, self.pages) = (self.bytes + self.frame.len() as u64, pages);
        Ok(kind)
    }

    /// With the size of the box so far.
    pub fn next(&mut self) -> Result<(Frame<'_>, u64), Flaw> {
        let (start, kind) = (self.bytes, self.read_frame()?);
        let (body, pages) = (&self.frame[BODY_START..], self.pages);
        let is_ordered = |records: &[Record]| {
            records.is_sorted_by(|one, next| one.page() < next.page())
                && records.last().is_none_or(|last| last.page().0 < pages)
        };
        match (kind, <[Record]>::ref_from_bytes(body), End::read_from_bytes(body)) {
            (PAGES, Ok(records), _) if is_ordered(records) => {
                Ok((Frame::Pages(records, start + size_of::<Header>() as u64), pages))
            }
            (END, _, Ok(end)) if end.position.pages == pages => match fill(&mut self.input, &mut [0]) {
                Err(Flaw::Truncated) => Ok((Frame::End(end), pages)),
                Err(flaw) => Err(flaw),
                Ok(()) => Err(Flaw::Damaged(self.bytes)),
            },
            _ => Err(Flaw::Damaged(start)),
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    fn pages_in(bytes: &[u8]) -> Result<Vec<u64>, Flaw> {
        let (mut reader, mut pages) = (Reader::new(bytes)?, Vec::new());
        while let (Frame::Pages(records, _), _) = reader.next()? {
            pages.extend(records.iter().map(|record| record.page().0));
        }
        Ok(pages)
    }

    #[test]
    fn a_cut_or_a_flipped_bit_at_any_byte_is_caught() {
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, 2000, 2048).unwrap();
        for page in [300, 7] {
            writer.add(&Record { page: page.into(), ..Record::new_zeroed() }).unwrap();
        }
        let length = writer.finish(End { position: Position { pages: 2000, ..Position::default() }, time: 1 }).unwrap();
        assert_eq!((pages_in(&bytes).unwrap(), length), (vec![300, 7], bytes.len() as u64));
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1 << (at % 8);
            assert!(pages_in(&flipped).is_err() && pages_in(&bytes[..at]).is_err(), "byte {at}");
        }
        assert!(pages_in(&[&bytes[..], &[0]].concat()).is_err());
    }
}
