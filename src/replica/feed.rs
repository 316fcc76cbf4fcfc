//! The source's side of a stream: sending a peer the log.
//!
//! Each peer has at most one feed. A leader's feed holds in memory the batches that its follower has not yet flushed,
//! so a slow follower slows the primary down rather than fall behind for ever.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::election::{Seat, Set};
use super::errand::Errands;
use super::member::Serving;
use super::message::{Feed, Note, Progress};
use super::resync::Rationing;
use super::storage::Storage;
use super::transport::{Broken, Channel};
use super::{Commit, MEMBERS_MAX, Replica};
use crate::disk::{Error, Hold, Journal, Log, Position};
use crate::io::{Instant, Task};

/// A follower outside the write set may hold the primary back for this long without making progress.
pub(super) const LEARNER_PATIENCE: Duration = Duration::from_secs(1);
/// How long the log is kept for a copy that is about to finish reading a witness's journal.
const CLOSING_HOLD: Duration = Duration::from_millis(200);

/// What the source knows of one session.
pub(super) struct Session {
    pub peer: Seat,
    id: u64,
    generation: u64,
    /// Zero for a pull.
    reign: u64,
    /// `None` until the follower has said.
    progress: Cell<Option<Progress>>,
    /// When it last took anything, or had nothing to take.
    moved: Cell<Instant>,
    /// It has caught up once it has flushed this batch.
    goal: Cell<u64>,
    pub hold: RefCell<Option<Hold>>,
    /// It is waiting for the follower to make room.
    blocked: Cell<bool>,
}

type Running = (Rc<Session>, Task);

#[derive(Default)]
pub(super) struct Feeds {
    sessions: RefCell<[Option<Running>; MEMBERS_MAX]>,
    pub rationing: Rationing,
    pub errands: Errands,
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
            let (peer, stable) = (session.peer, session.progress.get().map(|progress| progress.stable));
            // Time that the source spends reading is not held against the follower.
            if stable >= Some(head) || session.hold.borrow().is_none() && !session.blocked.get() {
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
            // A witness that has no room for a batch will not take it soon.
            let is_full = election.peer(peer).is_some_and(|beacon| beacon.full != 0);
            if over {
                replica.post_feed(session, &Feed::End);
                session.hold.take();
                *slot = None;
            } else if waited >= if is_full { replica.config.lease } else { replica.config.disk_timeout } {
                stalled = stalled.with(peer);
            } else if stable >= Some(session.goal.get()) && election.rules().copies.has(peer) {
                caught_up = caught_up.with(peer);
            }
        }
        (caught_up, stalled)
    }

    pub fn commit(&self, replica: &Replica, Serving { store, terms, .. }: &Serving) {
        let (sessions, peers) = (self.sessions.borrow(), terms.epoch.write_set.without(replica.roster.me()));
        let (mut stable, mut checkpoint) = (store.log().stable(), u64::MAX);
        let mut held = store.log().head().sequence;
        for peer in peers.seats() {
            let theirs = sessions[peer].as_ref().and_then(|(session, _)| session.progress.get()).unwrap_or_default();
            (stable, checkpoint) = (stable.min(theirs.stable), checkpoint.min(theirs.checkpoint));
            held = held.min(theirs.held);
        }
        store.set_peers_checkpoint(checkpoint);
        store.commit(stable);
        // One memory alone is no safer than none.
        let from_memory = replica.volatility.commit() == Commit::Memory && !peers.is_empty();
        store.log().set_lazy(from_memory);
        if from_memory {
            store.acknowledge(held);
        }
    }

    pub fn end_all(&self) {
        self.sessions.take();
    }
}

impl Replica {
    pub(super) async fn read_notes(&self, peer: Seat) {
        loop {
            let (message, generation) = self.transport().receive(peer, Channel::Notes).await;
            match Note::decode(&message) {
                Some((id, Note::Progress(progress))) => self.note_progress(peer, id, progress),
                Some((
                    id,
                    note @ (Note::Follow { reign, .. } | Note::Copy { reign, .. } | Note::Compare { reign, .. }),
                )) => {
                    let (progress, hold, blocked) = Default::default();
                    let (moved, goal) = (Cell::new(self.host.now()), Cell::new(u64::MAX));
                    self.open_feed(Session { peer, id, generation, reign, progress, moved, goal, hold, blocked }, note);
                }
                Some((id, Note::Fetch { page, checksum })) => self.answer_fetch(peer, generation, id, page, checksum),
                Some((id, Note::FetchBatches { sequence })) => self.answer_batches(peer, generation, id, sequence),
                Some((id, Note::Fetched(bytes))) => self.repairs.fetched(id, bytes),
                Some((_, Note::Pace { pages })) => self.keep_pace(pages),
                Some((_, Note::Relog(pages))) => self.relog(pages),
                Some((id, Note::Errand(errand))) => self.answer_errand(peer, generation, id, &errand),
                Some((id, Note::ErrandNews(news))) => self.feeds.errands.hear(id, news),
                Some((_, Note::Report(report))) => self.hear_report(peer, generation, &report),
                None => tracing::warn!("member {} sent a malformed message", self.roster.name(peer)),
            }
        }
    }

    fn note_progress(&self, peer: Seat, id: u64, progress: Progress) {
        let session = self.feeds.sessions.borrow()[peer].as_ref().map(|(session, _)| session.clone());
        let Some(session) = session.filter(|session| session.id == id && session.reign != 0) else { return };
        let (before, stable) = (session.progress.replace(Some(progress)).map(|before| before.stable), progress.stable);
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
                (Note::Copy { copied, .. }, Storage::Store(store)) if leading => {
                    drop(old);
                    this.feed_pages(&running, &store, copied).await
                }
                (Note::Compare { copied, .. }, Storage::Store(store)) if leading => {
                    drop(old);
                    this.feed_map(&running, &store, copied).await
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

    pub(super) async fn send_feed(&self, session: &Session, feed: Feed) -> Result<(), Broken> {
        if session.hold.borrow().is_none() {
            session.moved.set(self.host.now());
        }
        self.note_feed(session.peer, &feed);
        session.blocked.set(true);
        let sent =
            self.transport().send(session.peer, session.generation, Channel::Feed, feed.encode(session.id)).await;
        session.blocked.set(false);
        sent
    }

    /// Where a witness's new journal is to start.
    fn journal_base(&self, log: &Log) -> Position {
        let base = self.election.borrow().journal_base().and_then(|base| log.position(base));
        base.or(log.position(log.settled())).expect("unsettled batches are in memory")
    }

    /// Tells the follower where the logs part. Nothing may have waited since that was found.
    fn start_feed(&self, session: &Session, log: &Log, matched: Option<u64>) -> Option<u64> {
        let prospective = self.election.borrow().vote().prospective;
        let settled = self.journal_base(log);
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
        // A copy whose committed batches the log is said to reach, and does not match, stays as it is.
        if shared.is_none() && session.reign != 0 && positions.first().is_some_and(|it| self.is_beyond_parting(it)) {
            self.post_feed(session, &Feed::NoMatch { oldest: 0, settled: self.journal_base(log) });
            return Ok(());
        }
        let matched = self.start_feed(session, log, shared.map(|position| position.sequence));
        if session.reign != 0 && (matched.is_some() || closing) {
            session.hold.replace(log.hold(matched.unwrap_or(log.oldest())));
        }
        drop(old_hold);
        if closing && matched.is_some() {
            self.feeds.rationing.end_pace();
        }
        match shared {
            Some(position) => self.feed_log(session, log, *position).await,
            None if closing => {
                self.host.sleep(CLOSING_HOLD).await;
                Ok(())
            }
            None => Ok(()),
        }
    }

    pub(super) async fn feed_log(&self, session: &Session, log: &Log, mut sent: Position) -> Result<(), Broken> {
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
