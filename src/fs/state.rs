//! Protocol state: trees that the layers above keep in the box, and change in the same transaction as the files.
//!
//! The file system gives their keys and values no meaning. Their pages come from a budget of their own, which files
//! cannot use and FSSTAT does not show, so a full box still has room for them.

use super::root::{Ledger, SLOT_COUNT, Slots};
use super::space;
use super::tree::Tree;
use crate::disk::{Abort, Txn};

/// With this many of [`pages_free`], an [`insert`] has room: it adds a page for each level of its tree, and one more.
pub const INSERT_PAGES_MAX: u64 = 10;

/// Names one tree. The numbers in use are part of the box format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(usize);

impl Slot {
    /// `number` is below 64.
    pub const fn new(number: usize) -> Slot {
        assert!(number < SLOT_COUNT);
        Slot(number)
    }
}

/// The slot's tree, for reading until the next [`insert`] or [`remove`]. Every slot starts empty.
pub fn tree(txn: &mut Txn<'_>, slot: Slot) -> Result<Tree, Abort> {
    Ok(Tree::at(Slots::read(txn)?.root(slot.0)))
}

/// Adds an entry or replaces its value; a value of the same length is changed in place and needs no room. The limits
/// on their lengths are in [`tree`](super::tree). After [`Abort::NoSpace`] the transaction must be rolled back.
pub fn insert(txn: &mut Txn<'_>, slot: Slot, key: &[u8], value: &[u8]) -> Result<(), Abort> {
    update(txn, slot, |txn, tree| tree.insert(txn, key, value))
}

/// Returns whether the entry was there. Never needs room. Pages come back as neighbouring entries go.
pub fn remove(txn: &mut Txn<'_>, slot: Slot, key: &[u8]) -> Result<bool, Abort> {
    update(txn, slot, |txn, tree| tree.remove(txn, key))
}

/// The budget of all slots together. It grows with the box.
pub fn pages_total(txn: &mut Txn<'_>) -> u64 {
    space::state_budget(txn.space().total)
}

/// What is left of the budget.
pub fn pages_free(txn: &mut Txn<'_>) -> Result<u64, Abort> {
    Ok(pages_total(txn).saturating_sub(Ledger::read(txn)?.state_pages.get()))
}

fn update<T>(
    txn: &mut Txn<'_>,
    slot: Slot,
    change: impl FnOnce(&mut Txn<'_>, &mut Tree) -> Result<T, Abort>,
) -> Result<T, Abort> {
    let mut tree = tree(txn, slot)?;
    let root = tree.root();
    let result = change(txn, &mut tree)?;
    if tree.root() != root {
        Slots::write(txn)?.set_root(slot.0, tree.root());
    }
    if tree.growth() > 0 && tree.growth().unsigned_abs() > pages_free(txn)? {
        return Err(Abort::NoSpace);
    }
    if tree.growth() != 0 {
        let pages = &mut Ledger::write(txn)?.state_pages;
        pages.set(pages.get().saturating_add_signed(tree.growth()));
    }
    Ok(result)
}
