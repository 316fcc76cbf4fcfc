//! The clients. Each has a portmapper and a lock manager, which takes a grant as Linux does: only if it waits for that
//! very lock, and only from the address that it mounted.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IoSlice, Read as _};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use echo::io::{Dialer, LocalFuture, Stream};
use echo::nfs::client::{Auth, Call, Client, Create, CreateHow, Handle, Mnt, Place, Procedure, SetAttributes};
use echo::nfs::nlm::messages::*;
use echo::nfs::nlm::{PROGRAM, VERSION};
use echo::rpc::portmap::{self, Portmapper, Program};
use echo::rpc::{self, CallHeader};

use crate::group::{Group, SOURCES};

const LOCK_MANAGER_PORT: u16 = 4045;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    Answers,
    Unreachable,
    /// It acts on a call, but its reply is lost.
    Mute,
}

pub struct LockManager {
    pub mounted: Cell<IpAddr>,
    pub manner: Cell<Manner>,
    pub waiting: RefCell<Vec<Region>>,
    pub granted: RefCell<Vec<Region>>,
    /// How many `GRANTED` calls have reached it.
    pub calls: Cell<usize>,
    /// Other calls: each procedure and its arguments.
    pub messages: RefCell<VecDeque<(u32, Bytes)>>,
}

#[derive(Default)]
pub struct Lan(RefCell<BTreeMap<IpAddr, Rc<LockManager>>>);

struct Line {
    from: IpAddr,
    to: SocketAddr,
    manager: Rc<LockManager>,
    reply: RefCell<VecDeque<u8>>,
    resets: Cell<bool>,
}

impl Dialer for Lan {
    fn connect(&self, from: IpAddr, to: SocketAddr) -> LocalFuture<'_, io::Result<Box<dyn Stream>>> {
        let manager = self.0.borrow().get(&to.ip()).expect("only clients are called").clone();
        Box::pin(async move {
            if manager.manner.get() == Manner::Unreachable {
                std::future::pending::<()>().await;
            }
            Ok(Box::new(Line { from, to, manager, reply: RefCell::default(), resets: Cell::new(false) })
                as Box<dyn Stream>)
        })
    }
}

impl Line {
    fn answer(&self, record: &Bytes) -> Option<Vec<u8>> {
        let ((header, mut arguments), manager) = (CallHeader::decode(record).unwrap(), &self.manager);
        if self.to.port() == portmap::PORT {
            let programs = &[Program { number: PROGRAM, version: VERSION }];
            return Portmapper { programs, address: (self.to.ip(), LOCK_MANAGER_PORT).into() }
                .answer(&header, arguments)
                .ok();
        }
        assert_eq!((self.to.port(), header.program, header.version), (LOCK_MANAGER_PORT, PROGRAM, VERSION));
        if header.procedure != Granted::NUMBER {
            manager.messages.borrow_mut().push_back((header.procedure, record.slice_ref(arguments.rest())));
            return None;
        }
        let Granted { cookie, region, .. } = arguments.get().unwrap();
        assert!(self.resets.get(), "a kernel could deliver this grant long after it was given up");
        manager.calls.update(|calls| calls + 1);
        let awaited = manager.waiting.borrow().contains(&region) && self.from == manager.mounted.get();
        if awaited {
            manager.waiting.borrow_mut().retain(|other| *other != region);
            manager.granted.borrow_mut().push(region);
        }
        let status = if awaited { Status::Granted } else { Status::Denied };
        (manager.manner.get() == Manner::Answers).then(|| rpc::reply(header.xid, &Answer { cookie, status }))
    }
}

impl Stream for Line {
    fn poll_read(&self, _: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut reply = self.reply.borrow_mut();
        if reply.is_empty() { Poll::Pending } else { Poll::Ready(reply.read(buffer)) }
    }

    fn poll_write(&self, _: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        if let Some(reply) = self.answer(&Bytes::copy_from_slice(&slices[0][4..])) {
            self.reply.borrow_mut().extend(rpc::record_mark(reply.len()).into_iter().chain(reply));
        }
        Poll::Ready(Ok(slices[0].len()))
    }

    fn reset(&self) {
        self.resets.set(true);
    }
}

/// A client with one process, whose number is the machine's.
pub struct Machine {
    pub group: Rc<Group>,
    pub address: SocketAddr,
    pub name: String,
    pub state: Cell<u32>,
    pub file: Handle,
    pub manager: Rc<LockManager>,
    pub client: RefCell<Client>,
    number: u8,
}

impl Machine {
    /// All mount the box and name the same file, which the first must be able to make.
    pub async fn many<const COUNT: usize>(group: &Rc<Group>, numbers: [u8; COUNT]) -> [Machine; COUNT] {
        let mut machines = numbers.map(|number| {
            let (waiting, granted, calls, messages) = Default::default();
            let (mounted, manner) = (Cell::new(SOURCES[0]), Cell::new(Manner::Answers));
            let manager = Rc::new(LockManager { mounted, manner, waiting, granted, calls, messages });
            let address = SocketAddr::from(([10, 0, 1, number], 700));
            group.lan.0.borrow_mut().insert(address.ip(), manager.clone());
            Machine {
                group: group.clone(),
                address,
                name: format!("host{number}"),
                state: Cell::new(3),
                file: Handle::from_bytes(&[]).unwrap(),
                manager,
                client: RefCell::new(Client::new(Auth::sys(0, 0, &[]), u32::from(number) << 24)),
                number,
            }
        });
        let file = machines[0].create("file", 0o644).await;
        machines.iter_mut().for_each(|machine| machine.file = file);
        machines
    }

    pub async fn root(&self) -> Handle {
        self.call(&Mnt { path: "/echo".into() }).await.unwrap().handle
    }

    pub async fn create(&self, name: &str, mode: u32) -> Handle {
        let how = CreateHow::Unchecked(SetAttributes::with_mode(mode));
        self.call(&Create { place: Place::new(self.root().await, name), how }).await.unwrap().handle.unwrap()
    }

    pub fn encode<P: Procedure>(&self, arguments: &P) -> Call<P> {
        self.client.borrow_mut().call(arguments)
    }

    pub async fn send<P: Procedure>(&self, call: &Call<P>) -> P::Reply {
        call.reply(&self.group.call(self.address, &call.record).await).unwrap()
    }

    pub async fn call<P: Procedure>(&self, arguments: &P) -> P::Reply {
        self.send(&self.encode(arguments)).await
    }

    /// Sends the arguments to another procedure, whose reply must be empty.
    pub async fn post<P: Procedure>(&self, procedure: u32, arguments: &P) {
        let Call { xid, record, .. } = self.encode(arguments);
        let record = [&record[..20], &procedure.to_be_bytes(), &record[24..]].concat().into();
        assert_eq!(rpc::decode_reply(xid, &self.group.call(self.address, &record).await), Ok(()));
    }

    pub fn region(&self, offset: u64, length: u64) -> Region {
        let (caller_name, owner) = (self.name.clone().into(), format!("{}@{}", self.number, self.name).into());
        Region { caller_name, file: self.file, owner, process: self.number.into(), offset, length }
    }

    pub fn locking(&self, offset: u64, length: u64, exclusive: bool) -> Lock {
        let region = self.region(offset, length);
        Lock { cookie: "cookie".into(), block: false, exclusive, region, reclaim: false, state: self.state.get() }
    }

    pub async fn lock(&self, offset: u64, length: u64, exclusive: bool) -> Status {
        self.call(&self.locking(offset, length, exclusive)).await.status
    }

    /// Asks for a lock, and waits for the grant if it is blocked.
    pub async fn ask(&self, offset: u64, length: u64, exclusive: bool) -> Status {
        self.stop_waiting();
        self.manager.waiting.borrow_mut().push(self.region(offset, length));
        let status = self.call(&Lock { block: true, ..self.locking(offset, length, exclusive) }).await.status;
        if status != Status::Blocked {
            self.stop_waiting();
        }
        status
    }

    pub fn stop_waiting(&self) {
        self.manager.waiting.take();
        self.manager.granted.take();
    }

    pub fn is_granted(&self) -> bool {
        !self.manager.granted.borrow().is_empty()
    }

    pub async fn await_grant(&self) {
        self.group.wait_until("a grant", || self.is_granted()).await;
    }

    pub async fn cancel(&self, offset: u64, length: u64, exclusive: bool) -> Status {
        self.stop_waiting();
        self.call(&Cancel { cookie: "c".into(), block: true, exclusive, region: self.region(offset, length) })
            .await
            .status
    }

    pub async fn unlock(&self, offset: u64, length: u64) {
        let answer = self.call(&Unlock { cookie: "u".into(), region: self.region(offset, length) }).await;
        assert_eq!(answer, Answer { cookie: "u".into(), status: Status::Granted });
    }
}
