//! Ridding a box of all that it knows about its clients, for one that has been restored and has none.

use std::ops::ControlFlow;

use super::inode::Inode;
use super::root::{Root, SLOT_COUNT};
use super::state::{self, Slot};
use super::{Error, InodeNo, holds, orphans};
use crate::disk::{Store, TRANSACTION_PAGES_MAX, Txn};

/// How many entries one transaction removes or looks at.
const STEP_ENTRIES: usize = 1024;

/// Of the store, or of the file system.
type Trouble = Box<dyn std::error::Error>;

/// Empties every slot of protocol state, ends every hold, and reaps the orphans. Nothing else may use the box meanwhile.
pub async fn forget_clients(store: &Store) -> Result<(), Trouble> {
    for slot in (0..SLOT_COUNT).map(Slot::new) {
        while step(store, |txn| empty_some(txn, slot)).await? {}
    }
    let mut next = Some(InodeNo(0));
    while let Some(from) = next {
        next = step(store, |txn| release_next(txn, from)).await?;
    }
    while step(store, orphans::reap).await? {}
    Ok(())
}

async fn step<T>(store: &Store, mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Error>) -> Result<T, Trouble> {
    let outcome = store.transact(|txn| {
        let result = super::format(txn).and_then(|()| body(txn));
        Error::settle(txn, result)
    });
    Ok(outcome.await??)
}

/// Returns whether entries may be left.
fn empty_some(txn: &mut Txn<'_>, slot: Slot) -> Result<bool, Error> {
    for _ in 0..STEP_ENTRIES {
        let first = state::tree(txn, slot)?.ceiling(txn, &[])?.map(|entry| entry.key().to_vec());
        let Some(key) = first else { return Ok(false) };
        state::remove(txn, slot, &key)?;
        if txn.changed_pages() > TRANSACTION_PAGES_MAX / 2 {
            break;
        }
    }
    Ok(true)
}

/// Ends the holds on the first held inode near `from`. Returns where to go on.
fn release_next(txn: &mut Txn<'_>, from: InodeNo) -> Result<Option<InodeNo>, Error> {
    let mut seen = 0;
    let found = Root::read(txn)?.inodes().scan(txn, &from.0.to_be_bytes(), |_, item| {
        let inode = Inode::decode(&item)?;
        seen += 1;
        let stops = inode.record.holds > 0 || seen == STEP_ENTRIES;
        Ok::<_, Error>(if stops { ControlFlow::Break(inode) } else { ControlFlow::Continue(()) })
    })?;
    let ControlFlow::Break(mut inode) = found else { return Ok(None) };
    let next = InodeNo(inode.number.0 + 1);
    if inode.record.holds > 0 {
        inode.record.holds = 0.into();
        holds::store_or_destroy(txn, inode)?;
    }
    Ok(Some(next))
}
