//! Boxes that this member does not serve, though they are in the catalogue or may be.
//!
//! - One that has formed elsewhere is shown as not in service, and calls for it are held.
//! - Until the member has compared catalogues with its peers, calls for any box that it does not know are held.
//! - One that cannot form, because it waits for a member that has since been removed, is begun again.

use std::time::Duration;

use super::RETRY;
use crate::disk::checksum;
use crate::io::Instant;
use crate::replica::{Contacts, Role, Status};
use crate::server::catalogue::{Birth, Entry};
use crate::server::shelf::Slot;
use crate::server::status::Monitor;

/// A peer of the previous release says nothing while its catalogue is empty, and otherwise sends it within this time.
const COMPARING_TIME_MAX: Duration = Duration::from_secs(5);

/// Whether this member's catalogue can be taken to list every box of the group.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Knowledge {
    /// None of its boxes has a primary, so the group may be going on without it.
    #[default]
    Outside,
    ComparingSince(Instant),
    Complete,
}

impl Monitor {
    pub(super) fn compare_catalogues(&self, contacts: &[Contacts]) {
        let (registrar, now) = (&self.registrar, self.host.now());
        let is_absent = |name: &String| contacts.iter().all(|contacts| contacts.absent.contains(name));
        let outcomes = registrar.gossip.outcomes(registrar.catalogue.borrow().digest(), now);
        registrar.knowledge.update(|knowledge| match knowledge {
            _ if contacts.iter().all(|contacts| contacts.senders.is_none()) => Knowledge::Outside,
            _ if outcomes.iter().all(|(name, outcome)| outcome.is_some() || is_absent(name)) => Knowledge::Complete,
            Knowledge::Outside => Knowledge::ComparingSince(now),
            Knowledge::ComparingSince(began) if now - began < COMPARING_TIME_MAX => knowledge,
            _ => Knowledge::Complete,
        });
    }

    /// Tells the cores which boxes are served, and which others exist.
    pub(super) fn publish_existing(&self) {
        let ids = self.registrar.catalogue.borrow().living().filter_map(|(_, _, entry)| entry.id).collect::<Vec<_>>();
        let is_unserved = |id: &u64| self.cores.config.boxes.serving().all(|(_, slot)| slot.id.get() != Some(id));
        let awaited = ids.into_iter().filter(is_unserved).collect();
        // After the choice, so that a box is never neither awaited nor to be found.
        self.update_signposts();
        self.cores.config.boxes.set_awaited((self.registrar.knowledge.get() == Knowledge::Complete).then_some(awaited));
    }

    /// The boxes that have formed, for which this member has made or tried to make a file.
    pub(in crate::server) fn formed_boxes(&self) -> Vec<usize> {
        let catalogue = self.registrar.catalogue.borrow();
        let is_formed = |slot: &Slot| {
            catalogue.boxes.get(slot.wire_name()).is_some_and(|entry| !entry.deleted && entry.id.is_some())
        };
        self.cores.config.boxes.all().filter(|(_, slot)| is_formed(slot)).map(|(index, _)| index).collect()
    }

    /// For one of [`Monitor::formed_boxes`] that is not served.
    pub(in crate::server) fn why_missing(&self, index: usize) -> String {
        match self.registrar.failures.borrow().get(&index) {
            Some(cause) => format!("it is missing on this member, which tries again every {RETRY:?}: {cause}"),
            None => "it is missing on this member, which is about to join it".into(),
        }
    }

    /// The status of such a box. `other` is that of one which is served.
    pub(in crate::server) fn status_of_missing(&self, index: usize, mut other: Status) -> Status {
        other.settings.changing = None;
        Status {
            name: self.cores.config.box_name(index),
            role: Role::Recovering,
            primary: None,
            epoch: 0,
            healthy: false,
            failures_tolerated: 0,
            in_service: false,
            writable: false,
            copies: 0,
            members: Vec::new(),
            damaged_pages: 0,
            witness_bytes: 0,
            usage: None,
            scrub: Default::default(),
            problems: vec![self.why_missing(index)],
            counters: Default::default(),
            ..other
        }
    }

    /// Puts a new box in the place of each that still waits for a former member. Every member chooses the same one.
    pub(super) async fn begin_stranded_again(&self, contacts: &[Contacts]) -> Result<(), String> {
        let is_settled = |contacts: &Contacts| contacts.senders.is_some() && !contacts.is_changing;
        if !contacts.iter().all(is_settled) || contacts.iter().all(|contacts| contacts.heritage.is_none()) {
            return Ok(());
        }
        let is_member = |name: &str| contacts.iter().flat_map(|contacts| &contacts.peers).any(|(peer, _)| peer == name);
        for (index, slot) in self.cores.config.boxes.open().filter(|(_, slot)| !slot.is_serving()) {
            let own = self.cores.on_box(&self.promises, index, async |replica| replica.contacts()).await;
            let Some((former, _)) = own.into_iter().flat_map(|own| own.peers).find(|(name, _)| !is_member(name)) else {
                continue;
            };
            // If the box had formed anywhere, that member's catalogue would have its id, and so differ.
            let catalogue = self.registrar.catalogue.borrow().clone();
            let outcomes = self.registrar.gossip.outcomes(catalogue.digest(), self.host.now());
            if outcomes.iter().all(|(_, outcome)| outcome.is_some())
                && !slot.is_serving()
                && let Some(old @ Entry { id: None, deleted: false, birth: Some(birth), name, .. }) =
                    catalogue.boxes.get(slot.wire_name())
            {
                tracing::info!("box {name} was waiting for {former}, which is no longer a member, so it begins again");
                let wire_name = format!("{name}~{:08x}", checksum(slot.wire_name().as_bytes()) as u32);
                self.record(|catalogue| {
                    catalogue.merge(slot.wire_name(), &Entry { deleted: true, ..old.clone() });
                    catalogue
                        .merge(&wire_name, &Entry { birth: Some(Birth { inherits: true, ..*birth }), ..old.clone() });
                })?;
            }
        }
        Ok(())
    }
}
