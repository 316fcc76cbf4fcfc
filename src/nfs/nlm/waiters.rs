//! Blocked locks. They are in the box, so a new primary goes on with them.
//!
//! A lock is taken for its waiter before the client is told, so that no client believes in a lock that a failover
//! could lose. The waiter's record then stays, with what its owner held before, until the owner next locks or unlocks
//! those bytes. So a `CANCEL` that crosses the grant, or a refusal of it, puts everything back as it was.

use std::ops::ControlFlow::{Break, Continue};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::hosts::mode_of;
use crate::disk::{Abort, Txn};
use crate::fs::{FileId, InodeNo};
use crate::nfs::locks::{self, Account, Claim, Class, Lock, Outcome, Range, Span, Table};
use crate::nfs::v4::Live;

/// On one file. Each release on it compares them all with its locks.
const WAITERS_MAX: usize = 1024;
/// A waiter whose owner has more locks than this within its range is not called. It must ask again.
const FORMER_MAX: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting = 0,
    /// It has the lock, and must be told.
    Offered = 1,
    /// It has the lock, and is not to be called again.
    Told = 2,
}

/// A waiter's note in the table. Its former locks follow.
///
/// ```text
/// 0  stage    1  by message    2  failures    3  generation of the file    7  since
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Note {
    stage: u8,
    by_message: u8,
    failures: u8,
    generation: U32,
    since: U64,
}

/// ```text
/// 0  first    8  last    16  exclusive
/// ```
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Former {
    first: U64,
    last: U64,
    exclusive: u8,
}

#[derive(Clone, Debug)]
pub(super) struct Waiter {
    pub lock: Lock,
    pub file: FileId,
    pub stage: Stage,
    /// It asked with `LOCK_MSG`, and so expects `GRANTED_MSG`.
    pub by_message: bool,
    /// How often its client could not be reached.
    pub failures: u8,
    /// When it began to wait, on the wall clock. This orders waiters, and tells one from the next in its place.
    pub since: u64,
    /// What its owner would have within the range, had the lock not been taken for it.
    former: Vec<Span>,
}

impl Waiter {
    pub fn new(txn: &Txn<'_>, file: FileId, lock: Lock, by_message: bool) -> Waiter {
        Waiter {
            lock,
            file,
            stage: Stage::Waiting,
            by_message,
            failures: 0,
            since: txn.wall_clock(),
            former: Vec::new(),
        }
    }

    /// `None` if the note makes no sense. Such a record goes with its client's other claims.
    pub fn decode(claim: &Claim, lock: Lock) -> Option<Waiter> {
        let (note, former) = Note::ref_from_prefix(&claim.note).ok()?;
        let former =
            <[Former]>::ref_from_bytes(former).ok().filter(|all| all.iter().all(|one| one.first <= one.last))?;
        Some(Waiter {
            lock,
            file: FileId { inode: claim.file, generation: note.generation.get() },
            stage: *[Stage::Waiting, Stage::Offered, Stage::Told].get(usize::from(note.stage))?,
            by_message: note.by_message != 0,
            failures: note.failures,
            since: note.since.get(),
            former: former
                .iter()
                .map(|one| (Range { first: one.first.get(), last: one.last.get() }, mode_of(one.exclusive != 0)))
                .collect(),
        })
    }

    /// The owner's waiters on the file of `like`.
    fn all_of(txn: &mut Txn<'_>, like: &Lock) -> Result<Vec<Waiter>, Abort> {
        let claims = locks::claims_of(txn, Class::Waiter, like.file, like.owner.key())?;
        let decode =
            |claim: &Claim| Waiter::decode(claim, Lock { range: claim.range, mode: claim.mode, ..like.clone() });
        Ok(claims.iter().filter_map(decode).collect())
    }

    pub fn find(txn: &mut Txn<'_>, lock: &Lock) -> Result<Option<Waiter>, Abort> {
        Ok(Waiter::all_of(txn, lock)?.into_iter().find(|waiter| waiter.lock == *lock))
    }

    /// Returns false if there is no room for it. One that asks again keeps its place.
    pub fn enlist(&self, txn: &mut Txn<'_>) -> Result<bool, Abort> {
        if Waiter::find(txn, &self.lock)?.is_some_and(|known| known.stage == Stage::Waiting) {
            return Ok(true);
        }
        let (mut others, mut own) = (0, 0);
        let crowded = locks::claims_on(txn, Class::Waiter, self.file.inode, |other| {
            others += 1;
            own += usize::from(other.owner.client().party() == self.lock.owner.client.party());
            if others < WAITERS_MAX && own < WAITERS_MAX / 4 { Continue(()) } else { Break(()) }
        })?;
        if crowded.is_some() || !locks::has_room(txn, &self.lock.owner)? {
            return Ok(false);
        }
        self.store(txn).map(|()| true)
    }

    pub fn store(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        let note = Note {
            stage: self.stage as u8,
            by_message: self.by_message.into(),
            failures: self.failures,
            generation: self.file.generation.into(),
            since: self.since.into(),
        };
        let encode = |&(range, mode): &Span| Former {
            first: range.first.into(),
            last: range.last.into(),
            exclusive: mode as u8,
        };
        let former: Vec<Former> = self.former.iter().map(encode).collect();
        let Lock { file, ref owner, range, mode } = self.lock;
        let mut account = Account::open(txn, file, owner.key())?;
        account.put(txn, Class::Waiter, range, mode, &[note.as_bytes(), former.as_bytes()].concat())?;
        account.close(txn, &owner.name)
    }

    pub fn remove(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        let mut account = Account::open(txn, self.file.inode, self.lock.owner.key())?;
        account.remove(txn, Class::Waiter, self.lock.range.first)?;
        account.close(txn, &[])
    }

    fn within(&self, range: Range) -> Range {
        Range { first: range.first.max(self.lock.range.first), last: range.last.min(self.lock.range.last) }
    }

    /// What its owner has within the range.
    fn held(&self, txn: &mut Txn<'_>) -> Result<Vec<Span>, Abort> {
        let mut held = locks::claims_of(txn, Class::Lock, self.lock.file, self.lock.owner.key())?;
        held.retain(|held| held.range.overlaps(self.lock.range));
        Ok(held.iter().map(|held| (self.within(held.range), held.mode)).collect())
    }

    /// Takes the lock for it, if it can be had and could be given back. A weaker lock could not, since a rival may
    /// get in meanwhile, and nor could one that overlaps another grant. Such a waiter must ask again.
    fn offer(&mut self, txn: &mut Txn<'_>, table: &Table) -> Result<bool, Abort> {
        self.former = self.held(txn)?;
        let Lock { file, ref owner, range, mode } = self.lock;
        let is_entangled = |other: &Waiter| other.stage != Stage::Waiting && other.lock.range.overlaps(range);
        if self.former.len() > FORMER_MAX
            || self.former.iter().any(|former| former.1 > mode)
            || Waiter::all_of(txn, &self.lock)?.iter().any(is_entangled)
            || table.lock(txn, file, owner, range, mode)? != Outcome::Done
        {
            return Ok(false);
        }
        self.stage = Stage::Offered;
        self.store(txn).map(|()| true)
    }

    /// Gives back what was taken for it. The caller then stores or removes it.
    pub fn withdraw(&mut self, txn: &mut Txn<'_>, table: &Table) -> Result<(), Abort> {
        if std::mem::replace(&mut self.stage, Stage::Waiting) == Stage::Waiting {
            return Ok(());
        }
        // Each part is changed on its own, so that one which is over a limit stays locked rather than be lost.
        let Lock { file, ref owner, range, .. } = self.lock;
        let mut next = Some(range.first);
        for (part, mode) in std::mem::take(&mut self.former) {
            if let Some(first) = next.filter(|first| *first < part.first) {
                let _ = table.unlock(txn, file, owner, Range { first, last: part.first - 1 })?;
            }
            let _ = table.lock(txn, file, owner, part, mode)?;
            next = part.last.checked_add(1);
        }
        if let Some(first) = next.filter(|first| *first <= range.last) {
            let _ = table.unlock(txn, file, owner, Range { first, last: range.last })?;
        }
        Ok(())
    }
}

/// The owner has itself locked (`granted`) or unlocked these bytes, so taking back a grant must leave them as they are.
/// Nor can that grant be announced any more, as it may no longer be whole.
pub(super) fn supersede(txn: &mut Txn<'_>, lock: &Lock, granted: bool) -> Result<(), Abort> {
    for mut waiter in Waiter::all_of(txn, lock)? {
        if granted && waiter.lock == *lock {
            waiter.remove(txn)?;
        } else if waiter.stage != Stage::Waiting && waiter.lock.range.overlaps(lock.range) {
            waiter.former = locks::overlay(&waiter.former, waiter.within(lock.range), granted.then_some(lock.mode));
            waiter.stage = Stage::Told;
            let is_spent = waiter.former.len() > FORMER_MAX || waiter.former == waiter.held(txn)?;
            if is_spent { waiter.remove(txn)? } else { waiter.store(txn)? }
        }
    }
    Ok(())
}

/// A waiter that has its lock, and must be told.
pub(super) struct Offer {
    pub waiter: Waiter,
    /// Its place in the table.
    pub key: Vec<u8>,
    /// The lock has only just been taken, so no call can have told it yet.
    pub fresh: bool,
}

/// Up to `most` offers on the file, oldest waiter first, passing over those that are not `wanted`. A waiter that is
/// still blocked contests the lock in its way.
pub(super) fn offers(
    txn: &mut Txn<'_>,
    table: &Table,
    live: &Live,
    file: InodeNo,
    most: usize,
    wanted: impl Fn(&Claim) -> bool,
    mut may_lock: impl FnMut(&mut Txn<'_>, &Waiter) -> Result<bool, Abort>,
) -> Result<Vec<Offer>, Abort> {
    let all_on = |txn: &mut Txn<'_>, class| {
        let mut claims = Vec::new();
        let keep = |claim| {
            claims.push(claim);
            Continue(())
        };
        locks::claims_on::<()>(txn, class, file, keep).map(|_| claims)
    };
    let mut waiting = all_on(txn, Class::Waiter)?;
    waiting.retain(wanted);
    waiting.sort_by_key(|claim| Note::ref_from_prefix(&claim.note).map_or(0, |(note, _)| note.since.get()));
    let (mut offers, mut held) = (Vec::new(), if waiting.is_empty() { Vec::new() } else { all_on(txn, Class::Lock)? });
    for claim in waiting {
        if offers.len() == most {
            break;
        }
        if let Some(held) = held.iter().find(|held| held.owner != claim.owner && held.blocks(claim.range, claim.mode)) {
            if Note::ref_from_prefix(&claim.note).is_ok_and(|(note, _)| note.stage == Stage::Waiting as u8) {
                live.contest_lock(held.owner.client(), claim.owner.client());
            }
            continue;
        }
        let Some(mut waiter) = Waiter::decode(&claim, claim.to_lock(txn)?) else { continue };
        let fresh = waiter.stage == Stage::Waiting;
        if waiter.stage == Stage::Offered || fresh && may_lock(txn, &waiter)? && waiter.offer(txn, table)? {
            offers.push(Offer { waiter, key: claim.key(), fresh });
            held.push(claim);
        }
    }
    Ok(offers)
}

/// The first file, from `from` on, that has waiters.
pub(super) fn next_file(txn: &mut Txn<'_>, from: InodeNo) -> Result<Option<InodeNo>, Abort> {
    Ok(locks::list_claims(txn, Some(&locks::prefix(Class::Waiter, from, &[])), 1)?.first().map(|claim| claim.file))
}
