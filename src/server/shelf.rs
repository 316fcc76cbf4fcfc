//! A server's boxes, by index. All threads read it, and the main thread adds to it.
//!
//! An index is never used again, so a call that is on its way to a deleted box cannot reach another.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, RwLock};

use ipnet::IpNet;

use super::agent::meter::Meter;
use super::floating::Float;
use crate::disk::Format;
use crate::nfs::Allow;
use crate::replica;

pub const BOXES_MAX: usize = 64;
/// How many boxes one run of a server can have had.
const SLOTS: usize = 4 * BOXES_MAX;

pub struct BoxConfig {
    pub path: PathBuf,
    /// For a file that does not exist yet.
    pub format: Format,
    pub replica: replica::Config,
    /// The `--box` flag that names it, by which `--listen` knows it.
    pub flag: Option<usize>,
    /// Made by `echo-ctl box create`. Until all members have formed it, it is no concern of clients or health checks.
    pub is_created: bool,
    /// Empty on a witness, which is never primary.
    pub floating: Vec<IpNet>,
    /// The server fills this in when it starts their guard.
    pub float: Option<Arc<Float>>,
}

pub struct Slot {
    pub config: BoxConfig,
    /// Empty until this member has learnt it.
    pub id: OnceLock<u64>,
    pub meter: Meter,
    pub allow: Allow,
    /// Its file was there before this run of the server.
    pub is_old: bool,
    name: RwLock<String>,
    is_open: AtomicBool,
}

impl Slot {
    pub fn name(&self) -> String {
        self.name.read().expect("nothing panics under this lock").clone()
    }

    pub fn rename(&self, name: &str) {
        *self.name.write().expect("nothing panics under this lock") = name.into();
    }

    /// What members know it by, whatever it is called.
    pub fn wire_name(&self) -> &str {
        self.config.replica.wire_name()
    }

    pub fn set_open(&self, is_open: bool) {
        self.is_open.store(is_open, Ordering::Release);
    }

    pub fn is_serving(&self) -> bool {
        self.is_open.load(Ordering::Acquire) && (!self.config.is_created || self.id.get().is_some())
    }
}

pub struct Shelf {
    slots: Box<[OnceLock<Box<Slot>>]>,
    /// The ids of the group's boxes that are not served here yet. `None` while there may be others.
    awaited: RwLock<Option<Vec<u64>>>,
}

impl Default for Shelf {
    fn default() -> Shelf {
        Shelf { slots: (0..SLOTS).map(|_| OnceLock::new()).collect(), awaited: RwLock::default() }
    }
}

impl std::ops::Index<usize> for Shelf {
    type Output = Slot;

    fn index(&self, index: usize) -> &Slot {
        self.slots[index].get().expect("an index comes from the shelf")
    }
}

impl Shelf {
    /// `None` if there is no room.
    pub fn add(&self, config: BoxConfig, allow: &Allow, is_open: bool) -> Option<usize> {
        let (index, name) =
            (self.slots.iter().position(|slot| slot.get().is_none())?, config.replica.box_name.clone().into());
        let (id, meter, allow, is_open) = (OnceLock::new(), Meter::default(), allow.copy(), is_open.into());
        let is_old = config.path.exists();
        self.slots[index].set(Box::new(Slot { config, id, meter, allow, is_old, name, is_open })).ok().map(|()| index)
    }

    pub fn all(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().map_while(|slot| slot.get().map(|slot| &**slot)).enumerate()
    }

    pub fn configs_mut(&mut self) -> impl Iterator<Item = &mut BoxConfig> {
        self.slots.iter_mut().map_while(|slot| Some(&mut slot.get_mut()?.config))
    }

    pub fn set_awaited(&self, ids: Option<Vec<u64>>) {
        *self.awaited.write().expect("nothing panics under this lock") = ids;
    }

    /// Whether a box that is not served may yet turn out to have this id.
    pub fn may_come(&self, id: u64) -> bool {
        self.awaited.read().expect("nothing panics under this lock").as_ref().is_none_or(|ids| ids.contains(&id))
    }

    /// Those that have a replica.
    pub fn open(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.all().filter(|(_, slot)| slot.is_open.load(Ordering::Acquire))
    }

    pub fn serving(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.all().filter(|(_, slot)| slot.is_serving())
    }
}
