//! Walks over the page map, and what is built on them: listing, verifying and scrubbing the allocated pages.

use super::map::{self, Entry, LEAF_LEVEL, Node};
use super::{Copied, Extent, PageNo, Store, checksum};

/// Finds the pages that have changed since a batch, at a cost in proportion to how many there are. The box may change
/// meanwhile: a page that does not is found exactly once.
pub struct Walk {
    copied: Copied,
    stack: Vec<Node>,
}

/// One map page that a walk has reached.
pub struct Visit {
    pub map_page: PageNo,
    /// The changed data pages, if it is a leaf.
    pub data: Vec<PageNo>,
    /// If so, nothing under it is found.
    pub damaged: bool,
}

impl Walk {
    pub fn since(sequence: u64) -> Walk {
        Walk::under(map::ROOT, Copied::through(sequence))
    }

    /// Finds what a copy lacks under a map page that an earlier walk has reached.
    pub fn under(map_page: PageNo, copied: Copied) -> Walk {
        Walk { copied, stack: vec![Node::of(map_page)] }
    }

    /// Everything below this address has been found. `None` at the end.
    pub fn cursor(&self) -> Option<u64> {
        self.stack.last().map(|node| node.start)
    }

    pub async fn next(&mut self, store: &Store) -> Option<Visit> {
        let node = self.stack.pop()?;
        let _pins = store.load(vec![node.page()]).await;
        let state = store.state.borrow();
        let mut visit = Visit { map_page: node.page(), data: Vec::new(), damaged: true };
        if let Some(frame) = state.pool.peek(node.page()) {
            visit.damaged = false;
            let children =
                (0..(map::span(node.level) / map::span(node.level - 1)) as usize).map(|slot| node.child(slot));
            let changed = children.filter(|child| child.entry_in(&frame.contents).stamp > self.copied.since(*child));
            match node.level {
                LEAF_LEVEL => visit.data.extend(changed.map(Node::page)),
                _ => self.stack.extend(changed.rev()),
            }
        }
        Some(visit)
    }
}

/// What reading the whole box found.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Verification {
    /// The last batch, and the checksum of the map's root after it. Copies that agree on these hold the same bytes.
    pub sequence: u64,
    pub root: u64,
    /// Data pages.
    pub pages_total: u64,
    pub pages_used: u64,
    pub problems: Vec<String>,
}

impl Verification {
    const PROBLEMS_MAX: usize = 1000;

    fn report(&mut self, problem: String) {
        if self.problems.len() < Self::PROBLEMS_MAX {
            self.problems.push(problem);
        }
    }
}

impl Store {
    /// Shows `visit` the allocated data pages in ascending order, but for those under a damaged map page.
    pub async fn allocated(&self, mut visit: impl FnMut(Extent)) {
        let mut walk = Walk::since(0);
        while let Some(found) = walk.next(self).await {
            Extent::runs(found.data).into_iter().for_each(&mut visit);
        }
    }

    /// Checks every checksum and the allocator's counts, in a box that is not changing.
    pub async fn verify(&self) -> Verification {
        let (position, pages) = (self.state.borrow().applied.position, self.state.borrow().pages);
        let mut report = Verification {
            sequence: position.sequence,
            root: position.root,
            pages_total: map::data_pages(pages),
            ..Verification::default()
        };
        let mut walk = Walk::since(0);
        while let Some(visit) = walk.next(self).await {
            let page = visit.map_page;
            if visit.damaged {
                report.report(format!("page {page} of the page map is damaged, so no page under it can be read"));
            } else if let Some((counted, used)) = self.counts(Node::of(page))
                && counted != used
            {
                report.report(format!("the page map counts {counted:?} under its page {page}, which has {used:?}"));
            }
            report.pages_used += visit.data.len() as u64;
            for page in self.load(visit.data).await.unavailable {
                report.report(format!("page {page} does not have its checksum"));
            }
        }
        report
    }

    /// The allocated pages under a map page, by its parent and by itself.
    fn counts(&self, node: Node) -> Option<(map::Usage, map::Usage)> {
        let pool = &self.state.borrow().pool;
        let counted = map::branch(&pool.peek(node.parent()?.page())?.contents)[node.slot()].usage;
        Some((counted, node.usage(&pool.peek(node.page())?.contents)))
    }

    /// Reads the homes of what a walk has just found, whether or not it is cached, and repairs what is damaged.
    /// Returns how many pages it read.
    pub async fn scrub(&self, visit: Visit) -> usize {
        let _pins = self.load(vec![visit.map_page]).await;
        // A page that changed after the checkpoint is not expected to be in its home yet.
        let at_home = |page: PageNo| {
            let entry = self.state.borrow().entry(Node::of(page))?;
            (1..=self.log.checkpoint()).contains(&entry.stamp).then_some(entry)
        };
        let pages = [visit.map_page].into_iter().chain(visit.data);
        let expected: Vec<(PageNo, Entry)> = pages.filter_map(|page| Some((page, at_home(page)?))).collect();
        let mut entries = expected.iter();
        let mut damaged = Vec::new();
        let compare = |page, contents: Option<crate::io::Page>| {
            let (_, entry) = *entries.next().expect("one for each page");
            if contents.is_none_or(|contents| checksum(&contents[..]) != entry.checksum) && at_home(page) == Some(entry)
            {
                damaged.push(page);
            }
        };
        self.volume.read_homes(&Extent::runs(expected.iter().map(|(page, _)| *page)), compare).await;
        damaged.retain(|page| !self.rewrite_from_pool(*page));
        self.load(damaged).await;
        expected.len()
    }

    fn rewrite_from_pool(&self, page: PageNo) -> bool {
        let mut state = self.state.borrow_mut();
        let Some(frame) = state.pool.peek(page) else { return false };
        // A dirty page is one whose repair has not reached its home yet.
        if !frame.dirty {
            state.pool.change(page, 0);
            tracing::warn!("page {page} was damaged on disk, and is repaired from memory");
            state.lose(page);
            state.regain(page);
            self.volume.changed.notify();
        }
        true
    }
}
