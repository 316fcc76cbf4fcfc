//! Verifying a whole file system.
//!
//! The check follows every pointer once and reads every page in use. It claims each page for whatever points to it,
//! counts what the inodes and the ledger say they have, and ends by comparing the claims with the allocator. A fault
//! is reported and stepped over, and since no page is entered twice, no damage can make it loop.

mod inodes;
mod names;
mod set;

use std::collections::BTreeMap;
use std::fmt::Display;

use xxhash_rust::xxh3::Xxh3;

use super::extents::Mapping;
use super::orphans::{self, Orphan};
use super::root::{Ledger, Root, SLOT_COUNT, Slots};
use super::tree::{Entry, Tree, Walk};
use super::{Error, InodeNo, path_of};
use crate::disk::{Extent, Failure, Store, Txn};
use set::NumberSet;

const PROBLEMS_LISTED_MAX: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The first thousand, each a line for a person to read.
    pub problems: Vec<String>,
    pub problems_unlisted: u64,
    /// Everything but directories.
    pub files: u64,
    pub directories: u64,
    /// Not problems: they are waiting to be reaped.
    pub orphans: u64,
    pub pages_used: u64,
    /// Of every name, cookie, file id, attribute and byte that a client can see, except the space that files take.
    /// It does not depend on where pages lie, on orphans or on protocol state.
    pub digest: u128,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty()
    }
}

/// Checks a box that nothing changes meanwhile, in many small transactions and with about a bit of memory for each
/// page and inode in use. Damage goes in the report; this fails only if the store stops serving.
pub async fn check(store: &Store) -> Result<Report, Failure> {
    let mut checker = Checker {
        store,
        report: Report::default(),
        digest: Xxh3::new(),
        claimed: NumberSet::default(),
        named: NumberSet::default(),
        further_names: BTreeMap::new(),
        orphaned_pages: BTreeMap::new(),
    };
    checker.run().await?;
    Ok(Report { digest: checker.digest.digest128(), ..checker.report })
}

/// What a problem is a problem of.
#[derive(Clone, Copy)]
enum Subject {
    Inode(InodeNo),
    Slot(usize),
    Other(&'static str),
}

const INODE_TREE: Subject = Subject::Other("the inode tree");
const LEDGER: Subject = Subject::Other("the ledger");

struct Checker<'a> {
    store: &'a Store,
    report: Report,
    digest: Xxh3,
    /// Pages that something points to.
    claimed: NumberSet,
    /// Inodes that the root reaches.
    named: NumberSet,
    /// How many more names than one they have.
    further_names: BTreeMap<InodeNo, u64>,
    /// Data pages that orphans hold, by the inode that counts them.
    orphaned_pages: BTreeMap<InodeNo, u64>,
}

/// A walk over one tree.
struct Cursor {
    subject: Subject,
    walk: Walk,
    entries: std::vec::IntoIter<Entry>,
    pages: u64,
}

impl Cursor {
    fn new(subject: Subject, tree: Tree) -> Cursor {
        Cursor { subject, walk: Walk::new(tree), entries: Vec::new().into_iter(), pages: 0 }
    }
}

impl Checker<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        if self.store.transact(|txn| Ok(txn.is_empty())).await? {
            return Ok(());
        }
        let subject = Subject::Other("the root");
        let fixed = self.fetch(subject, |txn| {
            let root = Root::read(txn)?;
            root.expect_known_format()?;
            Ok((root, Ledger::read(txn)?, Slots::read(txn)?, orphans::list(txn)?))
        });
        let Some((root, ledger, slots, orphans)) = fixed.await? else { return Ok(()) };
        for first in root.fixed_pages() {
            self.claim(subject, Extent { first, count: 1 }).await?;
        }

        self.check_names(&root).await?;
        self.check_orphans(orphans).await?;
        self.check_inodes(&root, &ledger).await?;
        self.check_state(&slots, &ledger).await?;
        self.check_allocator().await
    }

    async fn check_orphans(&mut self, list: Tree) -> Result<(), Failure> {
        let subject = Subject::Other("the orphan list");
        let mut list = Cursor::new(subject, list);
        while let Some(entry) = self.next(&mut list).await? {
            let Some(orphan) = self.accept(subject, Orphan::decode(&entry.item())).await? else { continue };
            self.report.orphans += 1;
            let mut extents = Cursor::new(Subject::Other("an orphan"), orphan.extents);
            while let Some(entry) = self.next(&mut extents).await? {
                if let Some(mapping) = self.accept(extents.subject, Mapping::decode(&entry.item())).await? {
                    self.claim(extents.subject, mapping.extent()).await?;
                    *self.orphaned_pages.entry(orphan.owner).or_default() += mapping.count;
                }
            }
        }
        Ok(())
    }

    async fn check_state(&mut self, slots: &Slots, ledger: &Ledger) -> Result<(), Failure> {
        let mut pages = 0;
        for slot in 0..SLOT_COUNT {
            let mut cursor = Cursor::new(Subject::Slot(slot), Tree::at(slots.root(slot)));
            while self.next(&mut cursor).await?.is_some() {}
            pages += cursor.pages;
        }
        self.compare(LEDGER, "pages of protocol state", ledger.state_pages.get(), pages).await
    }

    async fn check_allocator(&mut self) -> Result<(), Failure> {
        let subject = Subject::Other("the allocator");
        let (mut claimed, mut leaked, mut used) = (std::mem::take(&mut self.claimed), NumberSet::default(), 0);
        let visit = |extent: Extent| {
            used += extent.count;
            for page in extent.pages().filter(|page| !claimed.remove(page.0)) {
                leaked.insert(page.0);
            }
        };
        self.store.allocated(visit).await;
        self.report.pages_used = used;
        for (pages, fault) in [(leaked, "allocated, but nothing uses them"), (claimed, "in use, but not allocated")] {
            for run in pages.runs() {
                self.complain(subject, format!("pages {} to {} are {fault}", run.start, run.end - 1)).await?;
            }
        }
        let counted = self.store.transact(|txn| Ok(txn.space().used)).await?;
        self.compare(subject, "pages in use", counted, used).await
    }

    /// The next entry in a sound part of the tree.
    async fn next(&mut self, cursor: &mut Cursor) -> Result<Option<Entry>, Failure> {
        loop {
            if let Some(entry) = cursor.entries.next() {
                return Ok(Some(entry));
            }
            let Some(visit) = cursor.walk.next_visit() else { return Ok(None) };
            let (subject, number) = (cursor.subject, visit.page);
            cursor.pages += 1;
            if self.claim(subject, Extent { first: number, count: 1 }).await?
                && let Some(page) = self.fetch(subject, |txn| Ok(txn.read(number)?)).await?
            {
                match cursor.walk.enter(visit, page) {
                    Ok(entries) => cursor.entries = entries.into_iter(),
                    Err(fault) => self.complain(subject, format!("page {number} {fault}")).await?,
                }
            }
        }
    }

    /// Returns whether nothing else had claimed any of the pages.
    async fn claim(&mut self, subject: Subject, extent: Extent) -> Result<bool, Failure> {
        let taken = extent.pages().filter(|page| !self.claimed.insert(page.0)).min();
        if let Some(page) = taken {
            self.complain(subject, format!("page {page} is used twice")).await?;
        }
        Ok(taken.is_none())
    }

    /// Runs a read-only transaction. `None` means that it ran into damage, which has been reported.
    async fn fetch<T>(
        &mut self,
        subject: Subject,
        mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Error>,
    ) -> Result<Option<T>, Failure> {
        let outcome = self.store.transact(|txn| {
            let result = body(txn);
            Error::settle(txn, result)
        });
        match outcome.await {
            Ok(result) => self.accept(subject, result).await,
            Err(damage @ Failure::Damaged(_)) => self.accept(subject, Err(damage)).await,
            Err(failure) => Err(failure),
        }
    }

    async fn accept<T>(&mut self, subject: Subject, result: Result<T, impl Display>) -> Result<Option<T>, Failure> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) => self.complain(subject, error).await.map(|()| None),
        }
    }

    async fn compare(&mut self, subject: Subject, what: &str, recorded: u64, found: u64) -> Result<(), Failure> {
        if recorded == found {
            return Ok(());
        }
        self.complain(subject, format!("records {recorded} {what}, but there are {found}")).await
    }

    async fn complain(&mut self, subject: Subject, fault: impl Display) -> Result<(), Failure> {
        if self.report.problems.len() == PROBLEMS_LISTED_MAX {
            self.report.problems_unlisted += 1;
            return Ok(());
        }
        let name = match subject {
            Subject::Inode(inode) => match self.store.transact(|txn| path_of(txn, inode)).await {
                Err(Failure::Damaged(_)) => format!("<inode {inode}>"),
                other => other?,
            },
            Subject::Slot(slot) => format!("slot {slot} of the protocol state"),
            Subject::Other(name) => name.into(),
        };
        self.report.problems.push(format!("{name}: {fault}"));
        Ok(())
    }
}
