//! The primary's part in a change: issuing charters, seeing each change through, and handing the box over.
//!
//! All that remains to be done can be read from the charter and the epoch, so any later primary goes on with it.

use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::amend::{Amendment, Draft, Survey};
use super::charter::{Charter, Keying, Standing};
use super::election::{Election, Epoch, Seat, Stamp};
use super::message::Answer;
use super::{Call, Refusal, Replica};

/// What an amendment's record starts with. No RPC call can, so no client can make one.
const PREFIX: &[u8] = b"EchoAmends";
/// The first version of the protocol that has charters.
const CHARTER_PROTOCOL: u8 = 2;
/// How long changes are held back for a hand-over that cannot be made.
const DRAIN_MAX: Duration = Duration::from_secs(1);

/// An amendment that a quorum has stable.
#[derive(Debug, Serialize, Deserialize)]
pub struct Amended {
    pub stamp: Stamp,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Manner {
    /// Lifts the guard.
    pub force: bool,
    /// Only finds out whether it would be refused.
    pub trial: bool,
}

#[derive(Default)]
pub(super) struct Steward {
    /// An operator is waiting for the hand-over.
    hurried: Cell<bool>,
}

pub(super) fn amendment_within(record: &[u8]) -> Option<&[u8]> {
    record.strip_prefix(PREFIX)
}

impl Replica {
    /// Has the primary amend the charter, and waits for one if need be. The error is a sentence for the operator.
    pub async fn amend(&self, amendment: &Amendment, manner: Manner) -> Result<Amended, String> {
        self.expect_charters()?;
        let record = [PREFIX, &serde_json::to_vec(&(amendment, manner)).expect("plain data")].concat().into();
        let call = Call { caller: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)), record, age: Duration::ZERO };
        let answer = self.call(call).await.ok().and_then(|answer| serde_json::from_slice(&answer.to_vec()).ok());
        let unanswered = "this member is stopping or has been removed";
        answer.unwrap_or_else(|| Err(format!("{unanswered}. See `echo-ctl status`")))
    }

    pub(super) async fn answer_amendment(&self, text: &[u8]) -> Answer {
        let (amendment, manner): (Amendment, Manner) = serde_json::from_slice(text).or(Err(Refusal::Reset))?;
        let outcome = self.carry_out(&amendment, manner).await?;
        Ok(serde_json::to_vec(&outcome).expect("plain data").into())
    }

    async fn carry_out(&self, amendment: &Amendment, manner: Manner) -> Result<Result<Amended, String>, Refusal> {
        let (reign, epoch) = (self.election.borrow().reign(), self.issuing_epoch().ok_or(Refusal::NotPrimary)?);
        let survey = self.survey(epoch);
        let draft =
            self.expect_charters().and_then(|()| Draft::new(*self.roster.charter(), &survey, amendment, manner.force));
        let Draft { charter, warnings, .. } = match draft {
            Ok(draft) => draft,
            Err(reason) => return Ok(Err(reason)),
        };
        if manner.trial {
            return Ok(Ok(Amended { stamp: charter.stamp, warnings }));
        }
        if self.transport.get().is_none() && charter.everyone().len() > 1 {
            match self.site.bind(self.own_address(&charter).expect("a draft with peers has an address")).await {
                Ok(sockets) => self.connect(sockets),
                Err(reason) => return Ok(Err(reason)),
            }
            // Time has passed, so the call starts again.
            return Err(Refusal::NotPrimary);
        }
        let stamp = self.issue(charter, &epoch);
        self.steward.hurried.update(|hurried| hurried || matches!(amendment, Amendment::Prefer(_)));
        let ratified = || {
            let election = self.election.borrow();
            let ratified = election.rules().charter >= stamp && election.is_charter_ratified();
            if election.reign() == reign { ratified.then_some(Ok(())) } else { Some(Err(Refusal::NotPrimary)) }
        };
        self.changed.wait_for(ratified).await?;
        Ok(Ok(Amended { stamp, warnings }))
    }

    /// The epoch in which this member may issue a charter now: it is primary, and nobody in earshot has a newer one.
    fn issuing_epoch(&self) -> Option<Epoch> {
        let (election, terms) = (self.election.borrow(), self.serving.borrow().as_ref()?.terms);
        let newest = election.peers_where(|peer| peer.charter > election.rules().charter).is_empty();
        (newest && self.host.now() < terms.lease && self.adoption.pending.get().is_none()).then_some(terms.epoch)
    }

    fn survey(&self, epoch: Epoch) -> Survey {
        let (election, me) = (self.election.borrow(), self.roster.me());
        let present = election.peers_where(|peer| peer.able != 0 && peer.leaving == 0).with(me);
        let own = (election.beacon().handicap() != 0).then_some(me).into_iter();
        Survey {
            me,
            epoch,
            present,
            found: std::array::from_fn(|seat| self.found_at(seat).filter(|_| present.has(seat))),
            handicapped: election.peers_where(|peer| peer.handicap() != 0).or(own.collect()),
            min_copies: election.rules().min_copies,
            key: self.config.key,
            spread: self.config.policy.spread,
            has_lone_flags: self.has_lone_flags(),
        }
    }

    pub(super) fn is_outdated(&self, peer: Seat) -> bool {
        self.transport().protocol(peer).is_some_and(|version| version < CHARTER_PROTOCOL)
    }

    fn expect_charters(&self) -> Result<(), String> {
        match self
            .roster
            .peers()
            .find(|peer| self.is_outdated(*peer) && !self.roster.charter().is_amended())
            .map(|peer| self.roster.name(peer))
        {
            Some(name) => {
                Err(format!("member {name} runs a release that cannot change while it runs. Upgrade it first"))
            }
            None => Ok(()),
        }
    }

    fn issue(&self, mut charter: Charter, epoch: &Epoch) -> Stamp {
        (charter.stamp, charter.group) = (Stamp { epoch: epoch.number, count: charter.stamp.count + 1 }, epoch.group);
        self.propose_charter(charter, self.roster.me());
        charter.stamp
    }

    /// The next charter of a change that is under way, if its time has come.
    fn next_charter(&self, election: &Election, epoch: &Epoch) -> Option<Charter> {
        let mut charter = *self.roster.charter();
        if charter.with(Standing::Member) == epoch.seated()
            && election.rules().retiring.is_empty()
            && !charter.is_rekeying()
        {
            return None;
        }
        if charter.stamp.epoch < election.reign() {
            return Some(charter);
        }
        let awaited = if charter.hasty == 0 { charter.everyone() } else { election.peers_where(|peer| peer.able != 0) };
        let all_know = awaited.minus(election.informed()).without(self.roster.me()).is_empty();
        match charter.keying() {
            Keying::Announced if all_know => charter.set_keys(Keying::Switched, charter.other_key, charter.key),
            Keying::Switched if all_know => charter.set_keys(Keying::Settled, charter.key, charter.other_key),
            _ => {}
        }
        for seat in election.rules().retiring.minus(epoch.seated()).filter(|_| !epoch.is_joint()).seats() {
            charter.places[seat].set_standing(Standing::Removed);
        }
        (election.is_charter_ratified() && charter != *self.roster.charter()).then_some(charter)
    }

    pub(super) fn see_changes_through(&self) {
        self.review_hurry(&self.election.borrow());
        if self.roster.charter().is_amended()
            && let Some(epoch) = self.issuing_epoch()
            && let Some(charter) = self.next_charter(&self.election.borrow(), &epoch)
        {
            self.issue(charter, &epoch);
        }
    }

    /// Gives the box to the preferred copy once that has been current for `--failback`. It goes at once if an operator has
    /// asked for that or for this member's removal, or if another copy is fitter.
    pub(super) async fn hand_over(&self) {
        // A charter that is on its way to the disk may prefer somebody else, this member too.
        let heir = || self.election.borrow().heir().filter(|_| self.adoption.pending.get().is_none());
        let is_urgent = |heir| self.steward.hurried.get() || self.election.borrow().must_give_way_to(heir);
        loop {
            let chosen = self.changed.wait_for(heir).await;
            let interrupted = self.changed.wait_until(|| heir() != Some(chosen) || is_urgent(chosen));
            match self.config.policy.failback {
                Some(steady) => drop(self.host.timeout(steady, interrupted).await),
                None => interrupted.await,
            }
            let Some(store) = self.store().filter(|_| heir() == Some(chosen)) else { continue };
            self.draining.update(|count| count + 1);
            self.step();
            let drained = self.host.timeout(DRAIN_MAX, store.settle()).await.is_some_and(|settled| settled.is_ok());
            self.host.yield_now().await;
            if drained && heir() == Some(chosen) {
                self.election.borrow_mut().hand_over(chosen);
            }
            self.draining.update(|count| count - 1);
            self.step();
            self.host.sleep(if drained { Duration::ZERO } else { DRAIN_MAX }).await;
        }
    }

    /// An operator's hurry lasts until the box has gone, or is found to be where it belongs.
    fn review_hurry(&self, election: &Election) {
        let is_home = election.rules().ranks[self.roster.me()] == 0 && self.adoption.pending.get().is_none();
        self.steward.hurried.update(|hurried| hurried && election.reign() != 0 && !is_home);
    }
}
