//! Redo on pages that cannot be verified.
//!
//! A page may fail its checksum after redo, or have a damaged parent that cannot say what its checksum is. Its redone
//! image is still the best there is, and right if only the parent was wrong. So it is kept as a *suspect*: redone like
//! any page and written home by the cleaner, but shown to nobody until it has been verified.

use std::cmp::Reverse;
use std::time::Duration;

use super::map::Node;
use super::store::State;
use super::{Extent, PageNo, Store, checksum};
use crate::io::Page;

/// Redo without a page's old contents loses the log's changes to it, so a disk gets time to come back.
const READ_TRIES: u32 = 4;
const READ_PAUSE: Duration = Duration::from_millis(100);

impl Store {
    /// Shows `visit` the unverified homes of the ascending pages. Returns those that the disk would not read.
    pub(super) async fn read_bases(&self, mut pages: Vec<PageNo>, mut visit: impl FnMut(PageNo, Page)) -> Vec<PageNo> {
        for tried in 1..=READ_TRIES {
            let runs = Extent::runs(pages.drain(..));
            let sort = |page, contents: Option<Page>| match contents {
                Some(contents) => visit(page, contents),
                None => pages.push(page),
            };
            self.volume.read_homes(&runs, sort).await;
            if pages.is_empty() || tried == READ_TRIES {
                break;
            }
            self.host().sleep(READ_PAUSE).await;
        }
        pages
    }
}

impl State {
    /// Checks redone pages against the map, from the root down, and moves them between the pool and the suspects. One
    /// in the pool whose parent is lost stays there only if it was redone from a base that had been verified.
    pub(super) fn verify_redone(&mut self, mut pages: Vec<PageNo>, bases_verified: bool) {
        pages.sort_by_key(|page| Reverse(Node::of(*page).level));
        for page in pages {
            let pooled = self.pool.peek(page).map(|frame| frame.contents.clone());
            let trusted = bases_verified && pooled.is_some();
            let Some(contents) = pooled.or_else(|| self.suspects.get(&page).cloned()) else { continue };
            let entry = self.entry(Node::of(page));
            if entry.map_or(trusted, |entry| entry.checksum == checksum(&contents[..])) {
                self.pool.insert_dirty(page, contents, 0);
                self.regain(page);
                continue;
            }
            self.pool.remove(page);
            self.suspects.insert(page, contents);
            if entry.is_some() && self.lose(page) {
                tracing::error!("page {page} is damaged: the log's changes to it do not give its checksum");
            }
        }
    }
}
