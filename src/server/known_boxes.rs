//! `--known-boxes`: a note of each box that this host has served, kept on another disk than the boxes.
//!
//! A disk that is not mounted looks like a new one. Only this note tells them apart, and so keeps an empty box from
//! being served in place of the real one. A note is a file with the box's wire name, which holds the box's path.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Error;
use super::config::Config;
use super::storage::{is_missing, sync_parent};

/// Fails if a start would make a box that this host has had before.
pub(super) fn expect_present(config: &Config) -> Result<(), Error> {
    let Some(directory) = &config.known_boxes else { return Ok(()) };
    // A member that only joins never forms a box: it copies its group's.
    for (_, slot) in config.boxes.all().filter(|(_, slot)| !slot.config.replica.policy.join) {
        let note = directory.join(slot.wire_name());
        if is_missing(&slot.config.path) && !is_missing(&note) {
            return Err(Error::BoxVanished { name: slot.name(), path: slot.config.path.clone(), note });
        }
        // A box that was renamed is noted under its first name, and only the missing disk says which that is.
        if is_missing(&slot.config.path) {
            notes(directory).find_map(|note| vanished(config, note)).map_or(Ok(()), Err)?;
        }
    }
    Ok(())
}

fn notes(directory: &Path) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn vanished(config: &Config, note: PathBuf) -> Option<Error> {
    let name = note.file_name()?.to_str()?.to_owned();
    let path = PathBuf::from(std::fs::read_to_string(&note).ok()?.strip_suffix('\n')?);
    let is_accounted_for =
        config.catalogue.boxes.contains_key(&name) || config.boxes.all().any(|(_, slot)| slot.wire_name() == name);
    (!is_accounted_for && is_missing(&path)).then_some(Error::BoxVanished { name, path, note })
}

/// Blocks. The box has formed, so its file may hold data from now on.
pub(super) fn note(directory: &Path, wire_name: &str, box_path: &Path) {
    let write = |note: &PathBuf| {
        let line = format!("{}\n", std::path::absolute(box_path)?.display());
        if std::fs::read_to_string(note).is_ok_and(|noted| noted == line) {
            return Ok(());
        }
        std::fs::create_dir_all(directory)?;
        let mut file = std::fs::File::create(note)?;
        file.write_all(line.as_bytes())?;
        file.sync_all()?;
        sync_parent(note)
    };
    let note = directory.join(wire_name);
    let written: io::Result<()> = write(&note);
    if let Err(error) = written {
        tracing::warn!(
            "cannot write {}: {error}. A start without this box's disk would make an empty box. Check --known-boxes",
            note.display()
        );
    }
}
