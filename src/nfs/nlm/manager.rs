//! Running NLM and NSM calls on a box's primary, and passing all others on to the NFS server.
//!
//! A change runs once: its status is stored in the reply cache by the transaction that makes it. One owner's calls run
//! one at a time, so that a `CANCEL` or `UNLOCK` cannot overtake the `LOCK` that its client has given up on.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::callback::Callbacks;
use super::calls::{Scope, Stop};
use super::grants::Grants;
use super::hosts::Host;
use super::messages::{Holder, MESSAGE_OFFSET, RESULT_OFFSET, Status};
use super::request::{self, Request};
use super::{PROGRAM, STATUS_PROGRAM};
use crate::disk::{Failure, Store, Txn};
use crate::fs;
use crate::io::{Dialer, Instant, LocalFuture, Payload, Signal};
use crate::nfs::Server;
use crate::nfs::allow::Grant;
use crate::nfs::locks::OwnerKey;
use crate::nfs::reply_cache::{self, Now, ReplyKey};
use crate::nfs::throttle::Throttle;
use crate::replica::{Call, Refusal, Service};
use crate::rpc::xdr::{Decoder, Xdr};
use crate::rpc::{CallHeader, Rejection};

/// How long a call is held for a delegation to come back. After that the client is told to try again.
const RECALL_WAIT: Duration = Duration::from_secs(2);
/// More could take the room of the calls that return the delegation.
const HELD_MAX: usize = 32;
const RECALL_POLL: Duration = Duration::from_millis(10);

/// Serves one box, on the box's core.
pub struct Manager {
    pub(super) server: Rc<Server>,
    grants: Rc<Grants>,
    turns: Turns<OwnerKey>,
    /// Each call that is held for a recall has a clone.
    held: Rc<()>,
    complaints: Throttle,
}

/// A call that has been decoded and admitted.
struct Admitted {
    header: CallHeader,
    request: Request,
    grant: Grant,
    host: Host,
    /// `None` unless the call is a change.
    key: Option<ReplyKey>,
    arrived: Instant,
    age: Duration,
}

/// How one transaction on behalf of a call ended.
enum Step {
    Answered(Status, Option<Holder>),
    Again {
        cursor: u64,
    },
    Recalling,
    /// The call is so old that it may have run before, and been forgotten.
    TooOld,
}

impl Service for Manager {
    fn call<'a>(&'a self, store: &'a Store, call: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>> {
        let Some((header, arguments)) = own_call(&call.record) else { return self.server.call(store, call) };
        Box::pin(async move {
            match self.admit(call, header, arguments, store.host().now()) {
                Ok(admitted) => self.answer(store, &admitted).await.map(Payload::from),
                Err(rejection) => Ok(rejection.to_reply(header.xid).into()),
            }
        })
    }

    fn is_change(&self, record: &Bytes) -> bool {
        own_call(record).map_or_else(|| self.server.is_change(record), |(header, _)| super::is_change(&header))
    }

    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()> {
        Box::pin(async move {
            futures_lite::future::zip(self.server.background(store), self.grants.run(store)).await;
        })
    }

    fn rename(&self, box_name: &str) {
        self.server.rename(box_name);
    }

    fn take_over(&self, box_name: &str) {
        self.server.take_over(box_name);
    }

    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)> {
        self.server.next_callback()
    }

    fn problems(&self) -> Vec<String> {
        self.server.problems()
    }
}

/// Every call of the box comes this way, so the program is looked at before anything is decoded.
fn own_call(record: &Bytes) -> Option<(CallHeader, Decoder<'_>)> {
    let program = u32::from_be_bytes(*record.get(12..)?.first_chunk()?);
    [PROGRAM, STATUS_PROGRAM].contains(&program).then(|| CallHeader::decode(record).ok())?
}

impl Manager {
    /// A client takes a grant only from the address that it mounted, so `sources` are those, the likeliest first.
    pub fn new(server: Rc<Server>, dialer: Rc<dyn Dialer>, sources: Vec<IpAddr>) -> Manager {
        let grants = Rc::new(Grants::new(server.clone(), Callbacks { dialer, sources }));
        Manager { server, grants, turns: Turns::default(), held: Rc::default(), complaints: Throttle::default() }
    }

    fn admit(&self, call: &Call, header: CallHeader, input: Decoder, arrived: Instant) -> Result<Admitted, Rejection> {
        let (address, encoded) = (call.caller.ip(), input.rest());
        let request = Request::decode(&header, input)?;
        let grant = self.server.allow.grant(call.caller, &header.auth).or(Err(Rejection::TOO_WEAK))?;
        let name = request.subject().map_or(&[][..], |subject| subject.caller_name);
        let host = match &request {
            Request::Lock(lock) => Host::new(address, name, lock.state),
            Request::Notify(notice) => Host::new(address, &notice.name, notice.state),
            Request::FreeAll(notice) => Host::new(address, &notice.name, 0),
            _ => Host::new(address, name, 0),
        };
        let key = super::is_change(&header).then(|| ReplyKey::new(address, &header, encoded));
        Ok(Admitted { header, request, grant, host, key, arrived, age: call.age })
    }

    async fn answer(&self, store: &Store, call: &Admitted) -> Result<Vec<u8>, Refusal> {
        let owner = call.request.subject().map(|subject| call.host.owner(subject.process, subject.owner).key());
        let turn = if let Some(owner) = owner { Some(self.turns.take(owner).await) } else { None };
        // A grant that was still on its way could be taken for that of the owner's next wait.
        let calling = match (&call.request, owner) {
            (Request::Cancel(_), Some(owner)) => Some(self.grants.calling.take(owner).await),
            _ => None,
        };
        if let Request::Taken(answer) = &call.request {
            self.grants.hear(call.host.address, answer);
        }
        let (status, holder) = self.serve(store, call).await?;
        drop((turn, calling));
        let results = call.request.results(status, holder);
        if request::is_message(&call.header) {
            let procedure = call.header.procedure - MESSAGE_OFFSET + RESULT_OFFSET;
            self.grants.callbacks.post(store.host(), call.host.address, procedure, &results).await;
        }
        Ok(request::reply(&call.header, &results))
    }

    async fn serve(&self, store: &Store, call: &Admitted) -> Result<(Status, Option<Holder>), Refusal> {
        let (host, mut from, mut held) = (store.host(), 0, None);
        let (status, problem) = loop {
            let step = store.transact(|txn| {
                let step = self.step(txn, call, from, self.server.now(host));
                fs::Error::settle(txn, step)
            });
            match step.await {
                Ok(Ok(Step::Answered(status, holder))) => return Ok((status, holder)),
                Ok(Ok(Step::Again { cursor })) => from = cursor,
                Ok(Ok(Step::Recalling)) if host.now() - call.arrived < RECALL_WAIT && self.may_hold(&mut held) => {
                    host.sleep(RECALL_POLL).await;
                }
                Ok(Ok(Step::Recalling)) => return Ok((Status::GracePeriod, None)),
                Ok(Ok(Step::TooOld)) => return Err(Refusal::Reset),
                Err(Failure::NotPrimary) => return Err(Refusal::NotPrimary),
                Ok(Err(fs::Error::NoSpace)) | Err(Failure::NoSpace) => break (Status::NoLocks, "no room".into()),
                Ok(Err(error)) => break (Status::Failed, error.to_string()),
                Err(failure) => break (Status::Failed, failure.to_string()),
            }
        };
        if let Some(failures) = self.complaints.admit() {
            tracing::error!(failures, "a lock call from {} failed: {problem}", call.host.address);
        }
        Ok((status, None))
    }

    fn may_hold(&self, token: &mut Option<Rc<()>>) -> bool {
        if token.is_none() && Rc::strong_count(&self.held) <= HELD_MAX {
            *token = Some(self.held.clone());
        }
        token.is_some()
    }

    fn step(&self, txn: &mut Txn<'_>, call: &Admitted, cursor: u64, now: Now) -> Result<Step, fs::Error> {
        let was_empty = txn.is_empty();
        fs::format(txn)?;
        if was_empty {
            return Ok(Step::Again { cursor });
        }
        if let Some(key) = &call.key
            && let Some(step) = recall_or_prepare(txn, call, key, cursor, now)?
        {
            return Ok(step);
        }
        let by_message = request::is_message(&call.header);
        let mut scope = Scope { server: &self.server, grant: &call.grant, host: &call.host, by_message, cursor };
        let status = match scope.run(txn, &call.request) {
            Ok(status) | Err(Stop::Status(status)) => status,
            Err(Stop::Held(holder)) => return Ok(Step::Answered(Status::Denied, Some(holder))),
            Err(Stop::Again) => return Ok(Step::Again { cursor: scope.cursor }),
            Err(Stop::Recalling) => return Ok(Step::Recalling),
            Err(Stop::Trouble(error)) => return Err(error),
        };
        if let Some(key) = &call.key {
            reply_cache::remember(txn, key, &status.to_xdr(), now)?;
        }
        Ok(Step::Answered(status, None))
    }
}

/// `None` if the change is new, and its status can be remembered.
fn recall_or_prepare(
    txn: &mut Txn<'_>,
    call: &Admitted,
    key: &ReplyKey,
    cursor: u64,
    now: Now,
) -> Result<Option<Step>, fs::Error> {
    txn.begin_change()?;
    if let Some(results) = reply_cache::find(txn, key)? {
        let status = Decoder::new(&results.into()).get().unwrap_or(Status::Failed);
        let expired = reply_cache::expire(txn, key, now)?;
        return Ok(Some(if expired { Step::Again { cursor } } else { Step::Answered(status, None) }));
    }
    if reply_cache::may_have_forgotten(txn, key, call.age.saturating_add(now.instant - call.arrived), now)? {
        return Ok(Some(Step::TooOld));
    }
    Ok((!reply_cache::make_room(txn, key, now)?).then_some(Step::Again { cursor }))
}

/// Lets one task at a time act for each key.
pub(super) struct Turns<K> {
    taken: RefCell<BTreeSet<K>>,
    freed: Signal,
}

pub(super) struct Turn<'a, K: Ord>(&'a Turns<K>, K);

impl<K> Default for Turns<K> {
    fn default() -> Turns<K> {
        Turns { taken: RefCell::default(), freed: Signal::default() }
    }
}

impl<K: Ord + Copy> Turns<K> {
    pub async fn take(&self, key: K) -> Turn<'_, K> {
        self.freed.wait_until(|| self.taken.borrow_mut().insert(key)).await;
        Turn(self, key)
    }
}

impl<K: Ord> Drop for Turn<'_, K> {
    fn drop(&mut self) {
        self.0.taken.borrow_mut().remove(&self.1);
        self.0.freed.notify();
    }
}
