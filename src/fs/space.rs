//! Space accounting, and FSSTAT.
//!
//! The box's pages are divided in three: the budget for protocol state, a small reserve, and the files' share. An
//! operation is refused only if it ends with more pages than it began with and the files over their share. So a full
//! box still overwrites, truncates and removes, borrowing from the reserve within the transaction where it must.

use super::root::Ledger;
use super::{Error, inode};
use crate::disk::{Abort, Txn};
use crate::io::PAGE_SIZE;

/// More than the trees that one operation changes can grow by.
pub(super) const RESERVE_PAGES: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statistics {
    pub bytes_total: u64,
    /// Pages that orphans hold become free as they are reaped.
    pub bytes_free: u64,
    pub files_used: u64,
    /// An estimate: inodes are made from free space as needed.
    pub files_free: u64,
}

pub fn fsstat(txn: &mut Txn<'_>) -> Result<Statistics, Error> {
    let share = Share::read(txn)?;
    Ok(Statistics {
        bytes_total: share.total * PAGE_SIZE as u64,
        bytes_free: share.free() * PAGE_SIZE as u64,
        files_used: Ledger::read(txn)?.inodes.get(),
        files_free: share.free() * inode::PER_PAGE_TYPICAL,
    })
}

/// 1/128 of the box, between 256 KiB and 256 MiB.
pub(super) fn state_budget(pages_total: u64) -> u64 {
    (pages_total / 128).clamp(64, 65_536)
}

/// The files' part of the box, in pages.
pub(super) struct Share {
    total: u64,
    used: u64,
}

impl Share {
    pub fn read(txn: &mut Txn<'_>) -> Result<Share, Abort> {
        let space = txn.space();
        Ok(Share {
            total: space.total.saturating_sub(state_budget(space.total) + RESERVE_PAGES),
            used: space.used.saturating_sub(Ledger::read(txn)?.state_pages.get()),
        })
    }

    pub fn free(&self) -> u64 {
        self.total.saturating_sub(self.used)
    }
}

/// Runs the body of a changing operation.
pub(super) fn change<T>(txn: &mut Txn<'_>, body: impl FnOnce(&mut Txn<'_>) -> Result<T, Error>) -> Result<T, Error> {
    txn.begin_change()?;
    let used_before = txn.space().used;
    let result = body(txn)?;
    if txn.space().used > used_before {
        let share = Share::read(txn)?;
        if share.used > share.total {
            return Err(Error::NoSpace);
        }
    }
    Ok(result)
}
