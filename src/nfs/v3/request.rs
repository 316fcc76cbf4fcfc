//! A decoded call, and what the procedures that run it have in common.

use super::convert::Fault;
use super::*;
use crate::disk::{Abort, Txn};
use crate::fs::{self, Credentials, FileId};
use crate::io::Payload;
use crate::nfs::mount::{self, Mnt};
use crate::nfs::{Handle, Target};
use crate::rpc::xdr::{Decoder, Xdr};
use crate::rpc::{self, CallHeader, Procedure, Rejection};

/// One run of one call.
pub(in crate::nfs) struct Scope<'a, 'b> {
    pub txn: &'a mut Txn<'b>,
    pub caller: Credentials<'a>,
    pub writable: bool,
}

impl Scope<'_, '_> {
    pub(super) fn file(&self, handle: &Handle) -> Result<FileId, Status> {
        let target = handle.target().ok_or(Status::BadHandle)?;
        if target.box_id == self.txn.box_id() { Ok(target.file) } else { Err(Status::Stale) }
    }

    /// For the second handle of LINK and RENAME.
    pub(super) fn file_in_same_box(&self, handle: &Handle) -> Result<FileId, Status> {
        self.file(handle).map_err(|status| if status == Status::Stale { Status::XDev } else { status })
    }

    pub(super) fn getattr(&mut self, handle: &Handle) -> Result<fs::Attributes, Fault> {
        let file = self.file(handle)?;
        Ok(fs::getattr(self.txn, file)?)
    }

    pub(super) fn handle(&self, file: FileId) -> Handle {
        Target { box_id: self.txn.box_id(), file }.into()
    }

    pub(super) fn attributes(&self, file: &fs::Attributes) -> Option<Attributes> {
        Some(Attributes::of(file, self.txn.box_id()))
    }

    pub(super) fn wcc(&self, change: &fs::Change) -> Wcc {
        Wcc::between(self.attributes(&change.before), self.attributes(&change.after))
    }

    /// The attributes of a file that is only mentioned in a reply, if they can be had.
    pub(super) fn attributes_if_any(&mut self, file: FileId) -> Result<Option<Attributes>, Abort> {
        match fs::getattr(self.txn, file) {
            Ok(found) => Ok(self.attributes(&found)),
            Err(fs::Error::Abort(Abort::Retry)) => Err(Abort::Retry),
            Err(_) => Ok(None),
        }
    }
}

/// A reply being built. Only file data is in the tail, where it needs no copy.
pub(in crate::nfs) struct Reply {
    pub(super) head: Vec<u8>,
    pub(super) tail: Payload,
    results_start: usize,
}

impl Reply {
    pub fn new(xid: u32) -> Reply {
        let head = rpc::reply_header(xid);
        Reply { results_start: head.len(), head, tail: Payload::default() }
    }

    pub fn with_results(xid: u32, results: &[u8]) -> Reply {
        let mut reply = Reply::new(xid);
        reply.head.extend_from_slice(results);
        reply
    }

    /// All that follows the RPC header, in a reply without file data.
    pub fn results(&self) -> &[u8] {
        assert!(self.tail.is_empty());
        &self.head[self.results_start..]
    }
}

impl From<Reply> for Payload {
    fn from(reply: Reply) -> Payload {
        let mut payload = Payload::from(reply.head);
        payload.append(reply.tail);
        payload
    }
}

/// What a procedure gives on success.
pub(super) trait Results {
    fn append_to(self, reply: &mut Reply);
}

impl<T: Xdr> Results for T {
    fn append_to(self, reply: &mut Reply) {
        self.encode(&mut reply.head);
    }
}

macro_rules! requests {
    ($($name:ident)*) => {
        /// The arguments of a call that needs a box.
        pub(in crate::nfs) enum Request { $($name($name)),* }

        impl Request {
            pub fn decode(header: &CallHeader, mut arguments: Decoder<'_>) -> Result<Request, Rejection> {
                match (header.program, header.version, header.procedure) {
                    $(($name::PROGRAM, $name::VERSION, $name::NUMBER) => Ok(Request::$name(arguments.get()?)),)*
                    _ => Err(Rejection::ProcedureUnavailable),
                }
            }

            pub fn name(&self) -> &'static str {
                match self {
                    $(Request::$name(_) => stringify!($name),)*
                }
            }

            /// After a fault the transaction may hold half a change.
            pub fn run(&self, scope: &mut Scope<'_, '_>, xid: u32) -> Result<Reply, Fault> {
                let mut reply = Reply::new(xid);
                OK.encode(&mut reply.head);
                match self {
                    $(Request::$name(arguments) => arguments.run(scope)?.append_to(&mut reply),)*
                }
                Ok(reply)
            }
        }
    };
}

requests! {
    Mnt GetAttr Lookup Access ReadLink Read ReadDir ReadDirPlus FsStat FsInfo PathConf Commit
    SetAttr Write Create MkDir Symlink MkNod Remove RmDir Rename Link
}

impl Request {
    /// Whether it must go through the reply cache.
    pub fn is_change(&self) -> bool {
        use Request::*;
        matches!(self, SetAttr(_) | Write(_) | Create(_) | MkDir(_) | Symlink(_) | MkNod(_))
            || matches!(self, Remove(_) | RmDir(_) | Rename(_) | Link(_))
    }

    /// The handles among the arguments, in order.
    pub fn handles(&self) -> [Option<&Handle>; 2] {
        let only = match self {
            Request::Mnt(_) => return [None, None],
            Request::Rename(Rename { from, to }) => return [Some(&from.directory), Some(&to.directory)],
            Request::Link(Link { file, place }) => return [Some(file), Some(&place.directory)],
            Request::GetAttr(GetAttr { file })
            | Request::SetAttr(SetAttr { file, .. })
            | Request::Access(Access { file, .. })
            | Request::ReadLink(ReadLink { file })
            | Request::Read(Read { file, .. })
            | Request::Write(Write { file, .. })
            | Request::FsStat(FsStat { file })
            | Request::FsInfo(FsInfo { file })
            | Request::PathConf(PathConf { file })
            | Request::Commit(Commit { file, .. }) => file,
            Request::ReadDir(ReadDir { directory, .. }) | Request::ReadDirPlus(ReadDirPlus { directory, .. }) => {
                directory
            }
            Request::Lookup(Lookup { place })
            | Request::Create(Create { place, .. })
            | Request::MkDir(MkDir { place, .. })
            | Request::Symlink(Symlink { place, .. })
            | Request::MkNod(MkNod { place, .. })
            | Request::Remove(Remove { place })
            | Request::RmDir(RmDir { place }) => &place.directory,
        };
        [Some(only), None]
    }

    /// The reply to a call that failed and changed nothing. Its attributes spare the client a GETATTR.
    pub fn failure(&self, scope: &mut Scope<'_, '_>, header: &CallHeader, status: Status) -> Result<Reply, Abort> {
        let mut files = [None; 2];
        for (attributes, handle) in files.iter_mut().zip(self.handles()) {
            if let Some(Ok(file)) = handle.map(|handle| scope.file(handle)) {
                *attributes = scope.attributes_if_any(file)?;
            }
        }
        Ok(failure(header, status, files))
    }
}

/// The reply to MNT or an NFS call that failed. `files` are those that its handles name.
pub(in crate::nfs) fn failure(header: &CallHeader, status: Status, files: [Option<Attributes>; 2]) -> Reply {
    let mut reply = Reply::new(header.xid);
    let out = &mut reply.head;
    let [first, second] = files;
    let unchanged = |file| Wcc::between(file, file);
    status.encode(out);
    match (header.program, header.procedure) {
        (mount::PROGRAM, _) | (_, GetAttr::NUMBER) => {}
        (_, SetAttr::NUMBER | Write::NUMBER..=RmDir::NUMBER | Commit::NUMBER) => unchanged(first).encode(out),
        (_, Rename::NUMBER) => Renamed { from: unchanged(first), to: unchanged(second) }.encode(out),
        (_, Link::NUMBER) => Linked { attributes: first, directory: unchanged(second) }.encode(out),
        _ => first.encode(out),
    }
    reply
}
