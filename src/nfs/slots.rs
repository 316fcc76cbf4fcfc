//! The trees of protocol state that this layer keeps in a box. The numbers are part of the box format.

use zerocopy::FromBytes;
use zerocopy::little_endian::U64;

use crate::disk::{Abort, Txn};
use crate::fs::state::{self, Slot};
use crate::fs::tree::Item;

/// How often acknowledged writes may have been lost.
const LOSSES: Slot = Slot::new(0);
pub(super) const CACHE_HEADER: Slot = Slot::new(1);
pub(super) const CACHE_CLIENTS: Slot = Slot::new(2);
pub(super) const CACHE_BATCHES: Slot = Slot::new(3);
pub(super) const CACHE_REPLIES: Slot = Slot::new(4);
pub(super) const V4_CLIENTS: Slot = Slot::new(5);
pub(super) const V4_SESSIONS: Slot = Slot::new(6);
pub(super) const V4_REPLIES: Slot = Slot::new(7);
pub(super) const V4_STATES: Slot = Slot::new(8);
/// These three find states by their file.
pub(super) const V4_OPENS: Slot = Slot::new(9);
pub(super) const V4_CLAIMS: Slot = Slot::new(10);
pub(super) const V4_WAITERS: Slot = Slot::new(11);

/// The key of the only entry in a tree that holds one.
pub(super) const ONLY: &[u8] = &[0];

/// The value under `key`, which has a fixed layout.
pub(super) fn get<T: FromBytes>(txn: &mut Txn<'_>, slot: Slot, key: &[u8]) -> Result<Option<T>, Abort> {
    state::tree(txn, slot)?.get(txn, key)?.map(|entry| value_of(entry.item())).transpose()
}

pub(super) fn value_of<T: FromBytes>(item: Item<'_>) -> Result<T, Abort> {
    T::read_from_bytes(item.value).map_err(|_| Abort::Damaged(item.page))
}

pub(super) fn key_of<T: FromBytes>(item: Item<'_>) -> Result<T, Abort> {
    T::read_from_bytes(item.key).map_err(|_| Abort::Damaged(item.page))
}

/// Changes only if acknowledged writes may have been lost. Whatever allows that must count it in the box.
pub(super) fn write_verifier(txn: &mut Txn<'_>) -> Result<u64, Abort> {
    let losses: Option<U64> = get(txn, LOSSES, ONLY)?;
    Ok(txn.box_id().wrapping_add(losses.map_or(0, U64::get)))
}
