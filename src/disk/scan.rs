//! Finds the end of a log after a crash, and tells a torn tail from damage.
//!
//! The chain is followed from the checkpoint to the first batch N that is missing or unsound, its data included:
//!
//! | evidence                                                  | verdict                          |
//! | --------------------------------------------------------- | -------------------------------- |
//! | the disk could not read it                                | damage                           |
//! | the superblock says that N was flushed                    | damage                           |
//! | a later frame of this generation says that N was flushed  | damage                           |
//! | none of these                                             | torn: N was never acknowledged   |

use std::collections::VecDeque;
use std::rc::Rc;

use super::frame::{Flaw, Header, Reader};
use super::superblock::{Mark, Superblock};
use super::{Batch, Error, Kind, Volume};

/// How far past the end of the chain a later frame is looked for: 128 MiB.
const SEARCH_BLOCKS_MAX: u64 = 32_768;

pub struct Scanned {
    /// The last batch that is known to be committed and flushed.
    pub settled: Mark,
    /// The whole batches after it, each with the block that follows it.
    pub tail: Vec<(Batch, u64)>,
    pub committed: u64,
}

/// Shows `settle` each batch up to [`Scanned::settled`], in order. Writes nothing.
pub async fn scan(volume: &Rc<Volume>, mut settle: impl FnMut(&Batch)) -> Result<Scanned, Error> {
    let superblock = volume.superblock().clone();
    let limit = match superblock.kind() {
        Kind::Copy => superblock.checkpoint.block + superblock.log_blocks,
        Kind::Witness => volume.blocks() - superblock.log_start,
    };
    let mut reader = Reader::new(volume.clone(), superblock.checkpoint.block, limit);
    let (mut settled, mut head) = (superblock.checkpoint, superblock.checkpoint);
    let (mut committed, mut flushed) = (superblock.committed, superblock.stable.sequence);
    let mut tail = VecDeque::new();
    let flaw = loop {
        let (batch, header) = match read_next(&mut reader, &superblock, head).await {
            Ok(next) => next,
            Err(flaw) => break flaw,
        };
        head = Mark { position: batch.position(), block: header.end() };
        committed = committed.max(batch.header.committed);
        flushed = flushed.max(header.flushed);
        tail.push_back((batch, head.block));
        while let Some((batch, block)) = tail.pop_front_if(|(batch, _)| batch.sequence() <= committed.min(flushed)) {
            settle(&batch);
            settled = Mark { position: batch.position(), block };
        }
    };
    let search = if volume.log_just_cut.get() { 0 } else { SEARCH_BLOCKS_MAX };
    let mut reader = Reader::new(volume.clone(), head.block, limit.min(head.block + search));
    for block in head.block..reader.limit {
        if let Ok(header) = reader.header(block).await
            && header.generation == superblock.generation
        {
            flushed = flushed.max(header.flushed);
        }
    }
    let (tail, data_flaw) = with_data(volume, tail).await;
    let end = settled.position.sequence + tail.len() as u64;
    if end < flushed || data_flaw.unwrap_or(flaw) == Flaw::Unreadable {
        return Err(Error::LogDamaged { sequence: end + 1, flushed });
    }
    Ok(Scanned { settled, tail, committed: committed.min(end) })
}

/// The batch that comes after `head` in this log.
pub async fn read_next(reader: &mut Reader, superblock: &Superblock, head: Mark) -> Result<(Batch, Header), Flaw> {
    let (sequence, header) = (head.position.sequence + 1, reader.header(head.block).await?);
    if header.sequence != sequence || !header.belongs_to(superblock) {
        return Err(Flaw::Invalid);
    }
    let batch = reader.batch(&header).await?;
    let expected = sequence != superblock.stable.sequence || batch.position() == superblock.stable;
    if expected && batch.follows(head.position) { Ok((batch, header)) } else { Err(Flaw::Invalid) }
}

/// Reads the batches' data back from its homes, as far as it is sound. Nothing can have overwritten it since: the
/// cleaner and page reuse both wait until the superblock says that a batch is settled.
pub(super) async fn with_data(
    volume: &Rc<Volume>,
    batches: VecDeque<(Batch, u64)>,
) -> (Vec<(Batch, u64)>, Option<Flaw>) {
    if volume.kind() == Kind::Witness {
        return (batches.into(), None);
    }
    let mut whole = Vec::new();
    for (batch, block) in batches {
        let runs: Vec<_> = batch.written().map(|(extent, _)| extent).collect();
        let mut data = Vec::new();
        volume.read_homes(&runs, |_, contents| data.push(contents)).await;
        match data.into_iter().collect::<Option<_>>().map(|data| batch.with_data(data)) {
            Some(Some(batch)) => whole.push((batch, block)),
            Some(None) => return (whole, Some(Flaw::Invalid)),
            None => return (whole, Some(Flaw::Unreadable)),
        }
    }
    (whole, None)
}

impl Scanned {
    /// What a scan would find of a log that has just been restarted.
    pub fn empty(volume: &Volume) -> Scanned {
        let settled = volume.superblock().checkpoint;
        Scanned { settled, tail: Vec::new(), committed: settled.position.sequence }
    }
}
