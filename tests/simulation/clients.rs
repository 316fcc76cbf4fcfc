//! Simulated clients. Each behaves like a hard mount behind a load balancer: a call that is slow is sent again through
//! any member, while the first attempt may still be on its way.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::io::{Host, Signal, Task};
use echo::nfs::client::{Auth, Client, Handle, Mnt, Place, Remove, Status, Write};
use echo::replica::Call;

use crate::cluster::{Cluster, Node};
use crate::history::{self, Event, Objects, Wire};

/// Every reply to one call.
#[derive(Default)]
struct Replies {
    first: RefCell<Option<Bytes>>,
    arrived: Signal,
}

pub struct Mount {
    cluster: Rc<Cluster>,
    host: Host,
    address: SocketAddr,
    client: Client,
    /// The member that it is connected to.
    pub member: usize,
    /// Whether it may move to another.
    pub roams: bool,
    /// Whether a page may have no good copy in reach, so that an I/O error is a right answer.
    pub damage_possible: Rc<Cell<bool>>,
    /// A change that has been answered, to send once more.
    earlier: Option<(Bytes, Rc<Replies>)>,
}

impl Mount {
    pub fn new(cluster: &Rc<Cluster>, number: u8) -> Mount {
        Mount {
            cluster: cluster.clone(),
            host: cluster.fate.process("client").host(),
            address: SocketAddr::from(([10, 0, 1, number], 700)),
            client: Client::new(Auth::sys(0, 0, &[]), cluster.fate.roll(|random| random.u32(..))),
            member: usize::from(number) % cluster.nodes.len(),
            roams: true,
            damage_possible: Rc::default(),
            earlier: None,
        }
    }

    pub async fn root(&mut self) -> Handle {
        self.call(&Mnt { path: "/echo".into() }).await.unwrap().handle
    }

    /// Hands the call to a member, if that is up.
    fn send(&self, node: &Node, record: &Bytes, change: bool, replies: &Rc<Replies>) {
        let (Some(replica), Some(process)) = (node.replica(), node.process.borrow().clone()) else { return };
        let (fate, sent) = (self.cluster.fate.clone(), self.cluster.fate.now());
        let (caller, record, replies) = (self.address, record.clone(), replies.clone());
        let was_lost = self.cluster.watch_for_loss();
        process.host().detach(async move {
            let Ok(reply) = replica.call(Call { caller, record, age: fate.now() - sent }).await else { return };
            let reply = Bytes::from(reply.to_vec());
            // An I/O error is not remembered, so the call may yet run. The client is as good as told to try again.
            if change && reply.get(24..28) == Some(&[0, 0, 0, 5]) {
                return tracing::info!("a change failed on a damaged page");
            }
            // Nor is it remembered that a delegation was in the way.
            if reply.get(24..28) == Some(&10_008u32.to_be_bytes()) {
                return tracing::info!("a call was told to wait for a recall");
            }
            let first = replies.first.borrow_mut().get_or_insert(reply.clone()).clone();
            assert!(!change || first == reply || was_lost(), "a change that was sent again got a different answer");
            replies.arrived.notify();
        });
    }
}

impl Wire for Mount {
    fn client(&mut self) -> &mut Client {
        &mut self.client
    }

    async fn exchange(&mut self, record: Bytes, change: bool) -> Bytes {
        let (cluster, replies) = (self.cluster.clone(), Rc::<Replies>::default());
        let (fate, anyone) = (&cluster.fate, || cluster.fate.roll(|random| random.usize(..cluster.nodes.len())));
        if let Some((record, replies)) = self.earlier.take_if(|_| fate.chance(0.1)) {
            self.send(&cluster.nodes[anyone()], &record, true, &replies);
        }
        if change && self.earlier.is_none() {
            self.earlier = Some((record.clone(), replies.clone()));
        }
        let mut patience = Duration::from_millis([2, 100, 400][fate.roll(|random| random.usize(..3))]);
        loop {
            self.send(&cluster.nodes[self.member], &record, change, &replies);
            let reply = replies.arrived.wait_for(|| replies.first.borrow().clone());
            if let Some(reply) = self.host.timeout(patience, reply).await {
                return reply;
            }
            patience = (patience * 2).clamp(Duration::from_millis(100), Duration::from_secs(1));
            self.member = if self.roams { anyone() } else { self.member };
        }
    }

    async fn retries(&mut self, status: Status) -> bool {
        let retries = status == Status::Io && self.damage_possible.get();
        if retries {
            self.host.sleep(Duration::from_millis(200)).await;
        }
        retries
    }
}

/// Clients that make calls in bursts, so that a run spends its time on the moments around faults.
#[derive(Default)]
pub struct Crowd {
    objects: Cell<Option<(Objects, Handle)>>,
    /// Calls that may still be started, and calls under way.
    allowance: Cell<usize>,
    busy: Cell<usize>,
    changed: Signal,
    /// Counts starts and ends of calls, as their clock.
    clock: Cell<u64>,
    pub history: RefCell<Vec<Event>>,
    pub damage_possible: Rc<Cell<bool>>,
    clients: RefCell<Vec<Task>>,
}

/// A call under way.
pub struct Turn<'a>(&'a Crowd);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.busy.update(|calls| calls - 1);
    }
}

impl Crowd {
    pub fn start(cluster: &Rc<Cluster>, clients: u8) -> Rc<Crowd> {
        let crowd = Rc::<Crowd>::default();
        for number in 0..clients {
            let (this, crowd, mut mount) = (&crowd, crowd.clone(), Mount::new(cluster, number));
            mount.damage_possible = crowd.damage_possible.clone();
            this.admit(mount.host.clone().start(async move {
                if number == 0 {
                    let root = mount.root().await;
                    crowd.objects.set(Some((Objects::create(&mut mount, root).await, root)));
                    crowd.changed.notify();
                }
                crowd.work(mount, number.into()).await;
            }));
        }
        crowd
    }

    /// The client runs until it ends, or all are dismissed.
    pub fn admit(&self, client: Task) {
        self.clients.borrow_mut().push(client);
    }

    pub fn dismiss(&self) {
        self.clients.take();
    }

    pub fn burst(&self, calls: usize) {
        self.allowance.set(calls);
        self.changed.notify();
    }

    pub fn is_idle(&self) -> bool {
        self.objects.get().is_some() && self.allowance.get() + self.busy.get() == 0
    }

    /// Waits until a call may be started.
    pub async fn take_turn(&self) -> Turn<'_> {
        self.changed.wait_until(|| self.allowance.get() > 0).await;
        self.allowance.update(|calls| calls - 1);
        self.busy.update(|calls| calls + 1);
        Turn(self)
    }

    async fn work(&self, mut mount: Mount, client: usize) {
        let fate = mount.cluster.fate.clone();
        let (_, root) = self.changed.wait_for(|| self.objects.get()).await;
        let mut junk = None;
        loop {
            let _turn = self.take_turn().await;
            if fate.chance(0.1) {
                junk = churn(&mut mount, Place::new(root, format!("junk-{client}")), junk).await;
            } else {
                let (object, action) = fate.roll(history::random_action);
                self.perform(&mut mount, client, object, action).await;
            }
        }
    }

    async fn perform(&self, mount: &mut Mount, client: usize, object: usize, action: history::Action) {
        let tick = || self.clock.replace(self.clock.get() + 1);
        let start = tick();
        let answer = self.objects.get().unwrap().0.perform(mount, object, action).await;
        self.history.borrow_mut().push(Event { client, object, action, answer, start, end: tick() });
    }

    /// Reads every object, so that the history shows whatever was lost, and checks it.
    pub async fn check(&self, cluster: &Rc<Cluster>) {
        let mut mount = Mount::new(cluster, 200);
        for object in 0..history::OBJECTS {
            self.perform(&mut mount, 200, object, history::inspection(object)).await;
        }
        history::check(&self.history.borrow()).unwrap_or_else(|stuck| panic!("{stuck}"));
    }
}

/// Makes, grows and removes a file of the client's own, so that pages are freed and reused.
async fn churn(mount: &mut Mount, place: Place, file: Option<Handle>) -> Option<Handle> {
    let fate = mount.cluster.fate.clone();
    let Some(file) = file else {
        let name = String::from_utf8(place.name.to_vec()).unwrap();
        return mount.call(&history::creation(place.directory, &name)).await.unwrap().handle;
    };
    if fate.chance(0.3) {
        mount.call(&Remove { place }).await.unwrap();
        return None;
    }
    let (page, pages, byte) = fate.roll(|random| (random.u64(..64), random.usize(1..40), random.u8(..)));
    mount.call(&Write::stable(file, page * 4096, vec![byte; pages * 4096])).await.unwrap();
    Some(file)
}
