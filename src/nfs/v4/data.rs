//! The operations on a file's bytes.
//!
//! Every write is committed before it is answered, whatever stability was asked for.

use super::delegations::Own;
use super::records::{Class, StateKey};
use super::scope::{Fault, Focus, Scope, expect_regular, require};
use super::states::{Classes, State};
use super::wire::*;
use crate::disk::Txn;
use crate::fs::{self, Credentials, FileId, Progress};
use crate::nfs::slots;
use crate::nfs::v3::Stability;
use crate::rpc::xdr::{Array, Xdr};

impl<'a> Scope<'a, '_> {
    /// Makes sure that the file in `focus` is a regular one, and that no state forbids the access. Gives the
    /// credentials to do it with: a file that was opened for it stays usable whatever has become of its mode.
    pub(super) fn authorize(
        &mut self,
        focus: Option<Focus>,
        stateid: &StateId,
        access: u32,
    ) -> Result<Credentials<'a>, Fault> {
        let file = self.getattr(focus.ok_or(Status::NoFileHandle)?.file)?;
        expect_regular(&file)?;
        if matches!(*stateid, StateId::ANONYMOUS | StateId::BYPASS) {
            let classes = Classes::claimed(self.txn, file.id.inode)?;
            let bypasses = *stateid == StateId::BYPASS && access == share::READ;
            if !bypasses {
                self.expect_no_clash(classes, file.id, (access, share::NONE), Status::Locked)?;
            }
            // Linux writes back without a stateid while it is returning a delegation.
            self.clear_among(classes, file.id, access == share::WRITE, Own::Spared)?;
            return Ok(self.caller);
        }
        // Whoever has the state has been cleared of others' delegations, and none is granted against it.
        let mut state = self.state_on(focus, stateid)?;
        if state.record.class == Class::LOCKER {
            let open = StateKey::new(state.key.client, state.record.open.get());
            state = State::get(self.txn, open)?.ok_or(Status::BadStateId)?;
        }
        if state.record.class.access() & access == 0 {
            // A client that only writes still has to read, to fill its pages.
            return Ok(require(access == share::READ, Status::OpenMode).map(|()| self.caller)?);
        }
        let may = self.caller.access(&file);
        // Writing as root would leave a program of root's with its privileges.
        let is_armed = file.uid == 0 && file.mode & 0o6000 != 0;
        let needs_no_help = if access == share::READ { may.read } else { may.write || is_armed };
        Ok(if needs_no_help { self.caller } else { Credentials { uid: file.uid, ..self.caller } })
    }

    /// One step of an operation that may need many transactions, each of which would do no harm if it were repeated.
    fn sweep(
        &mut self,
        (stateid, offset, length): (&StateId, u64, u64),
        step: impl Fn(&mut Txn<'_>, &Credentials<'_>, FileId, u64, u64) -> Result<Progress, fs::Error>,
    ) -> Result<(), Fault> {
        let caller = self.authorize(self.current, stateid, share::WRITE)?;
        require(length > 0 && offset.checked_add(length).is_some(), Status::Inval)?;
        let (file, done) = (self.file()?, std::mem::take(&mut self.bytes_done).min(length));
        let done = done + step(self.txn, &caller, file, offset + done, length - done)?.bytes;
        if done < length { Err(Fault::Unfinished(done)) } else { Ok(()) }
    }
}

impl Read {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let (file, caller) = (scope.file()?, scope.authorize(scope.current, &self.stateid, share::READ)?);
        // After eof and the length. A reply with no room for any data is refused for its size.
        let count = (self.count as usize).min((scope.room().saturating_sub(8) & !3).max(4));
        let data = fs::read(scope.txn, &caller, file, self.offset, count)?;
        data.eof.encode(&mut scope.out.bytes);
        scope.out.splice(data.bytes);
        Ok(())
    }
}

impl Write {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Written, Fault> {
        let (file, caller) = (scope.file()?, scope.authorize(scope.current, &self.stateid, share::WRITE)?);
        let data = &self.data[..self.data.len().min(fs::TRANSFER_MAX)];
        fs::write(scope.txn, &caller, file, self.offset, data)?;
        scope.live.note_progress(scope.client()?);
        let verifier = slots::write_verifier(scope.txn)?;
        Ok(Written { count: data.len() as u32, stability: Stability::FileSync, verifier })
    }
}

impl Commit {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<u64, Fault> {
        expect_regular(&scope.getattr(scope.file()?)?)?;
        require(self.offset.checked_add(self.count.into()).is_some(), Status::Inval)?;
        Ok(slots::write_verifier(scope.txn)?)
    }
}

impl Seek {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Sought, Fault> {
        let (file, caller) = (scope.file()?, scope.authorize(scope.current, &self.stateid, share::READ)?);
        let what = *[fs::Seek::Data, fs::Seek::Hole].get(self.what as usize).ok_or(Status::UnionNotSupp)?;
        let offset = fs::seek(scope.txn, &caller, file, self.offset, what)?.ok_or(Status::NxIo)?;
        Ok(Sought { eof: offset >= scope.getattr(file)?.size, offset })
    }
}

impl Allocate {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        scope.sweep((&self.stateid, self.offset, self.length), fs::allocate)
    }
}

impl Deallocate {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        scope.sweep((&self.stateid, self.offset, self.length), fs::deallocate)
    }
}

impl CopyRange {
    /// Copies what one transaction can, and leaves it to the client to ask for the rest.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Copied, Fault> {
        require(self.source_servers.0.is_empty(), Status::NotSupp)?;
        let (from, to) = (scope.saved_file()?, scope.file()?);
        let reader = scope.authorize(scope.saved, &self.from, share::READ)?;
        let writer = scope.authorize(scope.current, &self.to, share::WRITE)?;
        // One call takes one user. If an open vouches for only one of the files, the client copies by itself.
        require(reader == writer, Status::NotSupp)?;
        let rest = scope.getattr(from)?.size.checked_sub(self.from_offset).ok_or(Status::Inval)?;
        let length = if self.count == 0 { rest } else { self.count.min(rest) };
        let count = fs::copy(scope.txn, &writer, from, self.from_offset, to, self.to_offset, length)?.bytes;
        let (callback, verifier) = (Array(Vec::new()), slots::write_verifier(scope.txn)?);
        Ok(Copied { callback, count, stability: Stability::FileSync, verifier, consecutive: true, synchronous: true })
    }
}
