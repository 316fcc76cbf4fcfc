//! Reading pages into the pool. Nothing enters it unverified, and what fails is asked of the peers.

use std::collections::BTreeSet;

use super::map::{Entry, Node, ROOT_LEVEL};
use super::{Extent, PageNo, Store, checksum};
use crate::io::{HashMap, Page};

/// Read-ahead stops while this many pages are on their way.
const LOADING_MAX: usize = 2048;

pub(super) struct Loaded {
    /// Holding these keeps them in the pool.
    pub pins: HashMap<PageNo, Page>,
    /// Damaged, under a damaged map page, or outside the box.
    pub unavailable: BTreeSet<PageNo>,
}

/// Pages that one task is reading, which others wait for.
struct Claim<'a> {
    store: &'a Store,
    pages: Vec<(PageNo, Entry)>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut state = self.store.state.borrow_mut();
        for (page, _) in &self.pages {
            state.loading.remove(page);
        }
        if !self.pages.is_empty() {
            self.store.loaded.notify();
        }
    }
}

impl Store {
    /// Brings the pages and their ancestors into the pool. Free pages are passed over.
    pub(super) async fn load(&self, pages: Vec<PageNo>) -> Loaded {
        self.load_around(pages, BTreeSet::new()).await
    }

    /// Does not try the pages that are `unavailable`.
    pub(super) async fn load_around(&self, pages: Vec<PageNo>, unavailable: BTreeSet<PageNo>) -> Loaded {
        let mut loaded = Loaded { pins: HashMap::default(), unavailable };
        let mut wanted = Vec::new();
        for page in pages {
            match Node::at(page, self.state.borrow().pages) {
                Some(node) => wanted.push(node),
                None => loaded.unavailable.extend([page]),
            }
        }
        while !wanted.is_empty() {
            let claim = self.claim(&mut wanted, &mut loaded);
            if !claim.pages.is_empty() {
                self.read_claimed(claim, &mut loaded).await;
            } else if !wanted.is_empty() {
                self.loaded.notified().await;
            }
        }
        loaded
    }

    /// Takes out of `wanted` what needs no read. For each of the rest, claims the highest missing page on the way to
    /// it, unless someone else is reading that.
    fn claim(&self, wanted: &mut Vec<Node>, loaded: &mut Loaded) -> Claim<'_> {
        let state = &mut *self.state.borrow_mut();
        let mut pages = Vec::new();
        wanted.retain(|target| {
            for node in (target.level..=ROOT_LEVEL).rev().map(|level| Node::covering(level, target.start)) {
                let page = node.page();
                if let Some(frame) = state.pool.peek(page) {
                    loaded.pins.insert(page, frame.contents.clone());
                    continue;
                }
                let entry = state.entry(node).expect("the parent was just pinned");
                if entry.stamp == 0 && node.level > 0 {
                    let zeros = Page::zeroed();
                    state.pool.insert(page, zeros.clone(), 0);
                    loaded.pins.insert(page, zeros);
                } else if entry.stamp != 0 && !self.closed.get() && !loaded.unavailable.contains(&page) {
                    pages.extend(state.loading.insert(page).then_some((page, entry)));
                    return true;
                } else if entry.stamp != 0 {
                    // A page that is in the pool is good whatever has become of the map above it.
                    match state.pool.peek(target.page()) {
                        Some(frame) => drop(loaded.pins.insert(target.page(), frame.contents.clone())),
                        None => loaded.unavailable.extend([target.page()]),
                    }
                    break;
                }
            }
            false
        });
        pages.sort_unstable_by_key(|(page, _)| *page);
        Claim { store: self, pages }
    }

    async fn read_claimed(&self, claim: Claim<'_>, loaded: &mut Loaded) {
        let runs = Extent::runs(claim.pages.iter().map(|(page, _)| *page));
        let mut expected = claim.pages.iter();
        let mut damaged = Vec::new();
        // A suspect is newer than its home, and the cleaner may forget it while that is being read.
        let suspect = |(page, _): &(PageNo, Entry)| Some((*page, self.state.borrow().suspects.get(page)?.clone()));
        let mut suspects: HashMap<_, _> = claim.pages.iter().filter_map(suspect).collect();
        let admit = |page, contents: Option<Page>| {
            let (_, entry) = *expected.next().expect("one for each page");
            let mut state = self.state.borrow_mut();
            state.counters.pages_read += 1;
            // It may have been freed or replaced while it was being read. The caller then looks again.
            if state.pool.contains(page) || state.entry(Node::of(page)) != Some(entry) {
                return;
            }
            let suspect = suspects.remove(&page).or_else(|| state.suspects.get(&page).cloned());
            let redone = suspect.is_some();
            match suspect.or(contents).filter(|contents| checksum(&contents[..]) == entry.checksum) {
                Some(contents) => {
                    loaded.pins.insert(page, contents.clone());
                    state.pool.insert(page, contents, 0);
                    if redone {
                        state.pool.change(page, 0);
                    }
                    state.regain(page);
                }
                None => damaged.push((page, entry)),
            }
        };
        self.volume.read_homes(&runs, admit).await;
        self.repair(damaged, loaded).await;
    }

    /// A repaired page is dirty, so the cleaner rewrites its home in order with all other writes.
    async fn repair(&self, damaged: Vec<(PageNo, Entry)>, loaded: &mut Loaded) {
        let peers = self.peers.borrow().as_ref().and_then(|peers| peers.upgrade());
        let mut fetched = match peers.filter(|_| !damaged.is_empty()) {
            Some(peers) => peers.fetch(damaged.iter().map(|(page, entry)| (*page, entry.checksum)).collect()).await,
            None => Vec::new(),
        }
        .into_iter();
        for (page, entry) in damaged {
            let fetched = fetched.next().flatten().filter(|contents| checksum(&contents[..]) == entry.checksum);
            let mut state = self.state.borrow_mut();
            if state.pool.contains(page) || state.entry(Node::of(page)) != Some(entry) {
                continue;
            }
            let news = state.lose(page);
            if let Some(contents) = fetched {
                tracing::warn!("page {page} was damaged, and is repaired from another copy");
                state.pool.insert_dirty(page, contents, 0);
                state.regain(page);
                self.volume.changed.notify();
            } else {
                if news {
                    tracing::error!("page {page} is damaged, and no other copy of it is to be had");
                    self.volume.changed.notify();
                }
                loaded.unavailable.insert(page);
            }
        }
    }

    pub(super) fn read_ahead(&self, pages: Vec<PageNo>) {
        if !pages.is_empty() && self.state.borrow().loading.len() < LOADING_MAX {
            self.spawn(async move |store| drop(store.load(pages).await));
        }
    }

    /// Tries again to read or fetch pages that were lost. Returns those that still are.
    pub async fn heal(&self, pages: Vec<PageNo>) -> Vec<PageNo> {
        let loaded = self.load(pages.clone()).await;
        let (still_lost, sound): (Vec<_>, _) = pages.into_iter().partition(|page| loaded.unavailable.contains(page));
        // What has been loaded is no longer lost. The rest are free.
        sound.iter().for_each(|page| _ = self.state.borrow_mut().lost.remove(page));
        still_lost
    }

    /// The page from the pool, if it has this checksum.
    pub fn find_in_pool(&self, page: PageNo, expected: u64) -> Option<Page> {
        let state = self.state.borrow();
        let contents = state.pool.peek(page).map(|frame| &frame.contents).or(state.suspects.get(&page))?.clone();
        (checksum(&contents[..]) == expected).then_some(contents)
    }
}
