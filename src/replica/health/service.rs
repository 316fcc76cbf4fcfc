//! Why a box takes no changes, or has no primary.

use std::time::Duration;

use crate::replica::Replica;
use crate::replica::election::{Election, Epoch};

/// A wait for a primary is explained once it has lasted this long.
const VACANCY_NOTICE: Duration = Duration::from_secs(1);

impl Replica {
    pub(super) fn service_problem(&self, election: &Election) -> Option<String> {
        match election.serving() {
            Some(epoch) => (!election.is_writable(&epoch)).then(|| self.why_writes_wait(election, &epoch)),
            None => {
                let has_lasted = self.host.now() - self.narrator.vacant_since.get() >= VACANCY_NOTICE;
                has_lasted.then(|| self.why_no_primary(election))
            }
        }
    }

    fn why_writes_wait(&self, election: &Election, epoch: &Epoch) -> String {
        let missing = self.roster.names(election.rules().copies.minus(epoch.write_set));
        let cause = match epoch.write_set.len() < election.min_copies(epoch) {
            true => "fewer hosts than --min-copies are current",
            false => "the witness is full",
        };
        format!(
            "changes wait, because {cause}. Bring back {missing}, or lower --min-copies with `echo-ctl set min-copies`"
        )
    }

    fn why_no_primary(&self, election: &Election) -> String {
        let (latest, able) = (election.latest(), election.peers_where(|peer| peer.able != 0));
        let voters = if latest.number == 0 { election.rules().everyone } else { latest.seated() };
        let absent = self.roster.names(voters.minus(able).without(self.roster.me()));
        if let Some(reason) = self.why_none_is_available(election) {
            return reason;
        }
        let own = election.beacon();
        let beacon = |seat| if seat == self.roster.me() { Some(&own) } else { election.peer(seat) };
        let unseated =
            voters.filter(|seat| beacon(seat).is_some_and(|beacon| beacon.incarnation != latest.voters[seat]));
        let electing = election.beacon().stage != 0 || !election.peers_where(|peer| peer.stage != 0).is_empty();
        match (election.is_quorum(able, &latest), latest.number) {
            (false, 0) => format!("no primary: a new group forms only with all its members, and lacks {absent}"),
            (false, _) if !unseated.is_empty() => format!(
                "no primary: {} came with new disks, which have no vote{}. Bring back the disks that they had, or run \
                 `echo-ctl promote` on the best copy",
                self.roster.names(unseated),
                if absent.is_empty() { String::new() } else { format!(", and {absent} is away") }
            ),
            (false, _) => format!("no primary: there is no majority without {absent}"),
            (true, number) if electing || number == 0 => "no primary yet: an election is under way".into(),
            (true, _) if let Some(forgetful) = self.forgetful(election) => format!(
                "no primary: the last changes were only in memory, which {} lost. Bring back any other of {} that \
                 kept running or stopped cleanly, or give those changes up with `echo-ctl accept-loss`",
                self.roster.names(forgetful),
                self.roster.names(latest.write_set)
            ),
            (true, _) if self.has_candidate(election) => format!(
                "no primary yet: a copy is taking the changes of epoch {}, which are held by {}",
                latest.number,
                self.roster.names(latest.write_set)
            ),
            (true, _) => format!(
                "no primary: one needs the changes of epoch {}, and no copy in touch has them or can get them. Bring \
                 back {}, or give them up with `echo-ctl promote`",
                latest.number,
                match self.roster.names(latest.write_set.minus(able).without(self.roster.me())) {
                    away if away.is_empty() => "the disk that has them".into(),
                    away => away,
                }
            ),
        }
    }
}
