//! Mending a copy's damaged log with batches from another copy's.
//!
//! Frames differ between members but batches do not, so a fetched batch is framed anew in the place of the damaged one.
//! It is written only once the log itself vouches for it: a sound frame after it, or the superblock, names its checksum.
//! A batch that the peer has from a history that this member never took is therefore never put in.

use std::rc::Rc;

use super::frame::{self, Reader};
use super::scan::read_next;
use super::superblock::Mark;
use super::{Batch, Error, Volume};

/// The most bytes of batches that one search gives, but for its last batch.
const FOUND_BYTES_MAX: usize = 1 << 20;

/// Rewrites the unsound frames up to `flushed`, as far as `fetch` can give the batches from a sequence number on.
/// Returns how many it rewrote. The volume has no store meanwhile, and is to be recovered afterwards.
pub async fn mend_log(
    volume: &Rc<Volume>,
    flushed: u64,
    mut fetch: impl AsyncFnMut(u64) -> Vec<Batch>,
) -> Result<u64, Error> {
    let superblock = volume.superblock().clone();
    let limit = superblock.checkpoint.block + superblock.log_blocks;
    let (mut head, mut mended) = (superblock.checkpoint, 0);
    let mut reader = Reader::new(volume.clone(), head.block, limit);
    let (mut offered, mut unvouched) = (Vec::new(), Vec::<(Batch, u64)>::new());
    loop {
        let sequence = head.position.sequence + 1;
        let vouched = match read_next(&mut reader, &superblock, head).await {
            Ok((batch, header)) => {
                head = Mark { position: batch.position(), block: header.end() };
                true
            }
            Err(_) if sequence > flushed => return Ok(mended),
            Err(_) => {
                if !offered.iter().any(|batch: &Batch| batch.follows(head.position)) {
                    offered = fetch(sequence).await;
                }
                let Some(index) = offered.iter().position(|batch| batch.follows(head.position)) else {
                    return Ok(mended);
                };
                let (batch, block) = (offered.swap_remove(index), head.block);
                head = Mark { position: batch.position(), block: block + frame::blocks(volume, &batch) };
                unvouched.push((batch, block));
                reader = Reader::new(volume.clone(), head.block, limit);
                head.position == superblock.stable && head.block <= limit
            }
        };
        for (batch, block) in unvouched.extract_if(.., |_| vouched) {
            let mut frames = Vec::new();
            frame::encode(volume, &batch, block, batch.sequence() - 1, &mut frames);
            volume.write_all(frame::runs(volume, block, frames)).await?;
            volume.flush().await?;
            mended += 1;
        }
    }
}

/// Batches from `sequence` on, without their data, from wherever they still lie in a copy's log. The log may be in
/// service or damaged: the asker verifies what it gets.
pub async fn find_batches(volume: &Rc<Volume>, sequence: u64) -> Vec<Batch> {
    let (checkpoint, size) = (volume.superblock().checkpoint, volume.superblock().log_blocks);
    let start =
        if sequence > checkpoint.position.sequence { checkpoint.block } else { checkpoint.block.saturating_sub(size) };
    let mut reader = Reader::new(volume.clone(), start, start + size);
    let (mut block, mut found, mut bytes) = (start, Vec::new(), 0);
    while block < reader.limit && bytes < FOUND_BYTES_MAX {
        match reader.header(block).await {
            Ok(header) if header.sequence >= sequence => {
                found.extend(reader.batch(&header).await.inspect(|batch| bytes += batch.bytes().len()));
                block = header.end();
            }
            _ => block += 1,
        }
    }
    found
}
