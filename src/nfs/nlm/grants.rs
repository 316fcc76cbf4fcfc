//! Handing freed locks to their waiters.
//!
//! A client refuses a grant that it does not wait for. That includes one that it has taken already, so a refusal
//! counts only if no earlier call can have reached it:
//!
//! | the client | first call | later call, or after a failover |
//! | --- | --- | --- |
//! | accepts | keeps the lock | keeps the lock |
//! | refuses | loses the lock, and waits no more | keeps the lock, unless it cancels |
//! | cannot be reached | loses the lock, and waits on | keeps the lock, and is called again |
//! | does not answer | keeps the lock, and is called again | the same |

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::{or, poll_fn};

use super::callback::{Callbacks, Line};
use super::hosts::Host;
use super::manager::Turns;
use super::messages::{Answer, Granted, MESSAGE_OFFSET, Status};
use super::request::grant_cookie;
use super::waiters::{self, Offer, Stage, Waiter};
use crate::disk::{Abort, Failure, Store, Txn};
use crate::fs::InodeNo;
use crate::io::{Instant, LocalFuture, Signal};
use crate::nfs::locks::{Changed, Claim, Client, Mode, OwnerKey};
use crate::nfs::throttle::Throttle;
use crate::nfs::{Server, Target};
use crate::rpc::xdr::Xdr;
use crate::rpc::{Procedure, decode_reply};

/// How many clients are being called at once, and how many locks one transaction takes.
const CALLS_MAX: usize = 64;
const OFFERS_MAX: usize = 16;
const ANSWER_TIME_MAX: Duration = Duration::from_secs(5);
/// The rest before a client is tried again. It doubles with each failure to reach it, until that is given up.
const REST: Duration = Duration::from_secs(2);
const FAILURES_MAX: u8 = 6;
const FOR_EVER: Instant = Instant(u64::MAX);

pub(super) struct Grants {
    server: Rc<Server>,
    pub callbacks: Callbacks,
    /// Held from the last look at a waiter until its client has answered.
    pub calling: Turns<OwnerKey>,
    /// By client and cookie, the `GRANTED_MSG` calls whose results are due.
    awaited: RefCell<BTreeMap<(IpAddr, Bytes), Option<Status>>>,
    heard: Signal,
    complaints: Throttle,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Accepted,
    Refused,
    Unreachable,
    Unanswered,
}

/// What one tenure knows of the waiters, by their keys.
#[derive(Default)]
struct Roster {
    resting: RefCell<BTreeMap<Vec<u8>, Rest>>,
}

struct Rest {
    file: InodeNo,
    party: Client,
    /// For ever while it is being called.
    until: Instant,
}

impl Grants {
    pub fn new(server: Rc<Server>, callbacks: Callbacks) -> Grants {
        let (calling, awaited, heard, complaints) = Default::default();
        Grants { server, callbacks, calling, awaited, heard, complaints }
    }

    /// Takes in a `GRANTED_RES`.
    pub fn hear(&self, client: IpAddr, answer: &Answer) {
        if let Some(status) = self.awaited.borrow_mut().get_mut(&(client, answer.cookie.clone())) {
            *status = Some(answer.status);
            self.heard.notify();
        }
    }

    /// Runs for one tenure.
    pub async fn run(&self, store: &Store) {
        self.awaited.take();
        let (host, watcher, roster) = (store.host(), self.server.locks.watch(), Roster::default());
        let calls = RefCell::new(Vec::<LocalFuture<'_, ()>>::new());
        let ended = Signal::default();
        let call_all = poll_fn(|context| {
            let before = calls.borrow().len();
            calls.borrow_mut().retain_mut(|call| Pin::new(call).poll(context).is_pending());
            if calls.borrow().len() < before {
                ended.notify();
            }
            Poll::Pending
        });
        let offer_all = async {
            let mut changed = Changed::All;
            loop {
                let mut from = Some(InodeNo(0));
                while let Some(file) = self.next_file(store, &changed, from).await {
                    ended.wait_until(|| calls.borrow().len() + OFFERS_MAX <= CALLS_MAX).await;
                    let offers = self.offers(store, &roster, file).await;
                    from = if offers.len() == OFFERS_MAX { Some(file) } else { file.0.checked_add(1).map(InodeNo) };
                    for offer in offers {
                        roster.resting.borrow_mut().insert(
                            offer.key.clone(),
                            Rest { file, party: offer.waiter.lock.owner.client.party(), until: FOR_EVER },
                        );
                        calls.borrow_mut().push(Box::pin(self.hand_over(store, &roster, offer)));
                    }
                }
                changed = or(roster.rested(host, &ended), watcher.next()).await;
            }
        };
        // In this order, a call that has just been added is polled in the same turn.
        or(offer_all, call_all).await
    }

    async fn next_file(&self, store: &Store, changed: &Changed, from: Option<InodeNo>) -> Option<InodeNo> {
        match (changed, from?) {
            (Changed::Files(files), from) => files.range(from..).next().copied(),
            (Changed::All, from) => self.transact(store, |txn| waiters::next_file(txn, from)).await?,
        }
    }

    async fn offers(&self, store: &Store, roster: &Roster, file: InodeNo) -> Vec<Offer> {
        let offers = self.transact(store, |txn| {
            let wanted = |claim: &Claim| roster.admits(claim, store.host().now());
            waiters::offers(txn, &self.server.locks, &self.server.live(), file, OFFERS_MAX, wanted, |txn, waiter| {
                self.server.clear_of_delegations(txn, waiter.file, waiter.lock.mode == Mode::Exclusive)
            })
        });
        offers.await.unwrap_or_default()
    }

    /// After a failure, a waiter is left until the next release on its file, or until it asks again.
    async fn transact<T>(&self, store: &Store, mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>) -> Option<T> {
        let outcome = store.transact(|txn| if txn.is_empty() { Ok(None) } else { body(txn).map(Some) }).await;
        if let Some(failure) = outcome.as_ref().err().filter(|failure| **failure != Failure::NotPrimary) {
            self.complain(format_args!("cannot hand a lock to its waiter: {failure}"));
        }
        outcome.ok()?
    }

    fn complain(&self, problem: std::fmt::Arguments<'_>) {
        if let Some(failures) = self.complaints.admit() {
            tracing::warn!(failures, "{problem}");
        }
    }

    async fn hand_over(&self, store: &Store, roster: &Roster, offer: Offer) {
        let verdict = self.tell(store, &offer).await;
        let table = &self.server.locks;
        let settle = |txn: &mut Txn<'_>| {
            let Some(mut waiter) = current(txn, &offer)? else { return Ok(false) };
            match (verdict, offer.fresh) {
                (Verdict::Accepted, _) | (Verdict::Refused, false) => waiter.stage = Stage::Told,
                (Verdict::Unanswered, _) | (Verdict::Unreachable, false) => {
                    waiter.failures = waiter.failures.saturating_add(1)
                }
                (Verdict::Refused | Verdict::Unreachable, true) => {
                    waiter.withdraw(txn, table)?;
                    waiter.failures = waiter.failures.saturating_add(1);
                    if verdict == Verdict::Refused || waiter.failures >= FAILURES_MAX {
                        return waiter.remove(txn).map(|()| false);
                    }
                }
            }
            waiter.store(txn).map(|()| waiter.stage != Stage::Told)
        };
        let again = self.transact(store, settle).await.unwrap_or(true);
        let rest = if again { REST * (1 << offer.waiter.failures.min(FAILURES_MAX)) } else { Duration::ZERO };
        roster.resting.borrow_mut().entry(offer.key).and_modify(|resting| resting.until = store.host().now() + rest);
    }

    async fn tell(&self, store: &Store, offer: &Offer) -> Verdict {
        let (host, Waiter { lock, file, by_message, .. }) = (store.host(), &offer.waiter);
        let look = |txn: &mut Txn<'_>| Ok(Host::find(txn, lock.owner.client)?.map(|client| (client, txn.box_id())));
        let Some((client, box_id)) = self.transact(store, look).await.flatten() else { return Verdict::Unreachable };
        let region = client.region(Target { box_id, file: *file }.into(), lock);
        let (address, mut verdict, mut problem) = (client.address, Verdict::Unreachable, None);
        for source in self.callbacks.sources_for(address) {
            let line = match self.callbacks.connect(host, source, address).await {
                Ok(line) => line,
                Err(error) => {
                    problem = Some(error);
                    continue;
                }
            };
            let _turn = self.calling.take(lock.owner.key()).await;
            if self.transact(store, |txn| current(txn, offer)).await.flatten().is_none() {
                return verdict;
            }
            let cookie = grant_cookie(box_id, host.random());
            let call = Granted { cookie, exclusive: lock.mode == Mode::Exclusive, region: region.clone() };
            let status = host.timeout(ANSWER_TIME_MAX, self.call(store, &line, address, &call, *by_message)).await;
            self.awaited.borrow_mut().remove(&(address, call.cookie));
            match status.flatten() {
                Some(Status::Granted) => return Verdict::Accepted,
                Some(_) => verdict = Verdict::Refused,
                None => return Verdict::Unanswered,
            }
        }
        if let Some(error) = problem.filter(|_| verdict == Verdict::Unreachable) {
            self.complain(format_args!(
                "cannot tell {address} that its lock is free: {error}. Let its rpcbind and lockd be reached over TCP"
            ));
        }
        verdict
    }

    async fn call(
        &self,
        store: &Store,
        line: &Line,
        client: IpAddr,
        call: &Granted,
        by_message: bool,
    ) -> Option<Status> {
        // A grant that came late could be taken for that of the owner's next wait.
        line.abandon_on_drop();
        if !by_message {
            let xid = line.send(store.host(), Granted::NUMBER, &call.to_xdr()).await.ok()?;
            return decode_reply::<Answer>(xid, &line.read().await.ok()?).ok().map(|answer| answer.status);
        }
        let key = (client, call.cookie.clone());
        self.awaited.borrow_mut().insert(key.clone(), None);
        line.send(store.host(), Granted::NUMBER + MESSAGE_OFFSET, &call.to_xdr()).await.ok()?;
        Some(self.heard.wait_for(|| *self.awaited.borrow().get(&key)?).await)
    }
}

/// The waiter as it is now, if the offer still stands.
fn current(txn: &mut Txn<'_>, offer: &Offer) -> Result<Option<Waiter>, Abort> {
    let stands = |waiter: &Waiter| waiter.since == offer.waiter.since && waiter.stage == Stage::Offered;
    Ok(Waiter::find(txn, &offer.waiter.lock)?.filter(stands))
}

impl Roster {
    /// Whether the waiter may be called now. If its address has its share of the calls, it rests a moment.
    fn admits(&self, claim: &Claim, now: Instant) -> bool {
        let (mut resting, party) = (self.resting.borrow_mut(), claim.owner.client().party());
        if resting.contains_key(&claim.key()) {
            return false;
        }
        let busy = resting.values().filter(|rest| rest.until == FOR_EVER && rest.party == party).count() >= OFFERS_MAX;
        if busy {
            resting.insert(claim.key(), Rest { file: claim.file, party, until: now + REST / 10 });
        }
        !busy
    }

    /// Waits until some waiters have rested enough, and gives their files. A call that has `ended` begins a rest.
    async fn rested(&self, host: &crate::io::Host, ended: &Signal) -> Changed {
        loop {
            let now = host.now();
            let over = |_: &Vec<u8>, rest: &mut Rest| rest.until <= now;
            let files: BTreeSet<_> =
                self.resting.borrow_mut().extract_if(.., over).map(|(_, rest)| rest.file).collect();
            if !files.is_empty() {
                return Changed::Files(files);
            }
            let next = self.resting.borrow().values().map(|rest| rest.until).filter(|until| *until != FOR_EVER).min();
            match next {
                Some(next) => or(host.sleep_until(next), ended.notified()).await,
                None => ended.notified().await,
            }
        }
    }
}
