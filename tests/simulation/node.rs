//! One simulated host: its disk, its flags, and what surrounds each run of its server.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use echo::disk::Store;
use echo::io::sim::{Disk, Network, Process};
use echo::io::{LocalFuture, Payload};
use echo::nfs::Server;
use echo::replica::{self, Call, Facts, Key, Member, Policy, Refusal, Replica, Service, Site, Sockets, Status};

use crate::cluster::Fencing;

pub const LEASE: Duration = Duration::from_millis(300);

/// What the resolver answers for each `HOST:PORT`.
pub type Names = Rc<RefCell<BTreeMap<String, SocketAddr>>>;

pub struct Node {
    pub member: Member,
    pub disk: RefCell<Disk>,
    /// `None` while it is down.
    pub process: RefCell<Option<Rc<Process>>>,
    /// `None` until it has recovered.
    pub replica: RefCell<Option<Rc<Replica>>>,
    pub stopping: Cell<bool>,
    pub paused: Cell<bool>,
    /// Clients cannot reach it, and it knows.
    pub cut_off: Cell<bool>,
    /// Its flags, for its next start.
    pub joins: Cell<bool>,
    pub key: Cell<Key>,
    pub lease: Cell<Duration>,
    pub protocols: RefCell<RangeInclusive<u8>>,
    /// The allow list that its charter last gave it.
    pub allow: RefCell<Vec<u8>>,
}

impl Node {
    pub fn new(member: Member, disk: Disk, joins: bool) -> Rc<Node> {
        let (process, replica, stopping, paused, cut_off, allow) = Default::default();
        let (key, lease, protocols) = ([7; 32].into(), LEASE.into(), Policy::default().protocols.into());
        let (disk, joins) = (disk.into(), joins.into());
        Rc::new(Node { member, disk, process, replica, stopping, paused, cut_off, joins, key, lease, protocols, allow })
    }

    /// Another host, with this one's name and key and an image of its disk. It is not started.
    pub fn twin(&self, host: u8) -> Rc<Node> {
        let address = SocketAddr::from(([10, 0, 0, host], self.member.address.port()));
        let twin = Node::new(Member { address, ..self.member.clone() }, self.disk().duplicate(), self.joins.get());
        twin.key.set(self.key.get());
        twin
    }

    pub fn host_name(&self) -> String {
        format!("{}.example:{}", self.member.name, self.member.address.port())
    }

    pub fn disk(&self) -> Disk {
        self.disk.borrow().clone()
    }

    pub fn replica(&self) -> Option<Rc<Replica>> {
        self.replica.borrow().clone()
    }

    pub fn status(&self) -> Option<Status> {
        self.replica().map(|replica| replica.status())
    }

    pub fn kill(&self) {
        self.process.take().inspect(|process| process.kill());
        self.replica.take();
        self.stopping.set(false);
        self.paused.set(false);
    }

    pub fn cut_power(&self) {
        self.disk().cut_power();
        self.kill();
    }

    pub fn set_paused(&self, paused: bool) {
        if let Some(process) = &*self.process.borrow() {
            self.paused.set(paused);
            if paused { process.pause() } else { process.resume() }
        }
    }
}

/// What surrounds one run of a member.
pub struct Premises {
    pub node: Weak<Node>,
    pub neighbours: Vec<Weak<Node>>,
    pub network: Network,
    pub names: Names,
    pub fencing: Fencing,
}

impl Site for Premises {
    fn bind(&self, _: SocketAddr) -> LocalFuture<'_, Result<Sockets, String>> {
        let address = self.node.upgrade().expect("it is running").member.address;
        let [control, data] = self.network.bind(address, replica::tags("echo"));
        Box::pin(async { Ok(Sockets { control, data }) })
    }

    fn fence(&self, member: &Member) -> LocalFuture<'_, Result<(), String>> {
        let victim = self.neighbours.iter().filter_map(Weak::upgrade).find(|node| node.member == *member);
        victim.filter(|_| self.fencing == Fencing::CutsPower).inspect(|victim| victim.cut_power());
        Box::pin(async { if self.fencing == Fencing::Fails { Err("it exited with 1".into()) } else { Ok(()) } })
    }

    fn admit(&self, allow: &[u8]) {
        self.node.upgrade().inspect(|node| drop(node.allow.replace(allow.into())));
    }

    fn facts(&self) -> Facts {
        Facts { path: "/data/echo.box".into(), ..Facts::default() }
    }

    fn resolve(&self, host: &str) -> LocalFuture<'_, Result<SocketAddr, String>> {
        let found = self.names.borrow().get(host).copied();
        Box::pin(async move { found.ok_or_else(|| "no such host".into()) })
    }
}

/// NFS, on a host that may lose its link to the clients.
pub struct Served(pub Server, pub Weak<Node>);

impl Service for Served {
    fn call<'a>(&'a self, store: &'a Store, call: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>> {
        self.0.call(store, call)
    }

    fn is_change(&self, record: &Bytes) -> bool {
        self.0.is_change(record)
    }

    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()> {
        self.0.background(store)
    }

    fn take_over(&self, box_name: &str) {
        self.0.take_over(box_name);
    }

    fn rename(&self, box_name: &str) {
        self.0.rename(box_name);
    }

    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)> {
        self.0.next_callback()
    }

    fn problems(&self) -> Vec<String> {
        self.0.problems()
    }

    fn cut_off(&self) -> Option<String> {
        self.1.upgrade()?.cut_off.get().then(|| "the link to the clients is down".into())
    }
}
