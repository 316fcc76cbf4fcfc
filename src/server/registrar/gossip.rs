//! Telling the other members of the catalogue.
//!
//! It cannot go by a box's links, since a member may lack the very boxes that it is to be told of. So each entry is a
//! datagram that stands alone, as a charter is. A member reports which catalogue it has acted on, and is sent all entries
//! until that is the sender's. A group that has never used `echo-ctl box` sends nothing.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::io::uring::Core;
use crate::io::{Instant, Task};
use crate::replica::Contacts;
use crate::replica::transport::{Heard, PROTOCOLS, Transport};
use crate::server::catalogue::Entry;
use crate::server::flags;
use crate::server::status::Monitor;

/// Stands in for a box's name. No box can have it.
const LANE: &str = "~boxes";
const REPORT_LIFE: Duration = Duration::from_secs(3);
/// What fits a datagram, however it is escaped.
const TROUBLE_CHARS_MAX: usize = 200;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Notice {
    Entry(String, Entry),
    Report { from: String, digest: u64, trouble: Option<String> },
}

type Report = (u64, Option<String>, Instant);

#[derive(Default)]
pub(super) struct Gossip {
    transport: OnceCell<(Rc<Transport>, Task)>,
    /// For each peer.
    reports: RefCell<BTreeMap<String, Option<Report>>>,
    /// While a box is in service, notices count only from its members' addresses: a clone has the key too.
    senders: RefCell<Option<Vec<SocketAddr>>>,
}

impl Gossip {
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
        let (catalogue, (digest, outcome)) = (registrar.catalogue.borrow(), &*registrar.applied.borrow());
        if catalogue.boxes.is_empty() {
            return;
        }
        for (name, known) in registrar.gossip.outcomes(catalogue.digest(), self.host.now()) {
            let trouble = outcome.as_ref().err().map(|reason| reason.chars().take(TROUBLE_CHARS_MAX).collect());
            let entries = catalogue.boxes.iter().filter(|_| known.is_none());
            let entries = entries.map(|(wire_name, entry)| Notice::Entry(wire_name.clone(), entry.clone()));
            for notice in entries.chain([Notice::Report { from: first.name.clone(), digest: *digest, trouble }]) {
                let bytes = serde_json::to_vec(&notice).expect("plain data");
                peers[&name].iter().for_each(|address| transport.send_charter(*address, &bytes, &keys));
            }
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
            Notice::Report { from, digest, trouble } => {
                let reports = &mut *self.registrar.gossip.reports.borrow_mut();
                reports.entry(from).and_modify(|report| *report = Some((digest, trouble, self.host.now())));
            }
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
