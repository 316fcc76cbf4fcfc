//! Going through what can still be read of a damaged file system, in many small transactions.
//!
//! A damaged node of a tree is stepped over, with all that is under it. In a box that changes meanwhile, a file may be
//! missed. Everything here fails only if the store stops serving.

use super::directory::{self, Name};
use super::extents::{self, Mapping};
use super::inode::{self, Inode};
use super::root::Root;
use super::tree::{Entry, Tree, Walk};
use super::{Attributes, Error, FileId, Kind};
use crate::disk::{Extent, Failure, PageNo, Store, Txn};

/// `None` if it ran into damage.
async fn attempt<T>(
    store: &Store,
    mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Error>,
) -> Result<Option<T>, Failure> {
    let outcome = store.transact(|txn| {
        let result = body(txn);
        Error::settle(txn, result)
    });
    match outcome.await {
        Err(Failure::Damaged(_)) => Ok(None),
        other => other.map(Result::ok),
    }
}

/// The entries in the sound parts of a tree.
struct Entries {
    walk: Walk,
    leaf: std::vec::IntoIter<Entry>,
    /// Those that it has come to, damaged or not.
    pages: Vec<PageNo>,
    is_whole: bool,
}

impl Entries {
    fn of(tree: Tree) -> Entries {
        Entries { walk: Walk::new(tree), leaf: Vec::new().into_iter(), pages: Vec::new(), is_whole: true }
    }

    async fn next(&mut self, store: &Store) -> Result<Option<Entry>, Failure> {
        loop {
            if let Some(entry) = self.leaf.next() {
                return Ok(Some(entry));
            }
            let Some(visit) = self.walk.next_visit() else { return Ok(None) };
            let number = visit.page;
            self.pages.push(number);
            store.host().yield_now().await;
            let page = attempt(store, |txn| Ok(txn.read(number)?)).await?;
            match page.and_then(|page| self.walk.enter(visit, page).ok()) {
                Some(entries) => self.leaf = entries.into_iter(),
                None => self.is_whole = false,
            }
        }
    }
}

/// Every inode that can be read, in order.
pub struct Inventory(Entries);

impl Inventory {
    pub async fn begin(store: &Store) -> Result<Inventory, Failure> {
        let inodes = attempt(store, |txn| Ok(Root::read(txn)?.inodes())).await?;
        Ok(Inventory(Entries::of(inodes.unwrap_or(Tree::EMPTY))))
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Listed>, Failure> {
        while let Some(entry) = self.0.next(store).await? {
            self.0.pages.clear();
            if let Ok(file) = Listed::decode(&entry) {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }
}

/// An inode that could be read.
pub struct Listed {
    inode: Inode,
    /// The page that holds it.
    pub page: PageNo,
}

/// What is left of a directory.
#[derive(Default)]
pub struct Names {
    pub entries: Vec<(Vec<u8>, FileId)>,
    pub is_whole: bool,
}

impl Listed {
    fn decode(entry: &Entry) -> Result<Listed, Error> {
        Ok(Listed { inode: Inode::decode(&entry.item())?, page: entry.item().page })
    }

    pub fn find(txn: &mut Txn<'_>, file: FileId) -> Result<Listed, Error> {
        let root = Root::read(txn)?;
        root.expect_known_format()?;
        let found = root.inodes().get(txn, &inode::key(file.inode))?.as_ref().map(Listed::decode).transpose()?;
        found.filter(|found| found.inode.id() == file).ok_or(Error::Stale)
    }

    pub fn attributes(&self) -> Attributes {
        self.inode.attributes()
    }

    /// The first thing that `test` finds in the pages of its contents and of its trees, as far as those can be found.
    /// Each leaf is tested as it is read, since a file may have millions of extents.
    pub async fn find_in_pages<T>(
        &self,
        store: &Store,
        mut test: impl FnMut(Extent) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let listed = extents::listed(&self.inode).unwrap_or_default();
        if let Some(found) = listed.iter().map(Mapping::extent).find_map(&mut test) {
            return Ok(Some(found));
        }
        let has_contents = matches!(self.inode.kind, Kind::File | Kind::Symlink);
        for (tree, has_extents) in [(self.inode.tree(), has_contents), (self.inode.xattrs(), false)] {
            let mut entries = Entries::of(tree);
            loop {
                let entry = entries.next(store).await?;
                let mapping = entry.as_ref().filter(|_| has_extents).and_then(|it| Mapping::decode(&it.item()).ok());
                let nodes = entries.pages.drain(..).map(|first| Extent { first, count: 1 });
                if let Some(found) = nodes.chain(mapping.iter().map(Mapping::extent)).find_map(&mut test) {
                    return Ok(Some(found));
                }
                if entry.is_none() {
                    break;
                }
            }
        }
        Ok(None)
    }

    /// For a directory. Each name is one that a directory may have.
    pub async fn names(&self, store: &Store) -> Result<Names, Failure> {
        let (mut stored, mut entries) = (Entries::of(self.inode.tree()), Vec::new());
        while let Some(entry) = stored.next(store).await? {
            match directory::decode(&entry.item()).ok().filter(|entry| Name::hashed(&[0; 16], entry.name).is_ok()) {
                Some(entry) => entries.push((entry.name.to_vec(), entry.file)),
                None => stored.is_whole = false,
            }
        }
        Ok(Names { entries, is_whole: stored.is_whole })
    }
}
