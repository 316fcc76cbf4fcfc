//! An operator's last resort: making one surviving copy the whole group.

use super::Replica;
use super::charter::Standing;
use super::election::{Beacon, Election, Head, Stamp};
use crate::disk::Kind;

/// What promoting this member costs.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Promotion {
    /// The last batch that the box will have.
    pub last_batch: u64,
    /// Whether this copy was current in the last epoch that it knows of.
    pub was_current: bool,
    /// The members that will be removed and fenced off.
    pub removed: Vec<String>,
    /// What may be lost, as a sentence.
    pub at_risk: String,
}

impl Replica {
    /// Says what a promotion would cost, and makes it if `commit`. The error is a sentence for the operator.
    pub async fn promote(&self, commit: bool) -> Result<Promotion, String> {
        self.changed.wait_until(|| !self.following.is_busy() || self.forwarding.has_route()).await;
        let promotion = self.assess_promotion()?;
        if !commit {
            return Ok(promotion);
        }
        self.span.in_scope(|| tracing::warn!("an operator has promoted this member: {}", promotion.at_risk));
        let (mut charter, me) = (*self.roster.charter(), self.roster.me());
        let epoch = self.election.borrow_mut().promote();
        (charter.stamp, charter.group) = (Stamp { epoch, count: 0 }, self.election.borrow().latest().group);
        self.roster.peers().for_each(|peer| charter.places[peer].set_standing(Standing::Removed));
        charter.places[me].set_standing(Standing::Member);
        // The vote and the charter reach the disk together.
        self.propose_charter(charter, me);
        let failure = || self.volume.failure().map(|failure| Err(failure.to_string()));
        self.changed.wait_for(|| self.forwarding.has_route().then_some(Ok(())).or_else(failure)).await?;
        Ok(promotion)
    }

    /// Whether a copy in touch has a vote, and has or can get every batch that anybody in touch knows to be committed.
    pub(super) fn has_candidate(&self, election: &Election) -> bool {
        let (own, latest) = (self.beacon(), election.latest());
        let peers = election.peers_where(|peer| peer.able != 0).seats().filter_map(|seat| election.peer(seat));
        let present = Vec::from_iter(peers.chain([&own]));
        let committed = present.iter().map(|beacon| beacon.committed.max(beacon.commit_point.sequence)).max();
        let holders =
            present.iter().filter(|beacon| beacon.is_current(&latest) && Some(beacon.head.sequence) >= committed);
        let can_lead = |copy: &Beacon, holder: &Beacon| {
            let seat = usize::from(copy.seat);
            let is_voter = election.rules().copies.has(seat) && latest.voters[seat] == copy.incarnation;
            is_voter && copy.sound != 0 && holder.oldest <= copy.head.sequence
        };
        holders.into_iter().any(|holder| present.iter().any(|copy| can_lead(copy, holder)))
    }

    fn assess_promotion(&self) -> Result<Promotion, String> {
        let (election, me) = (self.election.borrow(), self.roster.me());
        let (own, latest) = (election.beacon(), election.latest());
        let present = election.peers_where(|peer| peer.able != 0);
        let newness = |prospective: u64, head: Head| (prospective, head.sequence);
        let better = election.peers_where(|peer| {
            peer.sound != 0 && newness(peer.vote.prospective, peer.head) > newness(own.vote.prospective, own.head)
        });
        let better = better.and(present).and(election.rules().copies);
        let can_elect =
            election.is_quorum(present, &latest) && election.diverged().is_empty() && self.has_candidate(&election);
        if election.serving().is_some() {
            return Err("the box has a primary. To be rid of lost members, run `echo-ctl remove` or `replace`".into());
        } else if self.volume.kind() == Kind::Witness {
            return Err("this member is a witness, and has no copy. Run this on a full copy".into());
        } else if self.roster.is_removed() {
            return Err("this member has been removed, and its group went on without it".into());
        } else if own.vote.service.number == 0 || own.head.sequence == 0 && own.sound != 0 && !own.is_current(&latest) {
            return Err(format!("{}. Otherwise run this on a member that has the box", self.emptiness()));
        } else if own.able == 0 || own.sound == 0 {
            return Err("this member has no whole copy of the box. Try another, or restore a backup".into());
        } else if !better.is_empty() {
            return Err(format!("{} has a newer copy. Run this there", self.roster.names(better)));
        } else if can_elect {
            return Err(
                "enough members are in touch to elect a primary. `echo-ctl status` says what they wait for".into()
            );
        }
        let (last_batch, was_current) = (own.head.sequence, own.is_current(&latest));
        let away = election.rules().everyone.minus(present).without(me);
        let at_risk = match (election.diverged(), was_current) {
            (others, _) if !others.is_empty() => {
                format!("every change that only {} has will be missing from the box", self.roster.names(others))
            }
            (_, true) => format!(
                "this copy was current in epoch {}, the last that it knows of. If {} went on without it, every change \
                 since then is lost",
                latest.number,
                self.roster.names(away)
            ),
            (_, false) => format!(
                "this copy is stale: it was left out of epoch {}, and every change after its batch {last_batch} is lost",
                latest.number
            ),
        };
        let removed = self.roster.peers().map(|peer| self.roster.name(peer)).collect();
        Ok(Promotion { last_batch, was_current, removed, at_risk })
    }
}
