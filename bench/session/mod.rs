//! A worker's calls, in either version of the protocol: each is timed, and fails unless its reply is right.

pub mod v3;
pub mod v4;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::io::{Host, Instant};
use echo::nfs::client::{Auth, Client, FileType, Handle, Stability};

use crate::error::{Error, Result, expect};
use crate::meter::Meter;

/// A server that asks for a call to be made later is obeyed, and the wait is part of the call's time.
const DELAY_PAUSE: Duration = Duration::from_millis(100);
const DELAY_TRIES_MAX: u32 = 1200;
const LISTING_BYTES: u32 = 8 << 10;
const FILE_MODE: u32 = 0o644;
const DIRECTORY_MODE: u32 = 0o755;

/// What all sessions share. One sequence of xids keeps a reply cache from taking one's call for another's.
pub struct Caller {
    pub host: Host,
    pub auth: Auth,
    pub client: RefCell<Client>,
    pub meter: RefCell<Meter>,
}

#[derive(Clone)]
pub enum Wire {
    V3(v3::Wire),
    V4(v4::Wire),
}

#[derive(Clone)]
pub struct Session {
    pub caller: Rc<Caller>,
    pub wire: Wire,
}

pub struct Written {
    count: u32,
    stability: Stability,
    verifier: u64,
}

/// Where a listing goes on.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    cookie: u64,
    verifier: u64,
}

pub struct Space {
    pub total: u64,
    pub available: u64,
}

macro_rules! on_wire {
    ($session:ident.$method:ident($($argument:expr),*)) => {
        match &$session.wire {
            Wire::V3(wire) => wire.$method($($argument),*).await,
            Wire::V4(wire) => wire.$method($($argument),*).await,
        }
    };
}

fn bytes(name: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(name.as_ref())
}

impl Session {
    pub fn operation_ended(&self, began: Instant) {
        self.caller.meter.borrow_mut().operation(self.caller.host.now() - began);
    }

    pub async fn lookup(&self, directory: Handle, name: impl AsRef<[u8]>) -> Result<Option<Handle>> {
        on_wire!(self.lookup(directory, bytes(name)))
    }

    pub async fn find(&self, directory: Handle, name: &str) -> Result<Handle> {
        self.lookup(directory, name).await?.ok_or_else(|| Error::WrongReply(format!("{name} does not exist")))
    }

    /// Version 3 lets a server leave the handle out.
    async fn handle_of(&self, made: Option<Handle>, directory: Handle, name: &str) -> Result<Handle> {
        match made {
            Some(handle) => Ok(handle),
            None => self.find(directory, name).await,
        }
    }

    /// Fails if the name is taken.
    pub async fn create(&self, directory: Handle, name: &str) -> Result<Handle> {
        self.handle_of(on_wire!(self.create(directory, bytes(name)))?, directory, name).await
    }

    pub async fn mkdir(&self, directory: Handle, name: &str) -> Result<Handle> {
        self.handle_of(on_wire!(self.mkdir(directory, bytes(name)))?, directory, name).await
    }

    pub async fn symlink(&self, directory: Handle, name: &str, target: Bytes) -> Result<Handle> {
        self.handle_of(on_wire!(self.symlink(directory, bytes(name), target))?, directory, name).await
    }

    pub async fn remove(&self, directory: Handle, name: impl AsRef<[u8]>) -> Result<()> {
        on_wire!(self.remove(directory, bytes(name)))
    }

    pub async fn check_size(&self, file: Handle, size: u64) -> Result<()> {
        expect(on_wire!(self.stat(file))?.1 == size, "GETATTR gives the size that was written")
    }

    pub async fn set_mode(&self, file: Handle, mode: u32) -> Result<()> {
        on_wire!(self.set_mode(file, mode))
    }

    pub async fn readlink(&self, link: Handle) -> Result<Bytes> {
        on_wire!(self.readlink(link))
    }

    pub async fn space(&self, file: Handle) -> Result<Space> {
        on_wire!(self.space(file))
    }

    /// Gives the verifier.
    pub async fn commit(&self, file: Handle) -> Result<u64> {
        on_wire!(self.commit(file))
    }

    /// Writes all of `data`. Gives the verifier, unless it changed on the way.
    pub async fn write(&self, file: Handle, offset: u64, data: Bytes, stability: Stability) -> Result<Option<u64>> {
        let (mut done, mut verifier) = (0, None);
        while done < data.len() {
            let written = on_wire!(self.write(file, offset + done as u64, data.slice(done..), stability))?;
            let count = written.count as usize;
            expect((1..=data.len() - done).contains(&count), "WRITE takes some of the bytes, and no more than all")?;
            expect(written.stability as u8 >= stability as u8, "WRITE is as stable as was asked")?;
            verifier = Some(written.verifier).filter(|latest| done == 0 || verifier == Some(*latest));
            done += count;
        }
        self.caller.meter.borrow_mut().bytes += done as u64;
        Ok(verifier)
    }

    /// Reads exactly `count` bytes.
    pub async fn read(&self, file: Handle, offset: u64, count: u64) -> Result<Bytes> {
        let mut data = Bytes::new();
        while let rest @ 1.. = count - data.len() as u64 {
            let piece = on_wire!(self.read(file, offset + count - rest, rest as u32))?;
            expect((1..=rest).contains(&(piece.len() as u64)), "READ gives bytes that were written, and no more")?;
            data = if data.is_empty() { piece } else { [data, piece].concat().into() };
        }
        self.caller.meter.borrow_mut().bytes += count;
        Ok(data)
    }

    /// The calls that a client makes to open a short file, read it and close it.
    pub async fn open_and_read(&self, file: Handle, count: u32) -> Result<Bytes> {
        let data = on_wire!(self.open_and_read(file, count))?;
        self.caller.meter.borrow_mut().bytes += data.len() as u64;
        Ok(data)
    }

    /// Without `.` and `..`.
    pub async fn list(&self, directory: Handle) -> Result<Vec<Bytes>> {
        let (mut names, mut cursor) = (Vec::new(), Some(Cursor::default()));
        while let Some(from) = cursor {
            let some;
            (some, cursor) = on_wire!(self.list(directory, from))?;
            expect(cursor.is_none() || !some.is_empty(), "READDIR makes progress")?;
            names.extend(some.into_iter().filter(|name| name != "." && name != ".."));
        }
        Ok(names)
    }

    pub async fn remove_tree(&self, parent: Handle, name: &[u8]) -> Result<()> {
        let file = self.lookup(parent, name).await?;
        let file = file.ok_or_else(|| Error::WrongReply("a listed name does not exist".into()))?;
        if on_wire!(self.stat(file))?.0 != FileType::Directory {
            return self.remove(parent, name).await;
        }
        for child in self.list(file).await? {
            Box::pin(self.remove_tree(file, &child)).await?;
        }
        on_wire!(self.rmdir(parent, bytes(name)))
    }
}
