//! Running calls on a box's primary.
//!
//! - A call's answer comes from one transaction, which for a change also stores it in the reply cache. Transactions
//!   before that one only prepare the box: they format it, or free space that the call needs.
//! - `--allow` is checked here again, since the member that forwarded the call may have other rules.
//! - A call that the box could not answer, because of damage, has changed nothing and is not remembered.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::or;

use super::allow::Grant;
use super::damage::Damage;
use super::reply_cache::{self, Now, ReplyKey};
use super::throttle::Throttle;
use super::v3::{self, Fault, Reply, Request, Scope, Status};
use super::v4::{self, Holder, Live, Patience};
use super::{Allow, Handle, Options, locks};
use crate::disk::{Abort, Failure, PageNo, Store, Txn};
use crate::fs::{self, Credentials, FileId};
use crate::io::{Host, Instant, LocalFuture, Payload, Signal};
use crate::replica::{Call, Refusal, Service};
use crate::rpc::{BadCall, CallHeader};

/// The least time between two log lines about failed calls.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(1);
/// How long reaping rests after it failed.
const REAP_PAUSE: Duration = Duration::from_secs(30);
/// How many callbacks may wait to be taken. Those that are lost are sent again.
const CALLBACKS_MAX: usize = 1024;
/// What a box is called until [`Service::take_over`] says.
const DEFAULT_BOX_NAME: &str = "echo";

/// Serves one box, on the box's core.
pub struct Server {
    pub(super) allow: Allow,
    pub(super) locks: locks::Table,
    /// That of the latest epoch in which this member was primary.
    live: RefCell<Rc<Live>>,
    taken_over: Signal,
    callbacks: RefCell<VecDeque<(SocketAddr, Bytes)>>,
    called_back: Signal,
    refusals: Throttle,
    /// Tells this process's clock from those of other primaries.
    process: OnceCell<u64>,
    orphans_waiting: Cell<bool>,
    orphans_made: Signal,
    next_complaint: Cell<Instant>,
    damage: Damage,
}

/// A call that has been decoded and admitted.
struct Admitted {
    header: CallHeader,
    request: Request,
    grant: Grant,
    /// `None` unless the call is a change.
    key: Option<ReplyKey>,
    /// When it arrived here, and how long it had been held by then.
    arrived: Instant,
    age: Duration,
    /// Of its record.
    bytes: usize,
}

/// How one transaction on behalf of a call ended.
enum Step {
    Answered(Reply),
    /// The box is readier than it was: run the call again.
    Prepared,
    /// The call is so old that it may have run before, and been forgotten.
    TooOld,
    /// Another client's delegation is in its way, and is being recalled. Or a silent client is being removed for space.
    Delegated,
}

impl Service for Server {
    fn call<'a>(&'a self, store: &'a Store, call: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>> {
        if v4::is_compound(&call.record)
            && let Ok((header, arguments)) = CallHeader::decode(&call.record)
        {
            return Box::pin(self.serve_compound(store, call, header, arguments));
        }
        Box::pin(async move {
            if self.overhear(store.host(), call) {
                return Ok(Payload::default());
            }
            match self.admit(call, store.host().now()) {
                Ok(admitted) => self.serve(store, &admitted).await.map(Payload::from),
                Err(answer) => answer,
            }
        })
    }

    fn is_change(&self, record: &Bytes) -> bool {
        let Ok((header, arguments)) = CallHeader::decode(record) else { return false };
        if v4::is_compound(record) {
            return v4::Demand::of(arguments).is_change;
        }
        Request::decode(&header, arguments).is_ok_and(|request| request.is_change())
    }

    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()> {
        let keeping = async move {
            loop {
                let (live, replaced) = (self.live(), self.taken_over.notified());
                let kept = async {
                    self.keep(store, &live).await;
                    std::future::pending().await
                };
                or(replaced, kept).await;
            }
        };
        Box::pin(or(self.reap(store), or(keeping, self.damage.watch(store))))
    }

    fn rename(&self, box_name: &str) {
        self.live().box_name.replace(box_name.into());
    }

    fn take_over(&self, box_name: &str) {
        let options = self.live().options;
        self.live.replace(Rc::new(Live::new(box_name, options))).end();
        self.callbacks.borrow_mut().clear();
        self.taken_over.notify();
    }

    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)> {
        Box::pin(self.called_back.wait_for(|| self.callbacks.borrow_mut().pop_front()))
    }

    fn problems(&self) -> Vec<String> {
        self.damage.problem().into_iter().collect()
    }
}

impl Server {
    pub fn new(allow: Allow) -> Server {
        Server::with_options(allow, Options::default())
    }

    pub fn with_options(allow: Allow, options: Options) -> Server {
        Server {
            allow,
            locks: locks::Table::default(),
            live: Rc::new(Live::new(DEFAULT_BOX_NAME, options)).into(),
            taken_over: Signal::default(),
            callbacks: RefCell::default(),
            called_back: Signal::default(),
            refusals: Throttle::default(),
            process: OnceCell::new(),
            orphans_waiting: Cell::new(false),
            orphans_made: Signal::default(),
            next_complaint: Cell::default(),
            damage: Damage::default(),
        }
    }

    /// Ends when this member is no longer primary.
    async fn reap(&self, store: &Store) {
        loop {
            self.orphans_waiting.set(false);
            let reap = |txn: &mut Txn<'_>| {
                let more = fs::format(txn).and_then(|()| fs::reap(txn));
                fs::Error::settle(txn, more)
            };
            let problem = match store.transact(reap).await {
                Ok(Ok(true)) => continue,
                Ok(Ok(false)) => {
                    self.orphans_made.wait_until(|| self.orphans_waiting.get()).await;
                    continue;
                }
                Err(Failure::NotPrimary) => return,
                Ok(Err(error)) => error.to_string(),
                Err(failure) => failure.to_string(),
            };
            tracing::error!("cannot free the space of removed files, and will try again: {problem}");
            store.host().sleep(REAP_PAUSE).await;
        }
    }

    /// The error is the answer to a call that gets no further.
    fn admit(&self, call: &Call, arrived: Instant) -> Result<Admitted, Result<Payload, Refusal>> {
        let (header, arguments) = CallHeader::decode(&call.record).map_err(|bad| match bad {
            BadCall::Rejected { xid, rejection } => Ok(rejection.to_reply(xid).into()),
            BadCall::NotACall => Err(Refusal::Reset),
        })?;
        let encoded = arguments.rest();
        let request = Request::decode(&header, arguments).map_err(|why| Ok(why.to_reply(header.xid).into()))?;
        let refuse = |status| Ok(v3::failure(&header, status, [None; 2]).into());
        let grant = self.allow.grant(call.caller, &header.auth).map_err(|_| refuse(Status::Access))?;
        if request.is_change() && !grant.writable {
            return Err(refuse(Status::RoFs));
        }
        let key = request.is_change().then(|| ReplyKey::new(call.caller.ip(), &header, encoded));
        Ok(Admitted { header, request, grant, key, arrived, age: call.age, bytes: call.record.len() })
    }

    async fn serve(&self, store: &Store, call: &Admitted) -> Result<Reply, Refusal> {
        let live = &*self.live();
        let (mut patience, mut may_wait) = (Patience::new(live, call.bytes + call.request.bytes_asked_for()), true);
        let mut is_query = call.key.is_none();
        let (status, problem, page) = loop {
            live.expect_current()?;
            let returned = live.next_return();
            let body = |txn: &mut Txn<'_>| {
                let step = self.step(store, txn, call);
                fs::Error::settle(txn, step)
            };
            match if is_query { store.query(body).await } else { store.transact(body).await } {
                Ok(Ok(Step::Answered(reply))) => return Ok(reply),
                Ok(Ok(Step::Prepared)) => {}
                Ok(Ok(Step::TooOld)) => return Err(Refusal::Reset),
                // A query may not have seen that the delegation is back.
                Ok(Ok(Step::Delegated)) if is_query => is_query = false,
                Ok(Ok(Step::Delegated)) if may_wait => may_wait = patience.wait(store.host(), returned).await,
                // It is not remembered, since a client may try again with the same xid.
                Ok(Ok(Step::Delegated)) => return Ok(v3::failure(&call.header, Status::Jukebox, [None; 2])),
                Err(Failure::NotPrimary) => return Err(Refusal::NotPrimary),
                Ok(Err(error @ fs::Error::NoSpace)) => break (Status::NoSpc, error.to_string(), None),
                Ok(Err(error)) => break (Status::Io, error.to_string(), None),
                Err(failure @ Failure::NoSpace) => break (Status::NoSpc, failure.to_string(), None),
                Err(failure @ Failure::Damaged(page)) => break (Status::Io, failure.to_string(), Some(page)),
                Err(failure) => break (Status::Io, failure.to_string(), None),
            }
        };
        let [handle, _] = call.request.handles();
        let file = handle.and_then(Handle::target).map_or(FileId::ROOT, |target| target.file);
        self.complain(store, call.request.name(), Some(file), &problem, page).await;
        Ok(v3::failure(&call.header, status, [None; 2]))
    }

    fn step(&self, store: &Store, txn: &mut Txn<'_>, call: &Admitted) -> Result<Step, fs::Error> {
        let was_empty = txn.is_empty();
        fs::format(txn)?;
        if was_empty {
            return Ok(Step::Prepared);
        }
        let user = &call.grant.user;
        let caller = Credentials { uid: user.uid, gid: user.gid, groups: &user.groups };
        let scope = &mut Scope { txn, caller, writable: call.grant.writable };
        let Some(key) = &call.key else {
            if !call.request.is_clear(scope, &self.live.borrow())? {
                return Ok(Step::Delegated);
            }
            return match call.request.run(scope, call.header.xid) {
                Ok(reply) => Ok(Step::Answered(reply)),
                Err(Fault::Status(status)) => Ok(Step::Answered(call.request.failure(scope, &call.header, status)?)),
                Err(Fault::Trouble(error)) => Err(error),
            };
        };
        self.change(scope, call, key, self.now(store.host()))
    }

    pub(super) fn now(&self, host: &Host) -> Now {
        Now { process: *self.process.get_or_init(|| host.random()), instant: host.now() }
    }

    fn change(&self, scope: &mut Scope, call: &Admitted, key: &ReplyKey, now: Now) -> Result<Step, fs::Error> {
        scope.txn.begin_change()?;
        if let Some(results) = reply_cache::find(scope.txn, key)? {
            if reply_cache::expire(scope.txn, key, now)? {
                return Ok(Step::Prepared);
            }
            return Ok(Step::Answered(Reply::with_results(call.header.xid, &results)));
        }
        let age = call.age.saturating_add(now.instant - call.arrived);
        if reply_cache::may_have_forgotten(scope.txn, key, age, now)? {
            return Ok(Step::TooOld);
        }
        if !call.request.is_clear(scope, &self.live.borrow())? {
            return Ok(Step::Delegated);
        }
        if !reply_cache::make_room(scope.txn, key, now)? {
            return Ok(Step::Prepared);
        }
        let reply = match call.request.run(scope, call.header.xid) {
            Ok(reply) => reply,
            Err(Fault::Trouble(error)) => return Err(error),
            Err(Fault::Status(status)) => {
                scope.txn.rollback();
                // Whoever has just removed a file to make room should find that room.
                if status == Status::NoSpc && fs::has_orphans(scope.txn)? {
                    return fs::reap(scope.txn).map(|_| Step::Prepared);
                }
                if status == Status::NoSpc && self.live.borrow().contest_space() == Holder::Leaves {
                    return Ok(Step::Delegated);
                }
                // The rollback undid the eviction too.
                reply_cache::make_room(scope.txn, key, now)?;
                call.request.failure(scope, &call.header, status)?
            }
        };
        reply_cache::remember(scope.txn, key, reply.results(), now)?;
        self.note_orphans(scope.txn)?;
        Ok(Step::Answered(reply))
    }

    /// Comes last in a transaction that may have left an orphan.
    pub(super) fn note_orphans(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        if fs::has_orphans(txn)? && !self.orphans_waiting.replace(true) {
            self.orphans_made.notify();
        }
        Ok(())
    }

    pub(super) fn live(&self) -> Rc<Live> {
        self.live.borrow().clone()
    }

    pub(super) fn call_back(&self, client: SocketAddr, record: Bytes) {
        let mut callbacks = self.callbacks.borrow_mut();
        if callbacks.len() < CALLBACKS_MAX {
            callbacks.push_back((client, record));
            self.called_back.notify();
        }
    }

    pub(super) fn note_refusal(&self, client: SocketAddr, what: &str) {
        if let Some(refusals) = self.refusals.admit() {
            tracing::warn!(refusals, "refused {client}: too many {what}, its own or in all. A larger box allows more");
        }
    }

    /// `damaged` is the page that the call lacked, if that is why it failed.
    pub(super) async fn complain(
        &self,
        store: &Store,
        what: &str,
        file: Option<FileId>,
        problem: &str,
        damaged: Option<PageNo>,
    ) {
        let now = store.host().now();
        if now < self.next_complaint.get() {
            return;
        }
        self.next_complaint.set(now + COMPLAINT_INTERVAL);
        let Some(FileId { inode, .. }) = file else { return tracing::error!("{what} failed: {problem}") };
        let path = store.transact(|txn| fs::path_of(txn, inode)).await.unwrap_or_else(|_| format!("<inode {inode}>"));
        tracing::error!("{what} on {path} failed: {problem}");
        if let Some(page) = damaged {
            self.damage.note(store, inode, page, path);
        }
    }
}
