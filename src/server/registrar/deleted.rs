//! The files of deleted boxes. Each is set aside for a day, in case the deletion was a mistake, unless a new or growing
//! box needs its space before that.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::Kind;
use crate::io::Instant;
use crate::server::catalogue::{Catalogue, File, SetAside};
use crate::server::status::Monitor;
use crate::server::storage;

const KEPT_SECONDS: u64 = 86_400;
/// What a file system may need for itself when it allocates a box.
const MARGIN_BYTES: u64 = 16 << 20;

/// When this process first saw each file that is set aside. The wall clock alone could be ahead for a moment.
#[derive(Default)]
pub(super) struct FirstSeen(RefCell<BTreeMap<PathBuf, Instant>>);

impl FirstSeen {
    /// Whether the file's day is over by both clocks.
    fn has_expired(&self, aside: &SetAside, now: Instant, wall_seconds: u64) -> bool {
        let since = *self.0.borrow_mut().entry(aside.path.clone()).or_insert(now);
        aside.until <= wall_seconds && since + Duration::from_secs(KEPT_SECONDS) <= now
    }
}

impl Monitor {
    pub(super) async fn erase_deleted(&self, catalogue: &Catalogue) -> Result<(), String> {
        let config = &self.cores.config;
        for (wire_name, entry) in catalogue.boxes.iter().filter(|(_, entry)| entry.deleted) {
            let doomed = self.find(wire_name).filter(|(_, slot)| entry.concerns(slot.id.get().copied()));
            if let Some((index, slot)) = doomed.filter(|_| config.boxes.open().count() > 1) {
                // One that never formed holds nothing, and a device is left as it is.
                let is_kept = slot.id.get().is_some() && slot.config.path.is_file();
                let (path, until) = (self.relative(slot), self.seconds_now() + KEPT_SECONDS);
                let aside = path.with_added_extension(format!("deleted-{:08x}", self.host.random() as u32));
                self.record(|catalogue| {
                    catalogue.files.insert(wire_name.clone(), File::Erasing(path));
                    catalogue.set_aside.extend(is_kept.then(|| (wire_name.clone(), SetAside { path: aside, until })));
                })?;
                self.close(index).await;
                self.divide_cache(0).await;
            }
            let file = self.registrar.catalogue.borrow().files.get(wire_name).cloned();
            if let Some(File::Erasing(path)) = file {
                self.put_away(wire_name, &entry.name, &config.data.join(path))?;
            }
        }
        let (first_seen, now) = (&self.registrar.first_seen, self.host.now());
        let expired =
            catalogue.set_aside.iter().filter(|(_, aside)| first_seen.has_expired(aside, now, self.seconds_now()));
        expired.into_iter().try_for_each(|(wire_name, aside)| self.discard(wire_name, aside, "its day is over"))
    }

    fn seconds_now(&self) -> u64 {
        self.host.wall_clock() / 1_000_000_000
    }

    fn put_away(&self, wire_name: &str, name: &str, path: &Path) -> Result<(), String> {
        let aside = self.registrar.catalogue.borrow().set_aside.get(wire_name).cloned();
        let aside = aside.map(|aside| self.cores.config.data.join(aside.path));
        match &aside {
            Some(aside) if path.is_file() => std::fs::rename(path, aside).and_then(|()| storage::sync_parent(aside)),
            _ => storage::remove(path),
        }
        .map_err(|error| cannot_remove(path, &error))?;
        self.record(|catalogue| drop(catalogue.files.insert(wire_name.into(), File::Erased)))?;
        let kept = aside.map(|aside| format!(". Its file is kept for a day as {}", aside.display()));
        tracing::info!("box {name} is deleted{}", kept.unwrap_or_default());
        Ok(())
    }

    fn discard(&self, wire_name: &str, aside: &SetAside, reason: &str) -> Result<(), String> {
        let path = self.cores.config.data.join(&aside.path);
        storage::remove(&path).map_err(|error| cannot_remove(&path, &error))?;
        tracing::info!("{} is gone, because {reason}", path.display());
        self.registrar.first_seen.0.borrow_mut().remove(&aside.path);
        self.record(|catalogue| drop(catalogue.set_aside.remove(wire_name)))
    }

    /// Has every member make room for a box to grow to `size` bytes. Whether that was enough, the growing will tell.
    pub(in crate::server) async fn prepare_growth(&self, index: usize, size: u64) {
        if self.registrar.catalogue.borrow().boxes.values().any(|entry| entry.deleted) {
            let wire_name = self.cores.config.boxes[index].wire_name();
            self.make_room(wire_name, size);
            self.tell_of_growth(wire_name, size).await;
        }
    }

    /// Removes the files that must go for this box's to have `size` bytes.
    pub(super) fn make_room(&self, wire_name: &str, size: u64) {
        let slot = self.cores.config.boxes.all().map(|(_, slot)| slot).find(|slot| slot.wire_name() == wire_name);
        if let Some(slot) = slot.filter(|slot| slot.config.format.kind == Kind::Copy)
            && let Err(reason) = self.make_room_for(&slot.config.path, size)
        {
            tracing::error!("{reason}");
        }
    }

    fn make_room_for(&self, path: &Path, size: u64) -> Result<(), String> {
        let data = &self.cores.config.data;
        let place = if path.exists() { path } else { data };
        let (Ok(space), Ok(facts)) = (rustix::fs::statvfs(place), place.metadata()) else { return Ok(()) };
        let Some(size) = size.checked_sub(if facts.is_file() { facts.len() } else { 0 }).filter(|more| *more > 0)
        else {
            return Ok(());
        };
        let bytes_in = |path: PathBuf| {
            path.symlink_metadata().ok().filter(|file| file.dev() == facts.dev()).map(|file| file.blocks() * 512)
        };
        let kept = self.registrar.catalogue.borrow().set_aside.clone();
        let mut kept = Vec::from_iter(kept.iter().filter_map(|kept| Some((kept, bytes_in(data.join(&kept.1.path))?))));
        kept.sort_by_key(|((_, aside), _)| aside.until);
        let sizes = Vec::from_iter(kept.iter().map(|(_, bytes)| *bytes));
        kept.truncate(count_in_the_way(size, space.f_bavail.saturating_mul(space.f_frsize), &sizes));
        kept.iter().try_for_each(|((wire_name, aside), _)| self.discard(wire_name, aside, "a box needs its space"))
    }
}

fn cannot_remove(path: &Path, error: &io::Error) -> String {
    format!("cannot remove {}: {error}", path.display())
}

/// How many of the first files must go. None, if all would not be enough.
fn count_in_the_way(size: u64, free: u64, sizes: &[u64]) -> usize {
    let free_without = |count: usize| free.saturating_add(sizes[..count].iter().sum());
    if free_without(sizes.len()) < size {
        return 0;
    }
    (0..sizes.len()).find(|count| free_without(*count) >= size.saturating_add(MARGIN_BYTES)).unwrap_or(sizes.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_kept_until_a_day_has_passed_by_both_clocks() {
        const DAY: u64 = KEPT_SECONDS;
        let (first_seen, aside) = (FirstSeen::default(), SetAside { path: "logs".into(), until: DAY });
        let has_expired =
            |(running, wall)| first_seen.has_expired(&aside, Instant(0) + Duration::from_secs(running), wall);
        let times = [(5, 0), (6, 2 * DAY), (DAY + 4, DAY), (DAY + 5, DAY - 1), (DAY + 5, DAY)];
        assert_eq!(times.map(has_expired), [false, false, false, false, true]);
    }

    #[test]
    fn only_as_many_files_go_as_a_new_box_needs_and_none_in_vain() {
        let count = |size: u64| count_in_the_way(size << 20, 100 << 20, &[200 << 20, 300 << 20]);
        assert_eq!([50, 95, 250, 400, 600, 601].map(count), [0, 1, 1, 2, 2, 0]);
    }
}
