//! One member of one box's group: runs the election, and keeps storage and streams in step with it.
//!
//! [`Replica::step`] is the only place where the election's decisions take effect, and it never waits. So leases and
//! beacons depend on nothing but the core getting a turn, and a primary has stopped answering before any beacon says so.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};

use tracing::Instrument;
use zerocopy::IntoBytes;

use super::adopt::Adoption;
use super::election::{Beacon, CommitPoint, Election, Head, Local, Seat, Terms};
use super::feed::Feeds;
use super::fence::Fences;
use super::follow::Following;
use super::forward::Forwarding;
use super::health::Health;
use super::level::Levels;
use super::locate::Locations;
use super::memory::Volatility;
use super::repair::Repairs;
use super::rollback::Rollback;
use super::roster::Roster;
use super::slow::Pace;
use super::status::Narrator;
use super::steward::Steward;
use super::storage::Storage;
use super::transport::{Channel, Mtu, Transport};
use super::{Commit, Config, Facts, MEMBERS_MAX, Quorum, Service, Site, StartError};
use crate::disk::{Position, Store, Volume};
use crate::io::{Device, Host, Instant, Signal, Task};

/// This member's service as primary in one epoch.
pub(super) struct Serving {
    pub terms: Terms,
    pub store: Rc<Store>,
    _background: Task,
}

pub struct Replica {
    pub(super) this: Weak<Replica>,
    pub(super) host: Host,
    pub(super) config: Config,
    /// These two start as in `config`.
    pub(super) name: RefCell<String>,
    pub(super) cache_size: Cell<u64>,
    pub(super) roster: Roster,
    pub(super) service: Rc<dyn Service>,
    pub(super) volume: Rc<Volume>,
    pub(super) storage: RefCell<Storage>,
    pub(super) site: Box<dyn Site>,
    /// Empty until the member has had a peer.
    pub(super) transport: OnceCell<Transport>,
    pub(super) adoption: Adoption,
    pub(super) steward: Steward,
    pub(super) fences: Fences,
    pub(super) election: RefCell<Election>,
    pub(super) serving: RefCell<Option<Serving>>,
    pub(super) feeds: Feeds,
    pub(super) following: Following,
    pub(super) forwarding: Forwarding,
    pub(super) repairs: Repairs,
    pub(super) volatility: Volatility,
    pub(super) narrator: Narrator,
    pub(super) facts: Facts,
    pub(super) health: Health,
    pub(super) levels: Levels,
    pub(super) locations: Locations,
    pub(super) pace: Pace,
    pub(super) rollback: Rollback,
    /// The last beacon sent, and when.
    pub(super) sent: Cell<(Beacon, Instant)>,
    /// When the clock task will next step.
    alarm: Cell<Instant>,
    /// Whether a primary is in service, so that only beacons and the clock can change anything.
    pub(super) steady: Cell<bool>,
    /// How many reasons there are to take no changes.
    pub(super) draining: Cell<u8>,
    pub(super) leaving: Cell<bool>,
    pub(super) stopped: Cell<bool>,
    /// Why this member has given up on the box.
    pub(super) fatal: RefCell<Option<String>>,
    next_id: Cell<u64>,
    pub(super) span: tracing::Span,
    pub(super) tasks: RefCell<Vec<Task>>,
    /// Notified after every step.
    pub(super) changed: Signal,
}

impl Replica {
    /// Recovers the box, and takes part in its group until [`Replica::stop`].
    pub async fn start(
        host: Host,
        device: Rc<dyn Device>,
        site: impl Site + 'static,
        config: Config,
        service: Rc<dyn Service>,
    ) -> Result<Rc<Replica>, StartError> {
        let (began, volume) = (host.now(), Volume::open(host.clone(), device).await?);
        let facts = site.facts();
        let (roster, vote, was_volatile) = Roster::load(&config, &facts, &volume)?;
        site.note_level((vote.service.number != 0).then(|| volume.level()));
        let alone = roster.is_alone() && !(config.policy.join && vote.service.number == 0);
        let span = tracing::info_span!("box", name = %config.box_name);
        let storage = Storage::recover(&volume, config.cache_size, alone).instrument(span.clone()).await?;
        let rules = roster.rules(&config, volume.incarnation(), host.random().max(1));
        let mut election = Election::new(rules, vote, host.now());
        let commit = if alone { Commit::Disk } else { config.commit };
        if was_volatile {
            election.lose_memory();
        } else if commit == Commit::Memory || config.policy.heritage.is_some() {
            volume.set_vote(roster.stored(vote, commit == Commit::Memory).as_bytes()).await?;
        }
        let replica = Rc::new_cyclic(|this| Replica {
            this: this.clone(),
            site: Box::new(site),
            transport: OnceCell::new(),
            adoption: Adoption::default(),
            steward: Steward::default(),
            fences: Fences::default(),
            election: RefCell::new(election),
            volatility: Volatility::new(commit, was_volatile || commit == Commit::Memory),
            narrator: Narrator::new(host.now()),
            facts,
            health: Health::new(host.now()),
            levels: Levels::default(),
            locations: Locations::default(),
            pace: Pace::default(),
            rollback: Rollback::default(),
            host: host.clone(),
            name: config.box_name.clone().into(),
            cache_size: config.cache_size.into(),
            config,
            roster,
            service,
            volume,
            storage: RefCell::new(Storage::VOID),
            serving: RefCell::new(None),
            feeds: Feeds::default(),
            following: Following::default(),
            forwarding: Forwarding::default(),
            repairs: Repairs::default(),
            sent: Cell::default(),
            alarm: Cell::default(),
            steady: Cell::new(false),
            draining: Cell::new(0),
            leaving: Cell::new(false),
            stopped: Cell::new(false),
            fatal: RefCell::new(None),
            next_id: Cell::new(1),
            span,
            tasks: RefCell::default(),
            changed: Signal::default(),
        });
        replica.set_storage(storage);
        replica.remember_own_log();
        replica.pace.proven.set(host.now());
        replica.levels.ceiling.set((vote.service.number != 0).then_some(1));
        replica.span.in_scope(|| replica.report_recovery(began));
        replica.span.in_scope(|| replica.report_overruled_flags());
        let charter = *replica.roster.charter();
        replica.site.admit(charter.allow());
        // One that is alone listens too, if it can: for former peers, and for a group that it belongs to unawares.
        if let Some(address) = replica.own_address(&charter).filter(|_| !charter.keys(replica.config.key).is_empty()) {
            match replica.site.bind(address).await {
                Ok(sockets) => {
                    replica.adoption.listening_until.set(if alone {
                        host.now() + replica.config.lease * 3
                    } else {
                        began
                    });
                    replica.connect(sockets);
                }
                Err(reason) if alone || replica.roster.is_removed() => tracing::warn!("{reason}"),
                Err(reason) => {
                    replica.storage().close().await;
                    return Err(StartError::Config(reason));
                }
            }
        }
        replica.start_tasks();
        Ok(replica)
    }

    fn start_tasks(&self) {
        self.tasks.borrow_mut().extend([
            self.spawn(async |this| this.keep_time().await),
            self.spawn(async |this| this.watch_storage().await),
            self.spawn(async |this| this.heal().await),
            self.spawn(async |this| this.keep_level().await),
        ]);
        // This and `follow` write the superblock, so they are never cancelled: they end by themselves.
        self.detach(async |this| this.store_votes().await);
    }

    /// For every seat, whoever may come to sit in it.
    pub(super) fn start_peer_tasks(&self) {
        let tasks = &mut *self.tasks.borrow_mut();
        self.detach(async |this| this.follow().await);
        tasks.push(self.spawn(async |this| this.transport().run_control(|heard| this.hear(heard)).await));
        tasks.push(self.spawn(async |this| this.transport().run_data(|heard| this.hear(heard)).await));
        tasks.push(self.spawn(async |this| this.hand_over().await));
        tasks.push(self.spawn(async |this| this.find_peers().await));
        for peer in 0..MEMBERS_MAX {
            tasks.push(self.spawn(async move |this| this.read_notes(peer).await));
            for channel in [Channel::Queries, Channel::Changes] {
                tasks.push(self.spawn(async move |this| this.answer_calls(peer, channel).await));
            }
            tasks.push(self.spawn(async move |this| this.read_answers(peer).await));
            if self.config.policy.quorum == Quorum::AvailableCopy {
                tasks.push(self.spawn(async move |this| this.fence_when_needed(peer).await));
            }
        }
    }

    fn task(&self, work: impl AsyncFnOnce(&Replica) + 'static) -> impl Future<Output = ()> + 'static {
        let this = self.this.upgrade().expect("called through the Rc");
        async move { work(&this).await }.instrument(self.span.clone())
    }

    pub(super) fn spawn(&self, work: impl AsyncFnOnce(&Replica) + 'static) -> Task {
        self.host.start(self.task(work))
    }

    pub(super) fn detach(&self, work: impl AsyncFnOnce(&Replica) + 'static) {
        self.host.detach(self.task(work));
    }

    pub(super) fn transport(&self) -> &Transport {
        self.transport.get().expect("only a member of a group talks to peers")
    }

    pub(super) fn next_id(&self) -> u64 {
        self.next_id.replace(self.next_id.get() + 1)
    }

    pub(super) fn storage(&self) -> Storage {
        self.storage.borrow().clone()
    }

    /// This member's copy of the box, if it has a whole one. For tests and tools.
    pub fn store(&self) -> Option<Rc<Store>> {
        if let Storage::Store(store) = self.storage() { Some(store) } else { None }
    }

    pub(super) fn set_storage(&self, storage: Storage) {
        if let Storage::Store(store) = &storage {
            store.set_peers(self.this.clone());
        }
        self.storage.replace(storage);
    }

    /// `None` until this member has heard of a formed group.
    pub fn box_id(&self) -> Option<u64> {
        let election = self.election.borrow();
        let known = Some(election.vote().service).filter(|epoch| epoch.number != 0);
        known.or_else(|| election.serving()).map(|epoch| epoch.group)
    }

    /// Whether the peer is heard, and hears this member.
    pub(super) fn is_in_touch(&self, peer: Seat) -> bool {
        self.election.borrow().peers_where(|_| true).has(peer)
    }

    pub(super) fn give_up(&self, reason: String) {
        if self.fatal.borrow().is_none() {
            tracing::error!("{reason}");
            self.fatal.replace(Some(reason));
            self.changed.notify();
        }
    }

    pub fn failure(&self) -> Option<String> {
        self.fatal.borrow().clone()
    }

    /// Resolves if this member can never serve the box again without an operator.
    pub async fn failed(&self) -> String {
        self.changed.wait_for(|| self.failure()).await
    }

    /// Resolves once it has failed or stopped.
    pub async fn ended(&self) {
        self.changed.wait_until(|| self.stopped.get() || self.fatal.borrow().is_some()).await;
    }

    /// Whether the box has no other member.
    pub fn is_alone(&self) -> bool {
        self.roster.is_alone() && !self.awaits_charter()
    }

    /// Whether it is a member, and has not given up. If not, it leaves its file as it is.
    pub(super) fn takes_part(&self) -> bool {
        self.fatal.borrow().is_none() && !self.roster.is_removed() && !self.is_replaced() && !self.awaits_charter()
    }

    fn local(&self) -> Local {
        let storage = self.storage.borrow();
        let log = storage.log();
        let stable = log.and_then(|log| log.position(log.stable())).unwrap_or_default();
        let working = self.volume.failure().is_none() && self.volume.delay() < self.config.disk_timeout;
        let (caught_up, stalled) = self.feeds.review(self);
        Local {
            able: working && self.takes_part() && self.levels.ceiling.get().is_some(),
            sound: log.is_some() && !self.feeds.journal_spoiled.get(),
            leaving: self.leaving.get(),
            full: self.following.is_full(self, &storage),
            slow: self.pace.is_slow.get(),
            cut_off: self.service.cut_off().is_some(),
            dispensable: self.dispensable(),
            narrow: self
                .roster
                .peers()
                .filter(|peer| self.transport.get().is_some_and(|it| it.mtu(*peer) == Mtu::TooSmall))
                .collect(),
            quiet: !self.following.is_busy() && log.is_some_and(|log| log.head() == stable),
            flushing: log.is_some_and(|log| self.is_flushing(log)),
            head: Head { sequence: stable.sequence, checksum: stable.checksum },
            head_epoch: stable.epoch,
            committed: log.map_or(0, |log| log.committed()),
            oldest: storage.oldest(),
            following: self.following.reign(),
            caught_up,
            stalled,
            fenced: self.fences.fenced.get(),
            fenced_in: self.fences.epoch.get(),
        }
    }

    pub(super) fn step(&self) {
        if self.stopped.get() {
            return;
        }
        let now = self.host.now();
        let mut local = self.local();
        self.check_for_rollback(&mut local);
        self.election.borrow_mut().advance(now, local);
        self.choose_first_level();
        let terms = self.election.borrow().service();
        if let Some(Terms { epoch, .. }) = terms {
            self.remember_commit(CommitPoint { epoch: epoch.number, sequence: local.committed });
        }
        self.serve_on(terms);
        self.following.learn_commit(self);
        self.see_changes_through();
        self.steer_calls();
        self.steady.set(self.forwarding.has_route());
        let next_beacon = self.send_beacons(now, terms);
        let deadline = self.election.borrow().deadline();
        self.alarm.set(deadline.map_or(next_beacon, |deadline| deadline.min(next_beacon)));
        self.narrate();
        self.review_health();
        self.changed.notify();
    }

    fn serve_on(&self, terms: Option<Terms>) {
        let mut serving = self.serving.borrow_mut();
        if let Some(ended) = serving.take_if(|serving| terms.is_none_or(|terms| terms.epoch != serving.terms.epoch)) {
            ended.store.stop_serving();
        }
        let Some(terms) = terms else { return };
        if serving.is_none() {
            let store = self.store().expect("a primary has a store");
            let Position { sequence: head, epoch, .. } = store.log().head();
            if epoch >= terms.epoch.number {
                return self.give_up(format!(
                    "the log has changes of epoch {epoch}, which no vote remembers, so a disk has lost writes that it \
                     had flushed. In a group, restart with an empty --data; alone, restore a backup"
                ));
            }
            store.commit(head);
            if store.applied() < head {
                return;
            }
            self.remember_parting(&terms.epoch, head);
            store.serve(terms.epoch.number, terms.epoch.group);
            let served = store.clone();
            let background = self.spawn(async move |this| this.service.background(&served).await);
            *serving = Some(Serving { terms, store, _background: background });
        }
        let serving = serving.as_mut().expect("just set");
        serving.terms = terms;
        serving.store.set_terms(terms.lease, terms.writable && self.draining.get() == 0);
        self.feeds.commit(self, serving);
    }

    /// Moves the commit point up to what the whole write set holds.
    pub(super) fn commit(&self) {
        if let Some(serving) = &*self.serving.borrow() {
            self.feeds.commit(self, serving);
        }
    }

    async fn keep_time(&self) {
        self.step();
        loop {
            let alarm = self.alarm.get();
            let earlier = self.changed.wait_until(|| self.alarm.get() < alarm);
            futures_lite::future::or(earlier, self.host.sleep_until(alarm)).await;
            if self.host.now() >= self.alarm.get() {
                self.step();
            }
        }
    }

    async fn watch_storage(&self) {
        let mut seen = None;
        loop {
            self.volume.changed.notified().await;
            self.commit();
            let failed = self.volume.failure().is_some();
            let progress = self.storage.borrow().log().map(|log| (log.stable(), log.committed()));
            let state = Some((failed, progress, self.store().map(|store| store.applied())));
            if std::mem::replace(&mut seen, state) != state && (failed || !self.steady.get()) {
                self.step();
            }
        }
    }

    /// Writes the superblock whenever the vote, the charter or the level asks for it, and now and then to prove the disk.
    async fn store_votes(&self) {
        let wanted = || {
            let (election, pending) = (self.election.borrow(), self.adoption.pending.get());
            let is_due = pending.is_some()
                || self.rollback.is_renouncing.get()
                || self.levels.wanted.get() > self.volume.level()
                || self.is_proof_due();
            let unchanged = is_due.then(|| (*election.vote(), self.volatility.marked.get()));
            Some((self.volatility.wanted(&election).or(unchanged)?, pending))
        };
        let next = || if self.stopped.get() { Some(None) } else { wanted().map(Some) };
        while let Some(((vote, volatile), pending)) = self.changed.wait_for(next).await {
            let (charter, me) = pending.unwrap_or_else(|| (*self.roster.charter(), self.roster.me()));
            let (stored, renounces) =
                (self.roster.stored_under(&charter, me, vote, volatile), self.rollback.is_renouncing.get());
            assert!(!renounces || vote.prospective == 0, "a new incarnation claims no log");
            let incarnation = if renounces { self.host.random().max(1) } else { self.volume.incarnation() };
            self.rollback.has_news.set(false);
            if self.volume.set_identity(stored.as_bytes(), incarnation, self.levels.wanted.get()).await.is_err() {
                return;
            }
            self.pace.written.set(self.host.now());
            if self.is_flush_due(self.host.now()) {
                self.pace.proven.set(self.host.now());
                // No vote waits for this. A failure stays with the volume.
                self.detach(async |this| drop(this.volume.flush().await));
            }
            if renounces {
                self.election.borrow_mut().set_incarnation(incarnation);
                self.rollback.is_renouncing.set(false);
            }
            if pending.is_some() {
                self.enact(charter, me);
            }
            self.site.note_level((vote.service.number != 0).then(|| self.volume.level()));
            self.volatility.marked.set(volatile);
            self.election.borrow_mut().stored(vote);
            self.step();
        }
    }
}
