//! Getting each call to the primary, wherever that is, and holding it while there is none.
//!
//! A call that loses its primary is sent again to the next one. That is safe because the service runs a call at most
//! once, and is told how long the call has been on its way.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::or;

use super::election::Seat;
use super::message::{Answer, Forwarded, decode_answer, decode_callback, encode_answer, encode_callback};
use super::steward::amendment_within;
use super::transport::Channel;
use super::{Call, Refusal, Replica, Reset};
use crate::io::{HashMap, Instant, Payload, Signal};

/// How many forwarded calls of one peer and class, and how many bytes of them, the primary works on at once.
const CALLS_MAX: usize = 512;
const CALL_BYTES_MAX: usize = 8 << 20;
/// The wait before asking again a primary that has said that it is not one, or not yet.
const RETRY: Duration = Duration::from_millis(2);
/// How many callbacks may wait here, and how long one may wait for room in a channel. The service resends lost ones.
const CALLBACKS_MAX: usize = 1024;
const CALLBACK_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Route {
    #[default]
    Hold,
    Here {
        epoch: u64,
    },
    There {
        primary: Seat,
        epoch: u64,
        generation: u64,
    },
    Stopped,
}

#[derive(Default)]
struct Awaited {
    answer: RefCell<Option<Answer>>,
    arrived: Signal,
}

#[derive(Default)]
pub(super) struct Forwarding {
    route: Cell<Route>,
    rerouted: Signal,
    awaited: RefCell<HashMap<u64, Rc<Awaited>>>,
    none_awaited: Signal,
    callbacks: RefCell<VecDeque<(SocketAddr, Bytes)>>,
    called_back: Signal,
    pub calls_forwarded: Cell<u64>,
}

impl Forwarding {
    pub fn has_route(&self) -> bool {
        matches!(self.route.get(), Route::Here { .. } | Route::There { .. })
    }

    /// Waits until no call is out with the primary.
    pub async fn finish(&self) {
        self.none_awaited.wait_until(|| self.awaited.borrow().is_empty()).await;
    }
}

/// Forgets a call however its caller goes away.
struct Expecting<'a>(&'a Forwarding, u64);

impl Drop for Expecting<'_> {
    fn drop(&mut self) {
        self.0.awaited.borrow_mut().remove(&self.1);
        self.0.none_awaited.notify();
    }
}

impl Replica {
    pub(super) fn steer_calls(&self) {
        let serving = self.election.borrow().serving().map(|epoch| (usize::from(epoch.primary), epoch.number));
        let route = match serving {
            _ if self.stopped.get() || self.roster.is_removed() || self.is_replaced() => Route::Stopped,
            Some((_, epoch)) if self.serving.borrow().is_some() => Route::Here { epoch },
            Some((primary, epoch)) if primary != self.roster.me() => {
                Route::There { primary, epoch, generation: self.transport().generation(primary) }
            }
            _ => Route::Hold,
        };
        if self.forwarding.route.replace(route) != route {
            if matches!(route, Route::Here { .. }) {
                self.service.take_over(&self.name.borrow());
            }
            self.forwarding.rerouted.notify();
        }
    }

    /// Gets the call answered by the primary, however many failovers that takes.
    pub async fn call(&self, mut call: Call) -> Result<Payload, Reset> {
        let Forwarding { route: current, rerouted, .. } = &self.forwarding;
        let mut since = None;
        loop {
            let now = self.host.now();
            call.age += now - since.replace(now).unwrap_or(now);
            let route = current.get();
            let moved = || rerouted.wait_until(move || current.get() != route);
            let answer = match route {
                Route::Stopped => Err(Refusal::Reset),
                Route::Hold => {
                    moved().await;
                    continue;
                }
                Route::Here { epoch } => self.run(epoch, &call).await,
                Route::There { primary, epoch, generation } => {
                    let lost = async {
                        moved().await;
                        Err(Refusal::NotPrimary)
                    };
                    or(self.forward(primary, epoch, generation, &call), lost).await
                }
            };
            match answer {
                Ok(reply) => return Ok(reply),
                Err(Refusal::Reset) => return Err(Reset),
                Err(Refusal::NotPrimary) => drop(self.host.timeout(RETRY, moved()).await),
            }
        }
    }

    async fn run(&self, epoch: u64, call: &Call) -> Answer {
        let serving = self.serving.borrow().as_ref().map(|serving| (serving.terms.epoch.number, serving.store.clone()));
        let (_, store) = serving.filter(|(number, _)| *number == epoch).ok_or(Refusal::NotPrimary)?;
        match amendment_within(&call.record) {
            Some(amendment) => self.answer_amendment(amendment).await,
            None => self.service.call(&store, call).await,
        }
    }

    async fn forward(&self, primary: Seat, epoch: u64, generation: u64, call: &Call) -> Answer {
        let (id, awaited) = (self.next_id(), Rc::<Awaited>::default());
        self.forwarding.awaited.borrow_mut().insert(id, awaited.clone());
        self.forwarding.calls_forwarded.update(|count| count + 1);
        let _expecting = Expecting(&self.forwarding, id);
        let sent_after = Instant(self.election.borrow().peer(primary).ok_or(Refusal::NotPrimary)?.asked);
        let message = Forwarded { epoch, sent_after, call: call.clone() }.encode(id);
        let channel = if self.service.is_change(&call.record) { Channel::Changes } else { Channel::Queries };
        self.transport().send(primary, generation, channel, message).await.or(Err(Refusal::NotPrimary))?;
        awaited.arrived.wait_for(|| awaited.answer.take()).await
    }

    /// The next record that the primary has for a client. Every member gets each, since only the one that has the
    /// client's connection knows that it does. A primary's callbacks go nowhere unless it is awaiting this.
    pub async fn next_callback(&self) -> (SocketAddr, Bytes) {
        let Forwarding { callbacks, called_back, .. } = &self.forwarding;
        let own = async {
            let (client, record) = self.service.next_callback().await;
            for peer in self.roster.peers().filter(|peer| self.is_in_touch(*peer)) {
                let (generation, message) = (self.transport().generation(peer), encode_callback(client, &record));
                self.detach(async move |this| {
                    let sent = this.transport().send(peer, generation, Channel::Replies, message);
                    this.host.timeout(CALLBACK_PATIENCE, sent).await;
                });
            }
            (client, record)
        };
        or(called_back.wait_for(|| callbacks.borrow_mut().pop_front()), own).await
    }

    pub(super) async fn read_answers(&self, peer: Seat) {
        loop {
            let (message, _) = self.transport().receive(peer, Channel::Replies).await;
            if let Some((id, answer)) = decode_answer(&message)
                && let Some(awaited) = self.forwarding.awaited.borrow().get(&id)
            {
                awaited.answer.replace(Some(answer));
                awaited.arrived.notify();
            } else if let Some(callback) = decode_callback(&message)
                && self.forwarding.callbacks.borrow().len() < CALLBACKS_MAX
            {
                self.forwarding.callbacks.borrow_mut().push_back(callback);
                self.forwarding.called_back.notify();
            }
        }
    }

    pub(super) async fn answer_calls(&self, peer: Seat, channel: Channel) {
        // Calls and bytes in progress.
        let load = Rc::new((Cell::new(0), Cell::new(0), Signal::default()));
        loop {
            let (calls, bytes, eased) = &*load;
            eased.wait_until(|| calls.get() < CALLS_MAX && bytes.get() < CALL_BYTES_MAX).await;
            let (message, generation) = self.transport().receive(peer, channel).await;
            let Some((id, Forwarded { epoch, sent_after, mut call })) = Forwarded::decode(&message) else { continue };
            calls.update(|calls| calls + 1);
            bytes.update(|bytes| bytes + message.len());
            let load = load.clone();
            self.detach(async move |this| {
                call.age = call.age.saturating_add(this.host.now() - sent_after);
                let answer = encode_answer(id, this.run(epoch, &call).await);
                let _ = this.transport().send(peer, generation, Channel::Replies, answer).await;
                let (calls, bytes, eased) = &*load;
                calls.update(|calls| calls - 1);
                bytes.update(|bytes| bytes - message.len());
                eased.notify();
            });
        }
    }
}
