//! NFS versions 4.1 and 4.2.

mod budget;
mod delegations;
mod files;
mod sessions;
mod silence;
mod state;
mod wire;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::nfs::v4::client::*;
use echo::nfs::v4::{self, ClientSummary};
use echo::replica::Service;

use crate::bench::User;

/// The operations of a COMPOUND.
macro_rules! ops {
    ($($operation:expr),* $(,)?) => { &[$(Into::<Op>::into($operation)),*] };
}
use ops;

/// The default `--client-timeout`.
pub const TIMEOUT_SECONDS: u64 = 90;

/// A client with one session.
pub struct Peer {
    pub user: User,
    pub id: u64,
    pub session: RefCell<Session>,
    pub root: Handle,
    free_slots: RefCell<Vec<u32>>,
    last_callback: Cell<u32>,
}

/// A COMPOUND outside any session.
pub async fn alone(user: &User, operations: &[Op]) -> Results {
    send(user, &Client::new(user.auth, 7, 2).call(operations)).await
}

pub async fn send(user: &User, call: &Call) -> Results {
    call.reply(&user.bench.send(user.address, &call.record).await.expect("an answer")).unwrap()
}

pub async fn clients(user: &User) -> Vec<ClientSummary> {
    user.bench.store().transact(|txn| v4::clients(txn, None, usize::MAX)).await.unwrap()
}

impl Peer {
    /// From an address of its own, and without a back channel.
    pub async fn join(user: &User, number: u8) -> Rc<Peer> {
        Peer::with(user, number, 1, |_| {}).await
    }

    pub async fn with_back_channel(user: &User, number: u8) -> Rc<Peer> {
        Peer::with(user, number, 1, |asked| asked.flags |= session::BACK_CHANNEL).await
    }

    pub async fn with(user: &User, number: u8, boot: u64, adjust: impl FnOnce(&mut CreateSession)) -> Rc<Peer> {
        let user = user.at(&format!("127.0.4.{number}:700"));
        let exchanged = alone(&user, ops![ExchangeId::new(format!("peer {number}"), boot)]).await.get::<ExchangeId>();
        let mut asked = CreateSession::new(&exchanged.unwrap(), 64, false);
        adjust(&mut asked);
        let created = alone(&user, ops![asked.clone()]).await.get::<CreateSession>().unwrap();
        let peer = Peer {
            id: asked.client,
            session: Session::new(Client::new(user.auth, 1, 2), &created).into(),
            root: user.root,
            free_slots: RefCell::new((0..created.fore.slots).rev().collect()),
            last_callback: Cell::new(0),
            user,
        };
        peer.run(ops![ReclaimComplete { one_file_system: false }]).await.status.unwrap();
        Rc::new(peer)
    }

    pub fn become_user(&self, uid: u32) {
        self.session.borrow_mut().client.auth = Auth::sys(uid, uid, &[]);
    }

    pub fn prepare(&self, slot: u32, operations: &[Op]) -> Call {
        self.session.borrow_mut().call(slot, operations)
    }

    pub async fn send(&self, call: &Call) -> Results {
        send(&self.user, call).await
    }

    pub async fn run(&self, operations: &[Op]) -> Results {
        let slot = self.free_slots.borrow_mut().pop().expect("a free slot");
        let results = self.send(&self.prepare(slot, operations)).await;
        self.free_slots.borrow_mut().push(slot);
        results
    }

    pub async fn on<O: Operation>(&self, file: Handle, operation: O) -> Result<O::Results, Status> {
        self.run(ops![PutFh { file }, operation]).await.get::<O>()
    }

    /// Renews the lease, and gives the flags of SEQUENCE.
    pub async fn notices(&self) -> Result<u32, Status> {
        self.run(&[]).await.get::<Sequence>().map(|sequenced| sequenced.notices)
    }

    /// Makes a file in the root, open for reading and writing.
    pub async fn create(&self, name: &str, mode: u32) -> (Handle, StateId) {
        let open = Open::named("creator", share::BOTH, name, OpenHow::guarded(mode));
        let results = self.run(ops![PutFh { file: self.root }, open, GetFh {}]).await;
        (results.get::<GetFh>().unwrap(), results.get::<Open>().unwrap().stateid)
    }

    pub async fn open(&self, file: Handle, access: u32) -> Opened {
        self.on(file, Open::current("opener", access)).await.unwrap()
    }

    pub async fn close(&self, file: Handle, stateid: StateId) {
        self.on(file, Close { seqid: 0, stateid }).await.unwrap();
    }

    pub async fn read(&self, file: Handle, stateid: StateId) -> Result<Bytes, Status> {
        self.on(file, Read { stateid, offset: 0, count: 1 << 20 }).await.map(|read| read.data)
    }

    pub async fn attribute<T: echo::rpc::xdr::Xdr>(&self, file: Handle, number: u32) -> Result<T, Status> {
        self.on(file, GetAttr::of(&[number])).await.map(|attributes| attributes.get(number).unwrap())
    }

    pub async fn bind(&self) {
        let session = self.session.borrow().id;
        let bind = BindConnToSession { session, direction: AskedDirection::ForeOrBoth, rdma: false };
        assert_eq!(alone(&self.user, ops![bind]).await.get::<BindConnToSession>().unwrap().direction, Direction::Both);
    }

    /// The server's next callback, which must be for this client. It is not answered.
    pub async fn overhear(&self) -> Callback {
        let (bench, server) = (&self.user.bench, self.user.bench.server());
        let next = bench.store().host().clone();
        let (address, record) =
            next.timeout(Duration::from_secs(600), server.next_callback()).await.expect("a callback");
        assert_eq!(address, self.user.address);
        Callback::decode(&record).unwrap()
    }

    /// Answers callbacks until one has an operation to act on.
    pub async fn callback(&self) -> CallbackOperation {
        loop {
            let (callback, mut last) = (self.overhear().await, self.last_callback.get());
            let (reply, is_new) = callback.answer(&mut last);
            self.last_callback.set(last);
            assert_eq!(self.user.bench.forward(self.user.address, &reply, Duration::ZERO).await, Ok(Bytes::new()));
            if let Some(operation) = callback.operation.filter(|_| is_new) {
                return operation;
            }
        }
    }

    /// Waits for the recall of this delegation, and returns it.
    pub async fn give_back(&self, file: Handle, stateid: StateId) {
        assert_eq!(self.callback().await, CallbackOperation::Recall(CbRecall { stateid, truncate: false, file }));
        self.on(file, DelegReturn { stateid }).await.unwrap();
    }
}
