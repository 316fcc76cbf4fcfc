//! Byte-range locks, on the table that NLM shares, and telling those who wait for one.
//!
//! A waiter is only told to ask again. It is never granted a lock in its absence, so one that has given up gets none.

use std::ops::ControlFlow::{Break, Continue};

use xxhash_rust::xxh3::xxh3_128;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::budget::{self, Need};
use super::delegations::Own;
use super::records::{Class, ClientId, HolderKey, StateKey, StateRecord, Tally, Wish};
use super::scope::{Fault, Scope, expect_regular, require};
use super::states::{State, owner_digest};
use super::wire::*;
use super::{Holder, Live};
use crate::disk::{Abort, Txn};
use crate::fs::{self, InodeNo, state};
use crate::nfs::locks::{self, Mode, Outcome, Owner, Range};
use crate::nfs::slots::{self, V4_WAITERS};

/// A longer name is abbreviated to this, so that it fits in a state and in a reply that is kept.
const NAME_BYTES_MAX: usize = 256;
/// How many waiters one transaction looks at.
const WAITERS_MAX: usize = 16;

fn owner(client: ClientId, name: &[u8]) -> Owner {
    let name = match name.len() {
        ..=NAME_BYTES_MAX => name.to_vec(),
        _ => [&name[..NAME_BYTES_MAX - 16], &xxh3_128(name).to_be_bytes()].concat(),
    };
    Owner { client: client.into(), name }
}

fn range(offset: u64, length: u64) -> Result<Range, Status> {
    match length {
        0 => Err(Status::Inval),
        u64::MAX => Ok(Range { first: offset, last: u64::MAX }),
        _ => offset.checked_add(length).map(|end| Range { first: offset, last: end - 1 }).ok_or(Status::Inval),
    }
}

/// A client's id is all that it takes to act as that client, so only the caller's own is given.
fn denial(lock: locks::Lock, caller: ClientId) -> Fault {
    let (Range { first, last }, Owner { client, mut name }) = (lock.range, lock.owner);
    name.truncate(NAME_BYTES_MAX);
    let client = if client == caller.into() { caller.get() } else { 0 };
    Fault::Denied(Box::new(LockDenied {
        offset: first,
        length: if last == u64::MAX { u64::MAX } else { last - first + 1 },
        lock_type: if lock.mode == Mode::Shared { LockType::Read } else { LockType::Write },
        owner: StateOwner { client, name: Opaque(name.into()) },
    }))
}

impl LockType {
    fn mode(self) -> Mode {
        if matches!(self, LockType::Read | LockType::ReadWait) { Mode::Shared } else { Mode::Exclusive }
    }
}

impl State {
    /// Of a locker or a waiter.
    pub fn lock_owner(&self) -> Owner {
        let skipped = if self.record.class == Class::WAITER { size_of::<Wish>() } else { 0 };
        Owner { client: self.key.client.into(), name: self.note.get(skipped..).unwrap_or_default().to_vec() }
    }

    /// Whether a waiter would get its lock now. If not, it wants the one in its way.
    fn could_lock(&self, txn: &mut Txn<'_>, live: &Live) -> Result<bool, Abort> {
        let Ok((wish, _)) = Wish::read_from_prefix(&self.note) else { return Ok(true) };
        let range = Range { first: wish.first.get(), last: wish.last.get() };
        let mode = if wish.exclusive != 0 { Mode::Exclusive } else { Mode::Shared };
        let Some(held) = locks::test(txn, self.record.file().inode, &self.lock_owner(), range, mode)? else {
            return Ok(true);
        };
        live.contest_lock(held.owner.client, self.key.client.into());
        Ok(false)
    }
}

impl Scope<'_, '_> {
    /// Ends a locker, with its locks, or a waiter.
    pub(super) fn end_dependant(&mut self, state: &State) -> Result<(), Fault> {
        if state.record.class == Class::LOCKER {
            let released =
                self.server.locks.unlock(self.txn, state.record.file().inode, &state.lock_owner(), Range::WHOLE)?;
            assert_eq!(released, Outcome::Done, "releasing all is never refused");
        }
        Ok(state.remove(self.txn)?)
    }

    /// `None` if the client has too many states.
    fn add_dependant(&mut self, record: StateRecord, note: Vec<u8>, need: Need) -> Result<Option<State>, Fault> {
        let client = self.client()?;
        let tally = Tally::read(self.txn, client)?;
        let is_admitted = budget::admits_state(self.txn, &tally, need)?;
        Ok(is_admitted.then(|| State::create(self.txn, client, record, note)).transpose()?)
    }

    fn has_delegation(&mut self, file: InodeNo) -> Result<bool, Fault> {
        let client = self.client()?;
        let mut find = |class| State::find(self.txn, file, class, client, 0);
        Ok(find(Class::READ_DELEGATION)?.is_some() || find(Class::WRITE_DELEGATION)?.is_some())
    }

    fn settle(&self, outcome: Outcome) -> Result<(), Fault> {
        match outcome {
            Outcome::Done => Ok(()),
            Outcome::Conflict(lock) => match self.live.contest_lock(lock.owner.client, self.client()?.into()) {
                Holder::Stays => Err(denial(lock, self.client()?)),
                Holder::Leaves => Err(Fault::Delegated),
            },
            // No status of this version means ENOLCK.
            Outcome::OverLimit => Err(self.refuse("locks", Status::NoSpc)),
        }
    }
}

impl Lock {
    /// The open has been cleared of any delegation under which another client could hold a conflicting lock.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<StateId, Fault> {
        require(!self.reclaim, Status::NoGrace)?;
        let (client, range, mode) = (scope.client()?, range(self.offset, self.length)?, self.lock_type.mode());
        let (open, owner) = match &self.locker {
            Locker::New(locker) => (scope.state(&locker.open, Class::is_open)?, owner(client, &locker.owner.name.0)),
            Locker::Known(locker) => {
                let locker = scope.state(&locker.stateid, |class| class == Class::LOCKER)?;
                let open = State::get(scope.txn, StateKey::new(client, locker.record.open.get()))?;
                (open.ok_or(Status::BadStateId)?, locker.lock_owner())
            }
        };
        require(mode == Mode::Shared || open.record.class.access() & share::WRITE != 0, Status::OpenMode)?;
        let (file, digest) = (open.record.file(), owner_digest(&owner.name));
        let record =
            |class| StateRecord { open: open.key.number.get().into(), ..StateRecord::new(class, file, digest) };

        if let Some(waiter) = State::find(scope.txn, file.inode, Class::WAITER, client, digest)? {
            waiter.remove(scope.txn)?;
        }
        let outcome = scope.server.locks.lock(scope.txn, file.inode, &owner, range, mode)?;
        let waits = matches!(self.lock_type, LockType::ReadWait | LockType::WriteWait);
        if matches!(outcome, Outcome::Conflict(_))
            && waits
            && scope.seat.as_ref().is_some_and(|seat| seat.session.has_back_channel != 0)
        {
            let wish = Wish {
                first: range.first.into(),
                last: range.last.into(),
                exclusive: (mode == Mode::Exclusive).into(),
            };
            scope.add_dependant(record(Class::WAITER), [wish.as_bytes(), &owner.name].concat(), Need::Ordinary)?;
        }
        scope.settle(outcome)?;

        let locker = match State::find(scope.txn, file.inode, Class::LOCKER, client, digest)? {
            Some(mut locker) => {
                locker.record.open.set(open.key.number.get());
                locker.advance(scope.txn, Class::LOCKER)?;
                locker
            }
            None => {
                let need = if scope.has_delegation(file.inode)? { Need::Urgent } else { Need::Ordinary };
                let locker = scope.add_dependant(record(Class::LOCKER), owner.name, need)?;
                locker.ok_or_else(|| scope.refuse("lock owners", Status::NoSpc))?
            }
        };
        Ok(scope.focus_on(&locker))
    }
}

impl LockTest {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let (file, mode) = (scope.getattr(scope.file()?)?, self.lock_type.mode());
        expect_regular(&file)?;
        let (owner, range) = (owner(scope.client()?, &self.owner.name.0), range(self.offset, self.length)?);
        scope.clear(file.id, mode == Mode::Exclusive, Own::Spared)?;
        let Some(lock) = locks::test(scope.txn, file.id.inode, &owner, range, mode)? else { return Ok(()) };
        scope.settle(Outcome::Conflict(lock))
    }
}

impl Unlock {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<StateId, Fault> {
        let mut locker = scope.state(&self.stateid, |class| class == Class::LOCKER)?;
        let (file, range) = (locker.record.file().inode, range(self.offset, self.length)?);
        let outcome = scope.server.locks.unlock(scope.txn, file, &locker.lock_owner(), range)?;
        scope.settle(outcome)?;
        locker.advance(scope.txn, Class::LOCKER)?;
        Ok(scope.focus_on(&locker))
    }
}

/// Looks at a few waiters from the key `from` on, of one file or of all. Gives those that would get their
/// locks now, and gives the key to go on from if there are more.
pub(super) fn ready_waiters(
    txn: &mut Txn<'_>,
    live: &Live,
    from: HolderKey,
    only: Option<InodeNo>,
) -> Result<(Vec<StateKey>, Option<HolderKey>), fs::Error> {
    let (mut ready, mut seen) = (Vec::new(), 0);
    let flow = state::tree(txn, V4_WAITERS)?.scan(txn, from.as_bytes(), |txn, item| {
        let (key, number): (HolderKey, U64) = (slots::key_of(item)?, slots::value_of(item)?);
        let is_wanted = only.is_none_or(|file| key.inode == file.0);
        if !is_wanted || seen == WAITERS_MAX {
            return Ok::<_, Abort>(Break(is_wanted.then_some(key)));
        }
        seen += 1;
        if let Some(waiter) = State::get(txn, StateKey::new(key.client, number.get()))?
            && waiter.could_lock(txn, live)?
        {
            ready.push(waiter.key);
        }
        Ok(Continue(()))
    })?;
    Ok((ready, flow.break_value().flatten()))
}
