//! The procedures that change the box. Each runs only after the reply cache has said that it has not run before.

use super::convert::Fault;
use super::request::Scope;
use super::*;
use crate::fs::{self, CreateMode, Special};
use crate::nfs::slots;

impl SetAttr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Wcc, Fault> {
        let (file, guard) = (scope.file(&self.file)?, self.ctime_guard.map(Into::into));
        let change = fs::setattr(scope.txn, &scope.caller, file, &self.attributes.into(), guard)?;
        Ok(scope.wcc(&change))
    }
}

impl Write {
    /// Whatever stability was asked for, the reply waits for the commit.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Written, Fault> {
        let file = scope.file(&self.file)?;
        let data = self.data.get(..self.count as usize).ok_or(Status::Inval)?;
        let verifier = slots::write_verifier(scope.txn)?;
        let change = fs::write(scope.txn, &scope.caller, file, self.offset, data)?;
        Ok(Written { wcc: scope.wcc(&change), count: self.count, stability: Stability::FileSync, verifier })
    }
}

impl Created {
    fn of(scope: &Scope, created: &fs::Created) -> Created {
        Created {
            handle: Some(scope.handle(created.file.id)),
            attributes: scope.attributes(&created.file),
            directory: scope.wcc(&created.directory),
        }
    }
}

impl Create {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Created, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let (mode, attributes) = match self.how {
            CreateHow::Unchecked(attributes) => (CreateMode::Unchecked, attributes),
            CreateHow::Guarded(attributes) => (CreateMode::Guarded, attributes),
            CreateHow::Exclusive(verifier) => (CreateMode::Exclusive(verifier.to_be_bytes()), SetAttributes::default()),
        };
        let created = fs::create(scope.txn, &scope.caller, directory, &self.place.name, mode, &attributes.into())?;
        Ok(Created::of(scope, &created))
    }
}

impl MkDir {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Created, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let created = fs::mkdir(scope.txn, &scope.caller, directory, &self.place.name, &self.attributes.into())?;
        Ok(Created::of(scope, &created))
    }
}

impl Symlink {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Created, Fault> {
        let (directory, attributes) = (scope.file(&self.place.directory)?, self.attributes.into());
        let created = fs::symlink(scope.txn, &scope.caller, directory, &self.place.name, &self.target, &attributes)?;
        Ok(Created::of(scope, &created))
    }
}

impl MkNod {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Created, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let (special, attributes) = match self.node {
            Node::Block(device) => (Special::BlockDevice(device.number.into()), device.attributes),
            Node::Character(device) => (Special::CharacterDevice(device.number.into()), device.attributes),
            Node::Socket(attributes) => (Special::Socket, attributes),
            Node::Fifo(attributes) => (Special::Fifo, attributes),
            Node::Regular | Node::Directory | Node::Symlink => return Err(Status::BadType.into()),
        };
        let created = fs::mknod(scope.txn, &scope.caller, directory, &self.place.name, special, &attributes.into())?;
        Ok(Created::of(scope, &created))
    }
}

impl Remove {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Wcc, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let change = fs::remove(scope.txn, &scope.caller, directory, &self.place.name)?;
        Ok(scope.wcc(&change))
    }
}

impl RmDir {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Wcc, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let change = fs::rmdir(scope.txn, &scope.caller, directory, &self.place.name)?;
        Ok(scope.wcc(&change))
    }
}

impl Rename {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Renamed, Fault> {
        let (from, to) = (scope.file(&self.from.directory)?, scope.file_in_same_box(&self.to.directory)?);
        let renamed = fs::rename(scope.txn, &scope.caller, from, &self.from.name, to, &self.to.name)?;
        Ok(Renamed { from: scope.wcc(&renamed.from), to: scope.wcc(&renamed.to) })
    }
}

impl Link {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Linked, Fault> {
        let (file, directory) = (scope.file(&self.file)?, scope.file_in_same_box(&self.place.directory)?);
        let linked = fs::link(scope.txn, &scope.caller, file, directory, &self.place.name)?;
        Ok(Linked { attributes: scope.attributes(&linked.file), directory: scope.wcc(&linked.directory) })
    }
}
