//! The check's first pass: down the directories from the root, counting each inode's names.

use super::{Checker, Cursor, Subject};
use crate::disk::Failure;
use crate::fs::directory::{self, Name};
use crate::fs::inode::Inode;
use crate::fs::root::Root;
use crate::fs::{DirectoryEntry, FileId, InodeNo, Kind};

impl Checker<'_> {
    pub(super) async fn check_names(&mut self, root: &Root) -> Result<(), Failure> {
        let mut pending = vec![FileId::ROOT.inode];
        self.named.insert(FileId::ROOT.inode.0);
        while let Some(number) = pending.pop() {
            let subject = Subject::Inode(number);
            let Some(directory) = self.fetch(subject, |txn| Inode::follow(txn, number)).await? else { continue };
            let is_proper_root = directory.id() == FileId::ROOT && directory.parent() == number;
            if number == FileId::ROOT.inode && !(is_proper_root && directory.kind == Kind::Directory) {
                self.complain(subject, "is not a root directory").await?;
            }
            self.check_directory(root, &directory, &mut pending).await?;
        }
        Ok(())
    }

    async fn check_directory(
        &mut self,
        root: &Root,
        directory: &Inode,
        pending: &mut Vec<InodeNo>,
    ) -> Result<(), Failure> {
        let subject = Subject::Inode(directory.number);
        let mut cursor = Cursor::new(subject, directory.tree());
        let (mut entries, mut subdirectories) = (0, 0);
        // Two equal names would be in one bucket, and so next to each other but for the others in it.
        let mut bucket: Vec<Vec<u8>> = Vec::new();
        let mut previous = None;

        while let Some(stored) = self.next(&mut cursor).await? {
            let Some(entry) = self.accept(subject, directory::decode(&stored.item())).await? else { continue };
            entries += 1;
            subdirectories += u64::from(entry.kind == Kind::Directory);
            for part in [&directory.number.0.to_le_bytes(), &[entry.name.len() as u8][..], stored.key(), stored.value()]
            {
                self.digest.update(part);
            }

            let name = Name::hashed(&root.hash_key, entry.name).ok().filter(|name| name.admits(entry.cookie));
            if !name.as_ref().zip(previous.replace(entry.cookie)).is_some_and(|(name, cookie)| name.admits(cookie)) {
                bucket.clear();
            }
            if name.is_none() {
                self.complain_of(directory, &entry, "cannot be looked up").await?;
            } else if bucket.iter().any(|other| other == entry.name) {
                self.complain_of(directory, &entry, "is there twice").await?;
            } else {
                bucket.push(entry.name.to_vec());
            }
            if self.check_target(directory, &entry).await? && entry.kind == Kind::Directory {
                pending.push(entry.file.inode);
            }
        }

        self.compare(subject, "entries", directory.size(), entries).await?;
        self.compare(subject, "subdirectories", directory.record.subdirectories.get().into(), subdirectories).await?;
        self.compare(subject, "pages", directory.record.pages.get(), cursor.pages).await
    }

    /// Returns whether this is the first name found for a file that exists.
    async fn check_target(&mut self, directory: &Inode, entry: &DirectoryEntry<'_>) -> Result<bool, Failure> {
        let number = entry.file.inode;
        let Some(found) = self.fetch(Subject::Inode(number), |txn| Inode::find(txn, number)).await? else {
            return Ok(false);
        };
        let Some(target) = found.filter(|target| target.id() == entry.file && target.kind == entry.kind) else {
            self.complain_of(directory, entry, "names a file that does not exist").await?;
            return Ok(false);
        };
        if target.kind == Kind::Directory && (target.parent(), target.cookie()) != (directory.number, entry.cookie) {
            self.complain_of(directory, entry, "names a directory that has another parent").await?;
        }
        let is_first = self.named.insert(number.0);
        if !is_first {
            *self.further_names.entry(number).or_default() += 1;
        }
        Ok(is_first)
    }

    async fn complain_of(&mut self, directory: &Inode, entry: &DirectoryEntry<'_>, fault: &str) -> Result<(), Failure> {
        let name = String::from_utf8_lossy(entry.name);
        self.complain(Subject::Inode(directory.number), format!("the entry {name:?} {fault}")).await
    }
}
