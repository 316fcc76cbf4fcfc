//! Tests of single rules. `tests/fs_model.rs` tries the operations in random combination.

mod damage;
mod data;
mod extras;
mod names;
mod permissions;
mod space;

use std::ops::ControlFlow;
use std::rc::Rc;

use super::testing::{call, expect_sound, simulate};
use super::{Attributes, Cookie, CreateMode, Credentials, Error, FileId, SetAttributes};
use crate::disk::testing::{Rig, Sizes};
use crate::disk::{Store, Txn};
use crate::fs;

const ROOT: FileId = FileId::ROOT;
const ADMIN: Credentials<'static> = Credentials::ROOT;
const PAGE: u64 = 4096;
const MIB: usize = 1 << 20;

/// Runs a test, after which the box must be sound.
fn with_box(sizes: Sizes, test: impl AsyncFnOnce(&Rig, &Client) + 'static) {
    simulate(1, sizes, async |rig, store| {
        test(rig, &Client::new(store)).await;
        expect_sound(&rig.boot().await.unwrap()).await;
    });
}

fn mode(mode: u32) -> SetAttributes {
    SetAttributes { mode: Some(mode), ..SetAttributes::default() }
}

fn size(size: u64) -> SetAttributes {
    SetAttributes { size: Some(size), ..SetAttributes::default() }
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// One caller's operations, each in a transaction of its own.
struct Client {
    store: Rc<Store>,
    caller: Credentials<'static>,
}

impl Client {
    fn new(store: Rc<Store>) -> Client {
        Client { store, caller: ADMIN }
    }

    fn acting_as(&self, caller: Credentials<'static>) -> Client {
        Client { store: self.store.clone(), caller }
    }

    async fn call<T>(&self, body: impl FnMut(&mut Txn<'_>) -> Result<T, Error>) -> Result<T, Error> {
        call(&self.store, body).await
    }

    async fn create_with(
        &self,
        parent: FileId,
        name: &str,
        how: CreateMode,
        new: SetAttributes,
    ) -> Result<Attributes, Error> {
        Ok(self.call(|txn| fs::create(txn, &self.caller, parent, name.as_bytes(), how, &new)).await?.file)
    }

    async fn create(&self, parent: FileId, name: &str) -> Result<FileId, Error> {
        Ok(self.create_with(parent, name, CreateMode::Guarded, mode(0o644)).await?.id)
    }

    async fn mkdir(&self, parent: FileId, name: &str) -> Result<FileId, Error> {
        Ok(self.call(|txn| fs::mkdir(txn, &self.caller, parent, name.as_bytes(), &mode(0o755))).await?.file.id)
    }

    async fn lookup(&self, parent: FileId, name: &str) -> Result<FileId, Error> {
        Ok(self.call(|txn| fs::lookup(txn, &self.caller, parent, name.as_bytes())).await?.file.id)
    }

    async fn remove(&self, parent: FileId, name: &str) -> Result<(), Error> {
        self.call(|txn| fs::remove(txn, &self.caller, parent, name.as_bytes())).await.map(drop)
    }

    async fn rename(&self, from: FileId, old: &str, to: FileId, new: &str) -> Result<(), Error> {
        self.call(|txn| fs::rename(txn, &self.caller, from, old.as_bytes(), to, new.as_bytes())).await.map(drop)
    }

    async fn getattr(&self, file: FileId) -> Attributes {
        self.call(|txn| fs::getattr(txn, file)).await.unwrap()
    }

    async fn setattr(&self, file: FileId, new: SetAttributes) -> Result<Attributes, Error> {
        Ok(self.call(|txn| fs::setattr(txn, &self.caller, file, &new, None)).await?.after)
    }

    async fn write(&self, file: FileId, offset: u64, bytes: &[u8]) -> Result<Attributes, Error> {
        Ok(self.call(|txn| fs::write(txn, &self.caller, file, offset, bytes)).await?.after)
    }

    async fn read(&self, file: FileId, offset: u64, count: usize) -> Result<(Vec<u8>, bool), Error> {
        let data = self.call(|txn| fs::read(txn, &self.caller, file, offset, count)).await?;
        Ok((data.bytes.to_vec(), data.eof))
    }

    async fn list(&self, directory: FileId, after: Cookie, most: usize) -> Result<Vec<(String, Cookie)>, Error> {
        self.call(|txn| {
            let mut entries = Vec::new();
            let listing = fs::readdir(txn, &self.caller, directory, after, |txn, entry| {
                if entries.len() == most {
                    return Ok(ControlFlow::Break(()));
                }
                assert_eq!(fs::getattr(txn, entry.file)?.kind, entry.kind);
                entries.push((String::from_utf8_lossy(entry.name).into_owned(), entry.cookie));
                Ok(ControlFlow::Continue(()))
            })?;
            assert!(listing.eof || entries.len() == most);
            Ok(entries)
        })
        .await
    }

    async fn free_pages(&self) -> u64 {
        self.call(fs::fsstat).await.unwrap().bytes_free / PAGE
    }

    /// Gives the file `count` extents of one page, with a hole after each.
    async fn scatter(&self, file: FileId, count: u64) {
        for index in 0..count {
            self.write(file, 2 * index * PAGE, &noise(index, PAGE as usize)).await.unwrap();
        }
    }
}
