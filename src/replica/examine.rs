//! What `echo-ctl doctor` learns of each member.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Replica;
use super::errand::Errand;
use super::transport::Mtu;
use crate::disk::Kind;

const MEASURING_TIME_MAX: Duration = Duration::from_secs(1);
const ANSWER_TIME_MAX: Duration = Duration::from_secs(4);
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

/// Names and fields are part of the protocol between releases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Examination {
    pub name: String,
    pub kind: Kind,
    pub version: String,
    pub address: Option<SocketAddr>,
    /// By peer: the largest packet that gets there, or `None` if that could not be measured.
    pub mtu: BTreeMap<String, Option<usize>>,
    /// By peer: by how many seconds its time of day is ahead of this member's.
    pub clocks: BTreeMap<String, f64>,
    /// What a small stable write usually takes.
    pub write_seconds: f64,
    pub flags: BTreeMap<String, String>,
    /// What is wrong with it beyond its status, each with its cure.
    pub findings: Vec<String>,
    /// What could be better on its host.
    pub advice: Vec<String>,
}

impl Replica {
    /// Every member's, or why there is none.
    pub async fn examine_all(&self) -> Vec<Result<Examination, String>> {
        let members = self.roster.peers().chain([self.roster.me()]);
        let outcomes = std::rc::Rc::new(std::cell::RefCell::new(BTreeMap::new()));
        let ask = |seat| {
            let outcomes = outcomes.clone();
            self.spawn(async move |this| {
                let outcome = this.send_errand(seat, Errand::Examine, ANSWER_TIME_MAX).await;
                outcomes.borrow_mut().insert(seat, outcome);
            })
        };
        let tasks = Vec::from_iter(members.map(ask));
        while outcomes.borrow().len() < tasks.len() {
            self.host.sleep(LOOK_INTERVAL).await;
        }
        outcomes.take().into_values().collect()
    }

    pub(super) async fn examine(&self) -> Examination {
        let peers = || self.roster.peers().filter(|peer| self.is_in_touch(*peer));
        peers().for_each(|peer| self.transport().measure_again(peer));
        let (began, mut advice, mut findings) = (self.host.now(), self.site.examine().await, Vec::new());
        let is_measuring = |peer| self.transport().mtu(peer) == Mtu::Unknown && self.protocol(peer) >= Some(3);
        while peers().any(is_measuring) && self.host.now() < began + MEASURING_TIME_MAX {
            self.host.sleep(LOOK_INTERVAL).await;
        }
        for (member, host) in &self.config.policy.hosts {
            let is_member =
                self.roster.charter().seat_of(member).is_some_and(|seat| self.roster.charter().everyone().has(seat));
            match self.site.resolve(host).await {
                _ if !is_member => advice.push(format!("the flags name {member}, which is no member now. Take it out")),
                Err(cause) => findings.push(format!("the name {host} of member {member} does not resolve: {cause}")),
                Ok(_) => {}
            }
        }
        let mtu = |peer| if let Mtu::Measured(mtu) = self.transport().mtu(peer) { Some(mtu) } else { None };
        let clock = |peer| Some((self.roster.name(peer), self.health.clock_ahead(peer)?));
        Examination {
            name: self.roster.name(self.roster.me()),
            kind: self.volume.kind(),
            version: env!("CARGO_PKG_VERSION").into(),
            address: self.own_address(&self.roster.charter()),
            mtu: self
                .roster
                .peers()
                .map(|peer| (self.roster.name(peer), peers().find(|seat| *seat == peer).and_then(mtu)))
                .collect(),
            clocks: peers().filter_map(clock).collect(),
            write_seconds: self.volume.latency().0.max(self.volume.latency().1).as_secs_f64(),
            flags: self.flags(&self.election.borrow()),
            findings,
            advice,
        }
    }
}
