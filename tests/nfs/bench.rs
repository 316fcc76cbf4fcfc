//! A front door, a server and a box, and clients that call them.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use echo::disk::Store;
use echo::disk::testing::{BOX_ID, Rig, Sizes};
use echo::io::sim::World;
use echo::nfs::client::*;
use echo::nfs::{self, Allow, Front, Options, Route, Server};
use echo::replica::{self, Refusal, Service};

pub const PORT: u16 = 2049;
/// The smallest budget for protocol state, and quick to fill.
pub const SMALL: Sizes = Sizes { size: 16 << 20, log_size: 4 << 20, cache_size: 8 << 20 };

pub fn allow(rules: &[&str]) -> Allow {
    Allow::new(rules.iter().map(|rule| rule.parse().unwrap()).collect())
}

pub fn front(allow: Allow) -> Front {
    Front::new(vec!["echo".into(), "other".into()], allow, PORT)
}

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// The reply to a record that must not get past the front door.
pub fn at_the_door(front: &Front, caller: &str, record: &Bytes) -> Bytes {
    match front.route(address(caller), record) {
        Route::Reply(reply) => reply.to_vec().into(),
        other => panic!("the call was not answered: {other:?}"),
    }
}

/// Runs `test` as root on a new box.
pub fn run(test: impl AsyncFnOnce(User) + 'static) {
    run_with(1, Sizes::default(), Allow::default(), test);
}

pub fn run_with(seed: u64, sizes: Sizes, allow: Allow, test: impl AsyncFnOnce(User) + 'static) {
    run_bench(seed, sizes, allow, Options::default(), test);
}

pub fn run_with_options(options: Options, test: impl AsyncFnOnce(User) + 'static) {
    run_bench(1, Sizes { size: 256 << 20, ..Sizes::default() }, Allow::default(), options, test);
}

/// The box must be sound afterwards, unless the test has damaged it.
fn run_bench(seed: u64, sizes: Sizes, allow: Allow, options: Options, test: impl AsyncFnOnce(User) + 'static) {
    let world = World::new(seed);
    let rig = Rig::new(&world.fate(), sizes);
    world.run(async move {
        let bench = Rc::new(Bench { rig, front: front(allow.clone()), allow, options, running: RefCell::new(None) });
        bench.boot().await;
        let client = Rc::new(RefCell::new(Client::new(Auth::None, 1)));
        let root = Handle::from_bytes(&[]).unwrap();
        let mut user =
            User { bench: bench.clone(), address: address("127.0.0.1:700"), auth: Auth::sys(0, 0, &[]), client, root };
        user.root = user.ok(Mnt { path: "/echo".into() }).await.handle;
        test(user).await;
        let store = bench.store();
        if store.lost_count() == 0 {
            assert_eq!(echo::fs::check(&bench.rig.open_read_only().await.unwrap()).await.unwrap().problems, [""; 0]);
        }
    });
}

pub struct Bench {
    pub rig: Rig,
    front: Front,
    allow: Allow,
    options: Options,
    running: RefCell<Option<(Rc<Store>, Rc<Server>)>>,
}

impl Bench {
    async fn boot(&self) {
        let (store, server) =
            (self.rig.boot().await.unwrap(), Rc::new(Server::with_options(self.allow.clone(), self.options)));
        self.running.replace(Some((store.clone(), server.clone())));
        store.host().clone().detach(async move { server.background(&store).await });
    }

    /// A new process, with other clocks and nothing in memory, takes over the box.
    pub async fn cut_power_and_restart(&self) {
        self.rig.cut_power();
        self.boot().await;
    }

    pub fn store(&self) -> Rc<Store> {
        self.running.borrow().as_ref().unwrap().0.clone()
    }

    pub fn server(&self) -> Rc<Server> {
        self.running.borrow().as_ref().unwrap().1.clone()
    }

    pub async fn sleep(&self, seconds: u64) {
        self.rig.fate.sleep(Duration::from_secs(seconds)).await;
    }

    /// As a call arrives that another member has admitted and forwarded.
    pub async fn forward(&self, caller: SocketAddr, record: &Bytes, age: Duration) -> Result<Bytes, Refusal> {
        let (store, server) = self.running.borrow().clone().unwrap();
        let reply = server.call(&store, &replica::Call { caller, record: record.clone(), age }).await?;
        Ok(reply.to_vec().into())
    }

    /// `None` if the connection would be closed.
    pub async fn send(&self, caller: SocketAddr, record: &Bytes) -> Option<Bytes> {
        match self.front.route(caller, record) {
            Route::Reply(reply) => Some(reply.to_vec().into()),
            Route::ToBox(BOX_ID) | Route::ToBoxNamed(0) | Route::ToEveryBox => {
                self.forward(caller, record, Duration::ZERO).await.ok()
            }
            Route::ToBox(_) | Route::ToBoxNamed(_) => Some(nfs::no_such_box(record).to_vec().into()),
            Route::Close => None,
        }
    }
}

/// Someone at an address. All the users of a bench draw on one sequence of xids.
#[derive(Clone)]
pub struct User {
    pub bench: Rc<Bench>,
    pub address: SocketAddr,
    pub auth: Auth,
    pub root: Handle,
    client: Rc<RefCell<Client>>,
}

impl User {
    pub fn being(&self, uid: u32, gid: u32, groups: &[u32]) -> User {
        User { auth: Auth::sys(uid, gid, groups), ..self.clone() }
    }

    pub fn at(&self, text: &str) -> User {
        User { address: address(text), ..self.clone() }
    }

    pub fn place(&self, name: impl AsRef<[u8]>) -> Place {
        Place::new(self.root, name)
    }

    pub fn prepare<P: Procedure>(&self, arguments: P) -> Call<P> {
        let mut client = self.client.borrow_mut();
        client.auth = self.auth;
        client.call(&arguments)
    }

    pub async fn send<P>(&self, call: &Call<P>) -> Bytes {
        self.bench.send(self.address, &call.record).await.expect("an answer")
    }

    pub async fn call<P: Procedure>(&self, arguments: P) -> P::Reply {
        let call = self.prepare(arguments);
        call.reply(&self.send(&call).await).unwrap()
    }

    pub async fn attempt<T, F>(&self, arguments: impl Procedure<Reply = Outcome<T, F>>) -> Result<T, Status> {
        self.call(arguments).await.map_err(|failed| failed.status)
    }

    pub async fn ok<T, F>(&self, arguments: impl Procedure<Reply = Outcome<T, F>>) -> T {
        self.attempt(arguments).await.unwrap()
    }

    pub async fn error<T, F>(&self, arguments: impl Procedure<Reply = Outcome<T, F>>) -> Status {
        self.attempt(arguments).await.err().expect("an error")
    }

    pub async fn create(&self, place: Place, mode: u32) -> Handle {
        self.ok(guarded(place, mode)).await.handle.unwrap()
    }

    pub async fn mkdir(&self, place: Place, mode: u32) -> Handle {
        self.ok(MkDir { place, attributes: SetAttributes::with_mode(mode) }).await.handle.unwrap()
    }

    pub async fn stat(&self, file: Handle) -> Attributes {
        self.ok(GetAttr { file }).await
    }

    pub async fn read(&self, file: Handle, offset: u64, count: u32) -> Data {
        self.ok(Read { file, offset, count }).await
    }

    /// Appends to a new file until not even a page fits.
    pub async fn fill(&self, name: &str) -> Handle {
        let file = self.create(self.place(name), 0o644).await;
        let mut size = 0;
        for length in [1 << 20, 1 << 16, 1 << 12] {
            loop {
                match self.attempt(Write::stable(file, size, vec![7; length])).await {
                    Ok(written) => size += u64::from(written.count),
                    Err(status) => break assert_eq!(status, Status::NoSpc),
                }
            }
        }
        file
    }
}

pub fn guarded(place: Place, mode: u32) -> Create {
    Create { place, how: CreateHow::Guarded(SetAttributes::with_mode(mode)) }
}

pub fn set(file: Handle, change: impl FnOnce(&mut SetAttributes)) -> SetAttr {
    let mut attributes = SetAttributes::default();
    change(&mut attributes);
    SetAttr { file, attributes, ctime_guard: None }
}

pub fn words(words: &[u32]) -> Bytes {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Runs the futures together, 50 at a time, so that their calls share commits.
pub async fn together<T>(futures: impl IntoIterator<Item = impl Future<Output = T>>) -> Vec<T> {
    let mut all: Vec<_> = futures.into_iter().map(|future| (Box::pin(future), None)).collect();
    for group in all.chunks_mut(50) {
        poll_fn(|context| {
            for (future, output) in group.iter_mut().filter(|(_, output)| output.is_none()) {
                if let Poll::Ready(value) = future.as_mut().poll(context) {
                    *output = Some(value);
                }
            }
            if group.iter().all(|(_, output)| output.is_some()) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
    all.into_iter().filter_map(|(_, output)| output).collect()
}
