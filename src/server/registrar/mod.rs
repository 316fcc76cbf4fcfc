//! Creating, renaming and deleting boxes while the server runs.
//!
//! A command only changes the catalogue. One task on the main thread makes the server match that, at each change and
//! after each start, and `gossip` takes it to the other members. So a crash at any step only delays the outcome.

mod commands;
mod deleted;
mod gossip;
mod lacking;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

pub use commands::BoxCommand;

use super::catalogue::{Catalogue, Entry, FILE_NAME, File};
use super::door::Signpost;
use super::shelf::{BoxConfig, Slot};
use super::status::Monitor;
use super::worker::Request;
use crate::disk::Format;
use crate::io::Signal;
use crate::io::uring::Core;
use crate::replica::Contacts;
use deleted::FirstSeen;
use gossip::Gossip;
use lacking::Knowledge;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// While the catalogue is empty, and there are only keys and ports to keep up with.
const LONG_LOOK_INTERVAL: Duration = Duration::from_secs(5);
/// While this member cannot tell whether it knows of every box.
const UNSURE_LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// While a new box is forming.
const SHORT_LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// After a failure, unless the catalogue changes.
const RETRY: Duration = Duration::from_secs(30);

pub(super) struct Registrar {
    catalogue: RefCell<Catalogue>,
    signposts: Vec<Signpost>,
    /// The digest of the last catalogue that was acted on, and how that ended.
    applied: RefCell<(u64, Result<(), String>)>,
    /// Why the boxes with these indexes could not be opened.
    failures: RefCell<BTreeMap<usize, String>>,
    knowledge: Cell<Knowledge>,
    gossip: Gossip,
    first_seen: FirstSeen,
    is_due: Cell<bool>,
    due: Signal,
}

impl Registrar {
    pub fn new(catalogue: Catalogue, signposts: Vec<Signpost>) -> Registrar {
        let (failures, knowledge, gossip, first_seen, is_due, due) = Default::default();
        Registrar {
            catalogue: catalogue.into(),
            signposts,
            applied: (0, Ok(())).into(),
            failures,
            knowledge,
            gossip,
            first_seen,
            is_due,
            due,
        }
    }

    fn wake(&self) {
        self.is_due.set(true);
        self.due.notify();
    }
}

impl Monitor {
    /// Makes a change to the catalogue stable. The error is a sentence for the operator.
    fn record(&self, change: impl FnOnce(&mut Catalogue)) -> Result<(), String> {
        let (registrar, data) = (&self.registrar, &self.cores.config.data);
        let mut catalogue = registrar.catalogue.borrow().clone();
        change(&mut catalogue);
        if catalogue != *registrar.catalogue.borrow() {
            catalogue
                .store(data)
                .map_err(|error| format!("cannot write {}: {error}", data.join(FILE_NAME).display()))?;
            registrar.catalogue.replace(catalogue);
            registrar.wake();
        }
        Ok(())
    }

    pub(super) fn update_signposts(&self) {
        self.registrar.signposts.iter().for_each(|signpost| signpost.update(&self.cores.config.boxes));
    }

    pub(super) async fn keep_catalogue(self: Rc<Self>, core: Core) {
        let (registrar, mut failed_at) = (&self.registrar, self.host.now());
        loop {
            registrar.is_due.set(false);
            let contacts = self.contacts().await;
            self.publish_existing();
            let digest = registrar.catalogue.borrow().digest();
            let is_stuck = matches!(&*registrar.applied.borrow(), (tried, Err(_)) if *tried == digest);
            if !is_stuck || self.host.now() >= failed_at + RETRY {
                let outcome = self.match_catalogue(&contacts).await;
                if let Err(reason) = &outcome {
                    tracing::error!("{reason}");
                    failed_at = self.host.now();
                }
                *registrar.applied.borrow_mut() = (digest, outcome);
            }
            self.update_signposts();
            self.gossip(&core, &contacts).await;
            self.compare_catalogues(&contacts);
            self.publish_existing();
            self.cores.crashes.follow_notes();
            if let Err(reason) = self.begin_stranded_again(&contacts).await {
                tracing::error!("{reason}");
            }
            let is_forming = self.cores.config.boxes.open().any(|(_, slot)| !slot.is_serving());
            let pause = match registrar.catalogue.borrow().boxes.is_empty() {
                false if is_forming => SHORT_LOOK_INTERVAL,
                _ if registrar.knowledge.get() != Knowledge::Complete => UNSURE_LOOK_INTERVAL,
                true => LONG_LOOK_INTERVAL,
                false => LOOK_INTERVAL,
            };
            self.host.timeout(pause, registrar.due.wait_until(|| registrar.is_due.get())).await;
        }
    }

    /// Those of each box that is served, in an order that all members share.
    async fn contacts(&self) -> Vec<Contacts> {
        let mut contacts = Vec::new();
        for (slot, answer) in self.cores.on_each_box(&self.promises, async |replica| replica.contacts()) {
            contacts.extend(answer.await.map(|contacts| (self.cores.config.boxes[slot].wire_name(), contacts)));
        }
        contacts.sort_by_key(|(wire_name, _)| *wire_name);
        contacts.into_iter().map(|(_, contacts)| contacts).collect()
    }

    fn find(&self, wire_name: &str) -> Option<(usize, &Slot)> {
        self.cores.config.boxes.open().find(|(_, slot)| slot.wire_name() == wire_name)
    }

    /// Deletions come first, since they free names and room, and last, since a server keeps at least one box.
    async fn match_catalogue(&self, contacts: &[Contacts]) -> Result<(), String> {
        let catalogue = self.registrar.catalogue.borrow().clone();
        let mut outcome = self.erase_deleted(&catalogue).await;
        for (wire_name, name, entry) in catalogue.living() {
            outcome = outcome.and(match self.find(wire_name) {
                Some((index, slot)) if entry.concerns(slot.id.get().copied()) => self.update(index, name).await,
                Some(_) => Ok(()),
                None => self.open(wire_name, name, entry, contacts).await,
            });
        }
        outcome.and(self.erase_deleted(&catalogue).await)
    }

    async fn update(&self, index: usize, name: &str) -> Result<(), String> {
        let slot = &self.cores.config.boxes[index];
        // Another member may have learnt a moment sooner that the box has formed.
        let (is_formed, began) = (
            self.registrar.catalogue.borrow().boxes.get(slot.wire_name()).is_some_and(|entry| entry.id.is_some()),
            self.host.now(),
        );
        while is_formed && !slot.is_serving() && self.host.now() < began + SHORT_LOOK_INTERVAL * 4 {
            self.host.sleep(SHORT_LOOK_INTERVAL / 8).await;
        }
        if slot.name() != name {
            tracing::info!("box {} is now {name}", slot.name());
            slot.rename(name);
            let name = name.to_owned();
            self.cores.on_box(&self.promises, index, async move |replica| replica.rename(&name)).await;
        }
        self.record(|catalogue| {
            catalogue.files.insert(slot.wire_name().into(), File::At(self.relative(slot)));
            catalogue
                .boxes
                .entry(slot.wire_name().into())
                .and_modify(|entry| entry.id = entry.id.or(slot.id.get().copied()));
        })
    }

    fn relative(&self, slot: &Slot) -> PathBuf {
        let path = &slot.config.path;
        path.strip_prefix(&self.cores.config.data)
            .map_or_else(|_| std::path::absolute(path).unwrap_or(path.clone()), PathBuf::from)
    }

    async fn open(&self, wire_name: &str, name: &str, entry: &Entry, contacts: &[Contacts]) -> Result<(), String> {
        let config = &self.cores.config;
        let (_, model) = config.boxes.all().next().expect("a server starts with a box");
        let (mut replica, mut format) = (model.config.replica.clone(), config.format);
        (replica.box_name, replica.policy.wire_name) = (name.into(), Some(wire_name.into()));
        if let Some(birth) = entry.birth {
            // Once the box has formed, its own charter is the only true one.
            let elder = contacts.iter().find(|contacts| contacts.heritage.is_some()).filter(|_| birth.inherits);
            replica.policy.heritage = elder.and_then(|elder| elder.heritage.clone()).filter(|_| entry.id.is_none());
            replica.policy.join |= birth.inherits && replica.policy.heritage.is_none();
            replica.key = elder.and_then(|elder| elder.keys.first().copied()).or(replica.key);
            replica.policy.spread = birth.spread;
            format = Format { size: birth.size, log_size: birth.log_size, ..format };
        }
        // A flag that gave a new disk this box's present name has made a blank file, which no peer will ever know.
        let is_listed = |slot: &Slot| self.registrar.catalogue.borrow().boxes.contains_key(slot.wire_name());
        let blank =
            config.boxes.open().find(|(_, slot)| slot.name() == name && slot.id.get().is_none() && !is_listed(slot));
        let mut new = BoxConfig {
            path: self.path_for(wire_name, name),
            format,
            replica,
            flag: None,
            is_created: entry.birth.is_some(),
            floating: Vec::new(),
            float: None,
        };
        if let Some((index, Slot { config: old, .. })) = blank {
            self.close(index).await;
            (new.path, new.flag, new.floating, new.float) =
                (old.path.clone(), old.flag, old.floating.clone(), old.float.clone());
        }
        new.replica.cache_size = self.divide_cache(1).await;
        let earlier = config.boxes.all().find(|(_, slot)| slot.wire_name() == wire_name).map(|(index, _)| index);
        let index = earlier.or_else(|| config.boxes.add(new, &config.allow, false));
        let index = index.ok_or("this server has had too many boxes since it started. Restart it")?;
        self.make_room(wire_name, format.size);
        let opened = self.cores.ask(&self.promises, config.core_of(index), |done| Request::Open { index, done }).await;
        if let Err(cause) = opened.unwrap_or(Err("its core does not answer".into())) {
            self.divide_cache(0).await;
            self.registrar
                .failures
                .borrow_mut()
                .insert(index, format!("{}: {cause}", config.boxes[index].config.path.display()));
            return Err(config.box_error(index, cause).to_string());
        }
        self.registrar.failures.borrow_mut().remove(&index);
        config.boxes[index].set_open(true);
        self.update(index, name).await
    }

    /// A new box never takes over a file that is there already, unless an attempt at this very box left it.
    fn path_for(&self, wire_name: &str, name: &str) -> PathBuf {
        let [plain, unique] = [name, wire_name].map(|name| self.cores.config.data.join(format!("{name}.box")));
        let key = wire_name.to_owned();
        let chosen = self.registrar.catalogue.borrow().intended.get(&key).map(|path| self.cores.config.data.join(path));
        let path = chosen.unwrap_or(if plain.symlink_metadata().is_ok() { unique } else { plain });
        let file_name = path.file_name().unwrap_or_default().into();
        // If this cannot be written, nor can the record of the box, and that is reported.
        let _ = self.record(|catalogue| drop(catalogue.intended.insert(key, file_name)));
        path
    }

    /// Shares `--cache` among the open boxes and `more`, and gives a share's size.
    async fn divide_cache(&self, more: usize) -> u64 {
        let config = &self.cores.config;
        let share = config.cache_size / (config.boxes.open().count() + more).max(1) as u64;
        for (index, _) in config.boxes.open() {
            self.cores.on_box(&self.promises, index, async move |replica| replica.set_cache_size(share).await).await;
        }
        share
    }

    async fn close(&self, index: usize) {
        self.cores.config.boxes[index].set_open(false);
        self.update_signposts();
        self.cores.ask(&self.promises, self.cores.config.core_of(index), |done| Request::Shut { index, done }).await;
    }
}
