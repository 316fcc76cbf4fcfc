//! The follower's side of a stream: taking a log, or pages, from the member that the election names.
//!
//! One task does all of it, and nothing else changes the log of a member that is not serving. It is never cancelled in
//! the middle of a change to the disk; it checks between messages that its plan still holds. It cuts, voids and
//! acknowledges only at moments when the election allows that.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;

use super::election::{Memory, Plan, Seat, Set, Stage};
use super::message::{Feed, Note, Progress};
use super::storage::Storage;
use super::transport::Channel;
use super::{Commit, Replica};
use crate::disk::{self, Batch, Journal, Kind, Log, Position};
use crate::io::Instant;

const RETRY: Duration = Duration::from_millis(10);
const MEND_RETRY: Duration = Duration::from_secs(5);
/// A witness that has been still for this long records where its journal ends.
const IDLE: Duration = Duration::from_millis(500);
/// What may still be on its way to a witness when it says that it is full.
const WITNESS_MARGIN: u64 = 24 << 20;
/// A witness with less room than this is full, whatever its limit. So is one that has lately been refused room.
const WITNESS_ROOM_MIN: u64 = 4 << 20;
const REFUSAL_LIFE: Duration = Duration::from_secs(2);
const ROOM_RETRY: Duration = Duration::from_millis(100);
/// How much a copy that is being outrun takes between telling the primary.
const PACE_PAGES: u64 = 64;

#[derive(Default)]
pub(super) struct Following {
    busy: Cell<bool>,
    /// The leader and reign whose log this member's is a prefix of, while it is taking that.
    leader: Cell<Option<(Seat, u64)>>,
    pub witness_limit: Cell<u64>,
    refused_until: Cell<Instant>,
    pub pages_received: Cell<u64>,
    pub batches_pulled: Cell<u64>,
}

impl Following {
    pub fn is_busy(&self) -> bool {
        self.busy.get()
    }

    pub fn reign(&self) -> u64 {
        self.leader.get().map_or(0, |(_, reign)| reign)
    }

    /// A leader's beacons carry its commit point when there are no batches to do so.
    pub fn learn_commit(&self, replica: &Replica) {
        let Some((leader, reign)) = self.leader.get() else { return };
        let election = replica.election.borrow();
        if let (Some(beacon), Some(log)) = (election.peer(leader), replica.storage.borrow().log())
            && beacon.reign == reign
        {
            log.commit(beacon.committed);
            log.set_lazy(replica.volatility.commit() == Commit::Memory && beacon.memory == Memory::Flushing as u8);
        }
    }

    pub fn is_full(&self, replica: &Replica, storage: &Storage) -> bool {
        let Storage::Journal(journal) = storage else { return false };
        let possible = journal.bytes_possible();
        let limit = replica.config.witness_size.unwrap_or(possible / 2).min(possible);
        self.witness_limit.set(limit - WITNESS_MARGIN.min(limit / 2));
        journal.bytes_used() >= self.witness_limit.get()
            || possible < journal.bytes_used() + WITNESS_ROOM_MIN
            || replica.host.now() < self.refused_until.get()
    }
}

/// Why a session ended early.
pub(super) enum Stop {
    /// The plan changed, the link broke, or the source ended it.
    Over,
    Disk(disk::Error),
}

impl From<disk::Error> for Stop {
    fn from(error: disk::Error) -> Stop {
        Stop::Disk(error)
    }
}

pub(super) struct Session {
    source: Seat,
    id: u64,
    generation: u64,
    /// It lasts while the election says this.
    plan: Plan,
}

impl Replica {
    pub(super) async fn follow(&self) {
        // The copies that could not mend this one's log, when last asked.
        let mut asked = (Set::EMPTY, self.host.now());
        loop {
            let mendable = || {
                let Storage::Void { mendable } = self.storage() else { return None };
                let (helpers, (unhelpful, at)) = (self.helpers(), asked);
                let again = !helpers.is_empty() && self.plan() == Plan::Rest && self.host.now() >= at + MEND_RETRY;
                mendable.filter(|_| again || !helpers.minus(unhelpful).is_empty())
            };
            let due = || {
                self.stopped.get() || self.plan() != Plan::Rest || self.has_journal_to_discard() || mendable().is_some()
            };
            self.changed.wait_until(due).await;
            if self.stopped.get() || self.volume.failure().is_some() {
                return;
            }
            let plan = self.plan();
            self.following.busy.set(true);
            let outcome = match plan {
                _ if let Some(flushed) = mendable() => {
                    asked = (self.helpers(), self.host.now());
                    self.mend_log(flushed).await.map_err(Stop::Disk)
                }
                Plan::Rest => self.restart_journal(Position::default()).await,
                Plan::Pull { source } => self.pull(source, plan, None).await.map(drop),
                Plan::Follow { leader, reign } => self.follow_leader(leader, reign, plan).await,
            };
            self.following.leader.set(None);
            self.following.busy.set(false);
            if let (Err(Stop::Disk(error)), None) = (outcome, self.volume.failure()) {
                self.give_up(error.to_string());
            }
            self.step();
            self.changed.notify();
            self.host.timeout(RETRY, self.changed.wait_until(|| self.plan() != plan)).await;
        }
    }

    fn plan(&self) -> Plan {
        if self.stopped.get() { Plan::Rest } else { self.election.borrow().plan() }
    }

    fn has_journal_to_discard(&self) -> bool {
        let holds_something = match &*self.storage.borrow() {
            Storage::Journal(journal) => journal.log().head().sequence != 0,
            Storage::Store(_) => false,
            Storage::Void { .. } => self.volume.kind() == Kind::Witness,
        };
        let election = self.election.borrow();
        holds_something && election.is_left_behind() && election.beacon().able != 0
    }

    /// Stably stops claiming to be current, and closes the storage.
    pub(super) async fn void(&self) -> Result<(), Stop> {
        let storage = self.storage.replace(Storage::VOID);
        self.election.borrow_mut().disown_log();
        self.step();
        storage.close().await;
        let disowned =
            || self.election.borrow().vote().prospective == 0 && self.election.borrow().wanted_vote().is_none();
        self.changed.wait_until(|| disowned() || self.stopped.get() || self.volume.failure().is_some()).await;
        if disowned() { Ok(()) } else { Err(Stop::Over) }
    }

    async fn restart_journal(&self, base: Position) -> Result<(), Stop> {
        self.void().await?;
        self.set_storage(Storage::Journal(Journal::restart(self.volume.clone(), base).await?));
        self.feeds.journal_spoiled.set(false);
        Ok(())
    }

    pub(super) fn open(&self, source: Seat, plan: Plan, request: Note) -> Result<Session, Stop> {
        let session = Session { source, id: self.next_id(), generation: self.transport().generation(source), plan };
        self.post(&session, &request)?;
        Ok(session)
    }

    fn is_live(&self, session: &Session) -> bool {
        self.plan() == session.plan
            && self.transport().generation(session.source) == session.generation
            && self.is_in_touch(session.source)
    }

    fn expect_live(&self, session: &Session) -> Result<(), Stop> {
        if self.is_live(session) { Ok(()) } else { Err(Stop::Over) }
    }

    fn post(&self, session: &Session, note: &Note) -> Result<(), Stop> {
        let Session { source, generation, id, .. } = *session;
        self.expect_live(session)?;
        self.transport().post(source, generation, Channel::Notes, note.encode(id)).or(Err(Stop::Over))
    }

    pub(super) async fn next(&self, session: &Session) -> Result<Feed, Stop> {
        let receive = async {
            loop {
                let (message, generation) = self.transport().receive(session.source, Channel::Feed).await;
                if (Feed::session(&message), generation) == (Some(session.id), session.generation) {
                    return Feed::decode(&message);
                }
            }
        };
        let over = async {
            self.changed.wait_until(|| !self.is_live(session)).await;
            None
        };
        let feed = or(receive, over).await.filter(|feed| !matches!(feed, Feed::End) && self.is_live(session));
        feed.inspect(|feed| self.note_feed(self.roster.me(), feed)).ok_or(Stop::Over)
    }

    /// Asks for the log after this member's. Every position from the last settled one is offered.
    async fn offer(&self, source: Seat, plan: Plan, reign: u64, closing: bool) -> Result<(Session, Feed), Stop> {
        let storage = self.storage();
        let log = storage.log().filter(|_| !self.feeds.journal_spoiled.get());
        let positions =
            |log: &Rc<Log>| (log.committed()..=log.head().sequence).filter_map(|at| log.position(at)).collect();
        let session = self.open(
            source,
            plan,
            Note::Follow { reign, closing, positions: log.map(positions).unwrap_or_default() },
        )?;
        let answer = self.next(&session).await?;
        Ok((session, answer))
    }

    /// Makes this member's log end at `matched`, which is one of the positions that it offered.
    async fn align(&self, matched: u64, may_cut: bool) -> Result<(), Stop> {
        let storage = self.storage();
        let log =
            storage.log().filter(|log| (log.committed()..=log.head().sequence).contains(&matched)).ok_or(Stop::Over)?;
        if matched == log.head().sequence {
            return Ok(());
        }
        if !may_cut {
            return Err(Stop::Over);
        }
        tracing::info!("dropping batches {} to {}, which were never committed", matched + 1, log.head().sequence);
        storage.cut(matched).await?;
        if log.is_closed() {
            self.set_storage(Storage::recover(&self.volume, self.cache_size.get(), false).await?);
        }
        self.storage().log().filter(|log| log.head().sequence == matched).map(drop).ok_or(Stop::Over)
    }

    /// Takes batches until the session ends, which is the only way that this returns.
    async fn take_batches(&self, session: &Session, committed: u64, mut taken: impl FnMut(&Batch)) -> Result<(), Stop> {
        let storage = self.storage();
        let log = storage.log().ok_or(Stop::Over)?;
        loop {
            log.commit(committed);
            let feed = match (&storage, self.host.timeout(IDLE, self.next(session))) {
                (Storage::Journal(journal), next) => match next.await {
                    Some(feed) => feed?,
                    None => {
                        journal.mark_end().await?;
                        continue;
                    }
                },
                _ => self.next(session).await?,
            };
            let Feed::Batch(batch) = feed else { return Err(Stop::Over) };
            if !batch.follows(log.head()) {
                return Err(Stop::Over);
            }
            if let Storage::Journal(journal) = &storage {
                self.await_room(session, journal, &batch).await?;
            }
            taken(&batch);
            storage.append(batch).await?;
            if matches!(&storage, Storage::Journal(journal) if journal.bytes_used() >= self.following.witness_limit.get())
            {
                self.step();
            }
        }
    }

    /// A witness whose disk is full keeps its vote and its journal, and goes on when there is space.
    async fn await_room(&self, session: &Session, journal: &Journal, batch: &Batch) -> Result<(), Stop> {
        loop {
            match journal.make_room(batch).await {
                Err(disk::Error::NoSpace { .. }) if self.volume.failure().is_none() => {}
                outcome => return outcome.map_err(Stop::Disk).and(self.expect_live(session)),
            }
            self.following.refused_until.set(self.host.now() + REFUSAL_LIFE);
            self.step();
            self.host.timeout(ROOM_RETRY, self.changed.wait_until(|| !self.is_live(session))).await;
            self.expect_live(session)?;
        }
    }

    /// Takes what a peer has now. Returns how many batches that was, or `None` if the peer's log does not reach back.
    /// `outrunning` is a primary to be slowed down meanwhile.
    async fn pull(&self, source: Seat, plan: Plan, outrunning: Option<Seat>) -> Result<Option<u64>, Stop> {
        let (session, Feed::Start { matched, committed, prospective }) = self.offer(source, plan, 0, false).await?
        else {
            return Ok(None);
        };
        let may_cut = self.election.borrow().may_cut_for(prospective);
        self.align(matched, may_cut).await?;
        let (taken, mut pages) = (Cell::new(0), 0);
        let count = |batch: &Batch| {
            taken.set(taken.get() + 1);
            pages += batch.weight();
            if let Some(primary) = outrunning.filter(|_| pages >= PACE_PAGES) {
                let pace = Note::Pace { pages: std::mem::take(&mut pages) }.encode(0);
                let _ = self.transport().post(primary, self.transport().generation(primary), Channel::Notes, pace);
            }
        };
        if let Err(Stop::Disk(error)) = self.take_batches(&session, committed, count).await {
            return Err(error.into());
        }
        if let Some(log) = self.storage().log() {
            log.drain().await;
        }
        if taken.get() > 0 {
            tracing::info!("took {} batches from member {}", taken.get(), self.roster.name(source));
            self.following.batches_pulled.set(self.following.batches_pulled.get() + taken.get());
        }
        self.step();
        Ok(Some(taken.get()))
    }

    /// Waits until the leader is known to have every committed batch, and has reached `stage`.
    pub(super) async fn await_winner(&self, plan: Plan, stage: Stage) -> Result<(), Stop> {
        self.changed.wait_until(|| self.plan() != plan || self.election.borrow().winner_stage() >= Some(stage)).await;
        if self.plan() == plan { Ok(()) } else { Err(Stop::Over) }
    }

    async fn follow_leader(&self, leader: Seat, reign: u64, plan: Plan) -> Result<(), Stop> {
        let (mut last_pull, mut outrunning) = (None, None);
        loop {
            self.await_winner(plan, Stage::Sync).await?;
            let (session, answer) = self.offer(leader, plan, reign, last_pull.is_some()).await?;
            self.await_winner(plan, Stage::Sync).await?;
            let (oldest, settled) = match answer {
                Feed::Start { matched, committed, .. } => {
                    self.align(matched, true).await?;
                    return self.stream(&session, reign, committed).await;
                }
                Feed::NoMatch { oldest, settled } => (oldest, settled),
                _ => return Err(Stop::Over),
            };
            if self.volume.kind() == Kind::Witness {
                self.restart_journal(settled).await?;
                continue;
            }
            let committed = self.storage().log().map(|log| log.committed());
            if committed.is_some_and(|committed| committed >= oldest) {
                return Err(self.part_ways(leader));
            }
            // This copy and a journal are a second copy of the box. Copying pages gives that up, so it comes last.
            let known = || self.plan() != plan || !self.election.borrow().awaits_journal();
            self.host
                .timeout(self.config.disk_timeout, self.changed.wait_until(|| committed.is_none() || known()))
                .await;
            let witness = self.election.borrow().journal_source();
            if let Some(witness) = witness.filter(|_| committed.is_some())
                && let Some(taken) = self.pull(witness, plan, outrunning).await?
            {
                // A reading that finds nearly as much as the last is not closing the gap.
                outrunning =
                    outrunning.or(last_pull.replace(taken).filter(|last| taken * 4 > last * 3).map(|_| leader));
                if taken == 0 {
                    self.host.sleep(RETRY).await;
                }
                if taken > 0 || self.election.borrow().latest().write_set.has(witness) {
                    continue;
                }
            }
            return self.copy(leader, reign, plan).await;
        }
    }

    /// Takes the leader's log and acknowledges it, until the session ends.
    pub(super) async fn stream(&self, session: &Session, reign: u64, committed: u64) -> Result<(), Stop> {
        self.following.leader.set(Some((session.source, reign)));
        self.step();
        let storage = self.storage();
        let log = storage.log().ok_or(Stop::Over)?;
        let checkpoint = || if self.volume.kind() == Kind::Copy { log.checkpoint() } else { u64::MAX };
        let progress = || Progress { stable: log.stable(), checkpoint: checkpoint(), held: self.volatility.held(log) };
        let acknowledge = async {
            loop {
                let told = progress();
                // Once this member has promised another leader the session is not live, and nothing is acknowledged.
                let _ = self.post(session, &Note::Progress(told));
                self.volume.changed.wait_until(|| progress() != told).await;
            }
        };
        or(self.take_batches(session, committed, |_| {}), acknowledge).await
    }
}
