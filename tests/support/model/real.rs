//! Running the model's operations on a real box, and comparing the two.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use echo::disk::{Store, Txn};
use echo::fs::testing::{call, expect_sound, reap_all};
use echo::fs::{self, Cookie, CreateMode, Credentials, Error, FileId, Kind, SetAttributes, Special};

use super::{Action, BLOCK, Model, Name, Node, Operation, Path, Reply};

fn resolve(txn: &mut Txn<'_>, caller: &Credentials<'_>, path: &[Name]) -> Result<FileId, Error> {
    path.iter().try_fold(FileId::ROOT, |parent, name| Ok(fs::lookup(txn, caller, parent, name)?.file.id))
}

fn place<'a>(txn: &mut Txn<'_>, caller: &Credentials<'_>, path: &'a Path) -> Result<(FileId, &'a [u8]), Error> {
    let (name, parent) = path.split_last().unwrap();
    Ok((resolve(txn, caller, parent)?, name))
}

fn list(txn: &mut Txn<'_>, caller: &Credentials<'_>, directory: FileId) -> Result<Vec<Name>, Error> {
    let mut names = Vec::new();
    fs::readdir(txn, caller, directory, Cookie::START, |_, entry| {
        names.push(entry.name.to_vec());
        Ok(ControlFlow::Continue(()))
    })?;
    assert!(names.drain(..2).eq([&b"."[..], b".."]));
    names.sort();
    Ok(names)
}

/// The lookups and the operation, all in the one transaction.
pub fn execute(txn: &mut Txn<'_>, operation: &Operation) -> Result<Reply, Error> {
    let Operation { user, ref path, ref action } = *operation;
    let caller = &Credentials { uid: user, gid: user, groups: &[] };
    let new = |mode, size| SetAttributes { mode, size, ..SetAttributes::default() };
    let existing = match action {
        Action::Link { existing } | Action::Copy { from: existing, .. } => resolve(txn, caller, existing)?,
        _ => FileId::ROOT,
    };
    let (parent, name) = place(txn, caller, path)?;
    let file = resolve(txn, caller, path);
    let done = |progress: fs::Progress| Reply::Number(Some(progress.bytes));
    let changed = match *action {
        Action::Make { kind, mode } => match (kind, &new(Some(mode), None)) {
            (Kind::File, new) => fs::create(txn, caller, parent, name, CreateMode::Guarded, new).map(drop),
            (Kind::Directory, new) => fs::mkdir(txn, caller, parent, name, new).map(drop),
            (_, new) => fs::mknod(txn, caller, parent, name, Special::Fifo, new).map(drop),
        },
        Action::Symlink { target } => {
            fs::symlink(txn, caller, parent, name, &target.bytes(), &new(None, None)).map(drop)
        }
        Action::Link { .. } => fs::link(txn, caller, existing, parent, name).map(drop),
        Action::Remove => fs::remove(txn, caller, parent, name).map(drop),
        Action::Rmdir => fs::rmdir(txn, caller, parent, name).map(drop),
        Action::Rename { ref to } => {
            let (to_parent, to_name) = place(txn, caller, to)?;
            fs::rename(txn, caller, parent, name, to_parent, to_name).map(drop)
        }
        Action::Write { offset, data } => fs::write(txn, caller, file?, offset, &data.bytes()).map(drop),
        Action::Truncate { size } => fs::setattr(txn, caller, file?, &new(None, Some(size)), None).map(drop),
        Action::Chmod { mode } => fs::setattr(txn, caller, file?, &new(Some(mode), None), None).map(drop),
        Action::Read { offset, count } => {
            return Ok(Reply::Bytes(fs::read(txn, caller, file?, offset, count)?.bytes.to_vec()));
        }
        Action::List => return Ok(Reply::Names(list(txn, caller, file?)?)),
        Action::Allocate { offset, length } => return fs::allocate(txn, caller, file?, offset, length).map(done),
        Action::Deallocate { offset, length } => return fs::deallocate(txn, caller, file?, offset, length).map(done),
        Action::Copy { from_offset, offset, length, .. } => {
            return fs::copy(txn, caller, existing, from_offset, file?, offset, length).map(done);
        }
        Action::Seek { offset, wanted } => return fs::seek(txn, caller, file?, offset, wanted).map(Reply::Number),
        Action::SetXattr { ref name, value, mode } => {
            fs::set_xattr(txn, caller, file?, name, &value.bytes(), mode).map(drop)
        }
        Action::RemoveXattr { ref name } => fs::remove_xattr(txn, caller, file?, name).map(drop),
        Action::GetXattr { ref name } => return fs::get_xattr(txn, caller, file?, name).map(Reply::Bytes),
        Action::ListXattrs => return fs::list_xattrs(txn, caller, file?).map(Reply::Names),
    };
    changed.map(|()| Reply::Done)
}

/// Panics unless the box is sound and holds just what the model does. Reaps its orphans.
pub async fn expect_equal(store: &Store, model: &Model) {
    let mut report = expect_sound(store).await;
    if reap_all(store).await > 0 {
        let digest = report.digest;
        report = expect_sound(store).await;
        assert_eq!(report.digest, digest, "reaping changed something visible");
    }

    let mut ids = BTreeMap::new();
    for (path, number) in model.paths() {
        let id = call(store, |txn| resolve(txn, &Credentials::ROOT, &path)).await.expect("the path exists");
        match ids.insert(number, id) {
            Some(other) => assert_eq!(id, other, "two names of one file"),
            None => expect_node(store, model, &model.nodes[number], id).await,
        }
    }
    assert_eq!(report.files + report.directories, ids.len() as u64);
}

async fn expect_node(store: &Store, model: &Model, node: &Node, id: FileId) {
    let caller = &Credentials::ROOT;
    let found = call(store, |txn| fs::getattr(txn, id)).await.unwrap();
    assert_eq!((found.kind, found.mode, found.uid, found.gid), (node.kind, node.mode, node.owner, node.owner));
    assert!(call(store, |txn| fs::list_xattrs(txn, caller, id)).await.unwrap().iter().eq(node.xattrs.keys()));
    for (name, value) in &node.xattrs {
        assert!(call(store, |txn| fs::get_xattr(txn, caller, id, name)).await.as_ref() == Ok(value));
    }
    if node.kind == Kind::Directory {
        let subdirectories = node.children.values().filter(|&&child| model.nodes[child].kind == Kind::Directory);
        assert_eq!(found.links as usize, 2 + subdirectories.count());
        assert!(call(store, |txn| list(txn, caller, id)).await.unwrap().iter().eq(node.children.keys()));
        return;
    }

    // With no more blocks than the model, and each of those equal, the rest can only be holes.
    assert_eq!((found.links, found.size), (node.names, node.size));
    assert!(found.used <= node.blocks.len() as u64 * BLOCK);
    for &offset in node.blocks.keys() {
        let data = call(store, |txn| match node.kind {
            Kind::Symlink => fs::readlink(txn, id),
            _ => fs::read(txn, caller, id, offset, BLOCK as usize),
        });
        assert!(data.await.unwrap().bytes.to_vec() == node.read(offset, BLOCK as usize), "{id:?} differs at {offset}");
    }
}
