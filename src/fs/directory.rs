//! A directory's entries: a tree keyed by cookie.
//!
//! A cookie is a keyed hash of the name, whose low byte tells apart the names that collide. An entry keeps its cookie
//! for life, and a listing resumes at the next greater one, so no change can make it skip or repeat another entry.
//!
//! The functions that change entries also keep the counts in both inodes right. The caller stores the inodes.

use std::ops::ControlFlow;

use siphasher::sip::SipHasher13;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::inode::Inode;
use super::root::Root;
use super::tree::{Item, Tree};
use super::{Cookie, DirectoryEntry, Error, FileId, InodeNo, Kind, LINKS_MAX, NAME_MAX};
use crate::disk::{Abort, Txn};

pub(super) const DOT: Cookie = Cookie(1);
pub(super) const DOT_DOT: Cookie = Cookie(2);
/// How many names may share a hash.
const BUCKET_SIZE: u64 = 256;

/// The key is the cookie, big-endian. The value:
/// ```text
/// 0  inode    8  generation    12  kind    13  the name
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Record {
    inode: U64,
    generation: U32,
    kind: u8,
}

const RECORD_SIZE: usize = size_of::<Record>();

pub(super) fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

/// A name that an entry may have.
pub(super) struct Name<'a> {
    bytes: &'a [u8],
    /// The lowest cookie that it may have.
    bucket: u64,
}

impl<'a> Name<'a> {
    pub fn new(txn: &mut Txn<'_>, bytes: &'a [u8]) -> Result<Name<'a>, Error> {
        Name::hashed(&Root::read(txn)?.hash_key, bytes)
    }

    pub fn hashed(key: &[u8; 16], bytes: &'a [u8]) -> Result<Name<'a>, Error> {
        if bytes.len() > NAME_MAX {
            return Err(Error::NameTooLong);
        }
        if bytes.is_empty() || is_dots(bytes) || bytes.iter().any(|&byte| byte == b'/' || byte == 0) {
            return Err(Error::Invalid);
        }
        // Clients keep cookies in signed offsets, and the first bucket is for the dots.
        let hash = SipHasher13::new_with_key(key).hash(bytes) >> 1;
        Ok(Name { bytes, bucket: (hash / BUCKET_SIZE).max(1) * BUCKET_SIZE })
    }

    pub fn admits(&self, cookie: Cookie) -> bool {
        (self.bucket..self.bucket + BUCKET_SIZE).contains(&cookie.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub cookie: Cookie,
    pub file: FileId,
}

pub(super) fn decode<'a>(item: &Item<'a>) -> Result<DirectoryEntry<'a>, Abort> {
    let parse = || {
        let (record, name) = Record::ref_from_prefix(item.value).ok()?;
        (1..=NAME_MAX).contains(&name.len()).then_some(DirectoryEntry {
            name,
            file: FileId { inode: InodeNo(record.inode.get()), generation: record.generation.get() },
            kind: Kind::decode(record.kind)?,
            cookie: Cookie(u64::from_be_bytes(item.key.try_into().ok()?)),
        })
    };
    parse().ok_or(Abort::Damaged(item.page))
}

/// Visits the entries from cookie `from` on.
pub(super) fn scan<B>(
    txn: &mut Txn<'_>,
    directory: &Inode,
    from: Cookie,
    mut visit: impl FnMut(&mut Txn<'_>, DirectoryEntry<'_>) -> Result<ControlFlow<B>, Error>,
) -> Result<ControlFlow<B>, Error> {
    directory.tree().scan(txn, &from.0.to_be_bytes(), |txn, item| visit(txn, decode(&item)?))
}

pub(super) fn find(txn: &mut Txn<'_>, directory: &Inode, name: &Name<'_>) -> Result<Option<Entry>, Error> {
    let flow = scan(txn, directory, Cookie(name.bucket), |_, entry| {
        Ok(match entry {
            _ if !name.admits(entry.cookie) => ControlFlow::Break(None),
            _ if entry.name == name.bytes => ControlFlow::Break(Some(Entry { cookie: entry.cookie, file: entry.file })),
            _ => ControlFlow::Continue(()),
        })
    })?;
    Ok(flow.break_value().flatten())
}

/// The name must be vacant.
pub(super) fn add(txn: &mut Txn<'_>, directory: &mut Inode, name: &Name<'_>, child: &mut Inode) -> Result<(), Error> {
    let mut cookie = Cookie(name.bucket);
    while directory.tree().get(txn, &cookie.0.to_be_bytes())?.is_some() {
        cookie.0 += 1;
    }
    if !name.admits(cookie) {
        return Err(Error::NoSpace);
    }
    put(txn, directory, name, cookie, child)
}

/// Gives the entry of `victim` to `child`.
pub(super) fn replace(
    txn: &mut Txn<'_>,
    directory: &mut Inode,
    name: &Name<'_>,
    entry: Entry,
    victim: &mut Inode,
    child: &mut Inode,
) -> Result<(), Error> {
    uncount(directory, victim)?;
    put(txn, directory, name, entry.cookie, child)
}

pub(super) fn remove(txn: &mut Txn<'_>, directory: &mut Inode, entry: Entry, child: &mut Inode) -> Result<(), Error> {
    uncount(directory, child)?;
    update(txn, directory, |txn, tree| tree.remove(txn, &entry.cookie.0.to_be_bytes()).map(drop))
}

fn put(
    txn: &mut Txn<'_>,
    directory: &mut Inode,
    name: &Name<'_>,
    cookie: Cookie,
    child: &mut Inode,
) -> Result<(), Error> {
    count(directory, child)?;
    child.record.parent.set(directory.number.0);
    child.record.cookie.set(cookie.0);

    let id = child.id();
    let record = Record { inode: id.inode.0.into(), generation: id.generation.into(), kind: child.kind as u8 };
    let mut buffer = [0; RECORD_SIZE + NAME_MAX];
    let value = &mut buffer[..RECORD_SIZE + name.bytes.len()];
    value[..RECORD_SIZE].copy_from_slice(record.as_bytes());
    value[RECORD_SIZE..].copy_from_slice(name.bytes);
    update(txn, directory, |txn, tree| tree.insert(txn, &cookie.0.to_be_bytes(), value))
}

fn count(directory: &mut Inode, child: &mut Inode) -> Result<(), Error> {
    child.record.names += 1;
    directory.record.size += 1;
    directory.record.subdirectories += u32::from(child.kind == Kind::Directory);
    if child.names() > LINKS_MAX || directory.record.subdirectories > LINKS_MAX - 2 {
        return Err(Error::TooManyLinks);
    }
    Ok(())
}

fn uncount(directory: &mut Inode, child: &mut Inode) -> Result<(), Error> {
    let subdirectory = u32::from(child.kind == Kind::Directory);
    if child.names() == 0 {
        return Err(child.corrupt());
    }
    if directory.size() == 0 || directory.record.subdirectories < subdirectory {
        return Err(directory.corrupt());
    }
    child.record.names -= 1;
    directory.record.size -= 1;
    directory.record.subdirectories -= subdirectory;
    Ok(())
}

fn update(
    txn: &mut Txn<'_>,
    directory: &mut Inode,
    change: impl FnOnce(&mut Txn<'_>, &mut Tree) -> Result<(), Abort>,
) -> Result<(), Error> {
    let mut tree = directory.tree();
    change(txn, &mut tree)?;
    directory.set_tree(tree);
    directory.adjust_pages(tree.growth().max(0).unsigned_abs(), tree.growth().min(0).unsigned_abs())
}

#[cfg(test)]
impl<'a> Name<'a> {
    /// As if the name hashed like `other`.
    pub fn colliding(bytes: &'a [u8], other: &Name<'_>) -> Name<'a> {
        Name { bytes, bucket: other.bucket }
    }
}
