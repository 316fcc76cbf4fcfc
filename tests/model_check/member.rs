//! One member: the real election, driven as `replica/member.rs` drives it, and the source's side of `replica/feed.rs`.

use std::time::Duration;

use echo::io::Instant;
use echo::replica::Quorum;
use echo::replica::election::{Beacon, Election, Local, Rules, Seat, Set, Terms, Vote};

use crate::follow::Task;
use crate::history::History;
use crate::log::Log;

pub const SEATS: usize = 3;
pub const TICK: Duration = Duration::from_millis(100);
pub const LEASE: Duration = TICK.saturating_mul(2);
const PATIENCE_TICKS: u8 = 3;
/// The clock never moves. Instead, all that is remembered moves into the past.
pub const NOW: Instant = Instant(1 << 40);

/// What holds for a whole search.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    /// The first seats. The rest are witnesses.
    pub copies: usize,
    pub min_copies: usize,
    /// Whether a copy drops batches from memory as soon as it may, or only when it restarts.
    pub forgetful: bool,
    /// `--commit memory`.
    pub from_memory: bool,
    pub quorum: Quorum,
}

/// What a source knows of one follower's session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Feed {
    /// Zero for a pull.
    pub reign: u64,
    pub progress: Option<u8>,
    /// The last batch that the follower has said it holds, flushed or not.
    pub held: u8,
    /// An acknowledgement that is on its way: those two.
    pub posted: Option<(u8, u8)>,
    pub goal: u8,
    pub hold: Option<u8>,
    /// Ticks since the follower last took anything, or had nothing to take.
    pub waited: u8,
}

/// What can afflict a member until it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Trouble {
    DiskFailed,
    Leaving,
    Full,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Member {
    pub shape: Shape,
    pub up: bool,
    /// By its own charter.
    pub is_removed: bool,
    pub trouble: Option<Trouble>,
    pub election: Election,
    /// The vote that is on its way to the disk.
    pub storing: Option<Vote>,
    pub log: Log,
    /// Recovery would find the log damaged or half copied.
    pub spoiled: bool,
    /// `Storage::Void`.
    pub void: bool,
    pub task: Task,
    pub feeds: [Option<Feed>; SEATS],
    /// Its log ends in batches that it took from a witness while there was no leader.
    pub took_from_witness: bool,
    /// As in `replica/fence.rs`: whom it has fenced, and in which epoch.
    pub fenced: (Set, u64),
}

impl Member {
    /// A member with a blank disk, not yet started.
    pub fn new(shape: Shape, me: Seat, incarnation: u64) -> Member {
        let rules = Rules {
            me,
            everyone: Set::first(SEATS),
            copies: Set::first(shape.copies),
            retiring: Set::EMPTY,
            charter: Default::default(),
            quorum: shape.quorum,
            ranks: std::array::from_fn(|seat| seat as u8),
            lease: LEASE,
            patience: TICK * PATIENCE_TICKS.into(),
            min_copies: shape.min_copies,
            incarnation,
            new_group: incarnation,
        };
        Member::stopped(shape, Election::new(rules, Vote::default(), NOW), Log::default(), false)
    }

    fn stopped(shape: Shape, election: Election, log: Log, spoiled: bool) -> Member {
        Member {
            shape,
            up: false,
            is_removed: false,
            trouble: None,
            election,
            storing: None,
            log,
            spoiled,
            void: spoiled,
            task: Task::Idle,
            feeds: [None; SEATS],
            took_from_witness: false,
            fenced: (Set::EMPTY, 0),
        }
    }

    pub fn crash(&mut self) {
        self.log.lose_power();
        if self.is_copy() {
            self.log.oldest = self.log.committed;
        }
        let mut election = Election::new(*self.election.rules(), *self.election.vote(), NOW);
        if self.shape.from_memory {
            election.lose_memory();
        }
        *self = Member { is_removed: self.is_removed, ..Member::stopped(self.shape, election, self.log, self.spoiled) };
    }

    pub fn hear(&mut self, from: Seat, beacon: &Beacon) {
        self.fenced.0 = self.fenced.0.without(from);
        if self.counts(from) {
            self.election.hear(NOW, from, beacon);
        }
    }

    pub fn note_fenced(&mut self, victim: Seat) {
        let ((earlier, then), epoch) = (self.fenced, self.election.latest().number);
        self.fenced = (earlier.filter(|_| then == epoch).with(victim), epoch);
    }

    pub fn seat(&self) -> Seat {
        self.election.rules().me
    }

    pub fn incarnation(&self) -> u64 {
        self.election.rules().incarnation
    }

    pub fn is_copy(&self) -> bool {
        self.seat() < self.shape.copies
    }

    pub fn is_able(&self) -> bool {
        self.up && self.trouble != Some(Trouble::DiskFailed) && !self.is_removed
    }

    /// `Some` if it would answer a client now.
    pub fn answering(&self) -> Option<Terms> {
        self.election.service().filter(|terms| terms.lease > NOW)
    }

    /// Whether this disk could give back the committed batch `sequence`, were it not spoiled.
    pub fn holds(&self, history: &History, sequence: u8) -> bool {
        self.log.flushed().starts_with(history.committed.first(sequence))
            && (self.is_copy() || sequence > self.log.base)
    }

    pub fn tick(&mut self) {
        self.election.rewind(TICK, NOW);
        self.feeds.iter_mut().flatten().for_each(|feed| feed.waited = PATIENCE_TICKS.min(feed.waited + 1));
        if let Task::Pausing(_) = self.task {
            self.task = Task::Idle;
        }
    }

    /// Steps, and again after each thing that the follower's task can do without waiting.
    pub fn react(&mut self, history: &mut History) {
        self.step(history);
        while self.carry_on() {
            self.step(history);
        }
        self.storing = self.storing.or(self.election.wanted_vote());
        self.election.rewind(Duration::ZERO, NOW);
    }

    fn step(&mut self, history: &mut History) {
        let local = self.local();
        self.election.advance(NOW, local);
        if let Some(terms) = self.election.service() {
            self.serve(terms, history);
            self.see_changes_through();
        }
        if let Some((leader, reign)) = self.task.streaming()
            && let Some(beacon) = self.election.peer(leader).filter(|beacon| beacon.reign == reign)
        {
            self.log.commit(beacon.committed as u8);
        }
        if self.shape.forgetful && self.is_copy() {
            let holds = self.feeds.iter().flatten().filter_map(|feed| feed.hold);
            self.log.oldest = self.log.oldest.max(holds.fold(self.log.settled(), u8::min));
        }
    }

    fn local(&mut self) -> Local {
        let (caught_up, stalled) = self.review_feeds();
        let log = if self.void { Log::default() } else { self.log };
        Local {
            flushing: self.shape.from_memory && (log.stable < log.head() || self.election.service().is_some()),
            able: self.is_able(),
            sound: !self.void,
            leaving: self.trouble == Some(Trouble::Leaving),
            full: self.trouble == Some(Trouble::Full),
            quiet: !self.task.is_busy() && !self.void && log.stable == log.head(),
            head: log.flushed_head(),
            committed: log.committed.into(),
            oldest: log.oldest.into(),
            following: self.task.streaming().map_or(0, |(_, reign)| reign),
            caught_up,
            stalled,
            head_epoch: 0,
            fenced: self.fenced.0,
            fenced_in: self.fenced.1,
            ..Local::default()
        }
    }

    fn review_feeds(&mut self) -> (Set, Set) {
        let (mut caught_up, mut stalled) = (Set::EMPTY, Set::EMPTY);
        for (peer, slot) in self.feeds.iter_mut().enumerate() {
            let Some(feed) = slot else { continue };
            if feed.progress >= Some(self.log.head()) {
                feed.waited = 0;
            }
            let (own, is_copy) = (self.election.beacon(), peer < self.shape.copies);
            let needed = own.proposal.write_set.or(own.vote.service.write_set).has(peer) && feed.reign != 0;
            let over = ![0, self.election.reign()].contains(&feed.reign)
                || !self.election.peers_where(|peer| peer.able != 0).has(peer)
                || !needed && (feed.reign != 0 && !is_copy || feed.waited >= PATIENCE_TICKS);
            if over {
                *slot = None;
            } else if feed.waited >= PATIENCE_TICKS {
                stalled = stalled.with(peer);
            } else if feed.progress >= Some(feed.goal) && is_copy {
                caught_up = caught_up.with(peer);
            }
        }
        (caught_up, stalled)
    }

    fn serve(&mut self, terms: Terms, history: &mut History) {
        let first_step = history.servers[terms.epoch.number as usize] != self.incarnation() as u8;
        let progress = |peer: Seat| self.feeds[peer].and_then(|feed| feed.progress).unwrap_or(0);
        let everywhere =
            terms.epoch.write_set.without(self.seat()).seats().map(progress).fold(self.log.stable, u8::min);
        self.log.commit(if first_step { self.log.head() } else { everywhere });
        history.commit(self.log.batches.first(self.log.committed));
        // A call that is sent again is answered from the reply cache, whichever epoch committed it.
        if terms.lease > NOW && terms.writable {
            history.acknowledged = history.acknowledged.max(self.log.committed);
        }
        let followers = terms.epoch.write_set.without(self.seat()).seats();
        let held = followers.map(|peer| self.feeds[peer].map_or(0, |feed| feed.held)).min();
        if let Some(held) = held.filter(|_| self.shape.from_memory && terms.lease > NOW) {
            let answered = self.log.batches.first(held.min(self.log.head()));
            history.from_memory =
                if answered.starts_with(history.from_memory) { answered } else { history.from_memory };
        }
    }
}

impl std::fmt::Debug for Member {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Member { log, trouble, task, void, .. } = self;
        let (beacon, seats) = (self.election.beacon(), |set: Set| set.seats().collect::<Vec<_>>());
        let Vote { big, prospective, service, .. } = beacon.vote;
        let (number, write_set, voters) = (service.number, seats(service.write_set), &service.voters[..SEATS]);
        let joint = if service.is_joint() { " joint" } else { "" };
        write!(formatter, "seat {} disk {}: big {big}, prospective {prospective}, ", self.seat(), self.incarnation())?;
        write!(formatter, "service {number} on {write_set:?} by {voters:?}{joint}, {log:?}, void {void}, ")?;
        match self.up {
            true => write!(formatter, "{:?}, hears {:?}, {task:?}, {trouble:?}", beacon.stage(), seats(beacon.hears)),
            false => write!(formatter, "down"),
        }
    }
}
