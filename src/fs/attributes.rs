//! GETATTR, ACCESS and SETATTR.

use super::inode::Inode;
use super::permissions::permitted;
use super::{Access, Attributes, Change, Credentials, Error, FileId, Kind, SetAttributes, SetTime, Time};
use super::{contents, space};
use crate::disk::Txn;

pub fn getattr(txn: &mut Txn<'_>, file: FileId) -> Result<Attributes, Error> {
    Ok(Inode::load(txn, file)?.attributes())
}

pub fn access(txn: &mut Txn<'_>, caller: &Credentials<'_>, file: FileId) -> Result<(Access, Attributes), Error> {
    let attributes = getattr(txn, file)?;
    Ok((caller.access(&attributes), attributes))
}

/// Fails with [`Error::NotSync`] unless `guard`, if given, is the file's ctime. May leave an orphan.
pub fn setattr(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    file: FileId,
    new: &SetAttributes,
    guard: Option<Time>,
) -> Result<Change, Error> {
    space::change(txn, |txn| {
        let mut inode = Inode::load(txn, file)?;
        let before = inode.attributes();
        if guard.is_some_and(|ctime| ctime != before.ctime) {
            return Err(Error::NotSync);
        }
        if *new == SetAttributes::default() {
            return Ok(Change { before, after: before });
        }
        if new.size.is_some() {
            inode.expect_file()?;
        }
        authorize(caller, &before, new)?;

        inode.mark_changed(txn);
        if let Some(size) = new.size {
            contents::resize(txn, &mut inode, size)?;
            inode.record.mtime = inode.record.ctime;
        }
        inode.set_mode(mode_after(caller, &before, new));
        inode.record.uid.set(new.uid.unwrap_or(before.uid));
        inode.record.gid.set(new.gid.unwrap_or(before.gid));
        set_times(&mut inode, new)?;
        Ok(Change { before, after: inode.store(txn)? })
    })
}

fn authorize(caller: &Credentials<'_>, file: &Attributes, new: &SetAttributes) -> Result<(), Error> {
    let times = [new.atime, new.mtime];
    let backdates = new.birth.is_some() || times.iter().any(|time| matches!(time, Some(SetTime::To(_))));
    if backdates || new.mode.is_some() || new.uid.is_some() || new.gid.is_some() {
        permitted(caller.controls(file))?;
    }
    permitted(new.uid.is_none_or(|uid| uid == file.uid || caller.is_root()))?;
    permitted(new.gid.is_none_or(|gid| gid == file.gid || caller.may_use_group(gid)))?;
    if new.size.is_some() || times.contains(&Some(SetTime::Now)) {
        caller.may_write(file)?;
    }
    Ok(())
}

fn mode_after(caller: &Credentials<'_>, file: &Attributes, new: &SetAttributes) -> u32 {
    match new.mode {
        Some(mode) => caller.settable_mode(mode, new.gid.unwrap_or(file.gid)),
        None if file.kind == Kind::Directory => file.mode,
        None if new.uid.is_some() || new.gid.is_some() => caller.disarmed_mode(file),
        None if new.size.is_some() => caller.mode_after_write(file),
        None => file.mode,
    }
}

/// The inode's ctime is already that of this change.
pub(super) fn set_times(inode: &mut Inode, new: &SetAttributes) -> Result<(), Error> {
    let record = &mut inode.record;
    let birth = new.birth.map(SetTime::To);
    for (field, time) in [(&mut record.atime, new.atime), (&mut record.mtime, new.mtime), (&mut record.birth, birth)] {
        match time {
            None => {}
            Some(SetTime::Now) => *field = record.ctime,
            Some(SetTime::To(time)) if time.is_valid() => *field = time.into(),
            Some(SetTime::To(_)) => return Err(Error::Invalid),
        }
    }
    Ok(())
}
