//! LOOKUP and READDIR, and the way back from a file to its path.

use std::ops::ControlFlow;

use super::directory::{self, DOT, DOT_DOT, Name};
use super::inode::Inode;
use super::permissions::granted;
use super::{Attributes, Cookie, Credentials, Error, FileId, InodeNo, Kind};
use crate::disk::{Abort, Txn};

const RETRY: Error = Error::Abort(Abort::Retry);
/// A visitor that reads the entries' inodes misses all over the inode tree. A listing carries on past this many such
/// misses before it retries, so that their pages are loaded together.
const MISSES_MAX: usize = 64;
/// The most names that [`path_of`] looks up.
const PATH_NAMES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub file: Attributes,
    pub directory: Attributes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirectoryEntry<'a> {
    pub name: &'a [u8],
    pub file: FileId,
    pub kind: Kind,
    /// Resumes the listing after this entry.
    pub cookie: Cookie,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listing {
    pub directory: Attributes,
    /// The visitor took every entry that was left.
    pub eof: bool,
}

/// Knows "." and "..". The root is its own parent.
pub fn lookup(txn: &mut Txn<'_>, caller: &Credentials<'_>, directory: FileId, name: &[u8]) -> Result<Found, Error> {
    let parent = Inode::load(txn, directory)?;
    caller.may_search(&parent)?;
    let number = match name {
        b"." => parent.number,
        b".." => parent.parent(),
        _ => {
            let name = Name::new(txn, name).map_err(|e| if e == Error::Invalid { Error::NotFound } else { e })?;
            directory::find(txn, &parent, &name)?.ok_or(Error::NotFound)?.file.inode
        }
    };
    Ok(Found { file: Inode::follow(txn, number)?.attributes(), directory: parent.attributes() })
}

/// Offers `visit` each entry after `cookie`, "." and ".." first, until it breaks to say that it has no room for one.
///
/// This needs only read permission. A protocol that hands out the entries' handles or attributes must see to it that
/// the caller may also search the directory ([`Credentials::access`]).
pub fn readdir(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    cookie: Cookie,
    mut visit: impl FnMut(&mut Txn<'_>, DirectoryEntry<'_>) -> Result<ControlFlow<()>, Error>,
) -> Result<Listing, Error> {
    let inode = Inode::load(txn, directory)?;
    let attributes = inode.attributes();
    inode.expect_directory()?;
    granted(caller.access(&attributes).read)?;

    for (name, place, number) in [(&b"."[..], DOT, inode.number), (b"..", DOT_DOT, inode.parent())] {
        if cookie < place {
            let file = Inode::follow(txn, number)?.id();
            if visit(txn, DirectoryEntry { name, file, kind: Kind::Directory, cookie: place })?.is_break() {
                return Ok(Listing { directory: attributes, eof: false });
            }
        }
    }
    let mut misses = 0;
    let flow = directory::scan(txn, &inode, Cookie(cookie.0.saturating_add(1)), |txn, entry| {
        let flow = visit(txn, entry);
        misses += usize::from(flow == Err(RETRY));
        if flow == Err(RETRY) && misses < MISSES_MAX { Ok(ControlFlow::Continue(())) } else { flow }
    })?;
    if misses > 0 {
        return Err(RETRY);
    }
    Ok(Listing { directory: attributes, eof: flow.is_continue() })
}

/// A path of the file, escaped for a log line. Where the way up is lost, damaged or too long, it starts from an inode
/// number instead of the root: `<inode 7>/a/b`. Fails only with [`Abort::Retry`].
pub fn path_of(txn: &mut Txn<'_>, mut inode: InodeNo) -> Result<String, Abort> {
    let mut path = String::new();
    for _ in 0..PATH_NAMES_MAX {
        if inode == FileId::ROOT.inode {
            return Ok(if path.is_empty() { "/".into() } else { path });
        }
        match latest_name(txn, inode) {
            Ok((parent, name)) => (inode, path) = (parent, format!("/{name}{path}")),
            Err(RETRY) => return Err(Abort::Retry),
            Err(_) => break,
        }
    }
    Ok(format!("<inode {inode}>{path}"))
}

fn latest_name(txn: &mut Txn<'_>, number: InodeNo) -> Result<(InodeNo, String), Error> {
    let inode = Inode::follow(txn, number)?;
    let parent = Inode::follow(txn, inode.parent())?;
    parent.expect_directory()?;
    let mut name = None;
    let _ = directory::scan(txn, &parent, inode.cookie(), |_, entry| {
        if entry.file == inode.id() {
            name = Some(String::from_utf8_lossy(entry.name).escape_debug().to_string());
        }
        Ok(ControlFlow::Break(()))
    })?;
    Ok((parent.number, name.ok_or(Error::NotFound)?))
}
