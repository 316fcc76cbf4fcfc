//! `boxes.json`: the boxes that `echo-ctl box` has created, renamed or deleted, and what this member has done about each.
//!
//! Members tell each other its entries, and merge them in a way that does not depend on the order. So one that crashed
//! or was away ends up with the same boxes. A box that only flags have ever named has no entry.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::storage::sync_parent;
use crate::disk::checksum;

pub const FILE_NAME: &str = "boxes.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    /// Counts renamings.
    pub revision: u64,
    pub deleted: bool,
    /// Once it is known. An entry says nothing of a box with another, even of the same name.
    pub id: Option<u64>,
    /// `None` for a box that a flag made.
    pub birth: Option<Birth>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birth {
    pub size: u64,
    pub log_size: u64,
    /// It takes its members and settings from an older box, and not from the flags.
    pub inherits: bool,
    pub spread: usize,
}

/// A box's file on this member. A path within the data directory is relative to that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum File {
    At(PathBuf),
    Erasing(PathBuf),
    Erased,
}

/// What the file of a deleted box is called now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAside {
    pub path: PathBuf,
    /// When it is removed, in seconds since 1970.
    pub until: u64,
}

/// The maps are keyed by wire name, which never changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalogue {
    pub boxes: BTreeMap<String, Entry>,
    pub files: BTreeMap<String, File>,
    /// Where this member is making each box, so that another attempt uses the same file.
    pub intended: BTreeMap<String, PathBuf>,
    #[serde(default)]
    pub set_aside: BTreeMap<String, SetAside>,
}

impl Entry {
    pub fn concerns(&self, id: Option<u64>) -> bool {
        self.id.zip(id).is_none_or(|(one, other)| one == other)
    }
}

impl Catalogue {
    pub fn load(data: &Path) -> io::Result<Catalogue> {
        match std::fs::read(data.join(FILE_NAME)) {
            Ok(bytes) => Ok(serde_json::from_slice(&bytes)?),
            // A directory that cannot be used is reported when it is claimed.
            Err(_) if !data.join(FILE_NAME).exists() => Ok(Catalogue::default()),
            Err(error) => Err(error),
        }
    }

    pub fn store(&self, data: &Path) -> io::Result<()> {
        let mut file = tempfile::Builder::new().prefix(".boxes").tempfile_in(data)?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.as_file().sync_all()?;
        file.persist(data.join(FILE_NAME))?;
        sync_parent(&data.join(FILE_NAME))
    }

    pub fn merge(&mut self, wire_name: &str, theirs: &Entry) {
        let ours = self.boxes.entry(wire_name.into()).or_insert_with(|| theirs.clone());
        if ours.concerns(theirs.id) {
            (ours.revision, ours.name) = (ours.revision, ours.name.clone()).max((theirs.revision, theirs.name.clone()));
            (ours.deleted, ours.id) = (ours.deleted || theirs.deleted, ours.id.or(theirs.id));
        }
    }

    /// Equal on members that have the same entries.
    pub fn digest(&self) -> u64 {
        checksum(&serde_json::to_vec(&self.boxes).expect("plain data"))
    }

    /// The boxes that exist, each with the name to export it by. Of two that were given one name at once on different
    /// members, the second goes by its wire name until it is renamed.
    pub fn living(&self) -> impl Iterator<Item = (&str, &str, &Entry)> {
        let living = || self.boxes.iter().filter(|(_, entry)| !entry.deleted);
        living().map(move |(wire_name, entry)| {
            let is_first =
                living().find(|(_, other)| other.name == entry.name).is_some_and(|(first, _)| first == wire_name);
            (&**wire_name, &**if is_first { &entry.name } else { wire_name }, entry)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_merge_alike_in_any_order_and_leave_another_box_alone() {
        let entry = |name: &str, revision, deleted, id| Entry { name: name.into(), revision, deleted, id, birth: None };
        let mut news = [
            ("one", entry("one", 0, false, None)),
            ("one", entry("x", 1, false, Some(1))),
            ("one", entry("same", 2, false, Some(1))),
            ("one", entry("lower", 2, false, Some(1))),
            ("two", entry("same", 1, false, Some(2))),
            ("three", entry("three", 0, true, None)),
            ("three", entry("late", 1, false, Some(3))),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            random.shuffle(&mut news);
            let mut catalogue = Catalogue::default();
            news.iter().for_each(|(wire_name, entry)| catalogue.merge(wire_name, entry));
            catalogue.merge("two", &entry("two", 9, true, Some(7)));
            let living: Vec<_> = catalogue.living().map(|(wire_name, name, _)| (wire_name, name)).collect();
            assert_eq!(living, [("one", "same"), ("two", "two")]);
        }
    }
}
