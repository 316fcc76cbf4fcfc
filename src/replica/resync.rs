//! The primary's side of resynchronising: sending a copy the pages that it lacks, and slowing changes down so that a
//! copy which is catching up, by pages or by journal, gets there.

use std::cell::Cell;

use super::Replica;
use super::feed::{LEARNER_PATIENCE, Session};
use super::message::Feed;
use super::transport::Broken;
use crate::disk::{Copied, MapWalk, PageNo, Ration, Store, Walk};
use crate::io::Signal;

/// A round of copying that is no larger than this many pages is followed by the last, during which changes wait.
const LAST_ROUND_PAGES: usize = 2048;
/// Pages that may change when rationing starts. After that, one may for every two that the copy takes.
const RATION_PAGES: usize = 512;
const MESSAGE_PAGES: usize = 256;
/// An interrupted copy loses at most this many pages of progress.
const MARK_PAGES: usize = 4096;
/// The most pages that the primary remembers to have lost. A scrub finds the rest.
const LOST_MAX: usize = 65_536;

/// One copy at a time sets the primary's pace.
#[derive(Default)]
pub(super) struct Rationing {
    taken: Cell<bool>,
    /// What copies that are reading a journal have reported since it was last handed out.
    credit: Cell<usize>,
    /// The copy that asked for a slower pace has arrived.
    arrived: Cell<bool>,
    changed: Signal,
}

impl Rationing {
    pub fn end_pace(&self) {
        self.arrived.set(true);
        self.changed.notify();
    }
}

struct Turn<'a>(&'a Rationing, Ration<'a>);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.taken.set(false);
        self.0.changed.notify();
    }
}

/// A copy in the making.
struct Copy<'a> {
    replica: &'a Replica,
    session: &'a Session,
    store: &'a Store,
    copied: Copied,
    /// The size of the box, as the copy was last told.
    pages: u64,
    /// Data pages that the primary could not read, and map pages, with what the copy had when they were first missed.
    /// Every round tries them again, and no progress is recorded while there are any.
    lost_data: Vec<PageNo>,
    lost_map: Vec<(PageNo, Copied)>,
}

impl Replica {
    pub(super) fn keep_pace(&self, pages: u64) {
        let (rationing, Some(store)) = (&self.feeds.rationing, self.store()) else { return };
        rationing.credit.update(|credit| credit.saturating_add(pages as usize).min(u32::MAX as usize));
        rationing.arrived.set(false);
        rationing.changed.notify();
        if rationing.taken.replace(true) {
            return;
        }
        self.detach(async move |this| {
            let turn = Turn(&this.feeds.rationing, store.ration());
            turn.1.set(RATION_PAGES);
            let credited = || turn.0.changed.wait_until(|| turn.0.credit.get() > 0 || turn.0.arrived.get());
            while this.host.timeout(LEARNER_PATIENCE, credited()).await.is_some() && !turn.0.arrived.get() {
                turn.1.add(turn.0.credit.take() / 2);
            }
        });
    }

    /// Lets a copy find out whether its history is this one's.
    pub(super) async fn feed_map(&self, session: &Session, store: &Store, copied: Copied) -> Result<(), Broken> {
        let mut walk = MapWalk::new(copied);
        loop {
            match walk.next(store, MESSAGE_PAGES).await {
                Ok(Some(images)) => self.send_feed(session, Feed::Pages(images)).await?,
                Ok(None) => return self.send_feed(session, Feed::Mark(copied)).await,
                // This member is between two epochs of its reign.
                Err(_) => self.changed.notified().await,
            }
        }
    }

    pub(super) async fn feed_pages(&self, session: &Session, store: &Store, copied: Copied) -> Result<(), Broken> {
        let name = self.roster.name(session.peer);
        tracing::info!("sending member {name} the pages changed after batch {}", copied.through);
        let (pages, lost_data, lost_map) = (store.pages(), Vec::new(), Vec::new());
        self.note_new_copy(session.peer);
        self.send_feed(session, Feed::CopyBegin { pages }).await?;
        let mut copy = Copy { replica: self, session, store, copied, pages, lost_data, lost_map };
        copy.round(None).await?;

        let rationing = &self.feeds.rationing;
        rationing.changed.wait_until(|| !rationing.taken.replace(true)).await;
        let turn = Turn(rationing, store.ration());
        turn.1.set(RATION_PAGES);
        while copy.round(Some(&turn.1)).await? > LAST_ROUND_PAGES {
            turn.1.set(RATION_PAGES);
        }
        turn.1.set(0);
        while store.settle().await.is_err() {
            self.changed.notified().await;
        }
        let position = store.log().head();
        copy.round(None).await?;
        assert_eq!(position, store.log().head(), "nothing changes during the last round");
        session.hold.replace(store.log().hold(position.sequence));
        drop(turn);

        let lost = copy.lost_data.into_iter().chain(copy.lost_map.into_iter().map(|(page, _)| page)).collect();
        self.send_feed(session, Feed::CopyEnd { position, lost }).await?;
        self.feed_log(session, store.log(), position).await
    }
}

impl Copy<'_> {
    /// Sends what has changed since the last round began. Returns how many pages that was.
    async fn round(&mut self, ration: Option<&Ration<'_>>) -> Result<usize, Broken> {
        // The walk sees only what the pool shows, and a new primary may still be applying what is committed.
        let sequence = self.store.log().committed().min(self.store.applied());
        let mut sent = 0;
        for pages in std::mem::take(&mut self.lost_data).chunks(MESSAGE_PAGES) {
            self.send(pages.to_vec(), ration).await?;
        }
        for (map_page, copied) in std::mem::take(&mut self.lost_map) {
            let mut walk = Walk::under(map_page, copied);
            while walk.cursor().is_some() {
                self.advance(&mut walk, copied, ration).await?;
            }
        }
        let (mut walk, mut unmarked) = (Walk::under(PageNo(0), self.copied), 0);
        while walk.cursor().is_some() {
            let count = self.advance(&mut walk, self.copied, ration).await?;
            (sent, unmarked) = (sent + count, unmarked + count);
            if let Some(cursor) = walk.cursor().filter(|cursor| unmarked >= MARK_PAGES && *cursor > self.copied.cursor)
            {
                self.mark(Copied { cursor, through_below: sequence, ..self.copied }).await?;
                unmarked = 0;
            }
        }
        self.copied = Copied::through(sequence);
        self.mark(self.copied).await?;
        Ok(sent)
    }

    async fn mark(&self, copied: Copied) -> Result<(), Broken> {
        let complete = self.lost_data.is_empty() && self.lost_map.is_empty();
        if complete { self.replica.send_feed(self.session, Feed::Mark(copied)).await } else { Ok(()) }
    }

    /// Sends one message's worth of what the walk finds. Returns how many pages that was.
    async fn advance(&mut self, walk: &mut Walk, copied: Copied, ration: Option<&Ration<'_>>) -> Result<usize, Broken> {
        let mut pages = Vec::new();
        while pages.len() < MESSAGE_PAGES
            && let Some(visit) = walk.next(self.store).await
        {
            if !visit.damaged {
                pages.extend(visit.data.into_iter().chain([visit.map_page]));
            } else if self.lost_map.iter().all(|(page, _)| *page != visit.map_page) {
                self.lost_map.push((visit.map_page, copied));
            }
        }
        self.send(pages, ration).await
    }

    async fn send(&mut self, mut pages: Vec<PageNo>, ration: Option<&Ration<'_>>) -> Result<usize, Broken> {
        pages.sort_unstable();
        pages.dedup();
        // This member may be between two epochs of its reign. If the reign ends, so does this task.
        let images = loop {
            match self.store.images(&pages).await {
                Ok(images) => break images,
                Err(_) => self.replica.changed.notified().await,
            }
        };
        let missed = pages.iter().filter(|page| images.binary_search_by_key(*page, |(page, _)| *page).is_err());
        let room = LOST_MAX.saturating_sub(self.lost_data.len());
        self.lost_data.extend(missed.filter(|page| self.store.is_lost(**page)).take(room));
        if self.store.pages() > self.pages {
            self.pages = self.store.pages();
            self.replica.send_feed(self.session, Feed::CopyBegin { pages: self.pages }).await?;
        }
        self.replica.feeds.pages_sent.update(|sent| sent + images.len() as u64);
        self.replica.send_feed(self.session, Feed::Pages(images)).await?;
        ration.inspect(|ration| ration.add(pages.len() / 2));
        Ok(pages.len())
    }
}
