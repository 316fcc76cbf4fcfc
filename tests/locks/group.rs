//! The servers.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::disk::testing::{self, Sizes};
use echo::disk::{Kind, Store};
use echo::io::Signal;
use echo::io::sim::{Disk, Fate, Network, Process, World};
use echo::nfs::nlm::Manager;
use echo::nfs::{Allow, Server};
use echo::replica::{self, Call, Config, Member, Replica, Role, Sockets};
use futures_lite::future::or;
use serde_json::Value;

use crate::machine::Lan;

/// Where clients mount the box, in the order in which a server tries them.
pub const SOURCES: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::new(10, 0, 0, 100)), IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1))];
/// The machine with this number may only read.
pub const READER: u8 = 99;
const PATIENCE: Duration = Duration::from_secs(600);

pub fn allow() -> Allow {
    Allow::new(["10.0.1.0/24(rw,no_root_squash)", "10.0.1.99(ro)"].map(|rule| rule.parse().unwrap()).into())
}

#[derive(Clone)]
pub struct Running {
    pub process: Rc<Process>,
    replica: Rc<Replica>,
    manager: Rc<Manager>,
}

pub struct Group {
    pub fate: Fate,
    pub lan: Rc<Lan>,
    network: Network,
    members: Vec<Member>,
    disks: Vec<Disk>,
    running: RefCell<[Option<Running>; 3]>,
}

/// Runs `test` on a healthy group, whose primary's box must then be sound.
pub fn simulate(seed: u64, test: impl AsyncFnOnce(&Rc<Group>) + 'static) {
    let world = World::new(seed);
    let fate = world.fate();
    world.run(async move {
        let kinds = [("a", Kind::Copy), ("b", Kind::Copy), ("w", Kind::Witness)];
        let member = |((name, kind), port): ((&str, _), u16)| Member {
            name: name.into(),
            address: (SOURCES[1], port).into(),
            kind,
        };
        let group = Rc::new(Group {
            lan: Rc::default(),
            network: Network::new(&fate),
            members: kinds.into_iter().zip(1..).map(member).collect(),
            disks: kinds.iter().map(|_| Disk::new(&fate)).collect(),
            running: RefCell::default(),
            fate,
        });
        for (member, disk) in group.members.iter().zip(&group.disks) {
            let sizes = Sizes { log_size: 8 << 20, ..Sizes::default() };
            testing::format(&group.fate.process("format").host(), &*disk.open(), member.kind, sizes).await.unwrap();
        }
        group.heal().await;
        test(&group).await;
        group.heal().await;
        echo::fs::testing::expect_sound(&group.store()).await;
        (0..3).for_each(|seat| group.cut_power(seat));
    });
}

impl Group {
    async fn start(&self, seat: usize) {
        let (member, process) = (&self.members[seat], self.fate.process(&self.members[seat].name));
        let config = Config {
            box_name: "echo".into(),
            members: self.members.clone(),
            name: member.name.clone(),
            key: Some([7; 32]),
            policy: Default::default(),
            lease: Duration::from_millis(300),
            disk_timeout: Duration::from_secs(1),
            min_copies: 2,
            commit: Default::default(),
            witness_size: None,
            cache_size: 8 << 20,
        };
        let [control, data] = self.network.bind(member.address, replica::tags("echo"));
        let manager = Rc::new(Manager::new(Rc::new(Server::new(allow())), self.lan.clone(), SOURCES.into()));
        let (disk, sockets) = (self.disks[seat].open(), Some(Sockets { control, data }));
        let replica = Replica::start(process.host(), disk, sockets, config, manager.clone()).await.unwrap();
        self.running.borrow_mut()[seat] = Some(Running { process, replica, manager });
    }

    pub fn running(&self, seat: usize) -> Option<Running> {
        self.running.borrow()[seat].clone()
    }

    pub fn cut_power(&self, seat: usize) {
        self.disks[seat].cut_power();
        let running = self.running.borrow_mut()[seat].take();
        running.inspect(|running| running.process.kill());
    }

    /// Starts the members that are down, and waits until all are current.
    pub async fn heal(&self) {
        for seat in 0..3 {
            if self.running(seat).is_none() {
                self.start(seat).await;
            }
        }
        let is_healthy = |seat| self.running(seat).unwrap().replica.status().healthy;
        self.wait_until("the group to be healthy", || (0..3).all(is_healthy) && self.primary().is_some()).await;
    }

    pub fn primary(&self) -> Option<usize> {
        (0..2).find(|seat| self.running(*seat).is_some_and(|running| running.replica.status().role == Role::Primary))
    }

    fn store(&self) -> Rc<Store> {
        self.running(self.primary().unwrap()).unwrap().replica.store().unwrap()
    }

    /// Cuts the primary's power, and starts it again once the other copy has taken over.
    pub async fn fail_over(&self) {
        self.cut_power(self.primary().unwrap());
        self.wait_until("a new primary", || self.primary().is_some()).await;
        self.heal().await;
    }

    pub async fn restart(&self) {
        (0..3).for_each(|seat| self.cut_power(seat));
        self.heal().await;
    }

    pub async fn pause(&self, milliseconds: u64) {
        self.fate.sleep(Duration::from_millis(milliseconds)).await;
    }

    pub async fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let began = self.fate.now();
        while !holds() {
            assert!(self.fate.now() - began < PATIENCE, "gave up waiting for {what}");
            self.pause(5).await;
        }
    }

    /// As a hard mount does, it sends the call again, to any member, until it has an answer.
    pub async fn call(&self, caller: SocketAddr, record: &Bytes) -> Bytes {
        let (began, answer) = (self.fate.now(), Rc::new((RefCell::new(None), Signal::default())));
        loop {
            assert!(self.fate.now() - began < PATIENCE, "a call has no answer");
            if let Some(Running { process, replica, .. }) = self.running(self.fate.roll(|random| random.usize(..3))) {
                let (call, answer) = (Call { caller, record: record.clone(), age: Duration::ZERO }, answer.clone());
                process.host().detach(async move {
                    answer.0.replace(replica.call(call).await.ok().map(|reply| Bytes::from(reply.to_vec())));
                    answer.1.notify();
                });
            }
            let timeout = async {
                self.pause(400).await;
                None
            };
            if let Some(reply) = or(async { Some(answer.1.wait_for(|| answer.0.take()).await) }, timeout).await {
                return reply;
            }
        }
    }

    pub fn manager(&self) -> Rc<Manager> {
        self.running(self.primary().unwrap()).unwrap().manager
    }

    /// What `echo-ctl locks` would list.
    pub async fn locks(&self) -> Vec<Value> {
        let (mut entries, mut from) = (Vec::new(), None);
        loop {
            let page = self.manager().locks(&self.store(), from.as_deref()).await.unwrap();
            entries.extend(page.entries.iter().map(|entry| serde_json::json!(entry)));
            from = page.next;
            if from.is_none() {
                return entries;
            }
        }
    }

    /// Each as its process, state, mode and bytes, in order.
    pub async fn table(&self) -> Vec<String> {
        let line =
            |lock: &Value| ["process", "state", "mode", "first", "last"].map(|field| lock[field].to_string()).join(" ");
        let mut lines: Vec<_> = self.locks().await.iter().map(|lock| line(lock).replace('"', "")).collect();
        lines.sort();
        lines
    }

    pub async fn clients(&self) -> Vec<Value> {
        let page = self.manager().clients(&self.store(), None).await.unwrap();
        page.entries.iter().map(|entry| serde_json::json!(entry)).collect()
    }

    pub async fn expel(&self, client: &str) -> bool {
        self.manager().expel(&self.store(), client).await.unwrap()
    }
}
