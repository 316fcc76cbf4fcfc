//! A simulated group: its hosts, disks and network, and the checks that every run ends with.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::disk::testing::{self, Sizes};
use echo::disk::{Journal, Kind, Store, Volume};
use echo::io::sim::{Disk, DiskFaults, Fate, Network, Weather};
use echo::nfs::{Allow, Server};
use echo::replica::{self, Commit, Config, Member, NOWHERE, Policy, Quorum, Replica, Status};

pub use crate::node::Node;
use crate::node::{Names, Premises, Served};

/// How long anything may take once faults have stopped.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub copies: usize,
    pub witnesses: usize,
    pub sizes: Sizes,
    pub min_copies: usize,
    pub commit: Commit,
    pub witness_size: Option<u64>,
    /// Each clock runs fast or slow by up to this share.
    pub drift: f64,
    pub quorum: Quorum,
    pub fencing: Fencing,
    pub failback: Option<Duration>,
    /// Further hosts, which run with `--join`.
    pub spares: &'static [(&'static str, Kind)],
    /// The flags give members by the names of their hosts.
    pub by_name: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fencing {
    /// `--assume-no-partitions`.
    Assumed,
    CutsPower,
    Fails,
}

impl Default for Shape {
    fn default() -> Shape {
        let (sizes, commit, quorum) = Default::default();
        Shape {
            copies: 2,
            witnesses: 1,
            sizes,
            min_copies: 2,
            commit,
            witness_size: None,
            drift: 0.0,
            quorum,
            fencing: Fencing::CutsPower,
            failback: None,
            spares: &[],
            by_name: false,
        }
    }
}

pub struct Cluster {
    pub fate: Fate,
    pub network: Network,
    pub names: Names,
    pub shape: Shape,
    /// The copies, the witnesses, then the spares.
    pub nodes: Vec<Rc<Node>>,
    /// Each is shown every callback that reaches a member.
    pub listeners: Rc<RefCell<Vec<Listener>>>,
    /// How often an operator has accepted a loss.
    pub losses: Rc<Cell<u32>>,
}

/// Takes the member's index, the address that the callback is for, and its record.
pub type Listener = Box<dyn Fn(usize, SocketAddr, &Bytes)>;

impl Drop for Cluster {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| drop(node.replica.take()));
    }
}

impl Cluster {
    /// Formatted, and not started.
    pub async fn new(fate: &Fate, shape: Shape) -> Rc<Cluster> {
        let copies = ["a", "b", "c", "d"].into_iter().take(shape.copies).map(|name| (name, Kind::Copy));
        let witnesses = ["w", "x"].into_iter().take(shape.witnesses).map(|name| (name, Kind::Witness));
        let node = |((name, kind), port): ((&str, Kind), u16)| {
            let member = Member { name: name.into(), address: SocketAddr::from(([10, 0, 0, 1], port)), kind };
            Node::new(member, Disk::new(fate), usize::from(port) > shape.copies + shape.witnesses)
        };
        let nodes = copies.chain(witnesses).chain(shape.spares.iter().copied()).zip(1..).map(node).collect();
        let cluster = Cluster::of(fate, Network::new(fate), shape, nodes);
        for node in &cluster.nodes {
            cluster.wipe(node).await;
        }
        cluster
    }

    fn of(fate: &Fate, network: Network, shape: Shape, nodes: Vec<Rc<Node>>) -> Rc<Cluster> {
        let names = Rc::new(RefCell::new(nodes.iter().map(|node| (node.host_name(), node.member.address)).collect()));
        let (listeners, losses) = Default::default();
        Rc::new(Cluster { fate: fate.clone(), network, names, shape, nodes, listeners, losses })
    }

    /// Images of all the hosts on the same network, with new addresses in every flag. They are not started.
    pub fn cloned(&self) -> Rc<Cluster> {
        let nodes = self.nodes.iter().map(|node| node.twin(9)).collect();
        let clones = Cluster::of(&self.fate, self.network.clone(), self.shape, nodes);
        clones.names.replace(self.names.borrow().clone());
        clones
    }

    /// Formed, and healthy.
    pub async fn started(fate: &Fate, shape: Shape) -> Rc<Cluster> {
        let cluster = Cluster::new(fate, shape).await;
        cluster.heal();
        cluster.await_health().await;
        cluster
    }

    /// Gives a test of whether a loss has been accepted since. A call from before it may rightly run a second time.
    pub fn watch_for_loss(&self) -> impl Fn() -> bool + use<> {
        let (losses, before) = (self.losses.clone(), self.losses.get());
        move || losses.get() != before
    }

    pub fn copies(&self) -> &[Rc<Node>] {
        &self.nodes[..self.shape.copies]
    }

    /// Stops the member and gives it a newly formatted disk, maybe a smaller one. Returns the old disk.
    pub async fn wipe(&self, node: &Node) -> Disk {
        node.cut_power();
        let (disk, mut sizes) = (Disk::new(&self.fate), self.shape.sizes);
        sizes.size -= self.fate.roll(|random| random.u64(..2)) << 20;
        testing::format(&self.fate.process("format").host(), &*disk.open(), node.member.kind, sizes).await.unwrap();
        node.disk.replace(disk)
    }

    pub fn start(&self, node: &Rc<Node>) {
        node.kill();
        let drift = self.shape.drift * (self.fate.roll(|random| random.i8(-1..=1)) as f64);
        let process = self.fate.drifting_process(&node.member.name, drift);
        node.process.replace(Some(process.clone()));
        let Shape { copies, witnesses, quorum, failback, fencing, by_name, .. } = self.shape;
        let listed = if node.joins.get() { std::slice::from_ref(node) } else { &self.nodes[..copies + witnesses] };
        let flag = |listed: &Rc<Node>| match self.names.borrow().get(&listed.host_name()) {
            _ if listed.member.name == node.member.name => node.member.clone(),
            _ if !by_name => listed.member.clone(),
            found => Member { address: found.copied().unwrap_or(NOWHERE), ..listed.member.clone() },
        };
        let members = listed.iter().map(flag).filter(|_| self.nodes.len() > 1).collect();
        let hosts =
            listed.iter().filter(|_| by_name).map(|node| (node.member.name.clone(), node.host_name())).collect();
        let config = Config {
            box_name: "echo".into(),
            members,
            name: node.member.name.clone(),
            key: Some(node.key.get()),
            policy: Policy {
                quorum,
                failback,
                join: node.joins.get(),
                protocols: node.protocols.borrow().clone(),
                hosts,
                ..Policy::default()
            },
            lease: node.lease.get(),
            disk_timeout: Duration::from_secs(1),
            min_copies: self.shape.min_copies,
            commit: self.shape.commit,
            witness_size: self.shape.witness_size,
            cache_size: self.shape.sizes.cache_size,
        };
        let (neighbours, network) = (self.nodes.iter().map(Rc::downgrade).collect(), self.network.clone());
        let site = Premises { node: Rc::downgrade(node), neighbours, network, names: self.names.clone(), fencing };
        let server = Server::new(Allow::new(vec!["*(rw,no_root_squash,insecure)".parse().unwrap()]));
        let service = Rc::new(Served(server, Rc::downgrade(node)));
        let index = self.nodes.iter().position(|other| other.member.name == node.member.name).expect("a member");
        let (host, device, node, listeners) =
            (process.host(), node.disk().open(), node.clone(), self.listeners.clone());
        process.host().detach(async move {
            match Replica::start(host, device, site, config, service).await {
                Ok(replica) => {
                    node.replica.replace(Some(replica.clone()));
                    loop {
                        let (client, record) = replica.next_callback().await;
                        listeners.borrow().iter().for_each(|listen| listen(index, client, &record));
                    }
                }
                Err(error) => {
                    let failing = node.disk().faults(|faults| faults.writes_fail || faults.flushes_fail);
                    assert!(failing, "{} does not start: {error}", node.member.name);
                    node.process.take();
                }
            }
        });
    }

    /// Stops a member as SIGTERM does.
    pub fn stop(&self, node: &Rc<Node>) {
        let (Some(replica), Some(process)) = (node.replica(), node.process.borrow().clone()) else { return };
        node.stopping.set(true);
        let node = node.clone();
        process.host().detach(async move {
            replica.stop().await;
            node.kill();
        });
    }

    /// Ends every fault but damage that is already on a disk, and starts the members that need it.
    pub fn heal(&self) {
        self.network.weather(|weather| *weather = Weather::default());
        for node in &self.nodes {
            let disk = node.disk();
            let faults = disk.faults(std::mem::take);
            disk.faults(|healed| *healed = DiskFaults { unreadable: faults.unreadable, ..DiskFaults::default() });
            disk.cut_power_at_write(u64::MAX);
            node.set_paused(false);
            node.cut_off.set(false);
            let failed = faults.writes_fail || faults.flushes_fail || faults.capacity.is_some();

            if failed || node.stopping.get() || !disk.is_powered() || node.process.borrow().is_none() {
                self.start(node);
            }
        }
    }

    /// Every member is up and a voter of one epoch, whose write set is all the copies. Any one disk can then be lost.
    pub fn is_healthy(&self) -> bool {
        let Some(epoch) = self.nodes[0].replica().map(|replica| replica.beacon().vote.service) else { return false };
        let is_settled = |(seat, node): (usize, &Rc<Node>)| {
            node.replica().is_some_and(|replica| {
                let beacon = replica.beacon();
                let current = node.member.kind == Kind::Witness || beacon.is_current(&epoch);
                (beacon.vote.service, beacon.vote.big, beacon.incarnation) == (epoch, epoch.number, epoch.voters[seat])
                    && (beacon.able, beacon.leaving, current) == (1, 0, true)
                    && !(beacon.has_lost_memory() && epoch.write_set.has(seat))
                    && replica.status().healthy
            })
        };
        !epoch.is_joint() && self.nodes.iter().enumerate().all(is_settled)
    }

    pub async fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let (deadline, mut pause) = (self.fate.now() + PATIENCE, Duration::from_millis(1));
        while !holds() {
            if self.fate.now() > deadline {
                self.nodes
                    .iter()
                    .for_each(|node| tracing::error!("{:?}", (node.status(), node.replica().map(|r| r.beacon()))));
                panic!("gave up waiting for {what}");
            }
            self.fate.sleep(pause).await;
            pause = Duration::from_millis(50).min(pause * 2);
        }
    }

    pub async fn await_health(&self) {
        self.wait_until("the group to be healthy", || self.is_healthy()).await;
    }

    /// Cuts every link between the member and the others.
    pub fn isolate(&self, node: &Node) {
        let links = self.nodes.iter().map(|other| (node.member.address, other.member.address));
        self.network.weather(|weather| weather.cut.extend(links.flat_map(|(one, other)| [(one, other), (other, one)])));
    }

    pub fn primary(&self) -> Option<&Rc<Node>> {
        self.nodes.iter().find(|node| node.status().is_some_and(|status| status.role == replica::Role::Primary))
    }

    /// Scrubs every copy, until each has been read to its end and has no damage left.
    pub async fn scrub(&self) {
        for node in self.copies() {
            let replica = node.replica().unwrap();
            // Pages under a damaged map page are reached only once that is mended.
            loop {
                let before = replica.status();
                let done = || replica.status().scrub.completed > before.scrub.completed || !replica.scrub(u64::MAX);
                self.wait_until("a scrub", done).await;
                self.wait_until("repairs", || replica.status().damaged_pages == 0).await;
                self.await_health().await;
                let after = replica.status();
                let damage = |status: &Status| (status.counters.store.pages_damaged, status.damaged_pages);
                if after.scrub.completed > before.scrub.completed && damage(&after) == damage(&before) {
                    break;
                }
            }
        }
    }

    /// Cuts the power on an idle group. Each disk must then check clean, and the copies must be equal.
    pub async fn check_disks(&self) {
        self.check_disks_of(&self.nodes).await;
    }

    pub async fn check_disks_of(&self, members: &[Rc<Node>]) {
        let copies = || members.iter().filter(|node| node.member.kind == Kind::Copy);
        let mut last = None;
        let still = || {
            let heads: Vec<_> = copies().map(|node| node.replica().unwrap().beacon().head).collect();
            let level = heads.iter().all(|head| *head == heads[0]);
            last.replace(heads[0]) == Some(heads[0]) && level
        };
        self.fate.sleep(Duration::from_millis(50)).await;
        self.wait_until("the copies to be level", still).await;
        self.nodes.iter().for_each(|node| node.cut_power());
        let mut states = Vec::new();
        for node in members {
            let (host, device) = (self.fate.process("check").host(), node.disk().open());
            if node.member.kind == Kind::Witness {
                Journal::verify(Volume::open(host, device).await.unwrap()).await.unwrap();
                continue;
            }
            let store = Store::open_read_only(host, device).await.unwrap();
            let (pages, files) = (store.verify().await, echo::fs::check(&store).await.unwrap());
            assert_eq!([pages.problems, files.problems].concat(), [""; 0], "{} does not check clean", node.member.name);
            states.push((pages.sequence, pages.root, files.digest));
        }
        assert!(states.iter().all(|state| *state == states[0]), "the copies differ: {states:?}");
    }
}
