//! CREATE, MKDIR, SYMLINK and MKNOD.
//!
//! A new file belongs to its creator, and to the group of a set-group-id directory or else the creator's. An owner or
//! group that the creator could not give it afterwards is ignored. Without a mode, only its owner has access.

use super::attributes::set_times;
use super::directory::{self, Name};
use super::inode::Inode;
use super::permissions::{MODE_BITS, SET_GID, permitted};
use super::{Attributes, Change, Credentials, DeviceNo, Error, FileId, Kind, SYMLINK_MAX, SetAttributes};
use super::{contents, setattr, space};
use crate::disk::Txn;

/// What [`create`] does if the name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CreateMode {
    /// A regular file is taken as it is, but for the size asked for.
    Unchecked,
    /// It fails.
    Guarded,
    /// It succeeds, changing nothing, only for the file that was created with this verifier.
    Exclusive([u8; 8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    BlockDevice(DeviceNo),
    CharacterDevice(DeviceNo),
    Socket,
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Created {
    pub file: Attributes,
    pub directory: Change,
}

/// May leave an orphan, when it truncates an existing file.
pub fn create(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    mode: CreateMode,
    attributes: &SetAttributes,
) -> Result<Created, Error> {
    let verifier = if let CreateMode::Exclusive(verifier) = mode { Some(verifier) } else { None };
    let created = make(txn, caller, directory, name, Kind::File, attributes, |txn, inode| {
        if let Some(verifier) = verifier {
            inode.set_verifier(verifier);
        }
        contents::resize(txn, inode, attributes.size.unwrap_or(0))
    });
    if created != Err(Error::Exists) || mode == CreateMode::Guarded {
        return created;
    }

    let found = super::lookup(txn, caller, directory, name)?;
    let file = match mode {
        CreateMode::Unchecked if found.file.kind == Kind::File => {
            let size = SetAttributes { size: attributes.size, ..SetAttributes::default() };
            setattr(txn, caller, found.file.id, &size, None)?.after
        }
        CreateMode::Exclusive(_) if Inode::load(txn, found.file.id)?.verifier() == verifier => found.file,
        _ => return Err(Error::Exists),
    };
    Ok(Created { file, directory: Change { before: found.directory, after: found.directory } })
}

pub fn mkdir(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    attributes: &SetAttributes,
) -> Result<Created, Error> {
    make(txn, caller, directory, name, Kind::Directory, attributes, |_, _| Ok(()))
}

pub fn symlink(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    target: &[u8],
    attributes: &SetAttributes,
) -> Result<Created, Error> {
    make(txn, caller, directory, name, Kind::Symlink, attributes, |txn, inode| match target.len() {
        0 => Err(Error::Invalid),
        1..=SYMLINK_MAX => contents::write(txn, inode, 0, target),
        _ => Err(Error::NameTooLong),
    })
}

/// Only root may make a device.
pub fn mknod(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    special: Special,
    attributes: &SetAttributes,
) -> Result<Created, Error> {
    let (kind, device) = match special {
        Special::BlockDevice(device) => (Kind::BlockDevice, Some(device)),
        Special::CharacterDevice(device) => (Kind::CharacterDevice, Some(device)),
        Special::Socket => (Kind::Socket, None),
        Special::Fifo => (Kind::Fifo, None),
    };
    make(txn, caller, directory, name, kind, attributes, |_, inode| {
        if let Some(device) = device {
            permitted(caller.is_root())?;
            inode.set_device(device);
        }
        Ok(())
    })
}

/// `fill` gives the new inode its contents. Nothing has changed when this fails with [`Error::Exists`].
fn make(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    directory: FileId,
    name: &[u8],
    kind: Kind,
    attributes: &SetAttributes,
    fill: impl FnOnce(&mut Txn<'_>, &mut Inode) -> Result<(), Error>,
) -> Result<Created, Error> {
    space::change(txn, |txn| {
        let mut parent = Inode::load(txn, directory)?;
        let before = parent.attributes();
        let name = vacant_name(txn, caller, &parent, name)?;

        let mut inode = Inode::allocate(txn, kind)?;
        set_ownership(&mut inode, caller, &before, attributes);
        set_times(&mut inode, attributes)?;
        fill(txn, &mut inode)?;
        directory::add(txn, &mut parent, &name, &mut inode)?;
        parent.mark_modified(txn);
        Ok(Created { file: inode.store(txn)?, directory: Change { before, after: parent.store(txn)? } })
    })
}

/// Makes sure that the caller may add `name` to `parent`.
pub(super) fn vacant_name<'a>(
    txn: &mut Txn<'_>,
    caller: &Credentials<'_>,
    parent: &Inode,
    name: &'a [u8],
) -> Result<Name<'a>, Error> {
    caller.may_search(parent)?;
    if directory::is_dots(name) {
        return Err(Error::Exists);
    }
    let name = Name::new(txn, name)?;
    if directory::find(txn, parent, &name)?.is_some() {
        return Err(Error::Exists);
    }
    caller.may_add_to(parent)?;
    Ok(name)
}

fn set_ownership(inode: &mut Inode, caller: &Credentials<'_>, parent: &Attributes, new: &SetAttributes) {
    let inherits = parent.mode & SET_GID != 0;
    let uid = new.uid.filter(|_| caller.is_root()).unwrap_or(caller.uid);
    let gid = new.gid.filter(|&gid| caller.may_use_group(gid));
    let gid = gid.unwrap_or(if inherits { parent.gid } else { caller.gid });
    inode.record.uid.set(uid);
    inode.record.gid.set(gid);
    inode.set_mode(match inode.kind {
        Kind::Symlink => 0o777,
        Kind::Directory => new.mode.unwrap_or(0o700) & MODE_BITS | parent.mode & SET_GID,
        _ => caller.settable_mode(new.mode.unwrap_or(0o600), gid),
    });
}
