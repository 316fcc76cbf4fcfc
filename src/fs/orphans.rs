//! Orphans: space that nothing visible refers to any more, but that is too much to free in one transaction.
//!
//! An orphan is an extent tree that was cut off a file. It shares nothing with that file, which may be written again
//! or removed at once. Its data pages stay in the file's count until they are freed.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, big_endian, little_endian::U64};

use super::inode::Inode;
use super::root::Ledger;
use super::tree::{Item, Tree};
use super::{Error, InodeNo, extents};
use crate::disk::{Abort, PageNo, Txn};

/// ```text
/// 0  class    1 = an extent tree
/// 1  subject  the tree's root page, big-endian
/// ```
/// The value is the number of the inode that the tree was cut off.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Key {
    class: u8,
    subject: big_endian::U64,
}

const CLASS_EXTENTS: u8 = 1;
/// How many orphans one call of [`reap`] tries.
const ATTEMPTS_MAX: usize = 64;

impl Key {
    fn of(extents: &Tree) -> Key {
        Key { class: CLASS_EXTENTS, subject: extents.root().0.into() }
    }
}

pub(super) struct Orphan {
    pub extents: Tree,
    pub owner: InodeNo,
}

impl Orphan {
    pub fn decode(item: &Item<'_>) -> Result<Orphan, Abort> {
        match (Key::ref_from_bytes(item.key), U64::ref_from_bytes(item.value)) {
            (Ok(key), Ok(owner)) if key.class == CLASS_EXTENTS => {
                Ok(Orphan { extents: Tree::at(PageNo(key.subject.get())), owner: InodeNo(owner.get()) })
            }
            _ => Err(Abort::Damaged(item.page)),
        }
    }

    pub fn enlist(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        let owner = U64::new(self.owner.0);
        update_list(txn, |txn, list| list.insert(txn, Key::of(&self.extents).as_bytes(), owner.as_bytes()))
    }

    fn shrink(mut self, txn: &mut Txn<'_>) -> Result<(), Error> {
        let key = Key::of(&self.extents);
        let freed = extents::free_some(txn, &mut self.extents, 0)?;
        if let Some(mut owner) = Inode::find(txn, self.owner)? {
            owner.adjust_pages(0, freed)?;
            owner.store(txn)?;
        }
        if self.extents.is_empty() {
            update_list(txn, |txn, list| list.remove(txn, key.as_bytes()).map(drop))?;
        }
        Ok(())
    }
}

/// Whether [`reap`] has work. Cheap enough to ask in the transaction of every operation that may leave an orphan.
pub fn has_orphans(txn: &mut Txn<'_>) -> Result<bool, Abort> {
    Ok(!list(txn)?.is_empty())
}

/// Frees a bounded part of one orphan, and returns whether any are left. The primary calls this, one transaction
/// after another, when it takes over and whenever [`has_orphans`] has said so. It works on a full box.
///
/// It steps over orphans that are damaged, rolling the transaction back, and fails if it finds no other.
pub fn reap(txn: &mut Txn<'_>) -> Result<bool, Error> {
    let (mut from, mut outcome) = (Vec::new(), Ok(false));
    for _ in 0..ATTEMPTS_MAX {
        let Some(entry) = list(txn)?.ceiling(txn, &from)? else { break };
        txn.begin_change()?;
        match Orphan::decode(&entry.item())?.shrink(txn) {
            Ok(()) => return Ok(has_orphans(txn)?),
            Err(retry @ Error::Abort(Abort::Retry)) => return Err(retry),
            Err(damage) => outcome = Err(damage),
        }
        txn.rollback();
        from = [entry.key(), &[0]].concat();
    }
    outcome
}

pub(super) fn list(txn: &mut Txn<'_>) -> Result<Tree, Abort> {
    Ok(Tree::at(PageNo(Ledger::read(txn)?.orphans.get())))
}

fn update_list(
    txn: &mut Txn<'_>,
    change: impl FnOnce(&mut Txn<'_>, &mut Tree) -> Result<(), Abort>,
) -> Result<(), Abort> {
    let mut list = list(txn)?;
    change(txn, &mut list)?;
    Ledger::write(txn)?.orphans.set(list.root().0);
    Ok(())
}
