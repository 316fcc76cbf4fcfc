//! A worker's calls: each is timed, and fails unless its reply is right.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::io::{Host, Instant};
use echo::nfs::client::*;

use crate::connection::Connection;
use crate::error::{Error, Result, expect};
use crate::meter::Meter;

const JUKEBOX_PAUSE: Duration = Duration::from_millis(100);
const JUKEBOX_TRIES_MAX: u32 = 600;
const LISTING_BYTES: u32 = 8 << 10;

/// What all sessions share. One sequence of xids keeps a reply cache from taking one's call for another's.
pub struct Caller {
    pub host: Host,
    pub client: RefCell<Client>,
    pub meter: RefCell<Meter>,
}

#[derive(Clone)]
pub struct Session {
    pub caller: Rc<Caller>,
    pub connection: Rc<Connection>,
}

fn name_of<P>() -> &'static str {
    let path = std::any::type_name::<P>();
    path.rsplit_once(':').map_or(path, |(_, name)| name)
}

impl Session {
    /// A server that asks for the call to be made later is obeyed, and the wait is part of the call's time.
    pub async fn call<P: Procedure<Reply = Outcome<T, F>>, T, F>(&self, arguments: P) -> Result<T> {
        let Caller { host, client, meter } = &*self.caller;
        let sent = host.now();
        for _ in 0..JUKEBOX_TRIES_MAX {
            let call = client.borrow_mut().call(&arguments);
            let record = self.connection.exchange(call.xid, call.record.clone(), sent).await?;
            match call.reply(&record).map_err(|error| Error::Reply(name_of::<P>(), error))? {
                Err(Failed { status: Status::Jukebox, .. }) => host.sleep(JUKEBOX_PAUSE).await,
                outcome => {
                    meter.borrow_mut().call(name_of::<P>(), sent, host.now());
                    return outcome.map_err(|failed| Error::Status(name_of::<P>(), failed.status));
                }
            }
        }
        Err(Error::Status(name_of::<P>(), Status::Jukebox))
    }

    pub fn operation_ended(&self, began: Instant) {
        self.caller.meter.borrow_mut().operation(self.caller.host.now() - began);
    }

    pub async fn lookup(&self, directory: Handle, name: impl AsRef<[u8]>) -> Result<Option<Handle>> {
        match self.call(Lookup { place: Place::new(directory, name) }).await {
            Ok(found) => Ok(Some(found.handle)),
            Err(Error::Status(_, Status::NoEnt)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn find(&self, directory: Handle, name: &str) -> Result<Handle> {
        self.lookup(directory, name).await?.ok_or_else(|| Error::WrongReply(format!("{name} does not exist")))
    }

    /// The protocol lets a server leave the handle out.
    async fn handle_of(&self, created: Created, directory: Handle, name: &str) -> Result<Handle> {
        match created.handle {
            Some(handle) => Ok(handle),
            None => self.find(directory, name).await,
        }
    }

    /// Fails if the name is taken.
    pub async fn create(&self, directory: Handle, name: &str) -> Result<Handle> {
        let how = CreateHow::Guarded(SetAttributes::with_mode(0o644));
        let created = self.call(Create { place: Place::new(directory, name), how }).await?;
        self.handle_of(created, directory, name).await
    }

    pub async fn mkdir(&self, directory: Handle, name: &str) -> Result<Handle> {
        let attributes = SetAttributes::with_mode(0o755);
        let created = self.call(MkDir { place: Place::new(directory, name), attributes }).await?;
        self.handle_of(created, directory, name).await
    }

    pub async fn symlink(&self, directory: Handle, name: &str, target: Bytes) -> Result<Handle> {
        let attributes = SetAttributes::with_mode(0o777);
        let created = self.call(Symlink { place: Place::new(directory, name), attributes, target }).await?;
        self.handle_of(created, directory, name).await
    }

    pub async fn remove(&self, directory: Handle, name: impl AsRef<[u8]>) -> Result<()> {
        self.call(Remove { place: Place::new(directory, name) }).await.map(drop)
    }

    pub async fn check_size(&self, file: Handle, size: u64) -> Result<()> {
        expect(self.call(GetAttr { file }).await?.size == size, "GETATTR gives the size that was written")
    }

    /// Writes all of `data`. Gives the verifier, unless it changed on the way.
    pub async fn write(&self, file: Handle, offset: u64, data: Bytes, stability: Stability) -> Result<Option<u64>> {
        let (mut done, mut verifier) = (0, None);
        while done < data.len() {
            let rest = Write::stable(file, offset + done as u64, data.slice(done..));
            let asked = rest.count;
            let written = self.call(Write { stability, ..rest }).await?;
            expect((1..=asked).contains(&written.count), "WRITE takes some of the bytes, and no more than all")?;
            expect(written.stability as u8 >= stability as u8, "WRITE is as stable as was asked")?;
            verifier = Some(written.verifier).filter(|latest| done == 0 || verifier == Some(*latest));
            done += written.count as usize;
        }
        self.caller.meter.borrow_mut().bytes += done as u64;
        Ok(verifier)
    }

    /// Reads exactly `count` bytes.
    pub async fn read(&self, file: Handle, offset: u64, count: u64) -> Result<Bytes> {
        let mut data = Bytes::new();
        while let rest @ 1.. = count - data.len() as u64 {
            let piece = self.call(Read { file, offset: offset + count - rest, count: rest as u32 }).await?;
            expect(piece.count as usize == piece.data.len(), "READ counts the bytes that it gives")?;
            expect((1..=rest).contains(&piece.count.into()), "READ gives bytes that were written, and no more")?;
            data = if data.is_empty() { piece.data } else { [data, piece.data].concat().into() };
        }
        self.caller.meter.borrow_mut().bytes += count;
        Ok(data)
    }

    /// Without `.` and `..`.
    pub async fn list(&self, directory: Handle) -> Result<Vec<Bytes>> {
        let (mut names, mut cookie, mut verifier) = (Vec::new(), 0, 0);
        loop {
            let listing = self.call(ReadDir { directory, cookie, verifier, count: LISTING_BYTES }).await?;
            expect(listing.eof || !listing.entries.is_empty(), "READDIR makes progress")?;
            (cookie, verifier) = (listing.entries.last().map_or(0, |last| last.cookie), listing.verifier);
            names
                .extend(listing.entries.into_iter().map(|entry| entry.name).filter(|name| name != "." && name != ".."));
            if listing.eof {
                return Ok(names);
            }
        }
    }

    pub async fn remove_tree(&self, parent: Handle, name: &[u8]) -> Result<()> {
        let file = self.call(Lookup { place: Place::new(parent, name) }).await?.handle;
        if self.call(GetAttr { file }).await?.file_type != FileType::Directory {
            return self.remove(parent, name).await;
        }
        for child in self.list(file).await? {
            Box::pin(self.remove_tree(file, &child)).await?;
        }
        self.call(RmDir { place: Place::new(parent, name) }).await.map(drop)
    }
}
