//! The calls of NFS version 4.1, each a COMPOUND that asks for the attributes which Linux would.
//!
//! Each connection is a client of its own, with a slot for each worker. There is no back channel, and so no delegation
//! hides a call from the server.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use echo::nfs::v4::client::attribute::*;
use echo::nfs::v4::client::*;

use super::{Caller, Cursor, DELAY_PAUSE, DELAY_TRIES_MAX, DIRECTORY_MODE, FILE_MODE, LISTING_BYTES, Space, Written};
use crate::connection::Connection;
use crate::error::{Error, Result, expect};

const MINOR_VERSION: u32 = 1;
const AFTER_WRITE: GetAttr = GetAttr { mask: Bitmap::of(&[CHANGE, SIZE, SPACE_USED, TIME_METADATA, TIME_MODIFY]) };
const STAT: GetAttr = GetAttr {
    mask: AFTER_WRITE.mask.or(Bitmap::of(&[
        TYPE,
        FSID,
        FILEID,
        MODE,
        NUMLINKS,
        OWNER,
        OWNER_GROUP,
        RAWDEV,
        TIME_ACCESS,
    ])),
};

#[derive(Clone)]
pub struct Wire {
    caller: Rc<Caller>,
    connection: Rc<Connection>,
    client_id: u64,
    session: Rc<RefCell<Session>>,
    slot: u32,
}

/// Makes the call that `next` gives, again for as long as the server asks for patience.
async fn exchange(
    Caller { host, meter, .. }: &Caller,
    connection: &Connection,
    name: &'static str,
    mut next: impl FnMut(Option<&Results>) -> Call,
) -> Result<Results> {
    let (sent, mut refused) = (host.now(), None);
    for _ in 0..DELAY_TRIES_MAX {
        let call = next(refused.as_ref());
        let record = connection.exchange(call.xid, call.record.clone(), sent).await?;
        let results = call.reply(&record).map_err(|error| Error::Reply(name, error))?;
        if !matches!(results.status, Err(Status::Delay | Status::Grace)) {
            meter.borrow_mut().call(name, sent, host.now());
            return results.status.map(|()| results).map_err(|status| Error::Status4(name, status));
        }
        refused = Some(results);
        host.sleep(DELAY_PAUSE).await;
    }
    Err(Error::Status4(name, Status::Delay))
}

fn take<O: Operation>(results: &Results) -> Result<O::Results> {
    results.get::<O>().map_err(|_| Error::WrongReply("a COMPOUND succeeded without all its results".into()))
}

fn given<T>(attribute: Option<T>) -> Result<T> {
    attribute.ok_or_else(|| Error::WrongReply("GETATTR left out a required attribute".into()))
}

impl Wire {
    /// Introduces a new client, and gives a wire for each of its slots.
    pub async fn open(caller: &Rc<Caller>, connection: &Rc<Connection>, slots: u32) -> Result<Vec<Wire>> {
        let random = caller.host.random();
        let mut client = Client::new(caller.auth, random as u32, MINOR_VERSION);
        let introduction = [ExchangeId::new(format!("echo-bench-{random:016x}"), random).into()];
        let exchanged =
            take::<ExchangeId>(&exchange(caller, connection, "ExchangeId", |_| client.call(&introduction)).await?)?;
        let request = [CreateSession::new(&exchanged, slots, false).into()];
        let created =
            take::<CreateSession>(&exchange(caller, connection, "CreateSession", |_| client.call(&request)).await?)?;
        if created.fore.slots < slots {
            return Err(Error::Slots(created.fore.slots));
        }
        let session = Rc::new(RefCell::new(Session::new(client, &created)));
        let wire = Wire {
            caller: caller.clone(),
            connection: connection.clone(),
            client_id: exchanged.client,
            session,
            slot: 0,
        };
        wire.call("ReclaimComplete", &[ReclaimComplete { one_file_system: false }.into()]).await?;
        Ok((0..slots).map(|slot| Wire { slot, ..wire.clone() }).collect())
    }

    /// Ends the client, for all its slots.
    pub async fn close(&self) -> Result<()> {
        let session = self.session.borrow().id;
        for operation in [Op::from(DestroySession { session }), DestroyClientId { client: self.client_id }.into()] {
            let next = |_: Option<&Results>| self.session.borrow_mut().client.call(std::slice::from_ref(&operation));
            exchange(&self.caller, &self.connection, operation.name(), next).await?;
        }
        Ok(())
    }

    async fn call(&self, name: &'static str, operations: &[Op]) -> Result<Results> {
        let next = |refused: Option<&Results>| {
            let session = &mut *self.session.borrow_mut();
            // A SEQUENCE that failed has not used its number.
            let last = &mut session.sequences[self.slot as usize];
            *last = last.wrapping_sub(refused.is_some_and(|results| results.succeeded.is_empty()).into());
            session.call(self.slot, operations)
        };
        exchange(&self.caller, &self.connection, name, next).await
    }

    pub async fn mount(&self, export: &str) -> Result<Handle> {
        let path = export.split('/').filter(|name| !name.is_empty()).map(|name| Lookup::new(name).into());
        let walk: Vec<Op> = [PutRootFh {}.into()].into_iter().chain(path).chain([GetFh {}.into()]).collect();
        take::<GetFh>(&self.call("Lookup", &walk).await?)
    }

    /// `operation` moves from the directory to a file in it.
    async fn reach(&self, name: &'static str, file: Handle, operation: Op) -> Result<Option<Handle>> {
        let operations = [PutFh { file }.into(), operation, GetFh {}.into(), STAT.into()];
        take::<GetFh>(&self.call(name, &operations).await?).map(Some)
    }

    async fn on<O: Operation>(&self, name: &'static str, file: Handle, operation: O) -> Result<O::Results> {
        take::<O>(&self.call(name, &[PutFh { file }.into(), operation.into()]).await?)
    }

    fn owner(&self) -> Vec<u8> {
        self.slot.to_be_bytes().into()
    }

    pub(super) async fn lookup(&self, directory: Handle, name: Bytes) -> Result<Option<Handle>> {
        match self.reach("Lookup", directory, Lookup { name }.into()).await {
            Err(Error::Status4(_, Status::NoEnt)) => Ok(None),
            outcome => outcome,
        }
    }

    /// The file is closed by the same COMPOUND.
    pub(super) async fn create(&self, file: Handle, name: Bytes) -> Result<Option<Handle>> {
        let open = Open::named(self.owner(), share::WRITE, name, OpenHow::guarded(FILE_MODE));
        let close = Close { seqid: 0, stateid: StateId::CURRENT };
        let operations = [PutFh { file }.into(), open.into(), GetFh {}.into(), STAT.into(), close.into()];
        take::<GetFh>(&self.call("Create", &operations).await?).map(Some)
    }

    pub(super) async fn mkdir(&self, directory: Handle, name: Bytes) -> Result<Option<Handle>> {
        let attributes = Fattr::default().with(MODE, DIRECTORY_MODE);
        self.reach("MkDir", directory, Create { object: NewObject::Directory, name, attributes }.into()).await
    }

    pub(super) async fn symlink(&self, directory: Handle, name: Bytes, target: Bytes) -> Result<Option<Handle>> {
        let create = Create { object: NewObject::Symlink(target), name, attributes: Fattr::default() };
        self.reach("Symlink", directory, create.into()).await
    }

    pub(super) async fn remove(&self, directory: Handle, name: Bytes) -> Result<()> {
        self.on("Remove", directory, Remove { name }).await.map(drop)
    }

    pub(super) async fn rmdir(&self, directory: Handle, name: Bytes) -> Result<()> {
        self.remove(directory, name).await
    }

    pub(super) async fn stat(&self, file: Handle) -> Result<(FileType, u64)> {
        let attributes = self.on("GetAttr", file, STAT).await?;
        given(attributes.get(TYPE).zip(attributes.get(SIZE)))
    }

    pub(super) async fn set_mode(&self, file: Handle, mode: u32) -> Result<()> {
        let set = SetAttr { stateid: StateId::ANONYMOUS, attributes: Fattr::default().with(MODE, mode) };
        self.call("SetAttr", &[PutFh { file }.into(), set.into(), STAT.into()]).await.map(drop)
    }

    pub(super) async fn readlink(&self, link: Handle) -> Result<Bytes> {
        self.on("ReadLink", link, ReadLink {}).await
    }

    pub(super) async fn space(&self, file: Handle) -> Result<Space> {
        let attributes = self.on("FsStat", file, GetAttr::of(&[SPACE_AVAIL, SPACE_FREE, SPACE_TOTAL])).await?;
        Ok(Space { total: given(attributes.get(SPACE_TOTAL))?, available: given(attributes.get(SPACE_AVAIL))? })
    }

    pub(super) async fn commit(&self, file: Handle) -> Result<u64> {
        self.on("Commit", file, Commit { offset: 0, count: 0 }).await
    }

    pub(super) async fn write(&self, file: Handle, offset: u64, data: Bytes, stability: Stability) -> Result<Written> {
        let write = Write { stateid: StateId::ANONYMOUS, offset, stability, data };
        let results = self.call("Write", &[PutFh { file }.into(), write.into(), AFTER_WRITE.into()]).await?;
        let written = take::<Write>(&results)?;
        Ok(Written { count: written.count, stability: written.stability, verifier: written.verifier })
    }

    pub(super) async fn read(&self, file: Handle, offset: u64, count: u32) -> Result<Bytes> {
        Ok(self.on("Read", file, Read { stateid: StateId::ANONYMOUS, offset, count }).await?.data)
    }

    pub(super) async fn open_and_read(&self, file: Handle, count: u32) -> Result<Bytes> {
        let operations = [PutFh { file }.into(), Open::current(self.owner(), share::READ).into(), STAT.into()];
        let Opened { stateid, delegation, .. } = take::<Open>(&self.call("Open", &operations).await?)?;
        expect(delegation.stateid().is_none(), "a client without a back channel gets no delegation")?;
        let read = self.on("Read", file, Read { stateid, offset: 0, count }).await?;
        self.on("Close", file, Close { seqid: 0, stateid }).await.map(|_| read.data)
    }

    pub(super) async fn list(&self, directory: Handle, from: Cursor) -> Result<(Vec<Bytes>, Option<Cursor>)> {
        let (Cursor { cookie, verifier }, mask) = (from, Bitmap::of(&[TYPE, FILEID]));
        let request = ReadDir { cookie, verifier, names_count: LISTING_BYTES, count: LISTING_BYTES, mask };
        let Listing { verifier, entries, eof } = self.on("ReadDir", directory, request).await?;
        let next = Cursor { cookie: entries.0.last().map_or(0, |last| last.cookie), verifier };
        Ok((entries.0.into_iter().map(|entry| entry.name).collect(), Some(next).filter(|_| !eof)))
    }
}
