//! POSIX byte-range locks, kept in the box and shared by NLM and NFSv4. `docs/locks.md` gives the format and limits.
//!
//! - An owner's locks on a file never overlap, and two that touch differ in mode.
//! - Locks of two owners overlap only if both are shared.
//! - A call that is refused has changed nothing, so it can be part of a larger transaction.
//! - The table knows files only by number. So a lock can be released after its file has gone.
//!
//! Everything is synchronous code over a transaction, and may run again after a miss.

mod account;
mod records;
#[cfg(test)]
mod tests;
mod types;
mod watch;

use std::ops::ControlFlow::{Break, Continue};

pub(super) use self::account::{Account, Usage, clients, describe, has_room, pages, usage};
pub(super) use self::records::{Claim, Class, OwnerKey, claims_of, claims_on, list_claims, prefix};
use self::records::{ClientKey, first_holding};
pub use self::types::{Client, Lock, Mode, Outcome, Owner, Range};
use self::watch::Watchers;
pub use self::watch::{Changed, Watcher};
use crate::disk::{Abort, Txn};
use crate::fs::InodeNo;

/// The longest name of an owner, in bytes.
pub const OWNER_NAME_MAX: usize = 1024;
/// The most locks on one file, which bounds what a test reads.
pub const FILE_LOCKS_MAX: usize = 16_384;
/// The most that one client has on one file, which bounds what an unlock changes and leaves room for others.
pub const CLIENT_FILE_LOCKS_MAX: usize = FILE_LOCKS_MAX / 4;
/// A step of a release goes on to another file until it has changed this many pages, or done this many files.
const STEP_PAGES: usize = 32;
const STEP_FILES: usize = 64;

/// The changes to one box's locks. It holds no locks itself, only those who wait to hear of them.
#[derive(Default)]
pub struct Table {
    watchers: Watchers,
}

/// What stands in the way of one more claim on a file.
pub(super) enum Obstacle {
    Conflict(Claim),
    Crowd,
}

impl Table {
    /// Replaces whatever the owner held in the range.
    pub fn lock(
        &self,
        txn: &mut Txn<'_>,
        file: InodeNo,
        owner: &Owner,
        range: Range,
        mode: Mode,
    ) -> Result<Outcome, Abort> {
        match obstacle(txn, Class::Lock, file, owner.key(), |held| held.blocks(range, mode))? {
            Some(Obstacle::Conflict(held)) => held.to_lock(txn).map(Outcome::Conflict),
            crowd => self.set(txn, file, owner, range, Some(mode), crowd.is_some()),
        }
    }

    /// Only an unlock that cuts a lock in two can be over a limit.
    pub fn unlock(&self, txn: &mut Txn<'_>, file: InodeNo, owner: &Owner, range: Range) -> Result<Outcome, Abort> {
        let crowded = range != Range::WHOLE && obstacle(txn, Class::Lock, file, owner.key(), |_| false)?.is_some();
        self.set(txn, file, owner, range, None, crowded)
    }

    fn set(
        &self,
        txn: &mut Txn<'_>,
        file: InodeNo,
        owner: &Owner,
        range: Range,
        mode: Option<Mode>,
        crowded: bool,
    ) -> Result<Outcome, Abort> {
        let spans = claims_of(txn, Class::Lock, file, owner.key())?;
        let before: Vec<Span> = spans.iter().map(|held| (held.range, held.mode)).collect();
        let after = overlay(&before, range, mode);
        if after == before {
            return Ok(Outcome::Done);
        }
        if after.len() > before.len() && (crowded || !has_room(txn, owner)?) {
            return Ok(Outcome::OverLimit);
        }
        let find = |among: &[Span], first| among.binary_search_by_key(&first, |span| span.0.first).ok();
        let mut account = Account::open(txn, file, owner.key())?;
        for (range, _) in before.iter().filter(|old| find(&after, old.0.first).is_none()) {
            account.remove(txn, Class::Lock, range.first)?;
        }
        for &(range, mode) in after.iter().filter(|&&new| find(&before, new.0.first).is_none_or(|at| before[at] != new))
        {
            account.put(txn, Class::Lock, range, mode, &[])?;
        }
        account.close(txn, &owner.name)?;
        if before.iter().any(|&(held, was)| held.overlaps(range) && mode < Some(was)) {
            self.announce(file);
        }
        Ok(Outcome::Done)
    }

    /// Takes one bounded step towards releasing all that the owner has. Returns whether nothing is left.
    pub fn release_owner(&self, txn: &mut Txn<'_>, owner: &Owner) -> Result<bool, Abort> {
        self.release(txn, zerocopy::IntoBytes::as_bytes(&owner.key()))
    }

    /// Takes one bounded step towards releasing all that the client has. Returns whether nothing is left.
    pub fn release_client(&self, txn: &mut Txn<'_>, client: Client) -> Result<bool, Abort> {
        self.release(txn, zerocopy::IntoBytes::as_bytes(&ClientKey::from(client)))
    }

    fn release(&self, txn: &mut Txn<'_>, holder: &[u8]) -> Result<bool, Abort> {
        let pages_enough = txn.changed_pages() + STEP_PAGES;
        for _ in 0..STEP_FILES {
            let Some((owner, file)) = first_holding(txn, holder)? else { return Ok(true) };
            if txn.changed_pages() >= pages_enough {
                return Ok(false);
            }
            let mut account = Account::open(txn, file, owner)?;
            for class in Class::ALL {
                for claim in claims_of(txn, class, file, owner)? {
                    account.remove(txn, class, claim.range.first)?;
                }
            }
            account.close(txn, &[])?;
            self.announce(file);
        }
        Ok(first_holding(txn, holder)?.is_none())
    }

    /// Hears of releases from now until it is dropped.
    pub fn watch(&self) -> Watcher {
        self.watchers.add()
    }

    /// Tells the watchers that something which kept locks off the file may have gone.
    pub fn announce(&self, file: InodeNo) {
        self.watchers.tell(file);
    }

    /// Has the watchers look at every waiter again.
    pub fn announce_all(&self) {
        self.watchers.tell_all();
    }
}

pub(super) type Span = (Range, Mode);

/// One owner's locks, in order, after `range` has been given `mode`, or none.
pub(super) fn overlay(held: &[Span], range: Range, mode: Option<Mode>) -> Vec<Span> {
    let below = held.iter().filter(|span| span.0.first < range.first);
    let above = held.iter().filter(|span| span.0.last > range.last);
    let mut spans: Vec<Span> = below
        .map(|&(held, mode)| (Range { last: held.last.min(range.first - 1), ..held }, mode))
        .chain(mode.map(|mode| (range, mode)))
        .chain(above.map(|&(held, mode)| (Range { first: held.first.max(range.last + 1), ..held }, mode)))
        .collect();
    spans.dedup_by(|right, left| {
        let joins = left.1 == right.1 && left.0.last.checked_add(1) == Some(right.0.first);
        if joins {
            left.0.last = right.0.last;
        }
        joins
    });
    spans
}

/// The first claim of another owner that `conflicts`, or else whether the file has too many of the class.
pub(super) fn obstacle(
    txn: &mut Txn<'_>,
    class: Class,
    file: InodeNo,
    owner: OwnerKey,
    conflicts: impl Fn(&Claim) -> bool,
) -> Result<Option<Obstacle>, Abort> {
    let (mut all, mut clients_own) = (0, 0);
    let conflict = claims_on(txn, class, file, |held| {
        all += 1;
        clients_own += usize::from(held.owner.client().party() == owner.client().party());
        if held.owner != owner && conflicts(&held) { Break(held) } else { Continue(()) }
    })?;
    let crowded = all >= FILE_LOCKS_MAX || clients_own >= CLIENT_FILE_LOCKS_MAX;
    Ok(conflict.map(Obstacle::Conflict).or(crowded.then_some(Obstacle::Crowd)))
}

/// A lock that would keep the owner from taking this one.
pub fn test(txn: &mut Txn<'_>, file: InodeNo, owner: &Owner, range: Range, mode: Mode) -> Result<Option<Lock>, Abort> {
    match obstacle(txn, Class::Lock, file, owner.key(), |held| held.blocks(range, mode))? {
        Some(Obstacle::Conflict(held)) => held.to_lock(txn).map(Some),
        _ => Ok(None),
    }
}

pub fn holds_any(txn: &mut Txn<'_>, file: InodeNo, owner: &Owner) -> Result<bool, Abort> {
    records::has_claim(txn, Class::Lock, file, owner.key())
}

/// Whether another client has a lock or a share on the file, or waits for one.
pub fn held_by_others(txn: &mut Txn<'_>, file: InodeNo, client: Client) -> Result<bool, Abort> {
    for class in Class::ALL {
        let foreign = |held: Claim| if held.owner.client() == client { Continue(()) } else { Break(()) };
        if claims_on(txn, class, file, foreign)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether an NLM share forbids opening the file so. In both masks, 1 is reading and 2 is writing.
pub fn share_conflicts(txn: &mut Txn<'_>, file: InodeNo, access: u32, deny: u32) -> Result<bool, Abort> {
    let clashes = |held: Claim| if held.clashes_with_share(access, deny) { Break(()) } else { Continue(()) };
    Ok(claims_on(txn, Class::Share, file, clashes)?.is_some())
}

/// How many locks the client has.
pub fn count(txn: &mut Txn<'_>, client: Client) -> Result<u64, Abort> {
    Ok(usage(txn, client)?.map_or(0, |usage| usage.claims[0]))
}

/// Up to `most` locks, in order of file, from the one that follows `after`.
pub fn list(txn: &mut Txn<'_>, after: Option<&Lock>, most: usize) -> Result<Vec<Lock>, Abort> {
    let after = after.map(|lock| records::claim_key(Class::Lock, lock.file, lock.owner.key(), lock.range.first));
    let claims = list_claims(txn, after.as_deref(), most)?;
    claims.iter().take_while(|claim| claim.class == Class::Lock).map(|claim| claim.to_lock(txn)).collect()
}
