//! The faults.
//!
//! Those that destroy nothing strike any members at any moment, and pile up. Those that destroy data strike one disk at
//! a time, and only when the group is whole, since no design survives the loss of every copy. Damage that a disk does
//! not report, to the end of its log or to a page that is being rewritten, is found only by comparing with another
//! copy, so during those faults the other members stay up.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use echo::disk::{Kind, PageNo, Walk};
use echo::io::sim::{Disk, Fate};
use echo::replica::election::Stage;
use tracing::info;

use crate::clients::Crowd;
use crate::cluster::{Cluster, Node};

const SUPERBLOCKS: [u64; 4] = [0, 64, 128, 192];

type Datagram = (SocketAddr, SocketAddr, Vec<u8>);

pub struct Nemesis {
    cluster: Rc<Cluster>,
    crowd: Rc<Crowd>,
    fate: Fate,
    /// A sample of the datagrams sent so far.
    tape: Rc<RefCell<Vec<Datagram>>>,
    /// Disks that were replaced, by member.
    shelf: Vec<Option<Disk>>,
    /// Some disk may hold damage that has not been repaired.
    damaged: bool,
}

impl Nemesis {
    pub fn new(cluster: &Rc<Cluster>, crowd: &Rc<Crowd>) -> Nemesis {
        let tape = Rc::<RefCell<Vec<Datagram>>>::default();
        let (recording, mut count) = (tape.clone(), 0_u64);
        cluster.network.tap(move |from, to, bytes| {
            count += 1;
            recording.borrow_mut().extend((count < 20 || count.is_multiple_of(97)).then(|| (from, to, bytes.to_vec())));
        });
        let (fate, shelf) = (cluster.fate.clone(), vec![None; cluster.nodes.len()]);
        Nemesis { cluster: cluster.clone(), crowd: crowd.clone(), fate, tape, shelf, damaged: false }
    }

    fn below(&self, count: usize) -> usize {
        self.fate.roll(|random| random.usize(..count))
    }

    /// From a fraction of a disk write to several leases, evenly over the scales between.
    async fn dawdle(&self, most: Duration) {
        self.fate.sleep(most.div_f64(2_f64.powf(self.fate.roll(|random| random.f64() * random.f64() * 14.0)))).await;
    }

    /// The primary as often as all the others.
    fn victim(&self) -> Rc<Node> {
        let anyone = &self.cluster.nodes[self.below(self.cluster.nodes.len())];
        self.cluster.primary().filter(|_| self.fate.chance(0.4)).unwrap_or(anyone).clone()
    }

    pub async fn rage(&mut self, rounds: usize) {
        for _ in 0..rounds {
            let in_group = self.cluster.nodes.len() > 1;
            match self.below(23) {
                0..2 if in_group => self.destroy().await,
                20 if in_group => self.turn_back_time().await,
                21 if in_group => self.take_at_its_word().await,
                2..8 => self.relent(),
                8..11 => {
                    self.relent();
                    self.strike_at_rare_moment().await;
                }
                _ => {
                    self.crowd.burst(12);
                    self.dawdle(Duration::from_millis(3)).await;
                    self.disrupt(&self.victim());
                }
            }
            self.crowd.burst(self.below(12));
            self.dawdle(Duration::from_millis(1500)).await;
        }
    }

    fn relent(&self) {
        let node = self.victim();
        match self.below(4) {
            0 | 1 => {
                info!("fault: all are over");
                self.cluster.heal();
            }
            2 => {
                info!("fault: the network is whole and nobody is paused");
                self.cluster.network.weather(|weather| weather.cut.clear());
                self.cluster.nodes.iter().for_each(|node| node.set_paused(false));
            }
            _ => {
                let down: Vec<_> = self.cluster.nodes.iter().filter(|node| node.process.borrow().is_none()).collect();
                let node = down.get(self.below(down.len().max(1))).copied().unwrap_or(&node);
                info!("fault: {} restarts", node.member.name);
                self.cluster.start(node);
            }
        }
    }

    pub async fn strike_at_rare_moment(&self) {
        let wanted = [Stage::Gather, Stage::Sync, Stage::Record][self.below(3)];
        let moment = |node: &Rc<Node>| match node.replica().map(|replica| replica.beacon()) {
            None => (node.process.borrow().is_some() && self.fate.chance(0.05)).then_some("recovery"),
            Some(beacon) if beacon.stage() == Some(wanted) && beacon.vote.service.number == 0 => Some("formation"),
            Some(beacon) if beacon.stage() == Some(wanted) => Some("an election"),
            Some(beacon) => {
                (beacon.sound == 0 && beacon.able != 0 && self.fate.chance(0.4)).then_some("resynchronising")
            }
        };
        for _ in 0..600 {
            if let Some((node, moment)) = self.cluster.nodes.iter().find_map(|node| Some((node, moment(node)?))) {
                info!("striking during {moment}");
                return self.disrupt(&if self.fate.chance(0.6) { node.clone() } else { self.victim() });
            }
            self.fate.sleep(Duration::from_micros(700)).await;
        }
    }

    fn disrupt(&self, node: &Rc<Node>) {
        let cluster = &self.cluster;
        let (name, disk) = (&node.member.name, node.disk());
        match self.below(24) {
            0..2 => {
                info!("fault: {name} is killed");
                node.kill();
            }
            2..4 => {
                info!("fault: {name} loses power");
                node.cut_power();
            }
            4 => {
                info!("fault: {name} will lose power in the middle of a write");
                disk.cut_power_at_write(disk.writes() + self.below(20) as u64);
            }
            5 => {
                info!("fault: all lose power, and some come back");
                cluster.nodes.iter().for_each(|node| node.cut_power());
                cluster.nodes.iter().filter(|_| self.fate.chance(0.8)).for_each(|node| cluster.start(node));
            }
            6 => {
                info!("fault: {name} reboots at once");
                node.cut_power();
                cluster.start(node);
            }
            7 => {
                info!("fault: {name} is told to stop");
                cluster.stop(node);
            }
            8..10 => {
                info!("fault: {name} is paused");
                node.set_paused(true);
            }
            10..12 => self.disrupt_disk(node),
            12 => {
                info!("fault: the wall clock of {name} steps");
                let step = self.fate.roll(|random| random.i64(-1 << 45..1 << 45));
                node.process.borrow().iter().for_each(|process| process.step_wall_clock(step));
            }
            13 => self.replay_datagrams(),
            14..16 => {
                let [loss, duplication, reordering] = [0.3, 0.2, 0.3].map(|most| most * self.below(4) as f64 / 3.0);
                let straggle = Duration::from_millis([1, 20, 700][self.below(3)]);
                info!(
                    "fault: loss {loss:.2}, duplication {duplication:.2}, reordering {reordering:.2} by {straggle:?}"
                );
                cluster.network.weather(|weather| {
                    (weather.loss, weather.duplication, weather.reordering) = (loss, duplication, reordering);
                    weather.straggle = straggle;
                });
            }
            16..18 => self.resize_paths(node),
            18 => {
                node.lease.set(Duration::from_millis([100, 300, 1000, 10_000][self.below(4)]));
                info!("fault: {name} restarts with a lease of {:?}", node.lease.get());
                cluster.start(node);
            }
            19 => {
                info!("fault: clients cannot reach {name}");
                node.cut_off.set(true);
            }
            _ => self.partition(node),
        }
    }

    fn disrupt_disk(&self, node: &Node) {
        let (kind, spare) = (self.below(8), self.below(400) as u64);
        node.disk().faults(|faults| {
            match kind {
                0 | 1 => faults.hung = true,
                2 => faults.writes_fail = true,
                3 => faults.flushes_fail = true,
                4 => faults.capacity = Some(256 + spare),
                5 => faults.stall_chance = 0.2,
                _ => faults.slowness = Duration::from_millis(100),
            }
            info!("fault: the disk of {} has {faults:?}", node.member.name);
        });
    }

    /// Cuts a member off from all or some of the others, both ways or one.
    fn partition(&self, node: &Node) {
        let (here, wholly, ways) = (node.member.address, self.fate.chance(0.5), self.below(4));
        for other in self.cluster.nodes.iter().filter(|_| wholly || self.fate.chance(0.5)) {
            let links = [(here, other.member.address), (other.member.address, here)];
            let cut = links.into_iter().enumerate().filter(|(way, _)| *way != ways).map(|(_, link)| link);
            self.cluster.network.weather(|weather| weather.cut.extend(cut));
            info!("fault: the link between {} and {} is cut, but for way {ways}", node.member.name, other.member.name);
        }
    }

    /// Changes the MTU of some paths from and to a member, and tells nobody. Now and then it is too small for any use.
    fn resize_paths(&self, node: &Node) {
        let both_ways = |other: &Rc<Node>| {
            [(node.member.address, other.member.address), (other.member.address, node.member.address)]
        };
        for path in self.cluster.nodes.iter().flat_map(both_ways).filter(|_| self.fate.chance(0.6)) {
            let mtu = [1280, 1280, 1399, 1400, 1450, 1460, 4000, 9000, 9000, 1000][self.below(10)];
            self.cluster.network.weather(|weather| weather.mtu.insert(path, mtu));
            info!("fault: the MTU from {} to {} is {mtu}", path.0, path.1);
        }
    }

    /// Tests what the status says, either amid the faults so far or after one that nothing has yet had cause to notice.
    async fn take_at_its_word(&mut self) {
        if self.fate.chance(0.7) {
            self.make_whole().await;
            self.cluster.wait_until("the calls to be answered", || self.crowd.is_idle()).await;
            self.fate.sleep(Duration::from_secs(1)).await;
            let node = self.cluster.anyone(&self.cluster.nodes).unwrap();
            match self.below(5) {
                0 | 1 => self.disrupt_disk(&node),
                2 | 3 => self.partition(&node),
                _ => self.resize_paths(&node),
            }
        }
        self.cluster.test_tolerance(&self.crowd).await;
    }

    async fn turn_back_time(&mut self) {
        self.make_whole().await;
        let node = self.victim();
        match self.below(3) {
            0 => self.cluster.revert_machine(&node, &self.crowd).await,
            kind => self.cluster.roll_back_disk(&node, &self.crowd, kind == 1).await,
        }
        self.make_whole().await;
    }

    fn replay_datagrams(&self) {
        info!("fault: old datagrams are replayed, some of them altered");
        for (from, to, mut bytes) in self.tape.borrow().iter().filter(|_| self.fate.chance(0.5)).cloned() {
            let place = self.below(bytes.len());
            bytes[place] ^= u8::from(self.fate.chance(0.3));
            self.cluster.network.deliver(from, to, bytes);
        }
    }

    /// Waits until any one disk may be lost.
    pub async fn make_whole(&mut self) {
        info!("fault: all are over");
        self.cluster.heal();
        self.cluster.await_health().await;
        if std::mem::take(&mut self.damaged) {
            self.cluster.scrub().await;
        }
    }

    async fn destroy(&mut self) {
        self.make_whole().await;
        let (cluster, seat) = (self.cluster.clone(), self.below(self.cluster.nodes.len()));
        let (node, kind) = (&cluster.nodes[seat], self.below(6));
        let name = &node.member.name;
        let homes = homes(node).await;
        self.crowd.burst(20);
        self.dawdle(Duration::from_millis(4)).await;
        if !cluster.is_healthy() {
            return;
        }
        match (kind, self.shelf[seat].clone()) {
            (0..=2, Some(old)) => {
                info!("fault: the old disk of {name} comes back");
                node.cut_power();
                self.shelf[seat] = Some(node.disk.replace(old));
                cluster.start(node);
            }
            (0 | 1, _) => {
                info!("fault: the disk of {name} is wiped");
                self.shelf[seat] = Some(cluster.wipe(node).await);
                cluster.start(node);
                self.crowd.burst(12);
                self.strike_at_rare_moment().await;
            }
            // With --min-copies 1, later faults can leave the damaged disk as a page's only copy.
            (2 | 3, _) if cluster.shape.min_copies > 1 => self.rot(node, &homes),
            _ => self.betray(node, &homes).await,
        }
    }

    /// Damages pages that every copy has at home, and superblocks.
    fn rot(&mut self, node: &Node, homes: &[u64]) {
        info!("fault: pages of {} rot", node.member.name);
        (self.damaged, _) = (true, self.crowd.damage_possible.replace(true));
        let disk = node.disk();
        let shared =
            |block: &&u64| self.cluster.copies().iter().all(|copy| *copy.disk().peek(**block) == *disk.peek(**block));
        let share = [0.02, 0.3][self.below(2)];
        for block in homes.iter().filter(shared).filter(|_| self.fate.chance(share)) {
            if self.fate.chance(0.3) {
                disk.faults(|faults| faults.unreadable.extend([block]))
            } else {
                disk.flip_bit(*block)
            }
        }
        disk.flip_bit(SUPERBLOCKS[self.below(4)]);
    }

    /// One disk loses and misdirects writes, and rots anywhere, the end of its log included. Then it restarts.
    async fn betray(&mut self, node: &Rc<Node>, homes: &[u64]) {
        info!("fault: the disk of {} loses, misdirects and rots writes", node.member.name);
        (self.damaged, _) = (true, self.crowd.damage_possible.replace(true));
        let log = node.replica().and_then(|replica| replica.store()).map(|store| store.volume().log_blocks());
        let blocks: Vec<u64> =
            log.filter(|_| self.fate.chance(0.6)).into_iter().flatten().chain(homes.iter().copied()).collect();
        let some = || blocks.iter().copied().filter(|_| self.fate.chance(0.03));
        let astray = some().map(|block| (block, self.fate.chance(0.5).then(|| blocks[self.below(blocks.len())])));
        let astray = astray.collect();
        node.disk().faults(|faults| faults.astray = astray);
        self.crowd.burst(40);
        self.dawdle(Duration::from_millis(800)).await;
        node.cut_power();
        node.disk().faults(|faults| faults.astray.clear());
        some().for_each(|block| node.disk().flip_bit(block));
        self.dawdle(Duration::from_millis(800)).await;
        self.make_whole().await;
    }
}

/// The blocks of a copy's disk that are home to allocated pages and to their map.
pub async fn homes(node: &Node) -> Vec<u64> {
    let store = node.replica().filter(|_| node.member.kind == Kind::Copy).and_then(|replica| replica.store());
    let Some(store) = store else { return Vec::new() };
    let (mut walk, mut pages) = (Walk::since(0), Vec::<PageNo>::new());
    while let Some(visit) = walk.next(&store).await {
        pages.extend(visit.data.into_iter().chain([visit.map_page]));
    }
    pages.into_iter().map(|page| store.volume().home(page)).collect()
}
