//! This version's part of the budget for protocol state, and the limits that follow from it.
//!
//! Of each 32 pages, replies may take 7 and all other state 5. Every change to one of its trees goes through here, to
//! be counted. Each kind of state stops short of the next more urgent kind's limit, so that delegations leave room for
//! opens, and a client that is giving a delegation back can still say what it had open.

use zerocopy::{FromZeros, IntoBytes};

use super::SLOTS_MAX;
use super::records::{Tally, Usage};
use crate::disk::{Abort, Txn};
use crate::fs;
use crate::fs::state::{self, Slot};
use crate::nfs::locks;
use crate::nfs::slots::{self, ONLY, V4_CLAIMS, V4_CLIENTS, V4_OPENS, V4_REPLIES};

/// A session gets at least this many slots, if it asks for them, until few are left.
const SLOTS_MODEST: u64 = 16;

/// How much a client needs a new state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// A delegation.
    Optional,
    Ordinary,
    /// It had the state already, under a delegation.
    Urgent,
}

pub(super) fn usage(txn: &mut Txn<'_>) -> Result<Usage, Abort> {
    Ok(slots::get(txn, V4_CLIENTS, ONLY)?.unwrap_or(Usage::new_zeroed()))
}

/// The pages of all this version's trees.
pub(in crate::nfs) fn pages(txn: &mut Txn<'_>) -> Result<u64, Abort> {
    usage(txn).map(|usage| usage.state_pages.get().saturating_add(usage.reply_pages.get()))
}

/// Comes before any other change to these trees.
pub(super) fn open_account(txn: &mut Txn<'_>) -> Result<(), Abort> {
    if state::tree(txn, V4_CLIENTS)?.is_empty() {
        put(txn, V4_CLIENTS, ONLY, Usage::new_zeroed().as_bytes())?;
        // Else opening and closing one file would allocate and free a page each time.
        put(txn, V4_OPENS, ONLY, &[])?;
        put(txn, V4_CLAIMS, ONLY, &[])?;
    }
    Ok(())
}

pub(super) fn adjust(txn: &mut Txn<'_>, change: impl FnOnce(&mut Usage)) -> Result<(), Abort> {
    let mut usage = usage(txn)?;
    change(&mut usage);
    state::insert(txn, V4_CLIENTS, ONLY, usage.as_bytes())
}

pub(super) fn put(txn: &mut Txn<'_>, slot: Slot, key: &[u8], value: &[u8]) -> Result<(), Abort> {
    counted(txn, slot, |txn| state::insert(txn, slot, key, value))
}

/// Short replies, as of all that gives state up, are bounded by the number of slots and are never refused.
pub(super) fn put_reply(txn: &mut Txn<'_>, key: &[u8], entry: &[u8]) -> Result<(), Abort> {
    const SHORT_BYTES_MAX: usize = 256;
    let before = usage(txn)?.reply_pages.get();
    put(txn, V4_REPLIES, key, entry)?;
    let is_over = usage(txn)?.reply_pages > before.max(state::pages_total(txn) * 7 / 32);
    if is_over && entry.len() > SHORT_BYTES_MAX { Err(Abort::NoSpace) } else { Ok(()) }
}

pub(super) fn delete(txn: &mut Txn<'_>, slot: Slot, key: &[u8]) -> Result<(), Abort> {
    counted(txn, slot, |txn| state::remove(txn, slot, key).map(drop))
}

fn counted(txn: &mut Txn<'_>, slot: Slot, change: impl FnOnce(&mut Txn<'_>) -> Result<(), Abort>) -> Result<(), Abort> {
    let before = state::pages_free(txn)?;
    change(txn)?;
    let after = state::pages_free(txn)?;
    if after == before {
        return Ok(());
    }
    adjust(txn, |usage| {
        let pages = if slot == V4_REPLIES { &mut usage.reply_pages } else { &mut usage.state_pages };
        pages.set((pages.get() + before).saturating_sub(after));
    })
}

pub(super) fn admits_client(txn: &mut Txn<'_>) -> Result<bool, Abort> {
    let (usage, total) = (usage(txn)?, state::pages_total(txn));
    Ok(usage.clients < total / 4 && usage.state_pages < total * 5 / 32)
}

/// Zero if none are left. Each stands for about 600 bytes of replies, which is twice what those of Linux take.
pub(super) fn slots_offered(txn: &mut Txn<'_>) -> Result<u32, Abort> {
    let left = (state::pages_total(txn) * 3 / 2).saturating_sub(usage(txn)?.slots.get());
    Ok((left / 128).max(SLOTS_MODEST.min(left.div_ceil(4))).min(SLOTS_MAX as u64) as u32)
}

/// Whether half of anything that clients share is taken, or the box is nearly full. What silent clients hold, removed
/// files among it, is then wanted.
pub(super) fn is_short(txn: &mut Txn<'_>) -> Result<bool, fs::Error> {
    let (usage, total, space) = (usage(txn)?, state::pages_total(txn), fs::fsstat(txn)?);
    Ok(usage.clients >= total / 8
        || usage.slots >= total * 3 / 4
        || !admits_state(txn, &Tally::new_zeroed(), Need::Optional)?
        || locks::pages(txn)? >= total / 8
        || space.bytes_free < space.bytes_total / 32)
}

pub(super) fn admits_state(txn: &mut Txn<'_>, tally: &Tally, need: Need) -> Result<bool, Abort> {
    let total = state::pages_total(txn);
    let (pages_max, states_max) = match need {
        // The smallest box spends most of its pages on having trees at all.
        Need::Optional => ((total * 2 / 32).max(8), total / 2),
        Need::Ordinary => ((total * 4 / 32).max(9), total),
        Need::Urgent => (total * 5 / 32, total * 5 / 4),
    };
    Ok(usage(txn)?.state_pages < pages_max && tally.states() < states_max)
}
