//! Extended attributes, with the rules of Linux's `user.` namespace (RFC 8276). Names come without that prefix.
//!
//! Each inode that has any has a tree of them. A value is cut into chunks, whose keys are the name, a zero byte and the
//! chunk's number. Every chunk but the last is full, and only an empty value has an empty one.

use std::ops::ControlFlow::{Break, Continue};

use super::inode::Inode;
use super::permissions::{STICKY, granted, permitted};
use super::root::Root;
use super::tree::{Item, Tree, VALUE_MAX};
use super::{Change, Credentials, Error, FileId, Kind, NAME_MAX, space};
use crate::disk::{Abort, Txn};

/// The longest value, in bytes.
pub const XATTR_VALUE_MAX: usize = 64 << 10;
/// The most pages of one inode's tree, which goes in one transaction with the inode.
const PAGES_MAX: u32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Either,
    /// Fails with [`Error::Exists`] if the name does.
    Create,
    /// Fails with [`Error::NotFound`] unless the name exists.
    Replace,
}

/// An entry of the tree.
pub(super) struct Chunk<'a> {
    pub name: &'a [u8],
    pub number: usize,
    pub bytes: &'a [u8],
}

impl<'a> Chunk<'a> {
    pub fn decode(item: &Item<'a>) -> Result<Chunk<'a>, Abort> {
        match item.key {
            [name @ .., 0, number]
                if check_name(name).is_ok() && usize::from(*number) < XATTR_VALUE_MAX / VALUE_MAX =>
            {
                Ok(Chunk { name, number: usize::from(*number), bytes: item.value })
            }
            _ => Err(Abort::Damaged(item.page)),
        }
    }
}

fn key(name: &[u8], chunk: usize) -> Vec<u8> {
    [name, &[0, u8::try_from(chunk).expect("values are short")]].concat()
}

fn check_name(name: &[u8]) -> Result<(), Error> {
    match name.len() {
        length if length > NAME_MAX => Err(Error::NameTooLong),
        length if length == 0 || name.contains(&0) => Err(Error::Invalid),
        _ => Ok(()),
    }
}

fn load_to_read(txn: &mut Txn<'_>, caller: &Credentials<'_>, file: FileId) -> Result<Inode, Error> {
    let inode = Inode::load(txn, file)?;
    granted(caller.access(&inode.attributes()).read)?;
    Ok(inode)
}

/// Fails with [`Error::NotFound`] if the file has no such attribute.
pub fn get_xattr(txn: &mut Txn<'_>, caller: &Credentials<'_>, file: FileId, name: &[u8]) -> Result<Vec<u8>, Error> {
    let inode = load_to_read(txn, caller, file)?;
    check_name(name)?;
    let mut value: Option<Vec<u8>> = None;
    let _ = inode.xattrs().scan(txn, &key(name, 0), |_, item| {
        let chunk = Chunk::decode(&item)?;
        if chunk.name != name {
            return Ok(Break(()));
        }
        let value = value.get_or_insert_default();
        if value.len() != chunk.number * VALUE_MAX {
            return Err(inode.corrupt());
        }
        value.extend_from_slice(chunk.bytes);
        Ok(Continue(()))
    })?;
    value.ok_or(Error::NotFound)
}

/// All the names, in order.
pub fn list_xattrs(txn: &mut Txn<'_>, caller: &Credentials<'_>, file: FileId) -> Result<Vec<Vec<u8>>, Error> {
    let mut names = Vec::new();
    let _ = load_to_read(txn, caller, file)?.xattrs().scan::<(), Abort>(txn, &[], |_, item| {
        names.extend(Some(Chunk::decode(&item)?).filter(|chunk| chunk.number == 0).map(|chunk| chunk.name.to_vec()));
        Ok(Continue(()))
    })?;
    Ok(names)
}

/// Too long a value is [`Error::FileTooLarge`], and too many on one file are [`Error::NoSpace`].
pub fn set_xattr(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    name: &[u8],
    value: &[u8],
    mode: XattrMode,
) -> Result<Change, Error> {
    change(txn, caller, file, name, |txn, tree| {
        if value.len() > XATTR_VALUE_MAX {
            return Err(Error::FileTooLarge);
        }
        match (mode, tree.get(txn, &key(name, 0))?.is_some()) {
            (XattrMode::Create, true) => return Err(Error::Exists),
            (XattrMode::Replace, false) => return Err(Error::NotFound),
            _ => Root::require_extended_inodes(txn)?,
        }
        let count = value.len().div_ceil(VALUE_MAX).max(1);
        remove_chunks(txn, tree, name, count)?;
        for number in 0..count {
            let rest = &value[number * VALUE_MAX..];
            tree.insert(txn, &key(name, number), &rest[..rest.len().min(VALUE_MAX)])?;
        }
        Ok(())
    })
}

/// Fails with [`Error::NotFound`] if the file has no such attribute.
pub fn remove_xattr(txn: &mut Txn<'_>, caller: &Credentials<'_>, file: FileId, name: &[u8]) -> Result<Change, Error> {
    change(txn, caller, file, name, |txn, tree| remove_chunks(txn, tree, name, 0)?.then_some(()).ok_or(Error::NotFound))
}

/// Returns whether there were any from that number on.
fn remove_chunks(txn: &mut Txn<'_>, tree: &mut Tree, name: &[u8], from: usize) -> Result<bool, Abort> {
    let mut number = from;
    while number < XATTR_VALUE_MAX / VALUE_MAX && tree.remove(txn, &key(name, number))? {
        number += 1;
    }
    Ok(number > from)
}

fn change(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    name: &[u8],
    edit: impl FnOnce(&mut Txn<'_>, &mut Tree) -> Result<(), Error>,
) -> Result<Change, Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        let before = inode.attributes();
        // The mode of a device or a link says who may use it, not who may fill the box through it.
        permitted(matches!(inode.kind, Kind::File | Kind::Directory))?;
        permitted(inode.kind != Kind::Directory || before.mode & STICKY == 0 || caller.controls(&before))?;
        granted(caller.access(&before).write)?;
        check_name(name)?;

        let mut tree = inode.xattrs();
        edit(txn, &mut tree)?;
        let pages =
            u32::try_from(i64::from(inode.record.xattr_pages.get()) + tree.growth()).or(Err(inode.corrupt()))?;
        if pages > PAGES_MAX {
            return Err(Error::NoSpace);
        }
        inode.set_xattrs(tree, pages);
        inode.mark_changed(txn);
        Ok(Change { before, after: inode.store(txn)? })
    })
}
