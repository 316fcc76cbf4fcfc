//! The part of a box's status that comes from its charter: who belongs, what is changing, and what that waits for.

use std::time::Duration;

use super::amend::LONE_FLAGS;
use super::charter::Standing;
use super::election::{Election, Epoch, Seat, Stamp};
use super::{Quorum, Replica};

/// How long a charter that could not be taken is reported.
const CHARTER_NEWS_LIFE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Membership {
    /// It has no vote yet.
    Joining,
    Member,
    Leaving,
    Removed,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Settings {
    /// What the group calls the member that reports.
    pub member: String,
    pub quorum: Quorum,
    pub preferred_primary: String,
    /// The version of the members and settings that this member has.
    pub charter: Stamp,
    /// What an unfinished change of members or of the key waits for.
    pub changing: Option<String>,
}

impl Replica {
    pub(super) fn membership(&self, seat: Seat, epoch: &Epoch) -> Membership {
        match self.roster.charter().places[seat].standing() {
            Standing::Member if epoch.number != 0 && !epoch.seated().has(seat) || self.awaits_charter() => {
                Membership::Joining
            }
            Standing::Member => Membership::Member,
            Standing::Retiring => Membership::Leaving,
            Standing::Removed | Standing::Vacant => Membership::Removed,
        }
    }

    pub(super) fn protocol(&self, seat: Seat) -> Option<u8> {
        if seat == self.roster.me() {
            Some(*self.config.policy.protocols.end())
        } else {
            self.transport.get()?.protocol(seat)
        }
    }

    pub(super) fn settings(&self, election: &Election, epoch: &Epoch) -> Settings {
        let rules = election.rules();
        Settings {
            member: self.roster.name(rules.me),
            quorum: rules.quorum,
            preferred_primary: self.roster.names(rules.copies.filter(|seat| rules.ranks[seat] == 0)),
            charter: rules.charter,
            changing: self.changing(election, epoch),
        }
    }

    fn changing(&self, election: &Election, epoch: &Epoch) -> Option<String> {
        let (charter, retiring) = (self.roster.charter(), election.rules().retiring);
        let joining = charter.with(Standing::Member).minus(epoch.seated());
        let absent = charter.everyone().minus(election.peers_where(|peer| peer.able != 0)).without(self.roster.me());
        let names = |set| charter.names(set);
        Some(match (joining.and(absent), joining.and(charter.copies())) {
            _ if !charter.is_amended() || self.roster.is_removed() => return None,
            _ if joining.or(retiring).is_empty() && !epoch.is_joint() && !charter.is_rekeying() => return None,
            _ if election.serving().is_none() => "waiting for a primary".into(),
            (missing, _) if !missing.is_empty() => format!("waiting for {} to start and get in touch", names(missing)),
            (_, copying) if !copying.is_empty() => format!("{} is copying the box", names(copying)),
            _ if !absent.minus(retiring).is_empty() => {
                format!("waiting for {} to come back", names(absent.minus(retiring)))
            }
            _ if charter.is_rekeying() => "the members are changing their key".into(),
            _ if retiring.has(epoch.primary.into()) => "waiting for a current copy to take over".into(),
            _ => "the votes are being moved".into(),
        })
    }

    /// Why this member takes no part, if it does not.
    pub(super) fn exclusion(&self, election: &Election) -> Option<String> {
        let forged = self.transport.get().and_then(|transport| transport.forged_charter.get());
        Some(match election.diverged() {
            _ if self.roster.is_removed() => {
                "this member has been removed from the group. Its file was left as it was. Stop it; to add it again, \
                 give it an empty --data"
                    .into()
            }
            _ if self.is_replaced() => {
                let (name, recorded) =
                    (self.roster.name(self.roster.me()), self.roster.member(self.roster.me()).address);
                format!(
                    "this member has been replaced: `echo-ctl add` has moved {name} to {recorded}. Its file was left as \
                     it was. Stop it, or stop that one and add this address again"
                )
            }
            _ if self.awaits_charter() && self.config.policy.join && self.fatal.borrow().is_none() => match forged {
                Some(seen) if self.host.now() - seen < CHARTER_NEWS_LIFE => {
                    "the keys differ: a group is calling, under another key. Give this member its --key-file".into()
                }
                _ => format!(
                    "waiting to be added to a group. Run `echo-ctl add` or `echo-ctl replace` on one of its members. \
                     This one listens at {}",
                    self.roster.member(self.roster.me()).address
                ),
            },
            others if !others.is_empty() => format!(
                "the copies have diverged: this one and {} each went on without the other. Both are kept, and neither \
                 serves. Run `echo-ctl promote` on the one to go on with",
                self.roster.names(others)
            ),
            _ => return None,
        })
    }

    /// What is amiss with a server that is, or by its flags should be, alone.
    pub(super) fn lone_problem(&self) -> Option<String> {
        if self.adoption.claimed.get().is_some_and(|seen| self.host.now() - seen < CHARTER_NEWS_LIFE) {
            return Some(
                "a group with another box counts this server as a member. If it should be one, keep clients away \
                from it, and start it with --join and an empty --data"
                    .into(),
            );
        }
        (self.has_lone_flags() && !self.roster.is_alone()).then(|| LONE_FLAGS.into())
    }

    pub(super) fn has_lone_flags(&self) -> bool {
        self.config.members.len() <= 1 && !self.config.policy.join
    }

    /// Why an available-copy group that has formed has no primary.
    pub(super) fn why_none_is_available(&self, election: &Election) -> Option<String> {
        let (latest, me) = (election.latest(), self.roster.me());
        if election.rules().quorum == Quorum::Majority || latest.number == 0 {
            return None;
        }
        let unfenced = election.to_fence().and(self.fences.failed.get());
        let is_back =
            |seat| election.peer(seat).is_some_and(|peer| peer.able != 0 && peer.incarnation == latest.voters[seat]);
        let awaited = latest
            .write_set
            .filter(|seat| if seat == me { election.rules().incarnation != latest.voters[me] } else { !is_back(seat) });
        let is_available =
            election.beacon().available != 0 || !election.peers_where(|peer| peer.available != 0).is_empty();
        Some(match (self.roster.names(unfenced), self.roster.names(awaited)) {
            (names, _) if !names.is_empty() => format!("no primary: --fence-command fails for {names}. See the log"),
            (_, names) if !names.is_empty() && !is_available => format!(
                "no primary: every copy has been down, and {names} may have been the last to fail. Bring back that \
                 disk, or run `echo-ctl promote`"
            ),
            _ => "no primary yet: an election is under way".into(),
        })
    }
}
