//! Asking a member to do something, and getting its answer.
//!
//! An errand and its answer are JSON on the channel for small messages. The member says at once that it has taken the
//! errand, which tells it from one of a release that knows no errands. It then runs the errand to its end, whatever
//! becomes of the asker. An answer can be lost, so every errand must be safe to run again.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::election::Seat;
use super::message::Note;
use super::transport::Channel;
use super::{Replica, resize};
use crate::io::{HashMap, Signal};

/// Errands that this member runs at once. It turns down the rest.
const RUNNING_MAX: usize = 16;

/// Names and fields are part of the protocol between releases.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Errand {
    /// Gives the member's release.
    Version,
    Resize(resize::Step),
    Examine,
}

/// The error is a sentence for the operator.
type Outcome = Result<Value, String>;

#[derive(Default)]
struct Awaited {
    /// Empty once the errand has been taken, and then its outcome.
    news: RefCell<Option<Bytes>>,
    arrived: Signal,
}

#[derive(Default)]
pub(super) struct Errands {
    awaited: RefCell<HashMap<u64, Rc<Awaited>>>,
    /// Each errand that is running holds a clone.
    running: Rc<()>,
}

impl Errands {
    pub fn hear(&self, id: u64, news: Bytes) {
        if let Some(awaited) = self.awaited.borrow().get(&id) {
            awaited.news.replace(Some(news));
            awaited.arrived.notify();
        }
    }
}

/// Forgets an errand however its asker goes away.
struct Expecting<'a>(&'a Errands, u64);

impl Drop for Expecting<'_> {
    fn drop(&mut self) {
        self.0.awaited.borrow_mut().remove(&self.1);
    }
}

impl Replica {
    async fn run_errand(&self, errand: Errand) -> Outcome {
        match errand {
            Errand::Version => Ok(json!(env!("CARGO_PKG_VERSION"))),
            Errand::Resize(step) => self.take_step(step).await.map(|survey| json!(survey)),
            Errand::Examine => Ok(json!(self.examine().await)),
        }
    }

    /// The release of the member with this name.
    pub async fn version_of(&self, name: &str) -> Result<String, String> {
        let seat = self.roster.charter().seat_of(name);
        let seat = seat.ok_or_else(|| format!("there is no member {name}. `echo-ctl status` lists them"))?;
        self.send_errand(seat, Errand::Version, self.config.disk_timeout * 2).await
    }

    /// Has a member, which may be this one, run the errand. The error is a sentence that names the member. After one,
    /// the errand may have run, or be running still.
    pub(super) async fn send_errand<T: DeserializeOwned>(
        &self,
        member: Seat,
        errand: Errand,
        patience: Duration,
    ) -> Result<T, String> {
        let (errands, id, awaited) = (&self.feeds.errands, self.next_id(), Rc::<Awaited>::default());
        let (name, errand) = (self.roster.name(member), Bytes::from(json!(errand).to_string()));
        errands.awaited.borrow_mut().insert(id, awaited.clone());
        let _expecting = Expecting(errands, id);
        let answered = awaited.arrived.wait_for(|| awaited.news.borrow().clone().filter(|news| !news.is_empty()));
        let failed = async {
            if member == self.roster.me() {
                self.take_errand(&errand, move |this, news| this.feeds.errands.hear(id, news));
                return std::future::pending().await;
            }
            Err(self.deliver(member, id, errand, &awaited).await)
        };
        let answer = self.host.timeout(patience, futures_lite::future::or(async { Ok(answered.await) }, failed)).await;
        let answer = answer.unwrap_or(Err("did not finish in time. See its log"));
        let answer = answer.map_err(|why| format!("member {name} {why}"))?;
        let outcome = serde_json::from_slice::<Result<T, String>>(&answer);
        let outcome = outcome.map_err(|error| format!("member {name} runs another release: {error}. Upgrade all"))?;
        outcome.map_err(|reason| format!("member {name}: {reason}"))
    }

    /// Resolves only if no answer will come, and says why.
    async fn deliver(&self, peer: Seat, id: u64, errand: Bytes, awaited: &Awaited) -> &'static str {
        let generation = self.transport().generation(peer);
        let is_gone = || !self.is_in_touch(peer) || self.transport().generation(peer) != generation;
        let note = Note::Errand(errand).encode(id);
        if !is_gone() && self.transport().post(peer, generation, Channel::Notes, note).is_ok() {
            // A peer that has died is out of touch within a lease, so it is not taken for an old one.
            let notice = self.config.disk_timeout.max(self.config.lease * 2);
            if self.host.timeout(notice, self.changed.wait_until(is_gone)).await.is_none() {
                if awaited.news.borrow().is_none() {
                    return "ignores the request, as an older release does. Upgrade it";
                }
                self.changed.wait_until(is_gone).await;
            }
        }
        "is out of touch. `echo-ctl status` says more"
    }

    pub(super) fn answer_errand(&self, peer: Seat, generation: u64, id: u64, errand: &[u8]) {
        self.take_errand(errand, move |this, news| {
            let _ = this.transport().post(peer, generation, Channel::Notes, Note::ErrandNews(news).encode(id));
        });
    }

    fn take_errand(&self, errand: &[u8], tell: impl Fn(&Replica, Bytes) + 'static) {
        tell(self, Bytes::new());
        let finish = move |this: &Replica, outcome: Outcome| tell(this, json!(outcome).to_string().into());
        let running = self.feeds.errands.running.clone();
        match serde_json::from_slice(errand) {
            Err(_) => finish(self, Err("it runs an older release, which does not know the request. Upgrade it".into())),
            Ok(_) if Rc::strong_count(&running) > RUNNING_MAX + 1 => finish(self, Err("it is busy. Try again".into())),
            Ok(errand) => self.detach(async move |this| {
                finish(this, this.run_errand(errand).await);
                drop(running);
            }),
        }
    }
}
