//! Calling clients back, one callback at a time for each.
//!
//! - A callback's number is committed before it is sent. After a failover or a timeout nobody knows whether the last
//!   one arrived, so its number is sent again with no operation. Whatever the answer, the client has then had it.
//! - The address of the back channel is in the box too. So a connection that a surviving member holds is called at once
//!   by a new primary, before its client has noticed anything.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::or;

use super::keeper::attempt;
use super::records::{ClientId, Endpoint, StateKey};
use super::states::State;
use super::wire::*;
use super::{Live, clients};
use crate::disk::{Failure, Store, Txn};
use crate::fs;
use crate::io::{Instant, Signal};
use crate::nfs::{Server, Target};
use crate::rpc::xdr::{Array, Decoder, Malformed, Xdr};
use crate::rpc::{self, CallHeader};

/// A callback that is not answered in this time counts as lost, and its channel as down.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(2);
/// The wait before trying again a client that cannot be reached, and an errand that it was not ready for.
const UNREACHABLE_PAUSE: Duration = Duration::from_secs(1);
const UNREADY_PAUSE: Duration = Duration::from_millis(100);
/// How many clients one transaction numbers callbacks for.
const CLIENTS_MAX: usize = 32;
/// Beyond this many errands for one client, its waiters are left to ask again by themselves. Recalls are bounded by its
/// delegations.
const NOTICES_MAX: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Errand {
    Recall(StateKey),
    /// This waiter's lock is free. It stays in the box until it has been told, so that a new primary would tell it.
    Tell(StateKey),
    /// It has been.
    Forget(StateKey),
}

#[derive(Default)]
pub(super) struct Errands {
    queues: RefCell<BTreeMap<ClientId, Queue>>,
    news: Signal,
}

#[derive(Default)]
struct Queue {
    /// Only the first is ever under way.
    errands: VecDeque<Errand>,
    sent: Option<Sent>,
    /// When what was sent counts as lost, or else when to send next.
    due: Instant,
    /// Callbacks that failed, so that each session gets its turn.
    failures: usize,
}

#[derive(Clone, Copy)]
struct Sent {
    xid: u32,
    session: SessionId,
    address: Endpoint,
    has_errand: bool,
}

enum Plan {
    Send(Sent, SocketAddr, Bytes),
    Obsolete,
    Unreachable,
}

impl Errands {
    pub fn add(&self, client: ClientId, errand: Errand) {
        let mut queues = self.queues.borrow_mut();
        let errands = &mut queues.entry(client).or_default().errands;
        if matches!(errand, Errand::Recall(_)) || (errands.len() < NOTICES_MAX && !errands.contains(&errand)) {
            errands.push_back(errand);
            self.news.notify();
        }
    }
}

impl Live {
    pub(super) fn bind(&self, session: &SessionId, address: SocketAddr) {
        self.with_path(session, |path| path.up = Some(address.into()));
        if let Some(queue) = self.errands.queues.borrow_mut().get_mut(&ClientId::of(session)) {
            // What went to the connection before this one will not be answered.
            queue.sent.take_if(|sent| sent.session == *session && sent.address != address.into());
            queue.due = if queue.sent.is_some() { queue.due } else { Instant(0) };
            self.errands.news.notify();
        }
    }

    /// The clients to call now, each with its errand and its count of failures, and when the next of the others is due.
    fn review(&self, now: Instant) -> (Vec<(ClientId, Errand, usize)>, Option<Instant>) {
        let mut queues = self.errands.queues.borrow_mut();
        queues.retain(|_, queue| !queue.errands.is_empty());
        let mut calls = Vec::new();
        for (client, queue) in queues.iter_mut().filter(|(_, queue)| queue.due <= now).take(CLIENTS_MAX) {
            if let Some(lost) = queue.sent.take() {
                self.with_path(&lost.session, |path| path.up = None);
                queue.failures += 1;
            }
            calls.push((*client, queue.errands[0], queue.failures));
        }
        (calls, queues.values().map(|queue| queue.due).min())
    }

    fn plan(&self, txn: &mut Txn<'_>, client: ClientId, errand: &Errand, failures: usize) -> Result<Plan, fs::Error> {
        let Some(operation) = self.operation(txn, client, errand)? else { return Ok(Plan::Obsolete) };
        let mut routes = Vec::new();
        for (session, _) in clients::sessions(txn, client)? {
            let path = self.with_path(&session, |path| *path);
            if let Some(channel) = clients::back_channel(txn, &session)?.filter(|_| !path.faulty)
                && let (Some(address), Some(auth)) = (channel.address.get(), channel.credentials())
            {
                routes.push((path, session, channel, address, auth));
            }
        }
        let working = routes.iter().find(|route| route.0.up.is_some());
        let Some(&(path, session, mut channel, address, auth)) = working.or(routes.get(failures % routes.len().max(1)))
        else {
            return Ok(Plan::Unreachable);
        };
        let has_errand = path.settled || channel.sequence == 0;
        if has_errand {
            channel.sequence.set(channel.sequence.get().wrapping_add(1));
            clients::store_back_channel(txn, &session, &channel)?;
        }
        let sequence = channel.sequence.get();
        let first = CbSequence { session, sequence, slot: 0, highest_slot: 0, cache_this: false, referring_calls: 0 };
        let operations = [CallbackOperation::Sequence(first)].into_iter().chain(has_errand.then_some(operation));
        let (xid, program, mut record) = (txn.random() as u32, channel.program.get(), Vec::new());
        CallHeader { xid, program, version: CALLBACK_VERSION, procedure: CB_COMPOUND, auth }.encode(&mut record);
        let (minor_version, operations) = (channel.minor_version.into(), Array(operations.collect()));
        CbCompound { tag: Opaque::default(), minor_version, ident: 0, operations }.encode(&mut record);
        Ok(Plan::Send(Sent { xid, session, address: channel.address, has_errand }, address, record.into()))
    }

    /// `None` if the errand no longer needs doing.
    fn operation(
        &self,
        txn: &mut Txn<'_>,
        client: ClientId,
        errand: &Errand,
    ) -> Result<Option<CallbackOperation>, fs::Error> {
        let box_id = txn.box_id();
        Ok(match errand {
            Errand::Recall(key) => {
                State::get(txn, *key)?.filter(|state| state.record.class.is_delegation()).map(|state| {
                    let file = Target { box_id, file: state.record.file() }.into();
                    CallbackOperation::Recall(CbRecall { stateid: state.stateid(), truncate: false, file })
                })
            }
            Errand::Tell(key) => State::get(txn, *key)?.map(|waiter| {
                let owner = StateOwner { client: client.get(), name: Opaque(waiter.lock_owner().name.into()) };
                CallbackOperation::NotifyLock(CbNotifyLock {
                    file: Target { box_id, file: waiter.record.file() }.into(),
                    owner,
                })
            }),
            Errand::Forget(key) => State::get(txn, *key)?.map_or(Ok(()), |waiter| waiter.remove(txn)).map(|()| None)?,
        })
    }

    /// Takes a client's reply to a callback.
    pub(super) fn hear_answer(&self, now: Instant, from: SocketAddr, record: &Bytes) {
        let mut queues = self.errands.queues.borrow_mut();
        let is_answered = |sent: &mut Sent| record.starts_with(&sent.xid.to_be_bytes()) && sent.address == from.into();
        let answered =
            queues.iter_mut().find_map(|(client, queue)| Some((*client, queue.sent.take_if(is_answered)?, queue)));
        let Some((client, sent, queue)) = answered else { return };
        let [delay, bad_session, uncached, false_retry] =
            [Status::Delay, Status::BadSession, Status::RetryUncachedRep, Status::SeqFalseRetry].map(u32::from);
        let statuses = rpc::decode_reply_with(sent.xid, record, statuses).ok();
        let pause = self.with_path(&sent.session, |path| match statuses {
            Some((first, last)) if first == OK || [uncached, false_retry].contains(&first) => {
                (path.up, path.settled) = (Some(sent.address), true);
                let Some(errand) = sent.has_errand.then(|| queue.errands.pop_front()).flatten() else {
                    return Duration::ZERO;
                };
                match errand {
                    // A recall can overtake the reply that granted its delegation.
                    Errand::Recall(delegation) if last != OK => {
                        self.note_disowned(
                            delegation,
                            [Status::BadHandle, Status::BadStateId].map(u32::from).contains(&last),
                        );
                        queue.errands.push_back(errand);
                        return UNREADY_PAUSE;
                    }
                    Errand::Recall(delegation) => {
                        self.note_disowned(delegation, false);
                        self.note_progress(client);
                    }
                    Errand::Tell(waiter) | Errand::Forget(waiter) => queue.errands.push_front(Errand::Forget(waiter)),
                }
                Duration::ZERO
            }
            Some((first, _)) if first == delay => UNREADY_PAUSE,
            other => {
                (path.up, path.faulty) = (None, other.is_some_and(|(first, _)| first != bad_session));
                queue.failures += 1;
                UNREACHABLE_PAUSE
            }
        });
        queue.due = now + pause;
        self.errands.news.notify();
    }
}

/// Those of CB_SEQUENCE and of the whole callback.
fn statuses(input: &mut Decoder<'_>) -> Result<(u32, u32), Malformed> {
    let (last, _tag, count) = (input.get()?, input.get::<Opaque>()?, input.get::<u32>()?);
    let first = if count > 0 && input.get::<u32>()? == CB_SEQUENCE { input.get()? } else { last };
    while input.get::<u32>().is_ok() {}
    Ok((first, last))
}

impl Server {
    /// Ends when this member is no longer primary.
    pub(super) async fn run_errands(&self, store: &Store, live: &Live) {
        let host = store.host();
        loop {
            let news = live.errands.news.notified();
            let (calls, next) = live.review(host.now());
            if calls.is_empty() {
                match next {
                    Some(next) => or(news, host.sleep_until(next)).await,
                    None => news.await,
                }
                continue;
            }
            let plan_all = |txn: &mut Txn<'_>| {
                calls.iter().map(|(client, errand, failures)| live.plan(txn, *client, errand, *failures)).collect()
            };
            let plans: Vec<Plan> = match attempt(store, plan_all).await {
                Ok(Ok(plans)) => plans,
                Err(Failure::NotPrimary) => return,
                // The delegations are revoked in the end, and the keeper reports the damage.
                _ => calls.iter().map(|_| Plan::Unreachable).collect(),
            };
            let mut queues = live.errands.queues.borrow_mut();
            for ((client, ..), plan) in calls.iter().zip(plans) {
                let queue = queues.get_mut(client).expect("only this task removes a queue");
                match plan {
                    Plan::Send(sent, address, record) => {
                        live.with_path(&sent.session, |path| path.settled = false);
                        (queue.sent, queue.due) = (Some(sent), host.now() + ANSWER_TIME_MAX);
                        self.call_back(address, record);
                    }
                    Plan::Obsolete => drop(queue.errands.pop_front()),
                    Plan::Unreachable => queue.due = host.now() + UNREACHABLE_PAUSE,
                }
            }
        }
    }
}
