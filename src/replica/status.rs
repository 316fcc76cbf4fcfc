//! Telling operators what is going on: the status of a box, and log lines for each change and its cause.

mod progress;

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use super::election::{Reason, Stage};
use super::level::Format;
use super::settings::{Membership, Settings};
use super::storage::Storage;
use super::transport::{self, Mtu, Transport};
use super::{Commit, Replica};
use crate::disk::{self, Kind};
use crate::io::Instant;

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
    /// The largest packet that gets from the member that reports to this one, up to 9000.
    pub mtu: Option<usize>,
    /// Its disk is much slower than another copy's.
    pub slow: bool,
    /// Where it has said that it serves clients.
    #[serde(skip)]
    pub listen: Vec<SocketAddr>,
    /// In the write set of the latest epoch, with the disk that it had then. A witness that is, is promoted.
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
    /// How many more hosts can fail with clients still getting their changes taken.
    pub failures_tolerated: usize,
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
    pub format: Format,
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

/// What has been logged so far.
pub(super) struct Narrator {
    leading: Cell<Option<(Stage, Reason)>>,
    epoch: Cell<Option<u64>>,
    pub vacant_since: Cell<Instant>,
    copies: progress::Copies,
}

impl Narrator {
    pub fn new(now: Instant) -> Narrator {
        let (leading, epoch, copies) = Default::default();
        Narrator { leading, epoch, vacant_since: Cell::new(now), copies }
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
            mtu: match self.transport.get().filter(|_| self.is_in_touch(seat)).map(|transport| transport.mtu(seat)) {
                Some(Mtu::Measured(mtu)) => Some(mtu),
                _ => None,
            },
            slow: beacon(seat).is_some_and(|beacon| beacon.slow != 0),
            listen: self.health.report(seat).map(|report| report.listen.clone()).unwrap_or_default(),
            current: epoch.write_set.has(seat)
                && beacon(seat).is_none_or(|beacon| beacon.incarnation == epoch.voters[seat]),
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
            failures_tolerated: if in_service { self.failures_tolerated(&election) } else { 0 },
            in_service,
            writable: in_service && election.is_writable(&epoch),
            copies: epoch.write_set.len(),
            min_copies: election.min_copies(&epoch),
            commit: self.volatility.commit(),
            members: election.rules().everyone.seats().map(member).collect(),
            settings: self.settings(&election, &epoch),
            format: self.format(),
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
            Reason::Spared(set) => format!("{} holds the others back", self.roster.names(set)),
            Reason::Outgrown(set) => format!("{} knows of changes that this copy lacks", self.roster.names(set)),
            Reason::NoMajority => "a majority has not answered for a whole lease".into(),
            Reason::Superseded => "there is a later epoch".into(),
            Reason::Rival => "another member is standing".into(),
            Reason::Unfit if self.roster.is_removed() => "this member has been removed".into(),
            Reason::Unfit if self.rollback.is_renouncing.get() => "this member's disk has gone back in time".into(),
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
        if let (true, Some(failure)) = (self.roster.is_alone(), self.volume.failure()) {
            self.fatal.borrow_mut().get_or_insert(failure.to_string());
        }
    }
}
