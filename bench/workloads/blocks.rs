//! Files of equal blocks, streamed or used at random. Each has one worker, which knows what every block holds.

use echo::io::HashMap;
use echo::nfs::client::{Handle, Stability, TRANSFER_BYTES_MAX};

use crate::error::{Error, Result};
use crate::pattern::Pattern;
use crate::rig::{Seat, Worker};
use crate::session::Session;

const REWRITES_MAX: u32 = 8;

pub struct BlockFile {
    session: Session,
    name: String,
    handle: Handle,
    pattern: Pattern,
    blocks: u64,
    block_bytes: u64,
    /// How often each block has been overwritten, if ever.
    versions: HashMap<u64, u64>,
}

fn name_for(seat: &Seat) -> String {
    format!("blocks-{}", seat.index)
}

/// How many blocks fit in the largest call.
fn blocks_per_call_max(block_bytes: u64) -> u64 {
    u64::from(TRANSFER_BYTES_MAX) / block_bytes
}

impl BlockFile {
    /// `pattern` must be this file's alone.
    pub fn new(session: Session, name: String, handle: Handle, pattern: Pattern, shape: (u64, u64)) -> BlockFile {
        let (blocks, block_bytes) = shape;
        BlockFile { session, name, handle, pattern, blocks, block_bytes, versions: HashMap::default() }
    }

    fn of_seat(seat: Seat, handle: Handle, shape: (u64, u64)) -> BlockFile {
        let (name, pattern) = (name_for(&seat), seat.pattern.derive(seat.index as u64));
        BlockFile::new(seat.session, name, handle, pattern, shape)
    }

    pub async fn open(seat: Seat, blocks: u64, block_bytes: u64) -> Result<BlockFile> {
        let handle = seat.session.find(seat.directory, &name_for(&seat)).await?;
        Ok(BlockFile::of_seat(seat, handle, (blocks, block_bytes)))
    }

    pub async fn create(seat: Seat, blocks: u64, block_bytes: u64, blocks_per_call: u64) -> Result<BlockFile> {
        let handle = seat.session.create(seat.directory, &name_for(&seat)).await?;
        let file = BlockFile::of_seat(seat, handle, (blocks, block_bytes));
        file.write_in_order(blocks_per_call).await?;
        Ok(file)
    }

    fn contents(&self, block: u64) -> Pattern {
        self.pattern.derive(block).derive(self.versions.get(&block).copied().unwrap_or(0))
    }

    /// The first block and the count of each call in a pass over the file.
    fn pass(&self, blocks_per_call: u64) -> impl Iterator<Item = (u64, u64)> {
        (0..self.blocks).step_by(blocks_per_call as usize).map(move |at| (at, blocks_per_call.min(self.blocks - at)))
    }

    async fn write(&self, first: u64, count: u64, stability: Stability) -> Result<Option<u64>> {
        let mut data = vec![0; (count * self.block_bytes) as usize];
        for (bytes, block) in data.chunks_mut(self.block_bytes as usize).zip(first..) {
            self.contents(block).fill(bytes);
        }
        self.session.write(self.handle, first * self.block_bytes, data.into(), stability).await
    }

    /// Unstable writes and one COMMIT. A change of verifier means that the server may have lost some: all go again.
    pub async fn write_in_order(&self, blocks_per_call: u64) -> Result<()> {
        for _ in 0..REWRITES_MAX {
            let mut verifiers = Vec::new();
            for (first, count) in self.pass(blocks_per_call) {
                let began = self.session.caller.host.now();
                verifiers.push(self.write(first, count, Stability::Unstable).await?);
                verifiers.dedup();
                self.session.operation_ended(began);
            }
            if verifiers == [Some(self.session.commit(self.handle).await?)] {
                return Ok(());
            }
        }
        Err(Error::WrongReply("the write verifier keeps changing".into()))
    }

    pub async fn overwrite(&mut self, block: u64) -> Result<()> {
        *self.versions.entry(block).or_default() += 1;
        self.write(block, 1, Stability::FileSync).await.map(drop)
    }

    pub async fn read(&self, first: u64, count: u64) -> Result<()> {
        let data = self.session.read(self.handle, first * self.block_bytes, count * self.block_bytes).await?;
        for (bytes, block) in data.chunks(self.block_bytes as usize).zip(first..) {
            if let Some(position) = self.contents(block).mismatch(bytes) {
                let offset = block * self.block_bytes + position as u64;
                return Err(Error::WrongData { name: self.name.clone(), offset });
            }
        }
        Ok(())
    }

    pub async fn read_in_order(&self, blocks_per_call: u64) -> Result<()> {
        for (first, count) in self.pass(blocks_per_call) {
            let began = self.session.caller.host.now();
            self.read(first, count).await?;
            self.session.operation_ended(began);
        }
        Ok(())
    }

    /// Checks that every acknowledged write is there.
    pub async fn verify(&self) -> Result<()> {
        self.read_in_order(blocks_per_call_max(self.block_bytes)).await
    }
}

pub struct Random {
    pub file: BlockFile,
    random: fastrand::Rng,
    writes_percent: u8,
}

impl Random {
    pub async fn new(seat: Seat, blocks: u64, block_bytes: u64, writes_percent: u8) -> Result<Random> {
        let file = BlockFile::create(seat, blocks, block_bytes, blocks_per_call_max(block_bytes)).await?;
        Ok(Random { random: file.pattern.random(), file, writes_percent })
    }
}

impl Worker for Random {
    async fn step(&mut self) -> Result<()> {
        let block = self.random.u64(..self.file.blocks);
        if self.random.u8(..100) < self.writes_percent {
            self.file.overwrite(block).await
        } else {
            self.file.read(block, 1).await
        }
    }
}
