//! The trees of protocol state that this layer keeps in a box. The numbers are part of the box format.

use zerocopy::FromBytes;

use crate::disk::{Abort, Txn};
use crate::fs::state::{self, Slot};
use crate::fs::tree::Item;

/// How often acknowledged writes may have been lost.
pub(super) const LOSSES: Slot = Slot::new(0);
pub(super) const CACHE_HEADER: Slot = Slot::new(1);
pub(super) const CACHE_CLIENTS: Slot = Slot::new(2);
pub(super) const CACHE_BATCHES: Slot = Slot::new(3);
pub(super) const CACHE_REPLIES: Slot = Slot::new(4);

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
