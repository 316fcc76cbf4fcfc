//! Telling operators what is going on: the status of a box, and log lines for each change and its cause.

mod progress;

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::Duration;

use super::election::{Beacon, Election, Epoch, Reason, Seat, Set, Stage};
use super::settings::{Membership, Settings};
use super::storage::Storage;
use super::transport::{self, Mismatch, Transport};
use super::{Commit, MEMBERS_MAX, Replica};
use crate::disk::{self, Kind};
use crate::io::Instant;

/// How long a mismatch with a peer is reported after it was last seen.
const MISMATCH_LIFE: Duration = Duration::from_secs(3);
/// A wait for a primary is explained in the log once it has lasted this long.
const VACANCY_NOTICE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Primary,
    Backup,
    Witness,
    Recovering,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct MemberStatus {
    pub name: String,
    pub kind: Kind,
    /// Null for a lone server that was given none.
    pub address: Option<SocketAddr>,
    pub standing: Membership,
    /// The version of the protocol in use with it. For the member that reports, the newest that it speaks.
    pub protocol: Option<u8>,
    /// In touch with the member that reports.
    pub reachable: bool,
    /// In the write set of the latest epoch. A witness that is, is promoted.
    pub current: bool,
    /// The last batch that it has flushed, if it is reachable.
    pub sequence: Option<u64>,
    /// How many more the primary has flushed, by their latest beacons. `None` for a member that keeps no log.
    pub lag_batches: Option<u64>,
    pub resync: Option<progress::Resync>,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Scrub {
    pub running: bool,
    /// Read so far by the running or the last scrub.
    pub pages: u64,
    /// Scrubs that have reached the end since this member started.
    pub completed: u64,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Counters {
    #[serde(flatten)]
    pub store: disk::Counters,
    #[serde(flatten)]
    pub transport: transport::Counters,
    /// Damaged batches of the log that were fetched from another copy and rewritten.
    pub batches_repaired: u64,
    pub calls_forwarded: u64,
    /// Of resynchronising: pages sent and received, and batches taken from a peer other than the primary.
    pub pages_sent: u64,
    pub pages_received: u64,
    pub batches_pulled: u64,
}

/// One box as one member sees it.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Status {
    pub name: String,
    pub role: Role,
    pub primary: Option<String>,
    pub epoch: u64,
    /// In service, with every full copy current.
    pub healthy: bool,
    /// This member can get calls answered.
    pub in_service: bool,
    /// Changes are being taken.
    pub writable: bool,
    /// How many hosts hold each commit now, and the fewest that the flags allow.
    pub copies: usize,
    pub min_copies: usize,
    /// Where this member holds a change before it acknowledges it.
    pub commit: Commit,
    pub members: Vec<MemberStatus>,
    #[serde(flatten)]
    pub settings: Settings,
    /// Pages of this copy that are damaged and not yet repaired.
    pub damaged_pages: usize,
    /// What this witness stores, in bytes.
    pub witness_bytes: u64,
    /// What it may store before it is full. `None` on a copy.
    pub witness_limit_bytes: Option<u64>,
    /// `None` without a whole copy.
    pub usage: Option<disk::Occupancy>,
    pub scrub: Scrub,
    /// What an operator should know, each with its cure.
    pub problems: Vec<String>,
    pub counters: Counters,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dispute {
    Roster,
    Group(u64),
}

/// What has been logged so far.
pub(super) struct Narrator {
    leading: Cell<Option<(Stage, Reason)>>,
    epoch: Cell<Option<u64>>,
    vacant_since: Cell<Instant>,
    problems: RefCell<Vec<String>>,
    /// Peers whose authentic beacons had to be ignored.
    disputes: RefCell<[Option<(Dispute, Instant)>; MEMBERS_MAX]>,
    copies: progress::Copies,
}

impl Narrator {
    pub fn new(now: Instant) -> Narrator {
        let (leading, epoch, problems, disputes, copies) = Default::default();
        Narrator { leading, epoch, vacant_since: Cell::new(now), problems, disputes, copies }
    }
}

impl Replica {
    pub fn status(&self) -> Status {
        let (election, me) = (self.election.borrow(), self.roster.me());
        let (serving, own) = (election.serving(), election.beacon());
        let epoch = serving.unwrap_or_else(|| election.latest());
        let primary = serving.map(|epoch| usize::from(epoch.primary));
        let leased = self.serving.borrow().as_ref().is_some_and(|serving| self.host.now() < serving.terms.lease);
        let in_service = self.forwarding.has_route() && (primary != Some(me) || leased);
        let beacon = |seat| if seat == me { Some(&own) } else { election.peer(seat) };
        let member = |seat| MemberStatus {
            name: self.roster.name(seat),
            kind: self.roster.member(seat).kind,
            address: self.roster.charter().places[seat].address.get(),
            standing: self.membership(seat, &epoch),
            protocol: self.protocol(seat),
            reachable: seat == me || self.is_in_touch(seat),
            current: epoch.write_set.has(seat),
            sequence: beacon(seat).map(|beacon| beacon.head.sequence),
            lag_batches: (primary.and_then(beacon).zip(beacon(seat)))
                .filter(|(_, theirs)| {
                    theirs.sound != 0 && (election.rules().copies.has(seat) || epoch.write_set.has(seat))
                })
                .map(|(primary, theirs)| primary.head.sequence.saturating_sub(theirs.head.sequence)),
            resync: self.resync(&election, seat),
        };
        let store = self.store();
        Status {
            name: self.name.borrow().clone(),
            role: match self.volume.kind() {
                Kind::Witness => Role::Witness,
                Kind::Copy if primary == Some(me) && in_service => Role::Primary,
                Kind::Copy if in_service && epoch.write_set.has(me) && own.is_current(&epoch) => Role::Backup,
                Kind::Copy => Role::Recovering,
            },
            primary: primary.filter(|_| in_service).map(|seat| self.roster.name(seat)),
            epoch: epoch.number,
            healthy: in_service && election.rules().copies.and(epoch.seated()).minus(epoch.write_set).is_empty(),
            in_service,
            writable: in_service && election.is_writable(&epoch),
            copies: epoch.write_set.len(),
            min_copies: election.min_copies(&epoch),
            commit: self.volatility.commit(),
            members: election.rules().everyone.seats().map(member).collect(),
            settings: self.settings(&election, &epoch),
            damaged_pages: store.as_ref().map_or(0, |store| store.lost_count()),
            witness_bytes: if let Storage::Journal(journal) = self.storage() { journal.bytes_used() } else { 0 },
            witness_limit_bytes: (self.volume.kind() == Kind::Witness).then(|| self.following.witness_limit.get()),
            usage: store.as_ref().and_then(|store| store.occupancy()),
            scrub: self.repairs.scrub.get(),
            problems: self.problems(&election),
            counters: Counters {
                store: store.map(|store| store.counters()).unwrap_or_default(),
                transport: self.transport.get().map(Transport::counters).unwrap_or_default(),
                batches_repaired: self.repairs.batches_mended.get(),
                calls_forwarded: self.forwarding.calls_forwarded.get(),
                pages_sent: self.feeds.pages_sent.get(),
                pages_received: self.following.pages_received.get(),
                batches_pulled: self.following.batches_pulled.get(),
            },
        }
    }

    /// Whether a beacon is from a member of the same group. If a majority is of one other group, this box is the stray.
    pub(super) fn is_welcome(&self, peer: Seat, beacon: &Beacon) -> bool {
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
            foreign => foreign.then_some(Dispute::Group(beacon.vote.service.group)),
        };
        self.narrator.disputes.borrow_mut()[peer] = dispute.map(|dispute| (dispute, self.host.now()));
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
        let (dispute, seen) = self.narrator.disputes.borrow()[peer]?;
        (self.host.now() - seen < MISMATCH_LIFE).then_some(dispute)
    }

    /// Why a peer that is not being heard is not, if that is known.
    fn peer_problem(&self, peer: Seat) -> Option<String> {
        let super::Member { name, address, .. } = self.roster.member(peer);
        let mismatch = self.transport.get()?.mismatch(peer).filter(|(_, seen)| self.host.now() - *seen < MISMATCH_LIFE);
        let same_lists = "Give every member the same --member, --witness and --quorum flags";
        Some(match (self.dispute(peer), mismatch.map(|(mismatch, _)| mismatch)) {
            _ if self.roster.charter().is_amended() && self.is_outdated(peer) => {
                format!("member {name} runs a release that knows nothing of the group's online changes. Upgrade it")
            }
            (Some(Dispute::Roster), _) => {
                format!("the member lists differ between this member and {name}. {same_lists}")
            }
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

    fn problems(&self, election: &Election) -> Vec<String> {
        if let Some(problem) = self.exclusion(election) {
            return vec![problem];
        }
        let unheard = self.roster.peers().filter(|peer| election.peer(*peer).is_none());
        let mut problems: Vec<_> = unheard.filter_map(|peer| self.peer_problem(peer)).collect();
        problems.extend(self.volume.failure().map(|failure| failure.to_string()).or(self.fatal.borrow().clone()));
        problems.extend(self.lone_problem());
        problems.extend(self.service.problems().into_iter().chain(self.service.cut_off()));
        if self.volume.delay() >= self.config.disk_timeout {
            problems.push("the disk has not answered within --disk-timeout. Check it and the kernel's log".into());
        }
        match election.serving() {
            Some(epoch) if !election.is_writable(&epoch) => problems.push(self.why_writes_wait(election, &epoch)),
            None if self.host.now() - self.narrator.vacant_since.get() >= VACANCY_NOTICE => {
                problems.push(self.why_no_primary(election));
            }
            _ => {}
        }
        problems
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
        let electing = election.beacon().stage != 0 || !election.peers_where(|peer| peer.stage != 0).is_empty();
        match (election.is_quorum(able, &latest), latest.number) {
            (false, 0) => format!("no primary: a new group forms only with all its members, and lacks {absent}"),
            (false, _) if absent.is_empty() => "no primary: too many members have new disks, which have no vote".into(),
            (false, _) => format!("no primary: there is no majority without {absent}"),
            (true, number) if electing || number == 0 => "no primary yet: an election is under way".into(),
            (true, _) if let Some(forgetful) = self.forgetful(election) => format!(
                "no primary: the last changes were only in memory, which {} lost. Bring back any other of {} that \
                 kept running or stopped cleanly, or give those changes up with `echo-ctl accept-loss`",
                self.roster.names(forgetful),
                self.roster.names(latest.write_set)
            ),
            (true, _) => format!(
                "no primary: one needs the changes of epoch {}, which are held by {}",
                latest.number,
                self.roster.names(latest.write_set)
            ),
        }
    }

    pub(super) fn report_recovery(&self, began: Instant) {
        let took = self.host.now() - began;
        if self.volume.damaged_superblocks() > 0 {
            tracing::warn!("{} of the 4 superblocks were damaged or torn", self.volume.damaged_superblocks());
        }
        if let Some(log) = self.storage().log() {
            let (head, checkpoint) = (log.head().sequence, log.checkpoint());
            tracing::info!("recovered in {took:.1?}: {} batches after the checkpoint, up to {head}", head - checkpoint);
        }
    }

    fn explain(&self, reason: Reason) -> String {
        match reason {
            Reason::NoPrimary => "there is no primary".into(),
            Reason::Lost(set) => format!("the write set has lost {}", self.roster.names(set)),
            Reason::CaughtUp(set) => format!("{} caught up", self.roster.names(set)),
            Reason::Newcomers(set) => format!("{} came with a new disk", self.roster.names(set)),
            Reason::Retired(set) => format!("{} is being removed", self.roster.names(set)),
            Reason::VotersChanged => "the change of voters is recorded".into(),
            Reason::Forgot(set) => format!("{} restarted uncleanly under --commit memory", self.roster.names(set)),
            Reason::Outbid(set) => format!("{} had promised a later epoch", self.roster.names(set)),
            Reason::WitnessFull => "the witness is full".into(),
            Reason::NoMajority => "a majority has not answered for a whole lease".into(),
            Reason::Superseded => "there is a later epoch".into(),
            Reason::Rival => "another member is standing".into(),
            Reason::Unfit if self.roster.is_removed() => "this member has been removed".into(),
            Reason::Unfit => "this member's disk has failed or hangs".into(),
            Reason::Leaving => "this member is stopping".into(),
            Reason::HandOver(heir) => format!("{} is to have the box", self.roster.name(heir)),
            Reason::Diverged(set) => format!("{} has another history", self.roster.names(set)),
        }
    }

    /// Logs what has changed since the last step.
    pub(super) fn narrate(&self) {
        let (election, told, now) = (self.election.borrow(), &self.narrator, self.host.now());
        let leading = election.beacon().stage().map(|stage| (stage, election.reason()));
        match (told.leading.replace(leading), leading) {
            (before, Some((Stage::Gather, reason))) if before != leading && !self.roster.is_alone() => {
                tracing::info!("starting an epoch, because {}", self.explain(reason));
            }
            (Some(_), None) => tracing::info!("stepping down, because {}", self.explain(election.reason())),
            _ => {}
        }
        let serving = election.serving().filter(|_| self.forwarding.has_route());
        match (told.epoch.replace(serving.map(|epoch| epoch.number)), serving) {
            (before, Some(epoch)) if before != Some(epoch.number) => {
                let wait = if before.is_some() { Duration::ZERO } else { now - told.vacant_since.get() };
                let (primary, write_set) = (self.roster.name(epoch.primary.into()), self.roster.names(epoch.write_set));
                let role = format!("{:?}", self.status().role).to_lowercase();
                let number = epoch.number;
                tracing::info!("epoch {number}: {role} after {wait:.1?}; primary {primary}, commits on {write_set}");
            }
            (Some(number), None) => {
                told.vacant_since.set(now);
                tracing::info!("epoch {number} is over, or its primary is out of touch: holding calls");
            }
            _ => {}
        }
        let problems = self.problems(&election);
        for problem in problems.iter().filter(|problem| !told.problems.borrow().contains(problem)) {
            tracing::warn!("{problem}");
        }
        told.problems.replace(problems);
        if let (true, Some(failure)) = (self.roster.is_alone(), self.volume.failure()) {
            self.fatal.borrow_mut().get_or_insert(failure.to_string());
        }
    }
}
