//! The state of a whole group, and all that can happen to it.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use echo::io::FixedState;
use echo::replica::Quorum;
use echo::replica::election::{Beacon, Seat, Set};

use crate::history::{Event, History};
use crate::member::{LEASE, Member, NOW, SEATS, Shape, TICK, Trouble};

/// Something that is under way, and will happen unless it is held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    StoreVote(Seat),
    FlushLog(Seat),
    /// A cut, or the discarding of a log.
    Rewrite(Seat),
    /// From the first seat to the second, as are the next two.
    Beacon(Seat, Seat),
    Acknowledge(Seat, Seat),
    /// A request to a source, or its answer.
    Exchange(Seat, Seat),
    /// The first cuts the power of the second, whatever the state of the network.
    Fence(Seat, Seat),
}

impl Step {
    pub fn seats(self) -> Set {
        match self {
            Step::StoreVote(seat) | Step::FlushLog(seat) | Step::Rewrite(seat) => Set::EMPTY.with(seat),
            Step::Beacon(one, other)
            | Step::Acknowledge(one, other)
            | Step::Exchange(one, other)
            | Step::Fence(one, other) => Set::EMPTY.with(one).with(other),
        }
    }
}

/// Holds steps up until it is lifted. Beacons that it holds up are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Block {
    /// Every step like this one. The first beacon is kept, and may yet arrive.
    Step(Step),
    Isolation(Seat),
    Partition(Seat, Seat),
}

impl Block {
    fn stops(self, step: Step) -> bool {
        match self {
            Block::Step(blocked) => blocked == step,
            _ if matches!(step, Step::Fence(..)) => false,
            Block::Isolation(seat) => step.seats().len() == 2 && step.seats().has(seat),
            Block::Partition(one, other) => step.seats() == Set::EMPTY.with(one).with(other),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Take(Step),
    Tick,
    Write(Seat),
    /// The first, which is primary, is told to remove the second or to add it.
    Amend(Seat, Seat),
    Block(Block),
    Lift(Block),
    /// A beacon that was held up arrives, from the first seat at the second.
    Straggle(Seat, Seat),
    Crash(Seat),
    Start(Seat),
    Afflict(Seat, Trouble),
    /// These three crash the member first.
    DamageLog(Seat),
    Wipe(Seat),
    /// The disk that the last wipe or swap took out of this seat changes places with the one that is in it.
    SwapDisks(Seat),
}

/// A member is large and most steps leave it alone, so states share it and its hash.
#[derive(Clone, PartialEq)]
pub struct Shared(u64, Arc<Member>);

impl Shared {
    fn new(member: Arc<Member>) -> Shared {
        Shared(FixedState::default().hash_one(&member), member)
    }
}

impl Hash for Shared {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.0);
    }
}

impl std::ops::Deref for Shared {
    type Target = Member;
    fn deref(&self) -> &Member {
        &self.1
    }
}

#[derive(Clone, PartialEq, Hash)]
pub struct Group {
    pub members: [Shared; SEATS],
    /// Disks that have been taken out, in that order.
    pub shelf: Vec<Shared>,
    /// For each member, the peers that have not had its beacon since it changed, or since the last tick.
    unheard: [Set; SEATS],
    pub blocks: Vec<Block>,
    pub stragglers: Vec<(Seat, Seat, Arc<Beacon>)>,
    pub history: History,
}

impl Group {
    /// Three blank disks, and nothing running.
    pub fn new(shape: Shape) -> Group {
        let members = std::array::from_fn(|seat| Shared::new(Member::new(shape, seat, seat as u64 + 1).into()));
        let (shelf, unheard, blocks, stragglers, history) = Default::default();
        Group { members, shelf, unheard, blocks, stragglers, history }
    }

    pub fn disks(&self) -> impl Iterator<Item = &Shared> {
        self.members.iter().chain(&self.shelf)
    }

    /// The steps that can be taken now, in the usual order: disks, beacons, then data.
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        let pairs = || (0..SEATS).flat_map(|from| (1..SEATS).map(move |ahead| (from, (from + ahead) % SEATS)));
        let disks = (0..SEATS).flat_map(|seat| [Step::StoreVote(seat), Step::FlushLog(seat), Step::Rewrite(seat)]);
        let beacons = pairs().map(|(from, to)| Step::Beacon(from, to));
        let data = pairs().flat_map(|(from, to)| [Step::Acknowledge(from, to), Step::Exchange(from, to)]);
        let blocked = |step| self.blocks.iter().any(|block| block.stops(step));
        let fences = pairs().map(|(from, to)| Step::Fence(from, to));
        disks.chain(beacons).chain(data).chain(fences).filter(move |step| self.is_ready(*step) && !blocked(*step))
    }

    fn is_ready(&self, step: Step) -> bool {
        let members = &self.members;
        match step {
            Step::StoreVote(seat) => members[seat].is_able() && members[seat].storing.is_some(),
            Step::FlushLog(seat) => members[seat].is_able() && members[seat].log.stable < members[seat].log.head(),
            Step::Rewrite(seat) => members[seat].is_able() && members[seat].can_rewrite(),
            Step::Beacon(from, to) => members[from].up && members[to].up && self.unheard[from].has(to),
            Step::Acknowledge(from, to) => members[to].feeds[from].is_some_and(|feed| feed.posted.is_some()),
            Step::Fence(from, to) => members[from].election.to_fence().has(to),
            Step::Exchange(from, to) => members[from].source() == Some(to) && members[from].can_exchange(&members[to]),
        }
    }

    pub fn apply(&mut self, action: Action) {
        self.history.events = 0;
        match action {
            Action::Take(step) => self.take(step),
            Action::Tick => self.tick(),
            Action::Write(seat) => self.change(seat, |member, history| {
                history.written += 1;
                member.log.batches = member.log.batches.with(history.written);
            }),
            Action::Amend(primary, seat) => self.change(primary, |member, _| member.amend(seat)),
            Action::Block(block) => {
                if let Block::Step(Step::Beacon(from, to)) = block {
                    self.stragglers.push((from, to, self.members[from].election.beacon().into()));
                }
                self.blocks.push(block);
                self.blocks.sort();
            }
            Action::Lift(block) => {
                self.blocks.retain(|other| *other != block);
                self.stragglers.retain(|(from, to, _)| block != Block::Step(Step::Beacon(*from, *to)));
            }
            Action::Straggle(from, to) => {
                let late = self.stragglers.extract_if(.., |late| (late.0, late.1) == (from, to)).next();
                self.change(to, |member, _| member.hear(from, &late.expect("a straggler").2));
            }
            Action::Crash(seat) => self.crash(seat),
            Action::Start(seat) => self.start(seat),
            Action::Afflict(seat, trouble) => self.change(seat, |member, _| member.trouble = Some(trouble)),
            Action::DamageLog(seat) => {
                self.history.logs_damaged += 1;
                self.crash(seat);
                self.change(seat, |member, _| (member.spoiled, member.void) = (true, true));
            }
            Action::Wipe(seat) => {
                let blank = Member::new(self.members[seat].shape, seat, self.disks().count() as u64 + 1);
                self.replace_disk(seat, Shared::new(blank.into()));
            }
            Action::SwapDisks(seat) => {
                let index = self.shelf.iter().rposition(|disk| disk.seat() == seat).expect("a disk on the shelf");
                let old = self.shelf.remove(index);
                self.replace_disk(seat, old);
            }
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::StoreVote(seat) => {
                self.change(seat, |member, _| member.election.stored(member.storing.take().expect("ready")));
            }
            Step::FlushLog(seat) => self.change(seat, |member, _| member.log.stable = member.log.head()),
            Step::Rewrite(seat) => self.change(seat, Member::rewrite),
            Step::Beacon(from, to) => {
                let sender = self.members[from].clone();
                self.unheard[from] = self.unheard[from].without(to);
                self.change(to, |member, _| {
                    member.adopt(&sender);
                    if sender.counts(to) {
                        member.hear(from, &sender.election.beacon());
                    }
                });
            }
            Step::Acknowledge(from, to) => self.change(to, |member, _| {
                let feed = member.feeds[from].as_mut().expect("ready");
                let (stable, held) = feed.posted.take().expect("ready");
                (feed.progress, feed.held, feed.waited) = (Some(stable), held, 0);
                feed.hold = feed.hold.max(feed.progress);
            }),
            Step::Fence(from, to) => {
                self.crash(to);
                self.change(from, |member, _| member.note_fenced(to));
            }
            Step::Exchange(from, to) => {
                let (mut follower, mut source) = (Member::clone(&self.members[from]), Member::clone(&self.members[to]));
                follower.exchange(&mut source, &mut self.history);
                self.change(to, |member, _| member.feeds = source.feeds);
                self.change(from, |member, _| *member = follower);
            }
        }
    }

    fn tick(&mut self) {
        self.stragglers.iter_mut().for_each(|(_, _, beacon)| Arc::make_mut(beacon).rewind(TICK, NOW, LEASE));
        for seat in 0..SEATS {
            if self.members[seat].up {
                self.change(seat, |member, _| member.tick());
            }
        }
        self.unheard = [Set::first(SEATS); SEATS];
    }

    fn crash(&mut self, seat: Seat) {
        self.change(seat, |member, _| member.crash());
        self.stragglers.retain(|(_, to, _)| *to != seat);
    }

    /// Its peers' links to it break, and their sessions with them.
    fn start(&mut self, seat: Seat) {
        for peer in Set::first(SEATS).without(seat).seats() {
            self.change(peer, |member, _| member.feeds[seat] = None);
            self.unheard[peer] = self.unheard[peer].with(seat);
        }
        self.change(seat, |member, _| member.up = true);
    }

    fn replace_disk(&mut self, seat: Seat, disk: Shared) {
        self.crash(seat);
        self.shelf.push(std::mem::replace(&mut self.members[seat], disk));
    }

    /// Changes a member, and lets it do all that follows at once.
    fn change(&mut self, seat: Seat, change: impl FnOnce(&mut Member, &mut History)) {
        let mut copy = self.members[seat].1.clone();
        let member = Arc::make_mut(&mut copy);
        let before = member.election.beacon();
        change(member, &mut self.history);
        if member.up {
            member.react(&mut self.history);
        }
        if member.election.beacon() != before {
            self.unheard[seat] = Set::first(SEATS);
        }
        let acknowledgement = member.take_acknowledgement();
        self.judge_new_epoch(member);
        self.members[seat] = Shared::new(copy);
        if let Some((leader, progress)) = acknowledgement {
            let mut source = Member::clone(&self.members[leader]);
            source.feeds[seat].iter_mut().for_each(|feed| feed.posted = Some(progress));
            self.members[leader] = Shared::new(source.into());
        }
    }

    fn judge_new_epoch(&mut self, member: &mut Member) {
        let Some(epoch) = member.election.service().map(|terms| terms.epoch) else { return };
        let (server, highest) = (member.incarnation() as u8, self.history.highest_served());
        if ![0, server].contains(&std::mem::replace(&mut self.history.servers[epoch.number as usize], server)) {
            self.history.note(Event::EpochServedTwice);
        }
        if std::mem::take(&mut member.took_from_witness) {
            self.history.note(Event::TookOverThroughWitness);
        }
        if epoch.number <= highest {
            return;
        }
        let others = self.disks().map(|disk| &**disk).filter(|disk| disk.incarnation() != member.incarnation());
        let consenting = others.chain([&*member]).filter(|disk| {
            self.history.voters[disk.seat()] == disk.incarnation()
                && disk.election.vote().service.number >= epoch.number
        });
        let voters = self.history.voters.iter().filter(|voter| **voter != 0).count();
        if consenting.count() * 2 <= voters && highest != 0 && member.shape.quorum == Quorum::Majority {
            self.history.note(Event::Usurped);
        }
        let promoted = !epoch.write_set.minus(member.election.rules().copies).is_empty();
        if self.history.promoted && !promoted && epoch.write_set.len() == member.shape.copies {
            self.history.note(Event::Demoted);
        }
        (self.history.voters, self.history.promoted) = (epoch.voters, promoted);
    }
}

impl std::fmt::Debug for Group {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.disks().try_for_each(|disk| writeln!(formatter, "    {:?}", **disk))?;
        let History { committed, acknowledged, .. } = &self.history;
        writeln!(formatter, "    committed {committed:?}, {acknowledged} acknowledged, blocks {:?}", self.blocks)
    }
}
