//! What `echo-ctl box` asks of a server. Errors are sentences for the operator.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::SHORT_LOOK_INTERVAL;
use crate::replica::Contacts;
use crate::server::catalogue::{Birth, Entry, SetAside};
use crate::server::config::CACHE_PER_BOX_MIN;
use crate::server::flags;
use crate::server::shelf::{BOXES_MAX, Slot};
use crate::server::status::Monitor;

/// How long a command waits for a box of the flags to form, as it does just after a first start.
const FORMING_TIME_MAX: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BoxCommand {
    /// Each of the others gives this listing too.
    List,
    /// The sizes default to the flags'.
    Create {
        name: String,
        size: Option<u64>,
        log_size: Option<u64>,
        force: bool,
    },
    Rename {
        name: String,
        to: String,
        force: bool,
    },
    Delete {
        name: String,
        force: bool,
    },
}

impl Monitor {
    pub(in crate::server) async fn manage_boxes(&self, command: BoxCommand) -> Result<Value, String> {
        self.expect_running()?;
        match command {
            BoxCommand::List => {}
            BoxCommand::Create { name, size, log_size, force } => self.create(&name, size, log_size, force).await?,
            BoxCommand::Rename { name, to, force } => self.rename(&name, &to, force).await?,
            BoxCommand::Delete { name, force } => self.delete(&name, force).await?,
        }
        Ok(self.listing(&self.contacts().await))
    }

    /// The boxes, the members that have yet to act on the latest change, and those that could not.
    fn listing(&self, contacts: &[Contacts]) -> Value {
        let (registrar, config) = (&self.registrar, &self.cores.config);
        // Once the entry has the id, every member that has acted on it serves the box.
        let is_formed = |slot: &Slot| {
            registrar
                .catalogue
                .borrow()
                .boxes
                .get(slot.wire_name())
                .map_or(slot.id.get().copied(), |entry| entry.id)
                .is_some()
        };
        let (digest, (applied, outcome)) = (registrar.catalogue.borrow().digest(), registrar.applied.borrow().clone());
        let mut outcomes = registrar.gossip.outcomes(digest, self.host.now());
        outcomes.retain(|_| !registrar.catalogue.borrow().boxes.is_empty());
        outcomes.push(("this member".into(), (applied == digest).then_some(outcome)));
        // A peer that has deleted a box is out of touch in that one.
        let is_absent = |name: &&String| {
            contacts.iter().all(|contacts| contacts.absent.contains(name) || contacts.outdated.contains(name))
        };
        let late = outcomes.iter().filter(|(_, outcome)| outcome.is_none()).map(|(name, _)| name);
        let (absent, awaited): (Vec<_>, Vec<_>) = late.partition(is_absent);
        let failures =
            outcomes.iter().filter_map(|(name, outcome)| Some(format!("{name}: {}", outcome.clone()?.err()?)));
        let line = |(_, slot): (usize, &Slot)| json!({"name": slot.name(), "path": slot.config.path.display().to_string(), "formed": is_formed(slot)});
        let catalogue = registrar.catalogue.borrow();
        let kept = |(wire_name, SetAside { path, until }): (&String, &SetAside)| {
            let until = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(*until)).to_string();
            let (name, path) = (&catalogue.boxes.get(wire_name)?.name, config.data.join(path));
            path.exists().then(|| json!({"name": name, "path": path.display().to_string(), "until": until}))
        };
        let set_aside = Vec::from_iter(catalogue.set_aside.iter().filter_map(kept));
        json!({"boxes": Vec::from_iter(config.boxes.open().map(line)), "set_aside": set_aside, "awaited": awaited, "absent": absent, "failures": Vec::from_iter(failures)})
    }

    /// The box's wire name and entry, which it may not have had so far.
    fn entry(&self, name: &str) -> Option<(String, Entry)> {
        let catalogue = self.registrar.catalogue.borrow();
        let listed = catalogue.living().find(|(_, known, _)| *known == name);
        listed.map(|(wire_name, _, entry)| (wire_name.into(), entry.clone())).or_else(|| {
            let is_flags = |slot: &Slot| slot.name() == name && !catalogue.boxes.contains_key(slot.wire_name());
            let (_, slot) = self.cores.config.boxes.open().find(|(_, slot)| is_flags(slot))?;
            Some((slot.wire_name().into(), Entry { name: name.into(), id: slot.id.get().copied(), ..Entry::default() }))
        })
    }

    /// An entry with no id would hold for any box of that name, on any member.
    async fn existing(&self, name: &str) -> Result<(String, Entry), String> {
        let deadline = self.host.now() + FORMING_TIME_MAX;
        while matches!(self.entry(name), Some((_, Entry { id: None, birth: None, .. }))) && self.host.now() < deadline {
            self.host.sleep(SHORT_LOOK_INTERVAL).await;
        }
        match self.entry(name) {
            None => Err(format!("there is no box {name}. `echo-ctl box list` lists them")),
            Some((_, Entry { id: None, birth: None, .. })) => Err(format!(
                "this member has not joined box {name} yet. Run this on one that has, or take away the --box flag"
            )),
            Some(found) => Ok(found),
        }
    }

    fn expect_free(&self, name: &str) -> Result<(), String> {
        flags::name(name)?;
        self.entry(name).map_or(Ok(()), |_| Err(format!("there is a box {name} already. Choose another name")))
    }

    /// Gives whether the members have been changed, so that a new box cannot go by the flags.
    async fn expect_everyone(&self, force: bool) -> Result<bool, String> {
        let contacts = self.contacts().await;
        if let Some(name) = contacts.iter().find_map(|contacts| contacts.outdated.first()) {
            return Err(format!("member {name} runs a release that cannot change while it runs. Upgrade it first"));
        }
        match contacts.iter().find_map(|contacts| contacts.absent.first()) {
            Some(name) if !force => Err(format!(
                "refused, because member {name} is out of touch. Bring it back, or give --force and it will follow then"
            )),
            _ => Ok(contacts.iter().any(|contacts| contacts.heritage.is_some())),
        }
    }

    async fn create(&self, name: &str, size: Option<u64>, log_size: Option<u64>, force: bool) -> Result<(), String> {
        let (config, inherits) = (&self.cores.config, self.expect_everyone(force).await?);
        if self.contacts().await.iter().any(|contacts| contacts.is_changing) {
            return Err(
                "the members or the key are being changed. Wait until `echo-ctl members` shows that done".into()
            );
        }
        self.expect_free(name)?;
        let count = config.boxes.open().count();
        if count >= BOXES_MAX {
            return Err(format!("one server can hold at most {BOXES_MAX} boxes"));
        }
        if config.cache_size / (count as u64 + 1) < CACHE_PER_BOX_MIN {
            return Err(format!("--cache is too small for another box: each needs {}M", CACHE_PER_BOX_MIN >> 20));
        }
        let (size, log_size) = (size.unwrap_or(config.format.size), log_size.unwrap_or(config.format.log_size));
        let birth = Some(Birth { size, log_size, inherits, spread: count });
        let wire_name = format!("{name}~{:08x}", self.host.random() as u32);
        self.record(|catalogue| catalogue.merge(&wire_name, &Entry { name: name.into(), birth, ..Entry::default() }))
    }

    async fn rename(&self, name: &str, to: &str, force: bool) -> Result<(), String> {
        self.expect_everyone(force).await?;
        let (wire_name, entry) = self.existing(name).await?;
        self.expect_free(to)?;
        self.record(|catalogue| {
            catalogue.merge(&wire_name, &Entry { name: to.into(), revision: entry.revision + 1, ..entry })
        })
    }

    async fn delete(&self, name: &str, force: bool) -> Result<(), String> {
        let (wire_name, entry) = self.existing(name).await?;
        let is_doomed = |wire: &str| {
            wire == wire_name || self.registrar.catalogue.borrow().boxes.get(wire).is_some_and(|entry| entry.deleted)
        };
        if self.cores.config.boxes.serving().all(|(_, slot)| is_doomed(slot.wire_name())) {
            return Err(format!("{name} is the only box. To be rid of it, stop the members and remove their --data"));
        }
        if !force && entry.id.is_some() {
            return Err(format!(
                "refused, because that erases every copy of box {name} within a day. Take a backup if it may be wanted, and give --force"
            ));
        }
        self.record(|catalogue| catalogue.merge(&wire_name, &Entry { deleted: true, ..entry }))
    }
}
