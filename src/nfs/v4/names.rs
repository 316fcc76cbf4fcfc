//! The operations on the current file handle, and on names.

use super::delegations::Own;
use super::scope::{Fault, PSEUDO_ROOT, Scope, require};
use super::wire::*;
use crate::fs::{self, FileId, Kind, Special};
use crate::nfs::Handle;
use crate::rpc::Auth;

pub(super) fn checked(name: &[u8]) -> Result<&[u8], Status> {
    match name {
        [] => Err(Status::Inval),
        _ if name.len() > fs::NAME_MAX => Err(Status::NameTooLong),
        b"." | b".." => Err(Status::BadName),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Status::BadName),
        _ => Ok(name),
    }
}

impl Scope<'_, '_> {
    /// `name` has been checked, or is "..".
    pub(super) fn lookup(&mut self, directory: FileId, name: &[u8]) -> Result<fs::Found, Fault> {
        let file = match (directory, name) {
            (PSEUDO_ROOT, _) if name == self.live.box_name.borrow().as_bytes() => FileId::ROOT,
            (PSEUDO_ROOT, _) => return Err(Status::NoEnt.into()),
            (FileId::ROOT, b"..") => PSEUDO_ROOT,
            _ => match fs::lookup(self.txn, &self.caller, directory, name) {
                Err(fs::Error::NotDirectory) if self.getattr(directory)?.kind == Kind::Symlink => {
                    return Err(Status::Symlink.into());
                }
                found => return Ok(found?),
            },
        };
        Ok(fs::Found { file: self.getattr(file)?, directory: self.getattr(directory)? })
    }

    /// Recalls the delegations on whatever the name names.
    fn clear_name(&mut self, directory: FileId, name: &[u8]) -> Result<(), Fault> {
        if self.live.clear_name(self.txn, &self.caller, directory, name)? {
            return Ok(());
        }
        Err(Fault::Delegated)
    }

    /// Every file takes the same flavors. Asking uses up the current handle.
    fn flavors(&mut self) -> Vec<u32> {
        self.current = None;
        vec![Auth::FLAVOR_SYS]
    }
}

impl PutFh {
    /// Whether the file still exists is left to the operation that uses it.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let target = self.file.target().ok_or(Status::BadHandle)?;
        require(target.box_id == scope.txn.box_id(), Status::Stale)?;
        scope.focus(target.file);
        Ok(())
    }
}

impl PutRootFh {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        scope.focus(PSEUDO_ROOT);
        Ok(())
    }
}

impl PutPubFh {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        PutRootFh {}.run(scope)
    }
}

impl GetFh {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Handle, Fault> {
        Ok(scope.handle(scope.file()?))
    }
}

impl SaveFh {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        scope.saved = Some(scope.current.ok_or(Status::NoFileHandle)?);
        Ok(())
    }
}

impl RestoreFh {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        scope.current = Some(scope.saved.ok_or(Status::NoFileHandle)?);
        Ok(())
    }
}

impl Lookup {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let found = scope.lookup(scope.file()?, checked(&self.name)?)?;
        scope.focus(found.file.id);
        Ok(())
    }
}

impl LookupParent {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let found = scope.lookup(scope.file()?, b"..")?;
        scope.focus(found.file.id);
        Ok(())
    }
}

impl SecInfo {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Vec<u32>, Fault> {
        scope.lookup(scope.file()?, checked(&self.name)?)?;
        Ok(scope.flavors())
    }
}

impl SecInfoNoName {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Vec<u32>, Fault> {
        let file = scope.file()?;
        if self.parent {
            scope.lookup(file, b"..")?;
        }
        Ok(scope.flavors())
    }
}

impl Create {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Created, Fault> {
        let (directory, name) = (scope.file_to_change()?, checked(&self.name)?);
        let (caller, attributes) = (&scope.caller, &self.attributes.to_set(scope.call.minor_version)?);
        let mut mknod = |special| fs::mknod(scope.txn, caller, directory, name, special, attributes);
        let created = match &self.object {
            NewObject::Block(device) => mknod(Special::BlockDevice((*device).into())),
            NewObject::Character(device) => mknod(Special::CharacterDevice((*device).into())),
            NewObject::Socket => mknod(Special::Socket),
            NewObject::Fifo => mknod(Special::Fifo),
            NewObject::Directory => fs::mkdir(scope.txn, caller, directory, name, attributes),
            NewObject::Symlink(target) => fs::symlink(scope.txn, caller, directory, name, target, attributes),
            NewObject::Regular | NewObject::AttributeDirectory | NewObject::NamedAttribute => {
                return Err(Status::BadType.into());
            }
        }?;
        scope.focus(created.file.id);
        let attributes_set = self.attributes.mask.without(Bitmap::of(&[attribute::SIZE]));
        Ok(Created { directory: created.directory.into(), attributes_set })
    }
}

impl Link {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<ChangeInfo, Fault> {
        let (file, directory, name) = (scope.saved_file()?, scope.file_to_change()?, checked(&self.name)?);
        require(scope.getattr(file)?.kind != Kind::Directory, Status::IsDir)?;
        scope.clear(file, true, Own::Recalled)?;
        Ok(fs::link(scope.txn, &scope.caller, file, directory, name)?.directory.into())
    }
}

impl Remove {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<ChangeInfo, Fault> {
        let (directory, name) = (scope.file_to_change()?, checked(&self.name)?);
        scope.clear_name(directory, name)?;
        let change = match fs::remove(scope.txn, &scope.caller, directory, name) {
            // That is found out before anything changes.
            Err(fs::Error::IsDirectory) => fs::rmdir(scope.txn, &scope.caller, directory, name),
            other => other,
        };
        Ok(change?.into())
    }
}

impl Rename {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Renamed, Fault> {
        let (from, to) = (scope.saved_file()?, scope.file_to_change()?);
        require(from != PSEUDO_ROOT, Status::XDev)?;
        let (from_name, to_name) = (checked(&self.from)?, checked(&self.to)?);
        // Both recalls start at once.
        let (source, target) = (scope.clear_name(from, from_name), scope.clear_name(to, to_name));
        source.and(target)?;
        let renamed = fs::rename(scope.txn, &scope.caller, from, from_name, to, to_name)?;
        Ok(Renamed { from: renamed.from.into(), to: renamed.to.into() })
    }
}

impl ReadLink {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let link = scope.file()?;
        require(link != PSEUDO_ROOT, Status::Inval)?;
        scope.out.splice(fs::readlink(scope.txn, link)?.bytes);
        Ok(())
    }
}
