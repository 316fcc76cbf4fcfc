//! READ, WRITE and READLINK.

use super::inode::Inode;
use super::{Attributes, Change, Credentials, Error, FileId, Kind, TRANSFER_MAX, contents, space};
use crate::disk::Txn;
use crate::io::Payload;

#[derive(Clone, Debug)]
pub struct Data {
    pub bytes: Payload,
    /// Nothing follows these bytes.
    pub eof: bool,
    pub attributes: Attributes,
}

/// Returns fewer than `count` bytes only at the end of the file, or if `count` exceeds [`TRANSFER_MAX`].
pub fn read(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    offset: u64,
    count: usize,
) -> Result<Data, Error> {
    let inode = Inode::load(txn, file)?;
    let attributes = inode.attributes();
    inode.expect_file()?;
    caller.may_read(&attributes)?;
    let end = offset.saturating_add(count.min(TRANSFER_MAX) as u64).min(attributes.size);
    let range = offset.min(end)..end;
    contents::read_ahead(txn, &inode, range.clone())?;
    Ok(Data { bytes: contents::read(txn, &inode, range)?, eof: end == attributes.size, attributes })
}

/// Writes all of `bytes` or nothing. More than [`TRANSFER_MAX`] of them are [`Error::Invalid`].
pub fn write(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    offset: u64,
    bytes: &[u8],
) -> Result<Change, Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        let before = inode.attributes();
        inode.expect_file()?;
        caller.may_write(&before)?;
        if bytes.len() > TRANSFER_MAX {
            return Err(Error::Invalid);
        }
        if bytes.is_empty() {
            return Ok(Change { before, after: before });
        }
        contents::write(txn, &mut inode, offset, bytes)?;
        inode.set_mode(caller.mode_after_write(&before));
        inode.mark_modified(txn);
        Ok(Change { before, after: inode.store(txn)? })
    })
}

/// The link's whole target.
pub fn readlink(txn: &mut Txn<'_>, link: FileId) -> Result<Data, Error> {
    let inode = Inode::load(txn, link)?;
    let attributes = inode.attributes();
    if attributes.kind != Kind::Symlink {
        return Err(Error::Invalid);
    }
    Ok(Data { bytes: contents::read(txn, &inode, 0..attributes.size)?, eof: true, attributes })
}
