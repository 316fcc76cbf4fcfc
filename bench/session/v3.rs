//! The calls of NFS version 3.

use std::rc::Rc;

use bytes::Bytes;
use echo::nfs::client::*;

use super::{Caller, Cursor, DELAY_PAUSE, DELAY_TRIES_MAX, DIRECTORY_MODE, FILE_MODE, LISTING_BYTES, Space, Written};
use crate::connection::Connection;
use crate::error::{Error, Result, expect};

#[derive(Clone)]
pub struct Wire {
    pub caller: Rc<Caller>,
    pub connection: Rc<Connection>,
}

fn name_of<P>() -> &'static str {
    let path = std::any::type_name::<P>();
    path.rsplit_once(':').map_or(path, |(_, name)| name)
}

impl Wire {
    async fn call<P: Procedure<Reply = Outcome<T, F>>, T, F>(&self, arguments: P) -> Result<T> {
        let Caller { host, client, meter, .. } = &*self.caller;
        let sent = host.now();
        for _ in 0..DELAY_TRIES_MAX {
            let call = client.borrow_mut().call(&arguments);
            let record = self.connection.exchange(call.xid, call.record.clone(), sent).await?;
            match call.reply(&record).map_err(|error| Error::Reply(name_of::<P>(), error))? {
                Err(Failed { status: Status::Jukebox, .. }) => host.sleep(DELAY_PAUSE).await,
                outcome => {
                    meter.borrow_mut().call(name_of::<P>(), sent, host.now());
                    return outcome.map_err(|failed| Error::Status(name_of::<P>(), failed.status));
                }
            }
        }
        Err(Error::Status(name_of::<P>(), Status::Jukebox))
    }

    /// The connection is to the port of MOUNT.
    pub async fn mount(&self, export: &str) -> Result<Handle> {
        Ok(self.call(Mnt { path: export.to_owned().into() }).await?.handle)
    }

    pub(super) async fn lookup(&self, directory: Handle, name: Bytes) -> Result<Option<Handle>> {
        match self.call(Lookup { place: Place { directory, name } }).await {
            Ok(found) => Ok(Some(found.handle)),
            Err(Error::Status(_, Status::NoEnt)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn create(&self, directory: Handle, name: Bytes) -> Result<Option<Handle>> {
        let how = CreateHow::Guarded(SetAttributes::with_mode(FILE_MODE));
        Ok(self.call(Create { place: Place { directory, name }, how }).await?.handle)
    }

    pub(super) async fn mkdir(&self, directory: Handle, name: Bytes) -> Result<Option<Handle>> {
        let attributes = SetAttributes::with_mode(DIRECTORY_MODE);
        Ok(self.call(MkDir { place: Place { directory, name }, attributes }).await?.handle)
    }

    pub(super) async fn symlink(&self, directory: Handle, name: Bytes, target: Bytes) -> Result<Option<Handle>> {
        let attributes = SetAttributes::with_mode(0o777);
        Ok(self.call(Symlink { place: Place { directory, name }, attributes, target }).await?.handle)
    }

    pub(super) async fn remove(&self, directory: Handle, name: Bytes) -> Result<()> {
        self.call(Remove { place: Place { directory, name } }).await.map(drop)
    }

    pub(super) async fn rmdir(&self, directory: Handle, name: Bytes) -> Result<()> {
        self.call(RmDir { place: Place { directory, name } }).await.map(drop)
    }

    pub(super) async fn stat(&self, file: Handle) -> Result<(FileType, u64)> {
        self.call(GetAttr { file }).await.map(|attributes| (attributes.file_type, attributes.size))
    }

    pub(super) async fn set_mode(&self, file: Handle, mode: u32) -> Result<()> {
        self.call(SetAttr { file, attributes: SetAttributes::with_mode(mode), ctime_guard: None }).await.map(drop)
    }

    pub(super) async fn readlink(&self, file: Handle) -> Result<Bytes> {
        Ok(self.call(ReadLink { file }).await?.target)
    }

    pub(super) async fn space(&self, file: Handle) -> Result<Space> {
        let usage = self.call(FsStat { file }).await?;
        Ok(Space { total: usage.bytes_total, available: usage.bytes_available })
    }

    pub(super) async fn commit(&self, file: Handle) -> Result<u64> {
        Ok(self.call(Commit { file, offset: 0, count: 0 }).await?.verifier)
    }

    pub(super) async fn write(&self, file: Handle, offset: u64, data: Bytes, stability: Stability) -> Result<Written> {
        let written = self.call(Write { stability, ..Write::stable(file, offset, data) }).await?;
        Ok(Written { count: written.count, stability: written.stability, verifier: written.verifier })
    }

    pub(super) async fn read(&self, file: Handle, offset: u64, count: u32) -> Result<Bytes> {
        let piece = self.call(Read { file, offset, count }).await?;
        expect(piece.count as usize == piece.data.len(), "READ counts the bytes that it gives").map(|()| piece.data)
    }

    /// A client checks the attributes when it opens, and says nothing when it closes.
    pub(super) async fn open_and_read(&self, file: Handle, count: u32) -> Result<Bytes> {
        self.stat(file).await?;
        self.read(file, 0, count).await
    }

    pub(super) async fn list(&self, directory: Handle, from: Cursor) -> Result<(Vec<Bytes>, Option<Cursor>)> {
        let Cursor { cookie, verifier } = from;
        let listing = self.call(ReadDir { directory, cookie, verifier, count: LISTING_BYTES }).await?;
        let next = Cursor { cookie: listing.entries.last().map_or(0, |last| last.cookie), verifier: listing.verifier };
        Ok((listing.entries.into_iter().map(|entry| entry.name).collect(), Some(next).filter(|_| !listing.eof)))
    }
}
