//! LINK, REMOVE, RMDIR and RENAME: giving names to existing files and taking them away.
//!
//! A file goes with its last name, unless it is held. Directories form a tree: each but the root has exactly one name.

use super::create::vacant_name;
use super::directory::{self, Entry, Name};
use super::inode::Inode;
use super::permissions::permitted;
use super::{Attributes, Change, Credentials, Error, FileId, Kind, holds, space};
use crate::disk::Txn;

/// How many ancestors a rename may visit to rule out a loop: as many as the longest path can name.
pub(super) const ANCESTORS_MAX: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Linked {
    pub file: Attributes,
    pub directory: Change,
}

/// The two are equal for a rename within one directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Renamed {
    pub from: Change,
    pub to: Change,
}

pub fn link(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    directory: FileId,
    name: &[u8],
) -> Result<Linked, Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        let mut parent = Inode::load(txn, directory)?;
        let before = parent.attributes();
        let name = vacant_name(txn, caller, &parent, name)?;
        permitted(inode.kind != Kind::Directory)?;
        if inode.names() == 0 {
            return Err(Error::NotFound);
        }

        directory::add(txn, &mut parent, &name, &mut inode)?;
        inode.mark_changed(txn);
        parent.mark_modified(txn);
        Ok(Linked { file: inode.store(txn)?, directory: Change { before, after: parent.store(txn)? } })
    })
}

/// Removes a name of anything but a directory, and returns the directory's change. May leave an orphan.
pub fn remove(txn: &mut Txn<'_>, caller: &Credentials<'_>, directory: FileId, name: &[u8]) -> Result<Change, Error> {
    remove_name(txn, caller, directory, name, false)
}

/// Removes an empty directory, and returns its parent's change.
pub fn rmdir(txn: &mut Txn<'_>, caller: &Credentials<'_>, directory: FileId, name: &[u8]) -> Result<Change, Error> {
    remove_name(txn, caller, directory, name, true)
}

fn remove_name(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    expect_directory: bool,
) -> Result<Change, Error> {
    space::change(txn, |txn| {
        let mut parent = Inode::load(txn, directory)?;
        let before = parent.attributes();
        let (_, found) = resolve(txn, caller, &parent, name)?;
        let (entry, victim) = found.ok_or(Error::NotFound)?;
        may_unlink(caller, &parent, &victim, expect_directory)?;

        unlink(txn, &mut parent, entry, victim)?;
        parent.mark_modified(txn);
        Ok(Change { before, after: parent.store(txn)? })
    })
}

/// Replaces whatever `to_name` named. Two names of one file are both left as they are. May leave an orphan.
pub fn rename(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    from_directory: FileId,
    from_name: &[u8],
    to_directory: FileId,
    to_name: &[u8],
) -> Result<Renamed, Error> {
    space::change(txn, |txn| {
        let mut from = Inode::load(txn, from_directory)?;
        let mut to = Inode::load(txn, to_directory)?;
        let (from_before, to_before) = (from.attributes(), to.attributes());
        let renamed = |from_after, to_after| Renamed {
            from: Change { before: from_before, after: from_after },
            to: Change { before: to_before, after: to_after },
        };
        let (_, source) = resolve(txn, caller, &from, from_name)?;
        let (to_name, target) = resolve(txn, caller, &to, to_name)?;
        let (entry, mut moved) = source.ok_or(Error::NotFound)?;
        if target.as_ref().is_some_and(|(_, victim)| victim.number == moved.number) {
            return Ok(renamed(from_before, to_before));
        }

        let is_directory = moved.kind == Kind::Directory;
        let changes_parent = from.number != to.number;
        caller.may_remove_from(&from, &moved)?;
        if is_directory && changes_parent {
            refuse_loop(txn, &moved, &to)?;
            // Its ".." changes.
            caller.may_add_to(&moved)?;
        }
        match &target {
            Some((_, victim)) => may_unlink(caller, &to, victim, is_directory)?,
            None => caller.may_add_to(&to)?,
        }

        directory::remove(txn, &mut from, entry, &mut moved)?;
        from.mark_modified(txn);
        let destination = if changes_parent { &mut to } else { &mut from };
        match target {
            Some((entry, mut victim)) => {
                directory::replace(txn, destination, &to_name, entry, &mut victim, &mut moved)?;
                release(txn, victim)?;
            }
            None => directory::add(txn, destination, &to_name, &mut moved)?,
        }
        moved.mark_changed(txn);
        moved.store(txn)?;
        let from_after = from.store(txn)?;
        if !changes_parent {
            return Ok(renamed(from_after, from_after));
        }
        to.mark_modified(txn);
        Ok(renamed(from_after, to.store(txn)?))
    })
}

type Resolved<'a> = (Name<'a>, Option<(Entry, Inode)>);

fn resolve<'a>(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    parent: &Inode,
    name: &'a [u8],
) -> Result<Resolved<'a>, Error> {
    caller.may_search(parent)?;
    let name = Name::new(txn, name)?;
    let Some(entry) = directory::find(txn, parent, &name)? else { return Ok((name, None)) };
    Ok((name, Some((entry, Inode::follow(txn, entry.file.inode)?))))
}

fn may_unlink(caller: &Credentials<'_>, parent: &Inode, victim: &Inode, expect_directory: bool) -> Result<(), Error> {
    caller.may_remove_from(parent, victim)?;
    match (victim.kind == Kind::Directory, expect_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        (true, true) if victim.size() > 0 => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}

fn unlink(txn: &mut Txn<'_>, parent: &mut Inode, entry: Entry, mut victim: Inode) -> Result<(), Error> {
    directory::remove(txn, parent, entry, &mut victim)?;
    release(txn, victim)
}

/// For an inode that has just lost a name.
fn release(txn: &mut Txn<'_>, mut inode: Inode) -> Result<(), Error> {
    inode.mark_changed(txn);
    holds::store_or_destroy(txn, inode)
}

/// Fails if `destination` is the directory `moved` or lies below it.
fn refuse_loop(txn: &mut Txn<'_>, moved: &Inode, destination: &Inode) -> Result<(), Error> {
    let mut ancestor = destination.number;
    for _ in 0..=ANCESTORS_MAX {
        if ancestor == moved.number {
            return Err(Error::Invalid);
        }
        if ancestor == FileId::ROOT.inode || ancestor == moved.parent() || !moved.has_subdirectories() {
            return Ok(());
        }
        ancestor = Inode::follow(txn, ancestor)?.parent();
    }
    Err(Error::TooDeep)
}
