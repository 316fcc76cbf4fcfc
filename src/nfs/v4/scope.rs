//! One run of one COMPOUND: what its operations share, and why one of them can stop.

use std::net::SocketAddr;

use bytes::Bytes;

use super::live::precedes;
use super::records::{Class, ClientId, StateKey};
use super::sequence::Seat;
use super::serve::Admitted;
use super::states::{Classes, State};
use super::wire::{ChangeInfo, LockDenied, SessionId, StateId, Status};
use super::{Holder, Live};
use crate::disk::{Abort, Txn};
use crate::fs::{self, Credentials, FileId, InodeNo, Kind};
use crate::io::Payload;
use crate::nfs::{Handle, Server, Target};
use crate::rpc::xdr;

/// The directory above the box's root, which holds only the box's name. No inode has its number.
pub(super) const PSEUDO_ROOT: FileId = FileId { inode: InodeNo(0), generation: 0 };

pub(super) struct Scope<'a, 'b> {
    pub txn: &'a mut Txn<'b>,
    pub server: &'a Server,
    pub live: &'a Live,
    pub call: &'a Admitted,
    pub caller: Credentials<'a>,
    /// `None` outside a session, or once the COMPOUND has ended its own.
    pub seat: Option<Seat>,
    pub current: Option<Focus>,
    pub saved: Option<Focus>,
    pub out: Output,
    pub effects: Vec<Effect>,
    pub may_delegate: bool,
    /// The delegations that this run has granted.
    pub granted: Vec<StateKey>,
    /// Whether the running operation is the last.
    pub is_last: bool,
    /// How much of a long operation's range earlier transactions have covered.
    pub bytes_done: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Focus {
    pub file: FileId,
    pub stateid: Option<StateId>,
}

/// What is done in memory once the transaction has committed.
pub(super) enum Effect {
    Introduced(ClientId),
    Departed(ClientId),
    SessionMade(SessionId),
    SessionGone(SessionId),
    Bound(SessionId, SocketAddr),
    Returned(StateKey, InodeNo),
}

#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// This is the answer. The operation may have made half a change.
    Status(Status),
    /// So is this, but what the operation has changed stays.
    Denied(Box<LockDenied>),
    /// The box has no space for it. A client's own limit is a `Status`, since no other's going would help.
    Full,
    /// The box could not give an answer.
    Trouble(fs::Error),
    /// A delegation is in the way, and is being recalled. Or a silent client's state is, and is being removed.
    Delegated,
    /// The operation has done as much as one transaction may. It goes on from this value of `bytes_done`.
    Unfinished(u64),
}

impl From<Status> for Fault {
    fn from(status: Status) -> Fault {
        Fault::Status(status)
    }
}

impl From<Abort> for Fault {
    fn from(abort: Abort) -> Fault {
        fs::Error::from(abort).into()
    }
}

impl From<fs::Error> for Fault {
    fn from(error: fs::Error) -> Fault {
        Fault::Status(match error {
            fs::Error::NotPermitted => Status::Perm,
            fs::Error::NotFound => Status::NoEnt,
            fs::Error::AccessDenied => Status::Access,
            fs::Error::Exists => Status::Exist,
            fs::Error::NotDirectory => Status::NotDir,
            fs::Error::IsDirectory => Status::IsDir,
            fs::Error::Invalid | fs::Error::NotSync => Status::Inval,
            fs::Error::FileTooLarge => Status::FBig,
            fs::Error::NoSpace => return Fault::Full,
            fs::Error::TooManyLinks => Status::MLink,
            fs::Error::NameTooLong => Status::NameTooLong,
            fs::Error::NotEmpty => Status::NotEmpty,
            fs::Error::Stale => Status::Stale,
            fs::Error::TooDeep => Status::XDev,
            fs::Error::Corrupt(_) | fs::Error::NewerFormat | fs::Error::Abort(_) => return Fault::Trouble(error),
        })
    }
}

pub(super) fn require(holds: bool, otherwise: Status) -> Result<(), Status> {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(super) fn expect_regular(file: &fs::Attributes) -> Result<(), Status> {
    match file.kind {
        Kind::File => Ok(()),
        Kind::Directory => Err(Status::IsDir),
        Kind::Symlink => Err(Status::Symlink),
        _ => Err(Status::WrongType),
    }
}

impl From<fs::Change> for ChangeInfo {
    fn from(change: fs::Change) -> ChangeInfo {
        ChangeInfo { atomic: true, before: change.before.change, after: change.after.change }
    }
}

impl Scope<'_, '_> {
    /// For an operation that runs only in a session.
    pub fn client(&self) -> Result<ClientId, Status> {
        self.seat.as_ref().map(|seat| ClientId::of(&seat.call.session)).ok_or(Status::BadSession)
    }

    pub fn file(&self) -> Result<FileId, Status> {
        self.current.map(|focus| focus.file).ok_or(Status::NoFileHandle)
    }

    pub fn saved_file(&self) -> Result<FileId, Status> {
        self.saved.map(|focus| focus.file).ok_or(Status::NoFileHandle)
    }

    /// The current file, for an operation that changes it.
    pub fn file_to_change(&self) -> Result<FileId, Status> {
        self.file().and_then(|file| require(file != PSEUDO_ROOT, Status::RoFs).map(|()| file))
    }

    pub fn focus(&mut self, file: FileId) {
        self.current = Some(Focus { file, stateid: None });
    }

    /// Makes the state's file and stateid the current ones.
    pub fn focus_on(&mut self, state: &State) -> StateId {
        self.current = Some(Focus { file: state.record.file(), stateid: Some(state.stateid()) });
        state.stateid()
    }

    pub fn handle(&self, file: FileId) -> Handle {
        Target { box_id: self.txn.box_id(), file }.into()
    }

    pub fn getattr(&mut self, file: FileId) -> Result<fs::Attributes, fs::Error> {
        if file == PSEUDO_ROOT {
            Ok(super::attributes::stand_in(file, Kind::Directory))
        } else {
            fs::getattr(self.txn, file)
        }
    }

    /// The client's state with this stateid, whatever its file. It may be a revoked one.
    pub fn any_state(&mut self, stateid: &StateId) -> Result<State, Fault> {
        let key = StateKey::of(self.client()?, stateid).ok_or(Status::BadStateId)?;
        let state = State::get(self.txn, key)?.filter(|state| state.record.class != Class::WAITER);
        let state = state.ok_or(Status::BadStateId)?;
        match (stateid.seqid, state.record.seqid.get()) {
            (given, latest) if given == 0 || given == latest => Ok(state),
            (given, latest) if precedes(given, latest) => Err(Status::OldStateId.into()),
            _ => Err(Status::BadStateId.into()),
        }
    }

    /// The client's state with this stateid on the file in `focus`.
    pub fn state_on(&mut self, focus: Option<Focus>, stateid: &StateId) -> Result<State, Fault> {
        let focus = focus.ok_or(Status::NoFileHandle)?;
        let state = self.any_state(&focus.resolve(stateid))?;
        require(state.record.file() == focus.file, Status::BadStateId)?;
        require(state.record.class != Class::REVOKED, Status::DelegRevoked)?;
        Ok(state)
    }

    /// The same for the current file, and a state of one kind.
    pub fn state(&mut self, stateid: &StateId, is_of_kind: impl Fn(Class) -> bool) -> Result<State, Fault> {
        let state = self.state_on(self.current, stateid)?;
        Ok(require(is_of_kind(state.record.class), Status::BadStateId).map(|()| state)?)
    }

    /// Stops the operation if an open among `classes` clashes with this access and denial.
    pub fn expect_no_clash(
        &mut self,
        classes: Classes,
        file: FileId,
        share: (u32, u32),
        otherwise: Status,
    ) -> Result<(), Fault> {
        let caller = self.client()?.into();
        match self.live.contest_share_among(self.txn, classes, file.inode, share, caller)? {
            None => Ok(()),
            Some(Holder::Stays) => Err(otherwise.into()),
            Some(Holder::Leaves) => Err(Fault::Delegated),
        }
    }

    /// How many more bytes the reply may have, leaving room for the next operation to fail in.
    pub fn room(&self) -> usize {
        let most = self.seat.as_ref().map_or(usize::MAX, |seat| seat.session.response_max.get() as usize);
        most.saturating_sub(self.out.len() + self.margin())
    }

    pub fn margin(&self) -> usize {
        if self.is_last { 0 } else { 12 }
    }
}

impl Focus {
    pub fn resolve(&self, stateid: &StateId) -> StateId {
        if *stateid == StateId::CURRENT { self.stateid.unwrap_or(StateId::INVALID) } else { *stateid }
    }
}

/// A reply being built. File data is spliced in without a copy.
pub(super) struct Output {
    pub bytes: Vec<u8>,
    /// Each with its place in `bytes`.
    splices: Vec<(usize, Payload)>,
}

impl Output {
    pub fn new(bytes: Vec<u8>) -> Output {
        Output { bytes, splices: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + self.splices.iter().map(|(_, data)| data.len()).sum::<usize>()
    }

    pub fn has_splices(&self) -> bool {
        !self.splices.is_empty()
    }

    /// As variable-length opaque data.
    pub fn splice(&mut self, data: Payload) {
        /// Less than this is cheaper to copy than to send as a piece of its own.
        const SPLICE_BYTES_MIN: usize = 1024;
        let length = data.len();
        xdr::encode_length(length, &mut self.bytes);
        if length < SPLICE_BYTES_MIN {
            data.slices().for_each(|slice| self.bytes.extend_from_slice(slice));
        } else {
            self.splices.push((self.bytes.len(), data));
        }
        self.bytes.resize(self.bytes.len() + xdr::padding(length), 0);
    }

    /// Goes back to when `bytes` had this length.
    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
        self.splices.retain(|(place, _)| *place <= length);
    }
}

impl From<Output> for Payload {
    fn from(output: Output) -> Payload {
        let (mut bytes, mut payload, mut taken) = (Bytes::from(output.bytes), Payload::default(), 0);
        for (place, data) in output.splices {
            payload.push(bytes.split_to(place - taken));
            payload.append(data);
            taken = place;
        }
        payload.push(bytes);
        payload
    }
}

/// Fills in a word for which room was left.
pub(super) fn patch(bytes: &mut [u8], place: usize, word: u32) {
    bytes[place..][..4].copy_from_slice(&word.to_be_bytes());
}
