//! Changing the size of a box, or of one copy's log, while it is in use.
//!
//! Homes never move. The log has the blocks before them, and if it is larger than that, the rest lies behind them.
//!
//! 1. Room is *reserved*: the file is extended. Nothing refers to the new blocks, so this can fail or be undone.
//! 2. If any block of the log is to move, changes are paused until the checkpoint has reached the head.
//! 3. One update of the superblock makes the change. Recovery finds the old layout or the new, and the same log in both.
//!
//! A batch that enlarges the box is sealed only when all before it is committed, and says so. So any follower can empty
//! its log before it takes that batch, whenever it meets it.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::superblock::Superblock;
use super::{Error, Store, Volume, map};
use crate::io::{PAGE_SIZE, Page, TRANSFER_BLOCKS_MAX};

/// One step of reserving allocates 1 GiB, or zeroes 32 MiB of log, so the box's own writes never wait long.
const ALLOCATE_BLOCKS: u64 = 1 << 18;
const ZERO_BLOCKS: u64 = 1 << 13;

/// In blocks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reshape {
    /// At least this many pages have a home.
    Pages(u64),
    Log(u64),
}

/// Of a copy's file, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub blocks: u64,
    pub pages: u64,
    pub log_blocks: u64,
}

impl Reshape {
    pub(super) fn apply(self, block: &mut Superblock) {
        match self {
            Reshape::Pages(pages) => block.pages = block.pages.max(pages),
            Reshape::Log(blocks) => block.log_blocks = blocks,
        }
    }
}

/// The right to change the length of the file.
struct Sizing<'a>(&'a Volume);

impl Drop for Sizing<'_> {
    fn drop(&mut self) {
        self.0.sizing.set(false);
        self.0.changed.notify();
    }
}

impl Volume {
    pub fn layout(&self) -> Layout {
        let block = self.superblock();
        Layout { blocks: block.blocks(), pages: block.pages, log_blocks: block.log_blocks }
    }

    async fn sizing(&self) -> Sizing<'_> {
        self.changed.wait_until(|| !self.sizing.replace(true)).await;
        Sizing(self)
    }

    /// The superblock as it would be after a change that the disk has room for.
    fn plan(&self, change: Reshape) -> Result<Superblock, Error> {
        let (Reshape::Pages(count) | Reshape::Log(count)) = change;
        let mut block = self.superblock().clone();
        change.apply(&mut block);
        if !(1..=map::PAGES_MAX).contains(&count) || block.blocks() > map::PAGES_MAX {
            return Err(Error::BadSize("a box can be at most 256T, its log included".into()));
        }
        let (needed, spare) = (block.blocks().saturating_sub(self.blocks()), self.spare_blocks());
        let [needed, spare] = [needed, spare].map(|blocks| blocks.saturating_mul(PAGE_SIZE as u64));
        if needed > spare { Err(Error::NoRoom { needed, spare }) } else { Ok(block) }
    }

    /// Takes one step towards the room that a change needs. `done` is what the step before gave, or zero. Gives how many
    /// blocks are reserved, and how many must be. A lack of space does the volume no harm.
    pub async fn reserve(self: &Rc<Self>, change: Reshape, done: u64) -> Result<(u64, u64), Error> {
        let _sizing = self.sizing().await;
        let (planned, old_end) = (self.plan(change)?, self.superblock().blocks());
        let (homes_end, total) = (planned.home_start + planned.pages, planned.blocks().saturating_sub(old_end));
        let start = old_end + done.min(total);
        let end = if start < homes_end { homes_end.min(start + ALLOCATE_BLOCKS) } else { start + ZERO_BLOCKS };
        let end = end.min(old_end + total);
        self.extend(end).await?;
        // The first write to a preallocated extent is slow, so the log takes it now.
        for first in (start.max(homes_end)..end).step_by(TRANSFER_BLOCKS_MAX) {
            self.write(first, vec![Page::zeroed(); TRANSFER_BLOCKS_MAX.min((end - first) as usize)], false).await?;
        }
        self.flush().await.map(|()| (end - old_end, total))
    }

    /// Gives back whatever is reserved, or no longer used.
    pub async fn release(self: &Rc<Self>) -> Result<(), Error> {
        let _sizing = self.sizing().await;
        let blocks = self.superblock().blocks();
        if blocks < self.blocks() { self.resize(blocks).await } else { Ok(()) }
    }

    /// Makes the change, and `also` with it. The log is empty or void, unless none of it moves.
    pub(super) async fn reshape(
        self: &Rc<Self>,
        change: Reshape,
        also: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        let _sizing = self.sizing().await;
        let blocks = self.plan(change)?.blocks();
        while self.blocks() < blocks {
            self.extend(blocks.min(self.blocks() + ALLOCATE_BLOCKS)).await?;
        }
        self.flush().await?;
        self.update(|block| {
            change.apply(block);
            also(block);
        })
        .await
    }

    /// Gives every page of the group's box a home. A copy that cannot has failed.
    pub(super) async fn make_room(
        self: &Rc<Self>,
        pages: u64,
        also: impl FnOnce(&mut Superblock),
    ) -> Result<(), Error> {
        self.reshape(Reshape::Pages(pages), also).await.map_err(|error| self.fail(error))
    }
}

/// While this lasts nothing is added to the log but what has been admitted already, and the store does not close.
pub(super) struct Pause<'a>(&'a Store);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.paused.set(false);
        self.0.admitting.notify();
        self.0.volume.changed.notify();
    }
}

impl Store {
    pub(super) async fn pause(&self) -> Pause<'_> {
        self.volume.changed.wait_until(|| !self.paused.replace(true)).await;
        Pause(self)
    }

    /// Waits until the whole log is committed and checkpointed.
    async fn empty_log(&self, _: &Pause<'_>) -> Result<(), Error> {
        let emptied = || {
            if let Some(error) = self.volume.failure().or(self.closed.get().then_some(Error::Interrupted)) {
                return Some(Err(error));
            }
            let head = self.log.head().sequence;
            if self.log.committed() < head || !self.state.borrow().open.is_empty() {
                return None;
            }
            self.ask_for_checkpoint(head);
            (self.log.blocks_used() == 0).then_some(Ok(()))
        };
        self.volume.changed.wait_for(emptied).await
    }

    /// Gives up, and lets changes go on, if they have waited for `patience`.
    async fn pause_with_empty_log(&self, patience: Duration) -> Result<Pause<'_>, Error> {
        // Each leaves less for the next, and so for the one that changes wait for.
        for _ in 0..2 {
            self.host().timeout(patience * 4, self.checkpoint()).await;
        }
        let pause = self.pause().await;
        self.host().timeout(patience, self.empty_log(&pause)).await.ok_or(Error::Interrupted)??;
        Ok(pause)
    }

    /// Gives this copy's log a new size, whether it is serving or following. Must not be cancelled.
    pub async fn resize_log(&self, blocks: u64, patience: Duration) -> Result<(), Error> {
        if blocks != self.volume.layout().log_blocks {
            let _pause = self.pause_with_empty_log(patience).await?;
            self.volume.reshape(Reshape::Log(blocks), |_| {}).await?;
        }
        self.volume.release().await
    }

    /// On the primary, commits a batch that makes the box at least `pages` large. Must not be cancelled.
    pub async fn grow(&self, pages: u64, patience: Duration) -> Result<(), Error> {
        if pages > self.pages() {
            let _pause = self.pause_with_empty_log(patience).await?;
            self.volume.reshape(Reshape::Pages(pages), |_| {}).await?;
            // The first batch is the file system's to make.
            let allowed = self.admitting.wait_until(|| self.state.borrow().takes_changes() && self.applied() > 0);
            self.host().timeout(patience, allowed).await.ok_or(Error::Interrupted)?;
            let state = &mut *self.state.borrow_mut();
            state.pages = state.pages.max(pages);
            self.seal_even_if_empty(state);
        }
        self.settle().await.or(Err(Error::Interrupted))
    }

    /// On a follower, before it takes a batch of a box of `pages` pages.
    pub(super) async fn make_room(&self, pages: u64) -> Result<(), Error> {
        if pages <= self.volume.superblock().pages {
            return Ok(());
        }
        let pause = self.pause().await;
        if self.volume.superblock().log_blocks_behind() > 0 {
            self.empty_log(&pause).await?;
        }
        self.volume.make_room(pages, |_| {}).await
    }
}
