//! The one judgement of a box's health: what is wrong, and how many more failures it survives.
//!
//! Each member finds what is wrong with itself (`own`), and reports that to its peers whenever it changes. What lies
//! between members (`links`) and with the box as a whole (`service`) each works out from everybody's beacons. So all members
//! that are in touch list the same problems. A problem is a sentence with its cause and its cure, and stays the same
//! sentence while it lasts.

mod links;
mod own;
mod service;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::election::{Election, Seat};
use super::message::Note;
use super::transport::Channel;
use super::{MEMBERS_MAX, Replica};
use crate::io::Instant;
use links::Symptoms;

/// While the box has a primary. Without one, every step may have news.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// Members that start find each other in this time, so a problem is logged only once it has lasted as long.
const LOGGING_DELAY: Duration = Duration::from_millis(500);
const REPORTING_PROTOCOL: u8 = 3;

/// Names and fields are part of the protocol between releases.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    member: String,
    problems: Vec<String>,
    /// Why it has given up on the box. This outlasts the member, which may be about to exit.
    failure: Option<String>,
    failures_tolerated: usize,
    /// `HOST:PORT`, if its flags give it by name.
    host: Option<String>,
    pub flags: BTreeMap<String, String>,
    pub listen: Vec<SocketAddr>,
}

pub(super) struct Health {
    due: Cell<Instant>,
    /// Each problem, with when it began, or with `None` once it has been logged.
    logged: RefCell<BTreeMap<String, Option<Instant>>>,
    symptoms: RefCell<[Symptoms; MEMBERS_MAX]>,
    /// By seat, each with the generation of the link that it came or went on.
    reports: RefCell<[Option<(u64, Report)>; MEMBERS_MAX]>,
    sent: RefCell<(Report, [u64; MEMBERS_MAX])>,
}

impl Health {
    pub fn new(now: Instant) -> Health {
        let (logged, symptoms, reports, sent) = Default::default();
        Health { due: now.into(), logged, symptoms, reports, sent }
    }

    /// The last one from that seat, however long ago.
    pub fn report(&self, seat: Seat) -> Option<Ref<'_, Report>> {
        Ref::filter_map(self.reports.borrow(), |reports| reports[seat].as_ref().map(|(_, report)| report)).ok()
    }
}

impl Replica {
    pub(super) fn hear_report(&self, peer: Seat, generation: u64, json: &[u8]) {
        let Ok(report) = serde_json::from_slice::<Report>(json) else { return };
        self.learn_host(peer, report.host.as_deref());
        self.health.reports.borrow_mut()[peer] = Some((generation, report));
    }

    /// That of a peer which is in touch, and has not restarted since.
    fn live_report(&self, peer: Seat) -> Option<Ref<'_, Report>> {
        let generation = self.health.reports.borrow()[peer].as_ref()?.0;
        self.health.report(peer).filter(|_| generation == self.transport().generation(peer) && self.is_in_touch(peer))
    }

    /// The flags as they are in force.
    pub(super) fn flags(&self, election: &Election) -> BTreeMap<String, String> {
        let mut flags = self.facts.flags.clone();
        if election.rules().copies.has(self.roster.me()) {
            flags.insert("min-copies".into(), election.min_copies(&election.latest()).to_string());
        }
        if !self.roster.charter().allow().is_empty() {
            flags.remove("allow");
        }
        flags
    }

    /// A member that cannot hear everybody whom the primary does takes the primary's word.
    pub(super) fn failures_tolerated(&self, election: &Election) -> usize {
        let primary = election.serving().map(|epoch| usize::from(epoch.primary));
        let sees_more = |primary: &Seat| {
            let heard = election.peer(*primary).into_iter().flat_map(|beacon| beacon.hears.seats());
            heard.into_iter().any(|seat| seat != self.roster.me() && election.peer(seat).is_none())
        };
        let told = primary.filter(sees_more).and_then(|primary| self.live_report(primary));
        told.map_or_else(|| election.failures_tolerated(&self.beacon()), |report| report.failures_tolerated)
    }

    /// The gravest first.
    pub(super) fn problems(&self, election: &Election) -> Vec<String> {
        self.problems_beside(election, self.own_problems(election))
    }

    fn problems_beside(&self, election: &Election, own: Vec<String>) -> Vec<String> {
        if let Some(problem) = self.exclusion(election) {
            return vec![problem];
        }
        let mut problems = Vec::from_iter(self.service_problem(election).into_iter().chain(own));
        for (peer, report) in self.roster.peers().filter_map(|peer| Some((peer, self.live_report(peer)?))) {
            problems.extend(report.problems.iter().map(|problem| format!("on {}: {problem}", self.roster.name(peer))));
        }
        problems.extend(self.link_problems(election));
        problems
    }

    /// Logs new problems, and tells the peers of this member's own.
    pub(super) fn review_health(&self) {
        let (election, health, now) = (self.election.borrow(), &self.health, self.host.now());
        let failure = self.failure();
        if now < health.due.get() && self.steady.get() && failure == health.sent.borrow().0.failure {
            return;
        }
        health.due.set(now + REVIEW_INTERVAL);
        self.review_disk(&election);
        let (own, member) = (self.own_problems(&election), self.roster.name(self.roster.me()));
        let earlier = health.logged.take();
        for problem in self.problems_beside(&election, own.clone()) {
            let mut since = earlier.get(&problem).copied().unwrap_or(Some(now));
            if since.take_if(|since| now - *since >= LOGGING_DELAY).is_some() {
                tracing::warn!("{problem}");
            }
            health.logged.borrow_mut().insert(problem, since);
        }
        let is_primary = self.serving.borrow().is_some();
        self.send_report(Report {
            host: self.config.policy.hosts.get(&member).cloned(),
            member,
            problems: own,
            failure,
            failures_tolerated: if is_primary { self.failures_tolerated(&election) } else { 0 },
            flags: self.flags(&election),
            listen: self.facts.listen.clone(),
        });
    }

    fn send_report(&self, report: Report) {
        let (last, generations) = &mut *self.health.sent.borrow_mut();
        if report != *last {
            (*last, *generations) = (report, Default::default());
        }
        let Some(transport) = self.transport.get() else { return };
        for peer in self.roster.peers().filter(|peer| self.is_in_touch(*peer)) {
            let generation = transport.generation(peer);
            if transport.protocol(peer) >= Some(REPORTING_PROTOCOL) && generations[peer] != generation {
                let note = Note::Report(serde_json::to_vec(last).expect("plain data").into());
                let _sent_on_the_next_link = transport.post(peer, generation, Channel::Notes, note.encode(0));
                generations[peer] = generation;
            }
        }
    }
}
