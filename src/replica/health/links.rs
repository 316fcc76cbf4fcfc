//! What is wrong between members: who is not heard and why, narrow paths, clocks, and flags that differ.

use std::net::SocketAddr;
use std::time::Duration;

use super::Health;
use crate::io::{Host, Instant};
use crate::replica::election::{Beacon, Election, Seat, Set};
use crate::replica::transport::{MTU_MIN, Mismatch};
use crate::replica::{Member, Replica};

/// How long a mismatch with a peer, or a rival for its seat, is reported after it was last seen.
const MISMATCH_LIFE: Duration = Duration::from_secs(3);
/// A rival or a wrong clock counts once it has lasted this long. A datagram that was held up looks like either.
const PERSISTENCE: Duration = Duration::from_secs(1);
const SKEW_MAX: Duration = Duration::from_secs(2);
/// Where these differ, a failover changes what clients get.
const FLAGS_THAT_MATTER: [&str; 3] = ["allow", "floating-address", "min-copies"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dispute {
    Roster,
    Group(u64),
    Level,
}

/// What has lately been seen of one peer.
#[derive(Clone, Copy, Default)]
pub(super) struct Symptoms {
    /// Why its authentic beacons had to be ignored.
    dispute: Option<(Dispute, Instant)>,
    /// By how many nanoseconds its time of day is ahead, and since when.
    skew: Option<(i128, Instant)>,
    /// The same by its last beacon, however small.
    ahead: Option<i128>,
    /// Another process with its name, and when that was first and last seen.
    rival: Option<(SocketAddr, Instant, Instant)>,
}

impl Health {
    pub fn note_clock(&self, peer: Seat, beacon: &Beacon, host: &Host) {
        let ahead = i128::from(beacon.wall_clock) - i128::from(host.wall_clock());
        let is_large = |nanos: i128| nanos.unsigned_abs() > SKEW_MAX.as_nanos();
        let Symptoms { skew, ahead: last, .. } = &mut self.symptoms.borrow_mut()[peer];
        *last = Some(ahead).filter(|_| beacon.wall_clock != 0);
        let lasting = skew.filter(|(before, _)| !is_large(ahead - before));
        *skew = lasting.or(Some((ahead, host.now()))).filter(|_| beacon.wall_clock != 0 && is_large(ahead));
    }

    /// In seconds.
    pub fn clock_ahead(&self, peer: Seat) -> Option<f64> {
        self.symptoms.borrow()[peer].ahead.map(|nanos| nanos as f64 / 1e9)
    }

    pub fn note_rival(&self, peer: Seat, address: SocketAddr, now: Instant) {
        let rival = &mut self.symptoms.borrow_mut()[peer].rival;
        let lasting = rival.filter(|(_, _, last)| now - *last < MISMATCH_LIFE);
        *rival = Some((address, lasting.map_or(now, |(_, first, _)| first), now));
    }
}

/// In its largest unit.
fn roughly(nanos: u128) -> String {
    let exact = humantime::format_duration(Duration::from_secs((nanos as f64 / 1e9).round() as u64)).to_string();
    exact.split(' ').next().unwrap_or_default().into()
}

impl Replica {
    /// Whether a beacon is from a member of the same group. If a majority is of one other group, this box is the stray.
    pub(in crate::replica) fn is_welcome(&self, peer: Seat, beacon: &Beacon) -> bool {
        // A release that knows no charters would count votes by its flags.
        if self.roster.charter().is_amended() && self.is_outdated(peer) {
            return false;
        }
        // Until it has the group's charter, a blank member cannot know its seat.
        if beacon.charter > self.roster.charter().stamp && self.is_blank() {
            return false;
        }
        let dispute = match self.election.borrow().is_foreign(beacon) {
            _ if beacon.roster != self.roster.charter().founding || usize::from(beacon.seat) != peer => {
                Some(Dispute::Roster)
            }
            true => Some(Dispute::Group(beacon.vote.service.group)),
            false => (beacon.level_max < self.volume.level()).then_some(Dispute::Level),
        };
        self.health.symptoms.borrow_mut()[peer].dispute = dispute.map(|dispute| (dispute, self.host.now()));
        let others: Set = self.roster.peers().filter(|peer| self.dispute(*peer) == dispute).collect();
        if matches!(dispute, Some(Dispute::Group(_))) && others.len() * 2 > self.roster.peers().count() + 1 {
            self.give_up(format!(
                "this is another group's box: members {} share a different one. It was left untouched. \
                 Check --data, or give an empty one to join them",
                self.roster.names(others)
            ));
        }
        dispute.is_none()
    }

    fn dispute(&self, peer: Seat) -> Option<Dispute> {
        let (dispute, seen) = self.health.symptoms.borrow()[peer].dispute?;
        (self.host.now() - seen < MISMATCH_LIFE).then_some(dispute)
    }

    /// Why a peer that is not being heard is not, if that is known.
    fn peer_problem(&self, peer: Seat) -> Option<String> {
        let Member { name, address, .. } = self.roster.member(peer);
        let mismatch = self.transport.get()?.mismatch(peer).filter(|(_, seen)| self.host.now() - *seen < MISMATCH_LIFE);
        let same_lists = "Give every member the same --member, --witness and --quorum flags";
        Some(match (self.dispute(peer), mismatch.map(|(mismatch, _)| mismatch)) {
            _ if self.roster.charter().is_amended() && self.is_outdated(peer) => {
                format!("member {name} runs a release that knows nothing of the group's online changes. Upgrade it")
            }
            (Some(Dispute::Roster), _) => {
                format!("the member lists differ between this member and {name}. {same_lists}")
            }
            (Some(Dispute::Level), _) => format!(
                "member {name} runs a release that lacks level {} of the format, which the box is at. Upgrade it",
                self.volume.level()
            ),
            (Some(Dispute::Group(_)), _) => format!("member {name} holds another group's box. Check --data on both"),
            (_, Some(Mismatch::Name)) => format!("the member lists differ: {address} is not {name}. {same_lists}"),
            (_, Some(Mismatch::Key)) => format!(
                "the keys differ: datagrams from member {name} fail authentication. Give every member the same \
                 --key-file, and check that {name}'s flags call this member {}",
                self.roster.name(self.roster.me())
            ),
            (_, Some(Mismatch::Version(oldest, newest))) => format!(
                "member {name} speaks versions {oldest} to {newest} of the protocol, and this one {} to {}. Upgrade \
                 the older by way of a release that speaks both",
                self.config.policy.protocols.start(),
                self.config.policy.protocols.end()
            ),
            (None, None) => return None,
        })
    }

    fn unreachable(&self, peer: Seat) -> String {
        let (name, addresses) = (self.roster.name(peer), self.whereabouts(peer).addresses);
        let last_words =
            self.health.report(peer).filter(|report| report.member == name).and_then(|report| report.failure.clone());
        let addresses = Vec::from_iter(addresses.iter().map(SocketAddr::to_string)).join(" or ");
        match (self.lookup_failure(peer), self.recorded_elsewhere(), last_words) {
            (Some(failure), ..) => format!("{name} is unreachable: {failure}. Mend the name, or remove the member"),
            (_, _, Some(failure)) => format!("{name} is unreachable. It had given up: {failure}"),
            (_, Some(recorded), _) if addresses.is_empty() => format!(
                "{name} is unreachable, and is not looked for: the group has this member at {recorded}, so it may be a \
                 clone. If it has moved, run `echo-ctl add` with its new address on another member"
            ),
            _ => format!("{name} is unreachable at {addresses}. Bring it back, and check that UDP passes both ways"),
        }
    }

    pub(super) fn rival_problems(&self) -> impl Iterator<Item = String> {
        self.roster.peers().filter_map(|peer| {
            let (address, first, last) = self.health.symptoms.borrow()[peer].rival?;
            (last - first >= PERSISTENCE && self.host.now() - last < MISMATCH_LIFE).then(|| {
                let name = self.roster.name(peer);
                format!(
                    "a second server calls itself {name}, at {address}, and is ignored. Stop it, or give it another key"
                )
            })
        })
    }

    pub(super) fn link_problems(&self, election: &Election) -> Vec<String> {
        let (own, me, mut problems) = (self.beacon(), self.roster.me(), Vec::new());
        let view = |seat| if seat == me { Some(&own) } else { election.peer(seat) };
        let (heard, unheard): (Vec<_>, Vec<_>) = self.roster.peers().partition(|peer| view(*peer).is_some());
        problems
            .extend(unheard.into_iter().map(|peer| self.peer_problem(peer).unwrap_or_else(|| self.unreachable(peer))));
        let present = Set::from_iter(heard.iter().copied()).with(me);
        for (from, to) in present.seats().flat_map(|from| present.without(from).seats().map(move |to| (from, to))) {
            let names = || (self.roster.name(from), self.roster.name(to), self.roster.member(to).address);
            if view(to).is_some_and(|beacon| !beacon.hears.has(from)) {
                let (from, to, address) = names();
                problems.push(format!(
                    "{to} does not hear {from}. Check firewalls and routes for UDP from {from} to {address}"
                ));
            } else if view(from).is_some_and(|beacon| beacon.narrow.has(to)) {
                let (from, to, address) = names();
                problems.push(format!(
                    "packets of {MTU_MIN} bytes do not get from {from} to {to}. Raise the MTU of the path to {address}"
                ));
            }
        }
        problems.extend(heard.into_iter().flat_map(|peer| self.troubles_with(election, peer)));
        problems.extend(self.differing_flags(election));
        problems
    }

    /// With a peer that is heard.
    fn troubles_with(&self, election: &Election, peer: Seat) -> Vec<String> {
        let (names, mut problems) = (|| (self.roster.name(peer), self.roster.name(self.roster.me())), Vec::new());
        match election.peer(peer) {
            Some(beacon) if beacon.leaving != 0 => problems.push(format!("{} is stopping. Start it again", names().0)),
            // A later release says what it is.
            Some(beacon) if beacon.able == 0 && beacon.lease == 0 => {
                problems
                    .push(format!("{} takes no part: its disk has failed, or it has given up. See its log", names().0));
            }
            Some(beacon) if beacon.full != 0 && beacon.lease == 0 => {
                problems
                    .push(format!("the witness {} is full. Free some space on it, or raise --witness-size", names().0));
            }
            _ => {}
        }
        let skew = self.health.symptoms.borrow()[peer].skew;
        if let Some((ahead, _)) = skew.filter(|(_, since)| self.host.now() - *since >= PERSISTENCE) {
            let ((theirs, ours), by) = (names(), roughly(ahead.unsigned_abs()));
            let (fast, slow) = if ahead > 0 { (theirs, ours) } else { (ours, theirs) };
            problems.push(format!(
                "the clock of {fast} is {by} ahead of that of {slow}, so files get wrong times. Run NTP on every member"
            ));
        }
        problems
    }

    /// Each copy is compared with the first.
    fn differing_flags(&self, election: &Election) -> Vec<String> {
        let flags = |seat| match seat == self.roster.me() {
            true => Some((seat, self.flags(election))),
            false => Some((seat, self.live_report(seat)?.flags.clone())),
        };
        let (mut copies, mut problems) = (election.rules().copies.seats().filter_map(flags), Vec::new());
        let Some((first, model)) = copies.next() else { return problems };
        for (seat, flags) in copies {
            let differs = |flag: &&str| model.get(*flag).zip(flags.get(*flag)).is_some_and(|(one, other)| one != other);
            for flag in FLAGS_THAT_MATTER.into_iter().filter(differs) {
                let (one, other) = (self.roster.name(first), self.roster.name(seat));
                problems.push(format!(
                    "--{flag} differs between {one} and {other}, so a failover would change what clients get. Give every \
                     member the same. `echo-ctl doctor` shows both"
                ));
            }
        }
        problems
    }
}
