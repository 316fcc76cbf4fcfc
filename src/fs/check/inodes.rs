//! The check's pass over the inode tree: each inode against the names found for it, and each file's pages.

use super::{Checker, Cursor, INODE_TREE, LEDGER, Subject};
use crate::disk::Failure;
use crate::fs::extents::{self, Mapping};
use crate::fs::inode::{Inode, Layout};
use crate::fs::root::{Ledger, Root};
use crate::fs::tree::VALUE_MAX;
use crate::fs::xattrs::Chunk;
use crate::fs::{Attributes, Kind};
use crate::io::{PAGE_SIZE, Page};

/// How many pages of a file one transaction reads.
const BATCH_PAGES: u64 = 64;

impl Checker<'_> {
    pub(super) async fn check_inodes(&mut self, root: &Root, ledger: &Ledger) -> Result<(), Failure> {
        let mut cursor = Cursor::new(INODE_TREE, root.inodes());
        while let Some(entry) = self.next(&mut cursor).await? {
            let Some(inode) = self.accept(INODE_TREE, Inode::decode(&entry.item())).await? else { continue };
            let subject = Subject::Inode(inode.number);
            if inode.number.0 >= ledger.next_inode.get() {
                self.complain(subject, "has a number that the ledger would give out again").await?;
            }
            if self.named.remove(inode.number.0) {
                let names = 1 + self.further_names.remove(&inode.number).unwrap_or(0);
                self.compare(subject, "names", inode.names().into(), names).await?;
            } else if inode.names() > 0 || inode.record.holds == 0 || inode.kind != Kind::File {
                self.complain(subject, "cannot be reached from the root").await?;
            }

            self.digest_attributes(&inode);
            match inode.kind {
                Kind::Directory => self.report.directories += 1,
                _ => self.report.files += 1,
            }
            if matches!(inode.kind, Kind::File | Kind::Symlink) {
                self.check_contents(&inode).await?;
            }
            self.check_xattrs(&inode).await?;
        }
        self.compare(LEDGER, "inodes", ledger.inodes.get(), self.report.files + self.report.directories).await
    }

    async fn check_xattrs(&mut self, inode: &Inode) -> Result<(), Failure> {
        let subject = Subject::Inode(inode.number);
        let mut cursor = Cursor::new(subject, inode.xattrs());
        // The attribute that the last chunk was of, and its length so far.
        let (mut name, mut length) = (Vec::new(), 0);
        while let Some(entry) = self.next(&mut cursor).await? {
            let Some(chunk) = self.accept(subject, Chunk::decode(&entry.item())).await? else { continue };
            if chunk.name != name {
                (name, length) = (chunk.name.to_vec(), 0);
            }
            if length != chunk.number * VALUE_MAX {
                let name = String::from_utf8_lossy(&name);
                self.complain(subject, format!("lacks part of the extended attribute {name:?}")).await?;
            }
            length = chunk.number * VALUE_MAX + chunk.bytes.len();
            for part in [entry.key(), &(length as u64).to_le_bytes(), chunk.bytes] {
                self.digest.update(part);
            }
        }
        self.compare(subject, "pages of extended attributes", inode.record.xattr_pages.get().into(), cursor.pages).await
    }

    async fn check_contents(&mut self, inode: &Inode) -> Result<(), Failure> {
        let subject = Subject::Inode(inode.number);
        if inode.layout() == Layout::Inline {
            self.digest_page(0, &Page::from_slice(inode.body()));
        }
        let mut listed = self.accept(subject, extents::listed(inode)).await?.unwrap_or_default().into_iter();
        let mut cursor = Cursor::new(subject, inode.tree());
        let (mut pages, mut end) = (self.orphaned_pages.remove(&inode.number).unwrap_or(0), 0);
        loop {
            let mapping = match self.next(&mut cursor).await? {
                Some(entry) => Mapping::decode(&entry.item()),
                None if let Some(mapping) = listed.next() => Ok(mapping),
                None => break,
            };
            let Some(mapping) = self.accept(subject, mapping).await? else { continue };
            if mapping.start < end {
                self.complain(subject, format!("has extents that overlap at its page {}", mapping.start)).await?;
            }
            (pages, end) = (pages + mapping.count, mapping.end());
            self.claim(subject, mapping.extent()).await?;
            self.check_data(inode, mapping).await?;
        }
        if end > inode.size().div_ceil(PAGE_SIZE as u64) {
            self.complain(subject, "has pages beyond its end").await?;
        }
        self.compare(subject, "pages", inode.record.pages.get(), pages).await
    }

    /// Reading the pages is what verifies their checksums.
    async fn check_data(&mut self, inode: &Inode, mapping: Mapping) -> Result<(), Failure> {
        let subject = Subject::Inode(inode.number);
        let (last, length_in_last) = (inode.size() / PAGE_SIZE as u64, inode.size() as usize % PAGE_SIZE);
        let starts = (mapping.start..mapping.end()).step_by(BATCH_PAGES as usize);
        for batch in starts.filter_map(|start| mapping.within(&(start..start + BATCH_PAGES))) {
            let pages = self.fetch(subject, |txn| {
                txn.require(&[batch.extent()])?;
                Ok(batch.extent().pages().map(|page| txn.read(page)).collect::<Result<Vec<_>, _>>()?)
            });
            for (index, page) in (batch.start..).zip(pages.await?.unwrap_or_default()) {
                if index == last && !is_zero(&page[length_in_last..]) {
                    self.complain(subject, "has data beyond its end").await?;
                }
                self.digest_page(index, &page);
            }
        }
        Ok(())
    }

    /// A page of zeros is the same as a hole.
    fn digest_page(&mut self, index: u64, page: &Page) {
        if !is_zero(&page[..]) {
            self.digest.update(&index.to_le_bytes());
            self.digest.update(&page[..]);
        }
    }

    fn digest_attributes(&mut self, inode: &Inode) {
        let Attributes { id, kind, mode, links, uid, gid, device, atime, mtime, ctime, birth, change, .. } =
            inode.attributes();
        let small = [id.generation, kind as u32, mode, links, uid, gid, device.major, device.minor].map(u64::from);
        let times = [atime, mtime, ctime, birth].map(|time| [time.seconds.cast_unsigned(), time.nanoseconds.into()]);
        for number in [id.inode.0, inode.size(), change].iter().chain(&small).chain(times.as_flattened()) {
            self.digest.update(&number.to_le_bytes());
        }
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
