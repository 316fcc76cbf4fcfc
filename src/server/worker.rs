//! A core's thread: the replicas of its boxes, and the connections that use them.
//!
//! Cores share nothing but [`Cores`]. A call for another core's box goes there as a request, and stays charged to its
//! own connection meanwhile, which is what keeps the mailboxes from filling.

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
use super::door::Seat;
use super::promise::{Answer, Promise, Promises};
use super::{Error, boxes};
use crate::io::uring::{self, Core, Mailbox, Port, Socket};
use crate::io::{Host, Instant, LocalFuture, Payload};
use crate::nfs;
use crate::replica::{Call, Replica, Reset};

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
    /// Kept at once by a core that is running.
    Ping(Promise<()>),
    /// Finish with the clients. The boxes go on serving other cores and members.
    Close(Promise<()>),
}

/// What all of a server's threads share.
pub(super) struct Cores {
    pub config: Config,
    pub port: Option<Port>,
    mailboxes: Vec<Mailbox<Request>>,
    box_ids: Vec<OnceLock<u64>>,
    meters: Vec<Meter>,
}

impl Cores {
    pub(super) fn new(config: Config, port: Option<Port>) -> std::io::Result<Arc<Cores>> {
        let mailboxes = (0..config.cores).map(|_| Mailbox::new(REQUESTS_MAX)).collect::<Result<_, _>>()?;
        let meters = config.boxes.iter().map(|_| Meter::default()).collect();
        Ok(Arc::new(Cores { box_ids: vec![OnceLock::new(); config.boxes.len()], config, port, mailboxes, meters }))
    }

    pub(super) fn meter(&self, index: usize) -> &Meter {
        &self.meters[index]
    }

    /// Returns whether the box has an id yet.
    fn publish(&self, index: usize, replica: &Replica) -> bool {
        replica.box_id().map(|id| self.box_ids[index].get_or_init(|| id)).is_some()
    }

    /// `None` until this member has learnt it.
    pub(super) fn box_id(&self, index: usize) -> Option<u64> {
        self.box_ids[index].get().copied()
    }

    /// Handles name a box by its id, so a copied file would get the calls for its original.
    pub(super) fn expect_distinct_boxes(&self) -> Result<(), Error> {
        for (index, id) in self.box_ids.iter().enumerate().filter(|(_, id)| id.get().is_some()) {
            if let Some(twin) = self.box_ids[..index].iter().position(|other| other == id) {
                let twin = self.config.boxes[twin].path.display();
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

    /// Starts `work` on the box's core at once. It runs to its end even if the answer is dropped.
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

    /// Starts `work` on every box at once, and gives their answers in order.
    pub(super) fn on_each_box<T: Send + 'static>(
        &self,
        promises: &Promises,
        work: impl AsyncFnOnce(Rc<Replica>) -> T + Copy + Send + 'static,
    ) -> Vec<Answer<T>> {
        (0..self.config.boxes.len()).map(|index| self.on_box(promises, index, work)).collect()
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

/// All the boxes, from one core.
struct Reach {
    host: Host,
    cores: Arc<Cores>,
    replicas: BTreeMap<usize, Rc<Replica>>,
    gates: BTreeMap<usize, Gate>,
    promises: Promises,
}

impl Reach {
    /// For a box of this core.
    async fn call_here(&self, index: usize, call: Call) -> Result<Payload, Reset> {
        let (replica, record) = (&self.replicas[&index], call.record.clone());
        // Nobody will ever answer for a lone box that has failed, and held calls would take the other boxes' room.
        let failed = async {
            replica.failed().await;
            if self.cores.port.is_some() { std::future::pending().await } else { Ok(nfs::failed_box(&record)) }
        };
        futures_lite::future::or(self.gates[&index].pass(call, async |call| replica.call(call).await), failed).await
    }
}

impl Boxes for Reach {
    fn id(&self, index: usize) -> Option<u64> {
        self.cores.box_id(index).or_else(|| self.replicas.get(&index)?.box_id())
    }

    fn other_core(&self, index: usize) -> Option<usize> {
        (!self.replicas.contains_key(&index)).then(|| self.cores.config.core_of(index))
    }

    fn meter(&self, index: usize) -> Option<&Meter> {
        Some(self.cores.meter(index))
    }

    async fn call(&self, index: usize, call: Call) -> Result<Payload, Reset> {
        if self.replicas.contains_key(&index) {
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
    number: usize,
    agent: Rc<Agent<Reach>>,
}

impl Worker {
    async fn start(core: &Core, cores: Arc<Cores>, number: usize) -> Result<Worker, Error> {
        let host = core.host();
        core.set_poll_time(cores.config.poll);
        let promises = Promises::new(core).map_err(|cause| Error::Resources("set up a core", cause))?;
        let mut replicas = BTreeMap::<_, Rc<Replica>>::new();
        for index in (0..cores.config.boxes.len()).filter(|index| cores.config.core_of(*index) == number) {
            match boxes::start(core, &cores, index).await {
                Ok(replica) => {
                    cores.publish(index, &replica);
                    replicas.insert(index, replica)
                }
                Err(cause) => {
                    for replica in replicas.values() {
                        replica.stop().await;
                    }
                    return Err(cores.config.box_error(index, cause));
                }
            };
        }
        let memory = cores.config.client_memory;
        let gates = replicas.keys().map(|index| (*index, Gate::new(host.clone()))).collect();
        let agent = Agent::new(host.clone(), Reach { host, cores, replicas, gates, promises }, memory);
        Ok(Worker { core: core.clone(), number, agent })
    }

    async fn run(self) -> Infallible {
        let Reach { host, cores, replicas, .. } = self.agent.boxes();
        for &index in replicas.keys() {
            host.detach(self.clone().publish_id(index));
            host.detach(self.clone().deliver_callbacks(index));
        }
        let requests = cores.mailboxes[self.number].receiver(&self.core);
        loop {
            for request in requests.receive().await {
                self.handle(request);
            }
        }
    }

    fn handle(&self, request: Request) {
        let Reach { host, replicas, .. } = self.agent.boxes();
        match request {
            Request::Serve(visitor) => host.detach(self.clone().serve(visitor)),
            Request::Call { index, call, sent, reply } => host.detach(self.clone().call(index, call, sent, reply)),
            Request::CallBack { index, client, record } => drop(self.agent.call_back(index, client, &record)),
            Request::Run { index, work } => host.begin(work(replicas[&index].clone())),
            Request::Ping(reply) => reply.keep(()),
            Request::Close(done) => {
                let agent = self.agent.clone();
                host.detach(done.keep_after(async move { agent.close().await }));
            }
        }
    }

    async fn publish_id(self, index: usize) {
        let Reach { host, cores, replicas, .. } = self.agent.boxes();
        while !cores.publish(index, &replicas[&index]) {
            host.sleep(ID_POLL_INTERVAL).await;
        }
    }

    async fn deliver_callbacks(self, index: usize) {
        let Reach { cores, replicas, .. } = self.agent.boxes();
        loop {
            let (client, record) = replicas[&index].next_callback().await;
            if !self.agent.call_back(index, client, &record) {
                for core in (0..cores.config.cores).filter(|core| *core != self.number) {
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
