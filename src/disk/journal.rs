//! A witness's storage: every batch since a base, data included, in a file that grows as needed.
//!
//! Nothing is applied and nothing is dropped until the whole journal is. Its checkpoint only marks where recovery may
//! start, so a restart is quick however long the journal has grown.

use std::rc::Rc;

use super::batch::PART_MAX;
use super::frame::{self, Reader};
use super::scan::{Scanned, scan};
use super::superblock::Mark;
use super::{Batch, Error, Log, Position, Volume};
use crate::io::PAGE_SIZE;

/// The file grows, and the checkpoint moves, in steps of 16 MiB.
const STEP_BLOCKS: u64 = 4096;

pub struct Journal {
    volume: Rc<Volume>,
    log: Rc<Log>,
}

impl Journal {
    pub async fn recover(volume: Rc<Volume>) -> Result<Rc<Journal>, Error> {
        let scanned = scan(&volume, |_| {}).await?;
        Journal::start(volume, scanned).await
    }

    /// Discards whatever journal the volume has, which is closed, and starts one after the committed batch `base`.
    pub async fn restart(volume: Rc<Volume>, base: Position) -> Result<Rc<Journal>, Error> {
        let secret = volume.host.random();
        volume
            .update(|block| {
                block.restart_log_at(base, secret);
                block.base = base;
            })
            .await?;
        let header_blocks = volume.superblock().log_start;
        volume.resize(header_blocks).await?;
        let scanned = Scanned::empty(&volume);
        Journal::start(volume, scanned).await
    }

    async fn start(volume: Rc<Volume>, scanned: Scanned) -> Result<Rc<Journal>, Error> {
        let log = Log::new(volume.clone(), scanned, 0);
        log.start().await?;
        Ok(Rc::new(Journal { volume, log }))
    }

    /// Reads the whole journal of a witness that is not running. Gives its base and its last batch.
    pub async fn verify(volume: Rc<Volume>) -> Result<(Position, Position), Error> {
        let log = Log::new(volume.clone(), scan(&volume, |_| {}).await?, 0);
        let journal = Journal { volume, log };
        let mut reader = journal.reader_at(Mark { position: journal.base(), block: 0 });
        while reader.next().await?.is_some() {}
        Ok((journal.base(), journal.log.head()))
    }

    pub async fn close(&self) {
        self.log.close().await;
    }

    pub fn log(&self) -> &Rc<Log> {
        &self.log
    }

    /// The batch before its first.
    pub fn base(&self) -> Position {
        self.volume.superblock().base
    }

    pub fn bytes_used(&self) -> u64 {
        self.log.end().block * PAGE_SIZE as u64
    }

    /// How large it could be if it took all the free space on its disk.
    pub fn bytes_possible(&self) -> u64 {
        let blocks = self.volume.blocks() + self.volume.spare_blocks() - self.volume.superblock().log_start;
        blocks.saturating_mul(PAGE_SIZE as u64)
    }

    /// Makes the file long enough for the next batch. [`Error::NoSpace`] leaves the journal and the vote as they were.
    pub async fn make_room(&self, batch: &Batch) -> Result<(), Error> {
        let volume = &self.volume;
        let needed = volume.superblock().log_start + self.log.end().block + frame::blocks(volume, batch);
        if needed > volume.blocks() {
            let ahead = STEP_BLOCKS.min((volume.blocks() + volume.spare_blocks()).saturating_sub(needed) / 2);
            volume.extend(needed + ahead).await?;
            volume.flush().await?;
        }
        Ok(())
    }

    /// Adds the next batch. Must not be cancelled.
    pub async fn append(&self, batch: Rc<Batch>) -> Result<(), Error> {
        let (log, volume) = (&self.log, &self.volume);
        log.commit(batch.header.committed);
        let settled = log.mark(log.settled()).expect("unsettled batches are in memory");
        if settled.block >= volume.superblock().checkpoint.block + STEP_BLOCKS {
            volume
                .update(|block| {
                    block.settle(settled.position);
                    block.checkpoint = settled;
                })
                .await?;
        }
        self.make_room(&batch).await?;
        volume.changed.wait_until(|| !log.is_writer_behind() || volume.failure().is_some()).await;
        log.append(batch);
        volume.failure().map_or(Ok(()), Err)
    }

    /// Drops the batches after `sequence`. Must not be cancelled.
    pub async fn cut(&self, sequence: u64) -> Result<(), Error> {
        self.log.cut(sequence).await
    }

    /// Records where the log ends, after which damage to its last batch cannot pass for a torn write.
    pub async fn mark_end(&self) -> Result<(), Error> {
        let stable = self.log.position(self.log.stable()).expect("unsettled batches are in memory");
        if stable == self.volume.superblock().stable {
            return Ok(());
        }
        self.volume.update(|block| block.stable = stable).await
    }

    /// A reader of the batches after `sequence`, if that is the base or the journal has it, and goes on having it.
    pub async fn read_after(&self, sequence: u64) -> Result<Option<JournalReader<'_>>, Error> {
        if let Some(mark) = self.log.mark(sequence) {
            return Ok(Some(self.reader_at(mark)));
        }
        if !(self.base().sequence..self.log.oldest()).contains(&sequence) {
            return Ok(None);
        }
        let mut reader = self.reader_at(self.mark_before(sequence).await?);
        while reader.position().sequence < sequence {
            if reader.next().await?.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(reader))
    }

    /// A settled batch not long before `sequence`, by binary search: any long enough stretch holds a frame's header.
    async fn mark_before(&self, sequence: u64) -> Result<Mark, Error> {
        let mut low = Mark { position: self.base(), block: 0 };
        let end = self.log.mark(self.log.settled()).expect("in memory").block;
        let mut high = end;
        while low.position.sequence < sequence && high.saturating_sub(low.block) > (PART_MAX / PAGE_SIZE) as u64 {
            let middle = low.block.midpoint(high);
            let mut reader = Reader::new(self.volume.clone(), middle, end);
            let mut found = None;
            for block in middle..high {
                if let Ok(header) = reader.header(block).await {
                    found = Some(header).filter(|header| header.sequence <= sequence);
                    break;
                }
            }
            match found {
                Some(header) => {
                    let batch = reader.batch(&header).await.map_err(|_| self.damage(header.sequence))?;
                    low = Mark { position: batch.position(), block: header.end() };
                }
                None => high = middle,
            }
        }
        Ok(low)
    }

    fn damage(&self, sequence: u64) -> Error {
        Error::LogDamaged { sequence, flushed: self.log.stable() }
    }

    fn reader_at(&self, mark: Mark) -> JournalReader<'_> {
        JournalReader { journal: self, mark, reader: None }
    }
}

pub struct JournalReader<'a> {
    journal: &'a Journal,
    mark: Mark,
    reader: Option<Reader>,
}

impl JournalReader<'_> {
    /// The last batch read.
    pub fn position(&self) -> Position {
        self.mark.position
    }

    /// `None` at the end of the journal, or if it has been cut or closed under the reader.
    pub async fn next(&mut self) -> Result<Option<Rc<Batch>>, Error> {
        let Journal { log, volume } = self.journal;
        let sequence = self.mark.position.sequence + 1;
        if sequence > log.oldest() {
            self.reader = None;
            let batch = log.batch(sequence).filter(|batch| batch.follows(self.mark.position));
            self.mark = log.mark(sequence).filter(|_| batch.is_some()).unwrap_or(self.mark);
            return Ok(batch);
        }
        // Only settled blocks are read from disk: they never change.
        let reader = self.reader.get_or_insert_with(|| Reader::new(volume.clone(), self.mark.block, 0));
        reader.limit = log.mark(log.oldest()).expect("in memory").block;
        let read = async {
            let header = reader.header(self.mark.block).await.ok()?;
            Some((reader.batch(&header).await.ok()?, header.end()))
        };
        match read.await {
            Some((batch, block)) if batch.follows(self.mark.position) => {
                self.mark = Mark { position: batch.position(), block };
                Ok(Some(Rc::new(batch)))
            }
            _ if log.is_closed() => Ok(None),
            _ => Err(self.journal.damage(sequence)),
        }
    }
}
