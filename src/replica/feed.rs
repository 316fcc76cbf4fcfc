//! The source's side of a stream: sending a peer the log, or first the pages that it has missed.
//!
//! Each peer has at most one feed. A leader's feed holds in memory the batches that its follower has not yet flushed,
//! so a slow follower slows the primary down rather than fall behind for ever.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::election::{Seat, Set};
use super::member::Serving;
use super::message::{Feed, Note};
use super::storage::Storage;
use super::transport::{Broken, Channel};
use super::{MEMBERS_MAX, Replica};
use crate::disk::{Error, Hold, Journal, Log, PageNo, Position, Ration, Store, Walk};
use crate::io::{Instant, Task};

/// A follower outside the write set may hold the primary back for this long without making progress.
const LEARNER_PATIENCE: Duration = Duration::from_secs(1);
/// How long the log is kept for a copy that is about to finish reading a witness's journal.
const CLOSING_HOLD: Duration = Duration::from_millis(200);
/// A round of copying that is no larger than this many pages is followed by the last, during which changes wait.
const LAST_ROUND_PAGES: usize = 2048;
/// Pages that may change at the start of a rationed round. After that, one may for every two that are sent.
const RATION_PAGES: usize = 512;
const MESSAGE_PAGES: usize = 256;

/// What the source knows of one session.
struct Session {
    peer: Seat,
    id: u64,
    generation: u64,
    /// Zero for a pull.
    reign: u64,
    /// The last batch that the follower has flushed, once it has said, and its checkpoint.
    progress: Cell<Option<(u64, u64)>>,
    /// When it last took anything, or had nothing to take.
    moved: Cell<Instant>,
    /// It has caught up once it has flushed this batch.
    goal: Cell<u64>,
    hold: RefCell<Option<Hold>>,
}

type Running = (Rc<Session>, Task);

#[derive(Default)]
pub(super) struct Feeds {
    sessions: RefCell<[Option<Running>; MEMBERS_MAX]>,
    /// The one follower whose copying is rationing changes.
    rationing: Cell<bool>,
    /// This witness has found its journal damaged.
    pub journal_spoiled: Cell<bool>,
    pub pages_sent: Cell<u64>,
}

impl Feeds {
    /// Ends the sessions that cannot go on. Returns the followers that have caught up, and those that have stalled.
    pub fn review(&self, replica: &Replica) -> (Set, Set) {
        let (mut caught_up, mut stalled) = (Set::EMPTY, Set::EMPTY);
        let (election, now) = (replica.election.borrow(), replica.host.now());
        let head = replica.storage.borrow().log().map_or(0, |log| log.head().sequence);
        for slot in self.sessions.borrow_mut().iter_mut() {
            let Some((session, _)) = slot else { continue };
            let (peer, stable) = (session.peer, session.progress.get().map(|(stable, _)| stable));
            if stable >= Some(head) {
                session.moved.set(now);
            }
            let waited = now - session.moved.get();
            let own = election.beacon();
            let needed = own.proposal.write_set.or(own.vote.service.write_set).has(peer) && session.reign != 0;
            let over = ![0, election.reign()].contains(&session.reign)
                || session.generation != replica.transport().generation(peer)
                || !election.peers_where(|peer| peer.able != 0).has(peer)
                || !needed && session.reign != 0 && !election.rules().copies.has(peer)
                || !needed && session.hold.borrow().is_some() && waited >= LEARNER_PATIENCE
                || !needed && waited >= replica.config.disk_timeout;
            if over {
                replica.post_feed(session, &Feed::End);
                session.hold.take();
                *slot = None;
            } else if waited >= replica.config.disk_timeout {
                stalled = stalled.with(peer);
            } else if stable >= Some(session.goal.get()) && election.rules().copies.has(peer) {
                caught_up = caught_up.with(peer);
            }
        }
        (caught_up, stalled)
    }

    pub fn commit(&self, serving: &Serving, me: Seat) {
        let sessions = self.sessions.borrow();
        let (mut stable, mut checkpoint) = (serving.store.log().stable(), u64::MAX);
        for peer in serving.terms.epoch.write_set.without(me).seats() {
            let progress = sessions[peer].as_ref().and_then(|(session, _)| session.progress.get()).unwrap_or_default();
            (stable, checkpoint) = (stable.min(progress.0), checkpoint.min(progress.1));
        }
        serving.store.set_peers_checkpoint(checkpoint);
        serving.store.commit(stable);
    }

    pub fn end_all(&self) {
        self.sessions.take();
    }
}

/// Clears the flag, however the copy ends.
struct Rationing<'a>(&'a Feeds, Ration<'a>);

impl Drop for Rationing<'_> {
    fn drop(&mut self) {
        self.0.rationing.set(false);
    }
}

impl Replica {
    pub(super) async fn read_notes(&self, peer: Seat) {
        loop {
            let (message, generation) = self.transport().receive(peer, Channel::Notes).await;
            match Note::decode(&message) {
                Some((id, Note::Progress { stable, checkpoint })) => self.note_progress(peer, id, stable, checkpoint),
                Some((id, note @ (Note::Follow { reign, .. } | Note::Copy { reign, .. }))) => {
                    let (progress, hold) = Default::default();
                    let (moved, goal) = (Cell::new(self.host.now()), Cell::new(u64::MAX));
                    self.open_feed(Session { peer, id, generation, reign, progress, moved, goal, hold }, note);
                }
                Some((id, Note::Fetch { page, checksum })) => self.answer_fetch(peer, generation, id, page, checksum),
                Some((id, Note::FetchBatches { sequence })) => self.answer_batches(peer, generation, id, sequence),
                Some((id, Note::Fetched(bytes))) => self.repairs.fetched(id, bytes),
                Some((_, Note::Relog(pages))) => self.relog(pages),
                None => tracing::warn!("member {} sent a malformed message", self.roster.name(peer)),
            }
        }
    }

    fn note_progress(&self, peer: Seat, id: u64, stable: u64, checkpoint: u64) {
        let session = self.feeds.sessions.borrow()[peer].as_ref().map(|(session, _)| session.clone());
        let Some(session) = session.filter(|session| session.id == id && session.reign != 0) else { return };
        let before = session.progress.replace(Some((stable, checkpoint))).map(|(stable, _)| stable);
        session.moved.set(self.host.now());
        session.hold.borrow().iter().for_each(|hold| hold.advance(stable));
        self.commit();
        if before < Some(session.goal.get()) && stable >= session.goal.get() {
            self.step();
        }
    }

    fn open_feed(&self, session: Session, request: Note) {
        let session = Rc::new(session);
        let running = session.clone();
        // The old session's hold must last until the new one has its own.
        let old = self.feeds.sessions.borrow_mut()[session.peer].take().and_then(|(old, _)| old.hold.take());
        let task = self.spawn(async move |this| {
            let leading = running.reign != 0 && running.reign == this.election.borrow().reign();
            let _ = match (request, this.storage()) {
                (Note::Follow { positions, closing, .. }, Storage::Store(store)) if leading || running.reign == 0 => {
                    this.feed_from_memory(&running, store.log(), &positions, closing, old).await
                }
                (Note::Follow { positions, reign: 0, .. }, Storage::Journal(journal)) => {
                    this.feed_from_journal(&running, &journal, &positions).await
                }
                (Note::Copy { since, .. }, Storage::Store(store)) if leading => {
                    drop(old);
                    this.feed_pages(&running, &store, since).await
                }
                _ => Ok(()),
            };
            this.post_feed(&running, &Feed::End);
            running.hold.take();
            this.feeds.sessions.borrow_mut()[running.peer].take();
        });
        let peer = session.peer;
        self.feeds.sessions.borrow_mut()[peer] = Some((session, task));
    }

    fn post_feed(&self, session: &Session, feed: &Feed) {
        let _ = self.transport().post(session.peer, session.generation, Channel::Feed, feed.encode(session.id));
    }

    async fn send_feed(&self, session: &Session, feed: Feed) -> Result<(), Broken> {
        self.transport().send(session.peer, session.generation, Channel::Feed, feed.encode(session.id)).await?;
        if session.hold.borrow().is_none() {
            session.moved.set(self.host.now());
        }
        Ok(())
    }

    /// Tells the follower where the logs part. Nothing may have waited since that was found.
    fn start_feed(&self, session: &Session, log: &Log, matched: Option<u64>) -> Option<u64> {
        let prospective = self.election.borrow().vote().prospective;
        let settled = log.position(log.settled()).expect("unsettled batches are in memory");
        let start = |matched| Feed::Start { matched, committed: log.committed(), prospective };
        self.post_feed(session, &matched.map_or(Feed::NoMatch { oldest: log.oldest(), settled }, start));
        matched
    }

    async fn feed_from_memory(
        &self,
        session: &Session,
        log: &Rc<Log>,
        positions: &[Position],
        closing: bool,
        old_hold: Option<Hold>,
    ) -> Result<(), Broken> {
        let shared = positions.iter().rev().find(|position| log.position(position.sequence) == Some(**position));
        let matched = self.start_feed(session, log, shared.map(|position| position.sequence));
        if session.reign != 0 && (matched.is_some() || closing) {
            session.hold.replace(log.hold(matched.unwrap_or(log.oldest())));
        }
        drop(old_hold);
        match shared {
            Some(position) => self.feed_log(session, log, *position).await,
            None if closing => {
                self.host.sleep(CLOSING_HOLD).await;
                Ok(())
            }
            None => Ok(()),
        }
    }

    async fn feed_log(&self, session: &Session, log: &Log, mut sent: Position) -> Result<(), Broken> {
        session.goal.set(log.head().sequence);
        loop {
            if session.reign != 0 {
                self.volume.changed.wait_until(|| log.head().sequence > sent.sequence).await;
            }
            let Some(batch) = log.batch(sent.sequence + 1).filter(|batch| batch.follows(sent)) else { return Ok(()) };
            sent = batch.position();
            self.send_feed(session, Feed::Batch(batch)).await?;
        }
    }

    async fn feed_from_journal(
        &self,
        session: &Session,
        journal: &Journal,
        positions: &[Position],
    ) -> Result<(), Broken> {
        let sending = async {
            let matched = last_shared(journal, positions).await?;
            // The journal may have been discarded while it was being searched.
            let Some(matched) = self.start_feed(session, journal.log(), matched.filter(|_| !journal.log().is_closed()))
            else {
                return Ok(Ok(()));
            };
            let (Some(mut reader), end) = (journal.read_after(matched).await?, journal.log().head().sequence) else {
                return Ok(Ok(()));
            };
            while reader.position().sequence < end
                && let Some(batch) = reader.next().await?
            {
                if let Err(broken) = self.send_feed(session, Feed::Batch(batch)).await {
                    return Ok(Err(broken));
                }
            }
            Ok::<_, Error>(Ok(()))
        };
        sending.await.unwrap_or_else(|error| {
            if !journal.log().is_closed() {
                tracing::error!("the witness's journal cannot bring a copy up to date: {error}");
                self.feeds.journal_spoiled.set(true);
            }
            Ok(())
        })
    }

    async fn feed_pages(&self, session: &Session, store: &Store, mut since: u64) -> Result<(), Broken> {
        let name = self.roster.name(session.peer);
        tracing::info!("sending member {name} the pages changed after batch {since}");
        self.send_feed(session, Feed::CopyBegin { pages: store.pages() }).await?;
        (since, _) = self.feed_round(session, store, since, None).await?;
        while self.feeds.rationing.replace(true) {
            self.changed.notified().await;
            session.moved.set(self.host.now());
        }
        let rationing = Rationing(&self.feeds, store.ration());
        let mut sent = usize::MAX;
        while sent > LAST_ROUND_PAGES {
            rationing.1.set(RATION_PAGES);
            (since, sent) = self.feed_round(session, store, since, Some(&rationing.1)).await?;
        }
        rationing.1.set(0);
        while store.settle().await.is_err() {
            self.changed.notified().await;
        }
        let position = store.log().head();
        self.feed_round(session, store, since, None).await?;
        assert_eq!(position, store.log().head(), "nothing changes during the last round");
        session.hold.replace(store.log().hold(position.sequence));
        drop(rationing);
        self.send_feed(session, Feed::CopyEnd(position)).await?;
        self.feed_log(session, store.log(), position).await
    }

    /// Returns the batch up to which the follower is then complete, and how many pages were sent.
    async fn feed_round(
        &self,
        session: &Session,
        store: &Store,
        since: u64,
        ration: Option<&Ration<'_>>,
    ) -> Result<(u64, usize), Broken> {
        // The walk sees only what the pool shows, and a new primary may still be applying what is committed.
        let sequence = store.log().committed().min(store.applied());
        let (mut walk, mut sent) = (Walk::since(since), 0);
        let mut pages: Vec<PageNo> = Vec::new();
        let mut walking = true;
        while walking {
            let visit = walk.next(store).await;
            walking = visit.is_some();
            pages.extend(visit.into_iter().flat_map(|visit| visit.data.into_iter().chain([visit.map_page])));
            if walking && pages.len() < MESSAGE_PAGES {
                continue;
            }
            pages.sort_unstable();
            // This member may be between two epochs of its reign. If the reign ends, so does this task.
            let images = loop {
                match store.images(&pages).await {
                    Ok(images) => break images,
                    Err(_) => self.changed.notified().await,
                }
            };
            self.feeds.pages_sent.set(self.feeds.pages_sent.get() + images.len() as u64);
            self.send_feed(session, Feed::Pages(images)).await?;
            ration.inspect(|ration| ration.add(pages.len() / 2));
            sent += std::mem::take(&mut pages).len();
        }
        self.send_feed(session, Feed::RoundEnd { sequence }).await?;
        Ok((sequence, sent))
    }
}

/// The last of the consecutive `positions` that the journal has.
async fn last_shared(journal: &Journal, positions: &[Position]) -> Result<Option<u64>, Error> {
    let first = positions.first().map_or(0, |position| position.sequence).max(journal.base().sequence);
    let Some(mut reader) = journal.read_after(first).await? else { return Ok(None) };
    let mut shared = None;
    while positions.contains(&reader.position()) {
        shared = Some(reader.position().sequence);
        if reader.next().await?.is_none() {
            break;
        }
    }
    Ok(shared)
}
