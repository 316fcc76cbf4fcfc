//! A core's thread: the replicas of its boxes, and the connections that use them.
//!
//! Cores share nothing but [`Cores`]. A call for another core's box goes there as a request, and stays charged to its
//! own connection meanwhile, which is what keeps the mailboxes from filling.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use super::agent::meter::Meter;
use super::agent::{Agent, Boxes, Caller, Departure, Gate};
use super::config::Config;
use super::crashes::Crashes;
use super::door::{self, Seat};
use super::promise::{Answer, Promise, Promises};
use super::site::{Fencings, Levels};
use super::{Error, boxes};
use crate::io::uring::{self, Core, Mailbox, Port, Socket};
use crate::io::{Host, Instant, LocalFuture, Payload, Task};
use crate::nfs;
use crate::replica::{self, Call, Replica, Reset, Sockets};

/// More than all the connections and all the calls that other cores can have in flight.
const REQUESTS_MAX: usize = 1 << 16;
const ID_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A connection that is on no core.
pub(super) struct Visitor {
    pub socket: socket2::Socket,
    pub caller: Caller,
    pub seat: Seat,
}

pub(super) enum Request {
    Serve(Visitor),
    /// Broken if the connection must be reset.
    Call {
        index: usize,
        call: Call,
        sent: Instant,
        reply: Promise<Vec<u8>>,
    },
    /// For a client whose connection may be on this core.
    CallBack {
        index: usize,
        client: SocketAddr,
        record: Bytes,
    },
    /// Work for a box's replica, which cannot leave its core.
    Run {
        index: usize,
        work: Box<dyn FnOnce(Rc<Replica>) -> LocalFuture<'static, ()> + Send>,
    },
    /// For a box that has been added to the shelf.
    Open {
        index: usize,
        done: Promise<Result<(), String>>,
    },
    /// Stop the box, and let go of its file.
    Shut {
        index: usize,
        done: Promise<()>,
    },
    /// Kept at once by a core that is running.
    Ping(Promise<()>),
    /// Finish with the clients. The boxes go on serving other cores and members.
    Close(Promise<()>),
}

/// What all of a server's threads share.
pub(super) struct Cores {
    pub config: Config,
    pub fencings: Fencings,
    pub levels: Levels,
    pub crashes: Crashes,
    /// For the peers of all boxes. A lone server has none until it gets one.
    port: OnceLock<Port>,
    mailboxes: Vec<Mailbox<Request>>,
}

impl Cores {
    pub(super) fn new(config: Config) -> std::io::Result<Arc<Cores>> {
        let mailboxes = (0..config.cores).map(|_| Mailbox::new(REQUESTS_MAX)).collect::<Result<_, _>>()?;
        let (fencings, levels) = Default::default();
        let crashes = Crashes::load(&config.data);
        Ok(Arc::new(Cores { config, fencings, levels, crashes, port: OnceLock::new(), mailboxes }))
    }

    pub(super) fn port_address(&self) -> Option<SocketAddr> {
        self.port.get().map(Port::address)
    }

    /// Binds `address`, unless the server has its port.
    pub(super) async fn port(&self, core: &Core, address: SocketAddr, wire_name: &str) -> Result<&Port, Error> {
        let tags = replica::tags(wire_name);
        let attempt = || {
            if self.port.get().is_none()
                && self.port.set(Port::bind(address, &tags)?).is_ok()
                && !self.has_full_buffers()
            {
                tracing::info!(
                    "UDP buffers are small, which slows replication. Set net.core.rmem_max and wmem_max to 4194304"
                );
            }
            let port = self.port.get().expect("just set");
            port.add(&tags).map(|()| port)
        };
        door::bind(core, "this member's UDP address", address, attempt).await
    }

    fn has_full_buffers(&self) -> bool {
        self.port.get().is_some_and(Port::has_full_buffers)
    }

    pub(super) async fn sockets(&self, core: &Core, address: SocketAddr, wire_name: &str) -> Result<Sockets, Error> {
        let port = self.port(core, address, wire_name).await?;
        let [control, data] = replica::tags(wire_name).map(|tag| port.open(core, tag));
        Ok(Sockets { control, data })
    }

    /// Returns whether the box has an id yet.
    fn publish(&self, index: usize, replica: &Replica) -> bool {
        replica.box_id().map(|id| self.config.boxes[index].id.get_or_init(|| id)).is_some()
    }

    /// `None` until this member has learnt it.
    pub(super) fn box_id(&self, index: usize) -> Option<u64> {
        self.config.boxes[index].id.get().copied()
    }

    /// Handles name a box by its id, so a copied file would get the calls for its original.
    pub(super) fn expect_distinct_boxes(&self) -> Result<(), Error> {
        for (index, slot) in self.config.boxes.open().filter(|(_, slot)| slot.id.get().is_some()) {
            if let Some((_, twin)) = self.config.boxes.open().find(|(other, twin)| *other < index && twin.id == slot.id)
            {
                let twin = twin.config.path.display();
                let cause = format!(
                    "it is a copy of {twin}, and clients could not tell them apart. Serve it from another server"
                );
                return Err(self.config.box_error(index, cause));
            }
        }
        Ok(())
    }

    /// A core that is stuck loses the request, which breaks its promise or closes its connection.
    pub(super) fn send(&self, core: usize, request: Request) {
        let _lost = self.mailboxes[core].send(request);
    }

    pub(super) fn ask<T>(
        &self,
        promises: &Promises,
        core: usize,
        request: impl FnOnce(Promise<T>) -> Request,
    ) -> Answer<T> {
        let (promise, answer) = promises.make();
        self.send(core, request(promise));
        answer
    }

    /// Starts `work` on the box's core at once. It runs to its end even if the answer is dropped, and not at all if the box has gone.
    pub(super) fn on_box<T: Send + 'static>(
        &self,
        promises: &Promises,
        index: usize,
        work: impl AsyncFnOnce(Rc<Replica>) -> T + Send + 'static,
    ) -> Answer<T> {
        self.ask(promises, self.config.core_of(index), |reply| Request::Run {
            index,
            work: Box::new(|replica| Box::pin(reply.keep_after(work(replica)))),
        })
    }

    /// Starts `work` on every box at once, and gives their indexes and answers.
    pub(super) fn on_each_box<T: Send + 'static>(
        &self,
        promises: &Promises,
        work: impl AsyncFnOnce(Rc<Replica>) -> T + Copy + Send + 'static,
    ) -> Vec<(usize, Answer<T>)> {
        self.config.boxes.serving().map(|(index, _)| (index, self.on_box(promises, index, work))).collect()
    }

    /// Starts a core's thread, which keeps `started` once its boxes are open or one cannot be.
    pub(super) fn spawn(self: &Arc<Self>, number: usize, started: Promise<Result<(), Error>>) -> std::io::Result<()> {
        let cores = self.clone();
        let main = move || {
            let mut started = Some(started);
            let mut report = |outcome| started.take().expect("reported once").keep(outcome);
            let ran = uring::run(async |core| {
                let worker = Worker::start(&core, cores, number).await?;
                report(Ok(()));
                Ok(worker.run().await)
            });
            let Err(error) = ran.map_err(Error::from).flatten();
            report(Err(error));
        };
        std::thread::Builder::new().name(format!("echo-core-{number}")).spawn(main).map(drop)
    }
}

/// A box on its core.
struct Hosted {
    replica: Rc<Replica>,
    gate: Gate,
    tasks: RefCell<Vec<Task>>,
}

/// All the boxes, from one core.
struct Reach {
    host: Host,
    number: usize,
    cores: Arc<Cores>,
    hosted: RefCell<BTreeMap<usize, Rc<Hosted>>>,
    promises: Promises,
}

impl Reach {
    fn hosted(&self, index: usize) -> Option<Rc<Hosted>> {
        self.hosted.borrow().get(&index).cloned()
    }

    /// For a box of this core.
    async fn call_here(&self, index: usize, call: Call) -> Result<Payload, Reset> {
        let (Hosted { replica, gate, .. }, record) = (&*self.hosted(index).ok_or(Reset)?, call.record.clone());
        // Nobody will ever answer for a lone box that has failed, and held calls would take the other boxes' room.
        let failed = async {
            replica.failed().await;
            if replica.is_alone() { Ok(nfs::failed_box(&record)) } else { std::future::pending().await }
        };
        futures_lite::future::or(gate.pass(call, async |call| replica.call(call).await), failed).await
    }
}

impl Boxes for Reach {
    fn id(&self, index: usize) -> Option<u64> {
        self.cores.box_id(index).or_else(|| self.hosted(index)?.replica.box_id())
    }

    fn may_come(&self, id: u64) -> bool {
        self.cores.config.boxes.may_come(id)
    }

    fn other_core(&self, index: usize) -> Option<usize> {
        Some(self.cores.config.core_of(index)).filter(|core| *core != self.number)
    }

    fn meter(&self, index: usize) -> Option<&Meter> {
        Some(&self.cores.config.boxes[index].meter)
    }

    async fn call(&self, index: usize, call: Call) -> Result<Payload, Reset> {
        if self.other_core(index).is_none() {
            return self.call_here(index, call).await;
        }
        let request = |reply| Request::Call { index, call, sent: self.host.now(), reply };
        let answer = self.cores.ask(&self.promises, self.cores.config.core_of(index), request);
        answer.await.map(Payload::from).ok_or(Reset)
    }
}

#[derive(Clone)]
struct Worker {
    core: Core,
    agent: Rc<Agent<Reach>>,
}

impl Worker {
    async fn start(core: &Core, cores: Arc<Cores>, number: usize) -> Result<Worker, Error> {
        let host = core.host();
        core.set_poll_time(cores.config.poll);
        let promises = Promises::new(core).map_err(|cause| Error::Resources("set up a core", cause))?;
        let (memory, reach) = (
            cores.config.client_memory,
            Reach { host: host.clone(), number, cores, hosted: RefCell::default(), promises },
        );
        let worker = Worker { core: core.clone(), agent: Agent::new(host, reach, memory) };
        let config = &worker.agent.boxes().cores.config;
        let own = || config.boxes.open().map(|(index, _)| index).filter(|index| config.core_of(*index) == number);
        for index in own() {
            if let Err(cause) = worker.open(index).await {
                for index in own() {
                    worker.shut(index).await;
                }
                return Err(config.box_error(index, cause));
            }
        }
        Ok(worker)
    }

    async fn open(&self, index: usize) -> Result<(), String> {
        let Reach { host, cores, hosted, .. } = self.agent.boxes();
        let replica = boxes::start(&self.core, cores, index).await.map_err(|error| error.to_string())?;
        cores.publish(index, &replica);
        let tasks = vec![
            host.start(self.clone().publish_id(index, replica.clone())),
            host.start(self.clone().deliver_callbacks(index, replica.clone())),
        ];
        hosted
            .borrow_mut()
            .insert(index, Rc::new(Hosted { replica, gate: Gate::new(host.clone()), tasks: tasks.into() }));
        Ok(())
    }

    async fn shut(&self, index: usize) {
        let Some(hosted) = self.agent.boxes().hosted.borrow_mut().remove(&index) else { return };
        hosted.replica.stop().await;
        hosted.tasks.take();
    }

    async fn run(self) -> Infallible {
        let Reach { cores, number, .. } = self.agent.boxes();
        let requests = cores.mailboxes[*number].receiver(&self.core);
        loop {
            for request in requests.receive().await {
                self.handle(request);
            }
        }
    }

    fn handle(&self, request: Request) {
        let reach @ Reach { host, .. } = self.agent.boxes();
        match request {
            Request::Serve(visitor) => host.detach(self.clone().serve(visitor)),
            Request::Call { index, call, sent, reply } => host.detach(self.clone().call(index, call, sent, reply)),
            Request::CallBack { index, client, record } => drop(self.agent.call_back(index, client, &record)),
            Request::Run { index, work } => {
                if let Some(hosted) = reach.hosted(index) {
                    host.begin(work(hosted.replica.clone()));
                }
            }
            Request::Open { index, done } => {
                let this = self.clone();
                host.detach(done.keep_after(async move { this.open(index).await }));
            }
            Request::Shut { index, done } => {
                let this = self.clone();
                host.detach(done.keep_after(async move { this.shut(index).await }));
            }
            Request::Ping(reply) => reply.keep(()),
            Request::Close(done) => {
                let agent = self.agent.clone();
                host.detach(done.keep_after(async move { agent.close().await }));
            }
        }
    }

    async fn publish_id(self, index: usize, replica: Rc<Replica>) {
        let Reach { host, cores, .. } = self.agent.boxes();
        while !cores.publish(index, &replica) {
            host.sleep(ID_POLL_INTERVAL).await;
        }
    }

    async fn deliver_callbacks(self, index: usize, replica: Rc<Replica>) {
        let Reach { cores, number, .. } = self.agent.boxes();
        loop {
            let (client, record) = replica.next_callback().await;
            if !self.agent.call_back(index, client, &record) {
                for core in (0..cores.config.cores).filter(|core| core != number) {
                    cores.send(core, Request::CallBack { index, client, record: record.clone() });
                }
            }
        }
    }

    async fn serve(self, Visitor { socket, caller, seat }: Visitor) {
        let stream = Socket::new(&self.core, socket);
        if let Departure::MoveTo(core) = self.agent.serve(&stream, caller.clone()).await {
            tracing::debug!("the connection from {} moves to core {core}", caller.address);
            self.agent.boxes().cores.send(core, Request::Serve(Visitor { socket: stream.release(), caller, seat }));
        }
    }

    async fn call(self, index: usize, mut call: Call, sent: Instant, reply: Promise<Vec<u8>>) {
        let reach = self.agent.boxes();
        call.age += reach.host.now() - sent;
        if let Ok(payload) = reach.call_here(index, call).await {
            // Pages belong to their core, so this reply is copied.
            reply.keep(payload.to_vec());
        }
    }
}
