//! The workloads of small calls.

use bytes::Bytes;
use echo::nfs::client::{Handle, Stability};

use super::blocks::Random;
use crate::error::{Result, expect};
use crate::rig::{Seat, Worker};
use crate::session::Session;

const SMALL_FILE_BYTES: u64 = 100;

pub struct Getattr {
    session: Session,
    file: Handle,
}

impl Getattr {
    pub async fn new(Seat { index, session, directory, pattern }: Seat) -> Result<Getattr> {
        let file = session.create(directory, &format!("file-{index}")).await?;
        session.write(file, 0, pattern.bytes(SMALL_FILE_BYTES), Stability::FileSync).await?;
        Ok(Getattr { session, file })
    }
}

impl Worker for Getattr {
    async fn step(&mut self) -> Result<()> {
        self.session.check_size(self.file, SMALL_FILE_BYTES).await
    }
}

pub struct Open {
    session: Session,
    file: Handle,
    contents: Bytes,
}

impl Open {
    pub async fn new(Seat { index, session, directory, pattern }: Seat) -> Result<Open> {
        let (file, contents) =
            (session.create(directory, &format!("file-{index}")).await?, pattern.derive(index as u64).bytes(4096));
        session.write(file, 0, contents.clone(), Stability::FileSync).await?;
        Ok(Open { session, file, contents })
    }
}

impl Worker for Open {
    async fn step(&mut self) -> Result<()> {
        let data = self.session.open_and_read(self.file, self.contents.len() as u32).await?;
        expect(data == self.contents, "READ gives what was written")
    }
}

/// Each worker has a directory of its own.
pub struct Smallfile {
    seat: Seat,
    directory: Handle,
    files: u64,
}

impl Smallfile {
    pub async fn new(seat: Seat) -> Result<Smallfile> {
        let directory = seat.session.mkdir(seat.directory, &format!("small-{}", seat.index)).await?;
        Ok(Smallfile { seat, directory, files: 0 })
    }
}

impl Worker for Smallfile {
    async fn step(&mut self) -> Result<()> {
        self.files += 1;
        let (Seat { session, pattern, .. }, name) = (&self.seat, format!("file-{}", self.files));
        expect(session.lookup(self.directory, &name).await?.is_none(), "LOOKUP does not find a name never made")?;
        let file = session.create(self.directory, &name).await?;
        session.write(file, 0, pattern.derive(self.files).bytes(SMALL_FILE_BYTES), Stability::FileSync).await?;
        session.remove(self.directory, &name).await
    }
}

/// A guarded CREATE or a REMOVE that runs twice fails, and a lost write shows when its block is read.
pub struct Failover {
    names: Smallfile,
    pub random: Random,
}

impl Failover {
    pub async fn new(seat: Seat) -> Result<Failover> {
        Ok(Failover { names: Smallfile::new(seat.clone()).await?, random: Random::new(seat, 256, 4096, 50).await? })
    }
}

impl Worker for Failover {
    async fn step(&mut self) -> Result<()> {
        self.names.step().await?;
        self.random.step().await
    }
}
