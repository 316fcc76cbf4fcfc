//! Naming the files that have pages which no copy in reach can supply.
//!
//! A call that fails names its file at once. Damage that a scrub has found is traced by going through every inode.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::disk::{Extent, Failure, PageNo, Store};
use crate::fs::{self, InodeNo, Inventory};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const FILES_MAX: usize = 5;
/// Only a change among the first so many damaged pages starts another search.
const PAGES_COMPARED_MAX: usize = 1024;

/// Each file with one of its damaged pages, and its path.
#[derive(Default)]
pub(super) struct Damage(RefCell<BTreeMap<InodeNo, (PageNo, String)>>);

/// Only a primary knows that no other copy could help.
struct Watching<'a>(&'a Damage);

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.0.0.take();
    }
}

fn is_lost(store: &Store, page: PageNo) -> bool {
    store.lost_within(Extent { first: page, count: 1 }).is_some()
}

impl Damage {
    pub fn note(&self, store: &Store, file: InodeNo, page: PageNo, path: String) {
        if !self.is_full() && is_lost(store, page) {
            self.0.borrow_mut().insert(file, (page, path));
        }
    }

    fn is_full(&self) -> bool {
        self.0.borrow().len() == FILES_MAX
    }

    pub fn problem(&self) -> Option<String> {
        let files = self.0.borrow();
        let paths = Vec::from_iter(files.values().map(|(_, path)| &**path)).join(", ");
        let more = if self.is_full() { " and perhaps more" } else { "" };
        (!files.is_empty()).then(|| {
            format!(
                "no copy in reach has a sound version of part of {paths}{more}, so calls that need it fail. Bring back \
                 a copy that is away, or remove what is damaged and fetch it from a backup"
            )
        })
    }

    /// Runs while this member is primary.
    pub async fn watch(&self, store: &Store) {
        let (_watching, mut seen, mut searched) = (Watching(self), Vec::new(), Vec::new());
        loop {
            store.host().sleep(LOOK_INTERVAL).await;
            self.0.borrow_mut().retain(|_, (page, _)| is_lost(store, *page));
            // What is about to be repaired is not worth a search.
            let mut lasting = std::mem::replace(&mut seen, store.lost_pages(PageNo(0), PAGES_COMPARED_MAX));
            lasting.retain(|page| seen.binary_search(page).is_ok());
            if lasting != searched && (lasting.is_empty() || self.search(store).await.is_ok()) {
                searched = lasting;
            }
        }
    }

    async fn search(&self, store: &Store) -> Result<(), Failure> {
        let mut inventory = Inventory::begin(store).await?;
        while !self.is_full()
            && let Some(file) = inventory.next(store).await?
        {
            if let Some(page) = file.find_in_pages(store, |extent| store.lost_within(extent)).await? {
                let inode = file.attributes().id.inode;
                self.note(store, inode, page, store.transact(|txn| fs::path_of(txn, inode)).await?);
            }
        }
        Ok(())
    }
}
