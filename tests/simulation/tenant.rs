//! A simulated NFSv4.1 client. Like Linux it has one connection at a time, which is also its back channel. When a call
//! is slow it connects to any member and sends the call again, while the first attempt may still be on its way.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::io::{Host, Signal};
use echo::nfs::v4::client::*;
use echo::replica;

use crate::cluster::Cluster;

pub const SLOTS: u32 = 3;

/// Every reply to one call.
#[derive(Default)]
struct Replies {
    first: RefCell<Option<Results>>,
    arrived: Signal,
}

pub struct Tenant {
    pub cluster: Rc<Cluster>,
    pub host: Host,
    pub number: u8,
    /// The member that it is connected to, and its own port.
    connection: Cell<(usize, u16)>,
    client: RefCell<Client>,
    session: RefCell<Option<Session>>,
    id: Cell<u64>,
    last_callback: Cell<u32>,
    /// What the server has asked of it.
    pub errands: RefCell<VecDeque<CallbackOperation>>,
    pub called: Signal,
    /// A change that has been answered, to send once more.
    earlier: RefCell<Option<(Call, Rc<Replies>)>>,
    damage_possible: Rc<Cell<bool>>,
}

impl Tenant {
    pub fn new(cluster: &Rc<Cluster>, number: u8, damage_possible: &Rc<Cell<bool>>) -> Rc<Tenant> {
        let (session, id, last_callback, errands, called, earlier) = Default::default();
        let tenant = Rc::new(Tenant {
            cluster: cluster.clone(),
            host: cluster.fate.process("tenant").host(),
            number,
            connection: Cell::new((usize::from(number) % cluster.nodes.len(), 1)),
            client: Client::new(Auth::sys(0, 0, &[]), 1, 1 + u32::from(number % 2)).into(),
            session,
            id,
            last_callback,
            errands,
            called,
            earlier,
            damage_possible: damage_possible.clone(),
        });
        let weak = Rc::downgrade(&tenant);
        let listen = move |member, address, record: &Bytes| {
            weak.upgrade().inspect(|tenant| tenant.hear(member, address, record));
        };
        cluster.listeners.borrow_mut().push(Box::new(listen));
        tenant
    }

    fn address(&self) -> SocketAddr {
        ([10, 0, 4, self.number], self.connection.get().1).into()
    }

    /// Hands a record to the member that it is connected to, if that is up.
    fn transmit(&self, record: &Bytes, then: impl FnOnce(Bytes) + 'static) {
        let node = &self.cluster.nodes[self.connection.get().0];
        let (Some(replica), Some(process)) = (node.replica(), node.process.borrow().clone()) else { return };
        let call = replica::Call { caller: self.address(), record: record.clone(), age: Duration::ZERO };
        process.host().detach(async move {
            if let Ok(reply) = replica.call(call).await {
                then(reply.to_vec().into());
            }
        });
    }

    fn hear(&self, member: usize, address: SocketAddr, record: &Bytes) {
        if (member, address) != (self.connection.get().0, self.address()) {
            return;
        }
        let (callback, mut last) = (Callback::decode(record).unwrap(), self.last_callback.get());
        // One from a deposed primary can be late. None is ever early.
        assert!(callback.sequence.sequence <= last + 1, "a callback's number was skipped");
        if callback.operation.is_none() {
            tracing::info!("a back channel was probed");
        }
        let (reply, is_new) = callback.answer(&mut last);
        self.last_callback.set(last);
        self.transmit(&reply, drop);
        self.errands.borrow_mut().extend(callback.operation.filter(|_| is_new));
        self.called.notify();
    }

    fn send(&self, call: &Call, is_change: bool, replies: &Rc<Replies>) {
        let (sent, replies, damage_possible) = (call.clone(), replies.clone(), self.damage_possible.clone());
        let was_lost = self.cluster.watch_for_loss();
        self.transmit(&call.record, move |reply| {
            if was_lost() {
                return;
            }
            let results = sent.reply(&reply).unwrap();
            let mut first = replies.first.borrow_mut();
            match (&*first, results.status) {
                (_, Err(Status::ServerFault)) => assert!(damage_possible.get(), "a fault without damage"),
                // Its slot has been used again since, or its session has ended.
                (Some(_), Err(Status::SeqMisordered | Status::BadSession)) => {}
                (Some(first), _) if is_change => {
                    let outcome =
                        |results: &Results| (results.status, results.succeeded[1..].to_vec(), results.denied.clone());
                    assert_eq!(
                        outcome(first),
                        outcome(&results),
                        "a change that was sent again got a different answer"
                    );
                    tracing::info!("a change was answered again from its slot");
                }
                (Some(_), _) => {}
                (None, _) => *first = Some(results),
            }
            replies.arrived.notify();
        });
    }

    async fn exchange(&self, call: Call, is_change: bool) -> Results {
        let (fate, replies) = (&self.cluster.fate, Rc::<Replies>::default());
        if let Some((call, replies)) = self.earlier.borrow_mut().take_if(|_| fate.chance(0.2)) {
            self.send(&call, true, &replies);
        }
        let mut patience = Duration::from_millis([2, 100, 400][fate.roll(|random| random.usize(..3))]);
        loop {
            self.send(&call, is_change, &replies);
            let reply = replies.arrived.wait_for(|| replies.first.borrow().clone());
            if let Some(results) = self.host.timeout(patience, reply).await {
                if is_change {
                    self.earlier.borrow_mut().get_or_insert((call, replies.clone()));
                }
                return results;
            }
            if patience >= Duration::from_millis(400) {
                let member = fate.roll(|random| random.usize(..self.cluster.nodes.len()));
                self.connection.update(|(old, port)| (member, port + u16::from(member != old)));
            }
            patience = (patience * 2).clamp(Duration::from_millis(100), Duration::from_secs(1));
        }
    }

    async fn alone<O: Operation>(&self, operation: O) -> Result<O::Results, Status> {
        let call = self.client.borrow_mut().call(&[operation.into()]);
        self.exchange(call, false).await.get::<O>()
    }

    pub async fn join(&self) {
        // A late copy of EXCHANGE_ID replaces a client that is not confirmed yet.
        let created = loop {
            let exchanged = self.alone(ExchangeId::new(vec![self.number], 1)).await.unwrap();
            self.id.set(exchanged.client);
            match self.alone(CreateSession::new(&exchanged, SLOTS, true)).await {
                Err(Status::StaleClientId) => {}
                created => break created.unwrap(),
            }
        };
        self.session.replace(Some(Session::new(self.client.borrow().clone(), &created)));
        self.run(0, &[ReclaimComplete { one_file_system: false }.into()]).await.status.unwrap();
    }

    /// Only the last of the operations that can fail may change anything, since it tries again when told to.
    pub async fn run(&self, slot: u32, operations: &[Op]) -> Results {
        let is_change = operations.iter().any(|operation| operation.reach() != Reach::Nothing);
        loop {
            let call = self.session.borrow_mut().as_mut().expect("joined").call(slot, operations);
            let results = self.exchange(call, is_change).await;
            let Sequenced { session, notices, .. } = results.get::<Sequence>().expect("the session lives");
            assert_eq!(notices & (notice::RECALLABLE_STATE_REVOKED | notice::BACKCHANNEL_FAULT), 0);
            if notices & notice::CB_PATH_DOWN != 0 {
                tracing::info!("a back channel was bound again");
                self.alone(BindConnToSession { session, direction: AskedDirection::ForeOrBoth, rdma: false })
                    .await
                    .unwrap();
            }
            match results.status {
                Err(Status::Delay) => {}
                Err(Status::Io) if self.damage_possible.get() => {}
                _ => return results,
            }
            self.host.sleep(Duration::from_millis(200)).await;
        }
    }

    pub async fn on<O: Operation>(&self, slot: u32, file: Handle, operation: O) -> Result<O::Results, Status> {
        self.run(slot, &[PutFh { file }.into(), operation.into()]).await.get::<O>()
    }

    /// Fails if the server thinks that it still has any state. The errors allowed are those of a second copy.
    pub async fn leave(&self) {
        let session = self.session.take().expect("joined").id;
        assert!(matches!(self.alone(DestroySession { session }).await, Ok(()) | Err(Status::BadSession)));
        let left = self.alone(DestroyClientId { client: self.id.get() }).await;
        assert!(matches!(left, Ok(()) | Err(Status::StaleClientId)), "{left:?}");
    }
}
