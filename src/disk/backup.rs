//! The primary's side of a backup: the pages that have changed since a batch, a few at a time.
//!
//! The reader asks in rounds, each for what has changed since the one before began, and the primary remembers nothing
//! between requests. So a reader may take any time, and go on with the next primary. The last round is one request,
//! during which changes are paused. With it the reader has exactly the box at one batch.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::map::{self, LEAF_LEVEL, Node};
use super::{Abort, Copied, Extent, Failure, PageNo, Position, Store, Txn, Walk};
use crate::io::{Instant, Page};

/// About how many pages one request gives, and the last at most.
const PIECE_PAGES: usize = 512;
pub const LAST_ROUND_PAGES: usize = 2048;
/// A reader that has asked for nothing for this long no longer slows changes down.
const BRAKE_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Gives no pages.
    Begin,
    /// The pages from the address `from` on that have not changed after the batch `until`.
    Unchanged { until: u64, from: u64 },
    /// Those that have changed after the batch `since`. With a `brake`, one page may change for that many given.
    Changed { since: u64, from: u64, brake: Option<u32> },
    /// All that have changed after it, unless they are too many.
    Last { since: u64 },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub box_id: u64,
    /// A batch that was committed before any of the pages was looked for.
    pub committed: u64,
    /// The size of the box and of its log, and how much of it is in use, in pages.
    pub pages: u64,
    pub log_blocks: u64,
    pub used: u64,
    /// The next request's `from`, unless the round is over.
    pub next: Option<u64>,
    /// After the last round: which state of the box the reader has, and its time in nanoseconds since 1970.
    pub end: Option<(Position, u64)>,
}

/// How many more pages may change, and until when that holds.
#[derive(Clone, Copy)]
pub(super) struct Brake {
    pub pages: i64,
    until: Instant,
}

impl Store {
    /// The pages ascend, and each has been verified. One that no copy has sound is an error.
    pub async fn back_up(&self, request: Request) -> Result<(Piece, Vec<(PageNo, Page)>), Failure> {
        let epoch = || self.state.borrow().tenure.map(|tenure| tenure.epoch);
        let (began_in, committed) = (epoch(), self.log.committed());
        // A box without a batch is about to get its first.
        if began_in.is_none() || committed == 0 {
            return Err(Failure::NotPrimary);
        }
        let outcome = self.gather(request, committed).await;
        // What was passed over may have been passed over for a change that is now cut.
        if epoch() == began_in { outcome } else { Err(Failure::NotPrimary) }
    }

    async fn gather(&self, request: Request, committed: u64) -> Result<(Piece, Vec<(PageNo, Page)>), Failure> {
        let (mut _pause, mut end) = (None, None);
        let (pages, next) = match request {
            Request::Begin => (Vec::new(), Some(0)),
            Request::Unchanged { until, from } => self.find(0, until, from, PIECE_PAGES).await?,
            Request::Changed { since, from, brake } => {
                let found = self.find(since, u64::MAX, from, PIECE_PAGES).await?;
                brake.inspect(|brake| self.brake(found.0.len() as i64 / i64::from(*brake).max(1)));
                found
            }
            Request::Last { since } => {
                _pause = Some(self.pause().await);
                self.settle().await?;
                let (pages, next) = self.find(since, u64::MAX, 0, LAST_ROUND_PAGES).await?;
                end = next.is_none().then(|| (self.log.head(), self.host().wall_clock()));
                self.state.borrow_mut().brake.take_if(|_| end.is_some());
                if end.is_some() { (pages, None) } else { (Vec::new(), Some(0)) }
            }
        };
        let (runs, log_blocks) = (Extent::runs(pages.iter().copied()), self.volume.layout().log_blocks);
        self.transact_durably(|txn| {
            txn.require(&runs)?;
            let images = pages.iter().filter_map(|page| txn.image(*page).transpose()).collect::<Result<_, _>>()?;
            // Asking for the space makes the answer wait until all that the search saw is committed.
            let (used, pages) = (txn.space().used, txn.state.pages);
            Ok((Piece { box_id: txn.box_id(), committed, pages, log_blocks, used, next, end }, images))
        })
        .await
    }

    /// About `most` of the pages from `from` on whose stamps are after `since` and up to `until`, and where to go on.
    async fn find(
        &self,
        since: u64,
        until: u64,
        from: u64,
        most: usize,
    ) -> Result<(Vec<PageNo>, Option<u64>), Failure> {
        let mut walk = Walk::under(map::ROOT, Copied { through: since, cursor: from, through_below: u64::MAX });
        let (mut pages, mut leaves) = (Vec::new(), 0);
        while let Some(visit) = walk.next(self).await {
            if visit.damaged {
                return Err(Failure::Damaged(visit.map_page));
            }
            let (state, node) = (self.state.borrow(), Node::of(visit.map_page));
            let is_wanted = |page: &PageNo| state.entry(Node::of(*page)).is_none_or(|entry| entry.stamp <= until);
            pages
                .extend(visit.data.into_iter().chain((node.start >= from).then_some(visit.map_page)).filter(is_wanted));
            leaves += usize::from(node.level == LEAF_LEVEL);
            if node.level == LEAF_LEVEL && pages.len().max(leaves) >= most {
                break;
            }
        }
        pages.sort_unstable();
        Ok((pages, walk.cursor()))
    }

    /// Lets `pages` more pages change, and no more than that for a while.
    fn brake(&self, pages: i64) {
        let (brake, most) = (&mut self.state.borrow_mut().brake, PIECE_PAGES as i64);
        let pages = brake.map_or(most, |brake| most.min(brake.pages + pages));
        self.admitting.notify();
        if brake.replace(Brake { pages, until: self.host().now() + BRAKE_TIME }).is_none() {
            self.spawn(async |store| {
                let until = || store.state.borrow().brake.map(|brake| brake.until);
                while let Some(until) = until().filter(|until| *until > store.host().now()) {
                    store.host().sleep_until(until).await;
                }
                store.state.borrow_mut().brake = None;
                store.admitting.notify();
            });
        }
    }
}

impl Txn<'_> {
    /// `None` if the page is free.
    fn image(&mut self, page: PageNo) -> Result<Option<(PageNo, Page)>, Abort> {
        if let Some(leaf) = leaf_of(page)
            && is_free(page, &self.map_page(Node::of(leaf))?)
        {
            return Ok(None);
        }
        Ok(Some((page, self.read(page)?)))
    }
}

/// The page of the map that says whether a data page is in use. `None` for any other page.
pub fn leaf_of(page: PageNo) -> Option<PageNo> {
    Node::at(page, map::PAGES_MAX).filter(|node| node.level == 0)?.parent().map(Node::page)
}

/// By the contents of its [`leaf_of`].
pub fn is_free(page: PageNo, leaf: &Page) -> bool {
    Node::of(page).entry_in(leaf).stamp == 0
}

/// The first block of a file that holds the box at `position` in its homes, which start at the block given. It lets
/// a backup be opened for reading.
pub fn superblock_at(position: Position) -> (Page, u64) {
    let mut block = super::superblock::Superblock::blank(super::Kind::Copy, 1);
    block.pages = position.pages;
    block.restart_log_at(position, 1);
    (block.encode(), block.home_start)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::FIRST_PAGE;
    use crate::disk::testing::Sizes;
    use crate::fs::testing::simulate;

    #[test]
    fn a_brake_holds_changes_back_only_while_its_reader_keeps_asking() {
        simulate(1, Sizes::default(), async |_, store| {
            let add_pages = async || {
                let began = store.host().now();
                for _ in 0..3 {
                    store.transact(|txn| (0..450).try_for_each(|_| txn.allocate(FIRST_PAGE).map(drop))).await.unwrap();
                }
                store.host().now() - began
            };
            assert!(add_pages().await < BRAKE_TIME / 2);
            store.back_up(Request::Changed { since: 0, from: 0, brake: Some(2) }).await.unwrap();
            assert!((BRAKE_TIME / 2..BRAKE_TIME * 2).contains(&add_pages().await));

            let (too_many, images) = store.back_up(Request::Last { since: 0 }).await.unwrap();
            assert!(too_many.end.is_none() && images.is_empty());
            let (last, _) = store.back_up(Request::Last { since: too_many.committed }).await.unwrap();
            assert_eq!(last.end.map(|(position, _)| position), Some(store.log().head()));
            assert!(add_pages().await < BRAKE_TIME / 2);
        });
    }
}
