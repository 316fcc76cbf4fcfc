//! Files that stay usable after their last name has gone, because a client has them open.
//!
//! A hold is a count in the inode, changed by the transaction that records the open or the close. So no crash can
//! leave one behind, and a nameless file needs no list to find it by: removing its name takes no space on a full box.

use super::inode::Inode;
use super::root::Root;
use super::{Error, FileId, Kind, contents, space};
use crate::disk::Txn;

/// Keeps a regular file until the matching [`let_go`]. No attribute changes.
pub fn hold(txn: &mut Txn<'_>, file: FileId) -> Result<(), Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        inode.expect_file()?;
        Root::require_extended_inodes(txn)?;
        inode.record.holds = inode.record.holds.get().checked_add(1).ok_or(Error::TooManyLinks)?.into();
        inode.store(txn).map(drop)
    })
}

/// A file without a name goes with its last hold, and may leave an orphan.
pub fn let_go(txn: &mut Txn<'_>, file: FileId) -> Result<(), Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        inode.record.holds = inode.record.holds.get().checked_sub(1).ok_or(Error::Invalid)?.into();
        store_or_destroy(txn, inode)
    })
}

/// For an inode that has just lost a name or a hold.
pub(super) fn store_or_destroy(txn: &mut Txn<'_>, mut inode: Inode) -> Result<(), Error> {
    if inode.names() > 0 || inode.record.holds > 0 {
        return inode.store(txn).map(drop);
    }
    if matches!(inode.kind, Kind::File | Kind::Symlink) {
        contents::resize(txn, &mut inode, 0)?;
    }
    inode.xattrs().destroy(txn)?;
    inode.destroy(txn)
}
