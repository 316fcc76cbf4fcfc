//! Bringing a copy up to date by pages, when no log reaches back to it.
//!
//! The primary sends, in rounds, the committed images of the pages whose stamps are newer than the previous round's
//! start. A [`Ration`] makes each round smaller than the last. The final round is taken while nothing changes, so the
//! receiver ends with exactly the primary's box at one batch, and follows the log from there.

use std::rc::Rc;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::map::{self, Node};
use super::scan::Scanned;
use super::{Abort, Error, Extent, Failure, PageNo, Position, Store, Volume};
use crate::io::Page;

/// Which pages of a copy are right: `0` through, `8` cursor, `16` through_below.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Copied {
    /// Every page that the group has not changed since this batch.
    pub through: u64,
    /// And below this address, where an unfinished round has been, every page unchanged since that round began.
    pub cursor: u64,
    pub through_below: u64,
}

impl Copied {
    pub fn through(sequence: u64) -> Copied {
        Copied { through: sequence, cursor: 0, through_below: 0 }
    }

    /// The batch since which a page, and all under it, must be unchanged to be right.
    pub(super) fn since(&self, node: Node) -> u64 {
        if node.start + map::span(node.level) <= self.cursor { self.through_below } else { self.through }
    }
}

/// Limits how many pages transactions may change, until it is dropped.
pub struct Ration<'a>(&'a Store);

impl Ration<'_> {
    pub fn set(&self, pages: usize) {
        self.0.state.borrow_mut().ration = Some(pages as i64);
        self.0.admitting.notify();
    }

    pub fn add(&self, pages: usize) {
        let state = &mut *self.0.state.borrow_mut();
        state.ration = state.ration.map(|ration| ration + pages as i64);
        self.0.admitting.notify();
    }
}

impl Drop for Ration<'_> {
    fn drop(&mut self) {
        self.0.state.borrow_mut().ration = None;
        self.0.admitting.notify();
    }
}

impl Store {
    /// No limit holds until it is set. There is one ration at a time.
    pub fn ration(&self) -> Ration<'_> {
        assert!(self.state.borrow().ration.is_none());
        Ration(self)
    }

    /// Waits until every change so far is committed.
    pub async fn settle(&self) -> Result<(), Failure> {
        self.transact_durably(|txn| {
            txn.see_everything();
            Ok(())
        })
        .await
    }

    /// Committed images of those of the ascending pages that are still allocated, and sound.
    pub async fn images(&self, pages: &[PageNo]) -> Result<Vec<(PageNo, Page)>, Failure> {
        let runs = Extent::runs(pages.iter().copied());
        self.transact_durably(|txn| {
            txn.require(&runs)?;
            let image = |&page| match txn.read(page) {
                Err(Abort::Damaged(_)) => None,
                read => Some(read.map(|contents| (page, contents))),
            };
            pages.iter().filter_map(image).collect()
        })
        .await
    }

    /// Whether the page is known to be damaged.
    pub fn is_lost(&self, page: PageNo) -> bool {
        self.state.borrow().lost.contains(&page)
    }

    pub fn pages(&self) -> u64 {
        self.state.borrow().pages
    }
}

/// The receiving end. The volume's store, if it has one, is closed.
pub struct Receiver {
    volume: Rc<Volume>,
}

impl Volume {
    pub fn copied(&self) -> Copied {
        let block = self.superblock();
        if block.copying == 0 { Copied::through(block.checkpoint.position.sequence) } else { block.copied }
    }
}

impl Receiver {
    /// Voids the log. Until [`Receiver::finish`] the volume cannot be recovered, only copied to again.
    pub async fn begin(volume: Rc<Volume>, pages: u64) -> Result<Receiver, Error> {
        let copied = volume.copied();
        volume.make_room(pages, |block| (block.copying, block.copied) = (1, copied)).await?;
        Ok(Receiver { volume })
    }

    /// For a box that has grown since.
    pub async fn make_room(&self, pages: u64) -> Result<(), Error> {
        if pages <= self.volume.superblock().pages { Ok(()) } else { self.volume.make_room(pages, |_| {}).await }
    }

    /// `images` ascend. Addresses outside the box are ignored.
    pub async fn write(&self, mut images: Vec<(PageNo, Page)>) -> Result<(), Error> {
        images.retain(|(page, _)| Node::at(*page, self.volume.superblock().pages).is_some());
        self.volume.write_homes(&images).await
    }

    /// Records what has been written, so that an interrupted copy resumes from there.
    pub async fn mark(&self, copied: Copied) -> Result<(), Error> {
        self.volume.flush().await?;
        self.volume.update(|block| block.copied = copied).await
    }

    /// The homes now hold the box as of `position`.
    pub async fn finish(self, position: Position, cache_size: u64) -> Result<Rc<Store>, Error> {
        self.make_room(position.pages).await?;
        let volume = self.volume;
        let secret = volume.host.random();
        volume.flush().await?;
        volume
            .update(|block| {
                block.restart_log_at(position, secret);
                block.copying = 0;
            })
            .await?;
        let scanned = Scanned::empty(&volume);
        Store::new(volume, scanned, cache_size).start().await
    }
}
