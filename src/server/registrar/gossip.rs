//! Telling the other members of the catalogue.
//!
//! It cannot go by a box's links, since a member may lack the very boxes that it is to be told of. So each entry is a
//! datagram that stands alone, as a charter is. A member reports which catalogue it has acted on, and is sent all entries
//! until that is the sender's. A group that has never used `echo-ctl box` sends only the reports that a member asks for when
//! it comes into service. News of a box that is to grow, and of a call that has crashed a member, goes the same way.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lacking::Knowledge;
use super::{Registrar, SHORT_LOOK_INTERVAL};
use crate::io::uring::Core;
use crate::io::{Instant, Task};
use crate::replica::transport::{Heard, PROTOCOLS, Transport};
use crate::replica::{Contacts, Key};
use crate::server::catalogue::Entry;
use crate::server::crashes::Crash;
use crate::server::flags;
use crate::server::status::Monitor;

/// Stands in for a box's name. No box can have it.
const LANE: &str = "~boxes";
const REPORT_LIFE: Duration = Duration::from_secs(3);
/// How long a box that is to grow waits for its peers to make room.
const ROOM_TIME_MAX: Duration = Duration::from_secs(3);
const CRASH_NOTICES: usize = 3;
/// What fits a datagram, however it is escaped.
const TROUBLE_CHARS_MAX: usize = 200;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Notice {
    Entry(String, Entry),
    Report {
        from: String,
        digest: u64,
        trouble: Option<String>,
        /// For the receiver's report, at once.
        #[serde(default)]
        asks: bool,
    },
    Crash(Crash),
    /// A box is about to have this size. The answer is a report.
    Growth {
        from: String,
        wire_name: String,
        size: u64,
    },
}

type Report = (u64, Option<String>, Instant);

/// As of the last look at the boxes.
#[derive(Default)]
struct Addresses {
    own_name: String,
    peers: BTreeMap<String, Vec<SocketAddr>>,
    keys: Vec<Key>,
}

#[derive(Default)]
pub(super) struct Gossip {
    addresses: RefCell<Addresses>,
    transport: OnceCell<(Rc<Transport>, Task)>,
    /// For each peer.
    reports: RefCell<BTreeMap<String, Option<Report>>>,
    /// While a box is in service, notices count only from its members' addresses: a clone has the key too.
    senders: RefCell<Option<Vec<SocketAddr>>>,
}

impl Gossip {
    fn send(&self, peer: &str, notice: &Notice) {
        let (Addresses { peers, keys, .. }, Some((transport, _))) = (&*self.addresses.borrow(), self.transport.get())
        else {
            return;
        };
        let bytes = serde_json::to_vec(notice).expect("plain data");
        peers.get(peer).into_iter().flatten().for_each(|address| transport.send_charter(*address, &bytes, keys));
    }

    /// How each peer has fared with this catalogue, if it has acted on it.
    pub fn outcomes(&self, digest: u64, now: Instant) -> Vec<(String, Option<Result<(), String>>)> {
        let outcome = |report: &Option<Report>| {
            let (_, trouble, _) =
                report.clone().filter(|(theirs, _, at)| *theirs == digest && now - *at < REPORT_LIFE)?;
            Some(trouble.map_or(Ok(()), Err))
        };
        self.reports.borrow().iter().map(|(name, report)| (name.clone(), outcome(report))).collect()
    }
}

impl Monitor {
    pub(super) async fn gossip(self: &Rc<Self>, core: &Core, contacts: &[Contacts]) {
        let (registrar, Some(first)) = (&self.registrar, contacts.first()) else { return };
        let Some(transport) = self.transport(core).await else { return };
        let mut keys: Vec<_> = contacts.iter().flat_map(|contacts| contacts.keys.clone()).collect();
        keys.sort_unstable();
        keys.dedup();
        transport.configure(&first.name, Default::default(), &keys);

        let peers: BTreeMap<_, _> = contacts.iter().flat_map(|contacts| contacts.peers.clone()).collect();
        let senders = contacts.iter().filter_map(|contacts| contacts.senders.clone());
        registrar.gossip.senders.replace(senders.reduce(|all, more| [all, more].concat()));
        let known = registrar.gossip.reports.take();
        let reports = peers.keys().map(|name| (name.clone(), known.get(name).cloned().flatten()));
        registrar.gossip.reports.replace(reports.collect());
        registrar.gossip.addresses.replace(Addresses { own_name: first.name.clone(), peers, keys });
        let asks = registrar.knowledge.get() != Knowledge::Complete;
        if asks || !registrar.catalogue.borrow().boxes.is_empty() {
            self.report_to(|_| true, asks);
        }
    }

    /// With the entries, for a peer that may lack any.
    fn report_to(&self, is_chosen: impl Fn(&str) -> bool, asks: bool) {
        let Registrar { catalogue, applied, gossip, .. } = &self.registrar;
        let (catalogue, (digest, outcome)) = (catalogue.borrow(), &*applied.borrow());
        let trouble = outcome.as_ref().err().map(|reason| reason.chars().take(TROUBLE_CHARS_MAX).collect());
        let report =
            Notice::Report { from: gossip.addresses.borrow().own_name.clone(), digest: *digest, trouble, asks };
        for (name, known) in
            gossip.outcomes(catalogue.digest(), self.host.now()).iter().filter(|(name, _)| is_chosen(name))
        {
            for (wire_name, entry) in catalogue.boxes.iter().filter(|_| known.is_none()) {
                gossip.send(name, &Notice::Entry(wire_name.clone(), entry.clone()));
            }
            gossip.send(name, &report);
        }
    }

    pub(super) async fn tell_of_growth(&self, wire_name: &str, size: u64) {
        let (gossip, sent) = (&self.registrar.gossip, self.host.now());
        let notice =
            Notice::Growth { from: gossip.addresses.borrow().own_name.clone(), wire_name: wire_name.into(), size };
        gossip.addresses.borrow().peers.keys().for_each(|peer| gossip.send(peer, &notice));
        let is_awaited = |(_, _, at): &Report| *at < sent && sent - *at < REPORT_LIFE;
        while gossip.reports.borrow().values().flatten().any(is_awaited) && self.host.now() < sent + ROOM_TIME_MAX {
            self.host.sleep(SHORT_LOOK_INTERVAL).await;
        }
    }

    /// There will be no time to send it again, so it goes more than once.
    pub(in crate::server) fn tell_of_crash(&self, crash: &Crash) {
        let (gossip, notice) = (&self.registrar.gossip, Notice::Crash(crash.clone()));
        for _ in 0..CRASH_NOTICES {
            gossip.addresses.borrow().peers.keys().for_each(|peer| gossip.send(peer, &notice));
        }
    }

    /// `None` until the server has a port for its peers.
    async fn transport(self: &Rc<Self>, core: &Core) -> Option<Rc<Transport>> {
        let cell = &self.registrar.gossip.transport;
        if cell.get().is_none() {
            let sockets = self.cores.sockets(core, self.cores.port_address()?, LANE).await.ok()?;
            let transport = Rc::new(Transport::new(self.host.clone(), sockets, LANE, PROTOCOLS));
            let (listener, monitor) = (transport.clone(), Rc::downgrade(self));
            let hear = move |heard: Heard| {
                if let (Heard::Charter(from, bytes), Some(monitor)) = (heard, monitor.upgrade())
                    && monitor.registrar.gossip.senders.borrow().as_ref().is_none_or(|senders| senders.contains(&from))
                    && let Ok(notice) = serde_json::from_slice(bytes)
                {
                    monitor.take_notice(notice);
                }
            };
            cell.get_or_init(|| (transport, self.host.start(async move { listener.run_control(hear).await })));
        }
        cell.get().map(|(transport, _)| transport.clone())
    }

    fn take_notice(&self, notice: Notice) {
        match notice {
            Notice::Report { from, digest, trouble, asks } => {
                if let Some(report) = self.registrar.gossip.reports.borrow_mut().get_mut(&from) {
                    *report = Some((digest, trouble, self.host.now()));
                }
                if asks {
                    self.report_to(|name| name == from, false);
                }
            }
            Notice::Growth { from, wire_name, size } => {
                self.make_room(&wire_name, size);
                self.report_to(|name| name == from, false);
            }
            Notice::Crash(crash) => self.cores.crashes.add(&self.cores.config.data, crash),
            Notice::Entry(wire_name, entry) => {
                // Both names go into paths.
                let is_sound =
                    wire_name.splitn(2, '~').chain([&*entry.name]).all(|name| flags::name(name).as_deref() == Ok(name));
                let is_ours = self.find(&wire_name).is_none_or(|(_, slot)| entry.concerns(slot.id.get().copied()));
                if is_sound
                    && is_ours
                    && let Err(reason) = self.record(|catalogue| catalogue.merge(&wire_name, &entry))
                {
                    tracing::error!("{reason}");
                }
            }
        }
    }
}
