//! `echo-ctl salvage`: copies out of a damaged box every file that verifies, and lists the rest.
//!
//! A file is written whole or not at all, and all of it is from one moment. Where the log has a gap, that is the latest
//! moment if it can be, and otherwise the one before the gap.

mod output;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use echo::disk::{self, Extent, Failure, Remains, View, Volume};
use echo::fs::{self, Attributes, FileId, Inventory, Kind, Listed, Names};
use echo::io::uring::{self, Access, Core};
use echo::io::{Device, PAGE_SIZE};
use echo::server::{admin, storage};
use indicatif::{HumanBytes, ProgressBar};

use super::image::{Padded, ReadOnly};
use super::progress_bar;
use crate::{Outcome, print, print_json};

const NAMELESS_DIRECTORY: &str = "lost+found";

/// The JSON of `--json`. Paths are from the box's root.
#[derive(Default, serde::Serialize)]
struct Report {
    /// Nothing is lost, older or nameless, and the log is whole.
    complete: bool,
    files: u64,
    directories: u64,
    bytes: u64,
    batches_lost: u64,
    lost: Vec<Loss>,
    /// Written as they were before the gap in the log.
    older: Vec<String>,
    /// Written under their inode numbers.
    nameless: Vec<String>,
}

#[derive(serde::Serialize)]
struct Loss {
    path: String,
    reason: String,
}

/// Why something was not written.
#[derive(Debug, thiserror::Error)]
enum Obstacle {
    #[error(transparent)]
    Pages(#[from] Failure),
    #[error(transparent)]
    Files(#[from] fs::Error),
    #[error("it may lack a change that is lost from the log")]
    Doubtful,
    #[error("it cannot be written: {0}")]
    Output(#[from] io::Error),
}

pub fn run(file: &Path, directory: &Path, json: bool) -> Outcome {
    let shown = directory.display();
    if directory.read_dir().is_ok_and(|mut entries| entries.any(|it| !it.is_ok_and(|it| is_left_by_mkfs(&it.path())))) {
        return Err(format!("{shown} is not empty, and was left untouched. Give a new or empty directory").into());
    }
    let mut report = uring::run(async |core| {
        let remains = open(&core, file).await.map_err(|error| format!("{}: {error}", file.display()))?;
        admin::make_directory(directory).map_err(|error| format!("cannot make {shown}: {error}"))?;
        let bar = progress_bar("salvaging");
        bar.set_length(
            remains.latest.store.transact(|txn| Ok(txn.space().used)).await?.saturating_mul(PAGE_SIZE as u64),
        );
        let (placed, directories, report) = Default::default();
        let salvage = Salvage { remains: &remains, top: directory, bar, placed, directories, report };
        Outcome::Ok(salvage.run().await.map_err(|error| format!("{shown} is unfinished, because {error}"))?)
    })??;
    report.complete =
        report.batches_lost == 0 && report.lost.is_empty() && report.older.is_empty() && report.nameless.is_empty();
    if json { print_json(&report) } else { print(&describe(directory, &report)) }?;
    if report.complete { Ok(()) } else { Err(format!("not all of {} could be salvaged", file.display()).into()) }
}

fn is_left_by_mkfs(entry: &Path) -> bool {
    entry.ends_with(NAMELESS_DIRECTORY) && entry.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

async fn open(core: &Core, file: &Path) -> Outcome<Remains> {
    let device: Rc<dyn Device> = Rc::new(storage::open(core, file, Access::Read).await?);
    let volume = match Volume::open(core.host(), device.clone()).await {
        Err(disk::Error::Truncated { needed, .. }) => {
            Volume::open(core.host(), Rc::new(ReadOnly(Padded { device, blocks: needed / PAGE_SIZE as u64 }))).await
        }
        opened => opened,
    };
    Ok(Remains::open(volume?).await?)
}

async fn read<T>(view: &View, mut body: impl FnMut(&mut disk::Txn<'_>) -> Result<T, fs::Error>) -> Result<T, Obstacle> {
    let outcome = view.store.transact(|txn| {
        let result = body(txn);
        fs::Error::settle(txn, result)
    });
    Ok(outcome.await??)
}

/// A file as each view has it.
struct Versions<'a> {
    latest: Result<(&'a View, Listed), Obstacle>,
    earlier: Option<(&'a View, Listed)>,
}

impl<'a> Versions<'a> {
    async fn of(remains: &'a Remains, id: FileId) -> Versions<'a> {
        let find = async |view: &'a View| Ok((view, read(view, |txn| Listed::find(txn, id)).await?));
        let earlier = if let Some(view) = &remains.earlier { find(view).await.ok() } else { None };
        Versions { latest: find(&remains.latest).await, earlier }
    }

    fn is_removed(&self) -> bool {
        match &self.latest {
            Ok((_, file)) => file.attributes().links == 0,
            Err(obstacle) => matches!(obstacle, Obstacle::Files(fs::Error::Stale)),
        }
    }

    fn newest(&self) -> Option<&(&'a View, Listed)> {
        self.latest.as_ref().ok().or(self.earlier.as_ref())
    }

    /// For a directory: its latest names, and if some are unreadable, those that only the earlier view has.
    async fn names(&self) -> Result<[Names; 2], Failure> {
        let [mut latest, mut earlier]: [Names; 2] = Default::default();
        if let Ok((view, directory)) = &self.latest {
            latest = directory.names(&view.store).await?;
        }
        if let Some((view, directory)) = self.earlier.as_ref().filter(|_| !latest.is_whole) {
            let taken = BTreeSet::from_iter(latest.entries.iter().map(|(name, _)| name));
            earlier = directory.names(&view.store).await?;
            earlier.entries.retain(|(name, _)| !taken.contains(name));
        }
        Ok([latest, earlier])
    }
}

struct Salvage<'a> {
    remains: &'a Remains,
    top: &'a Path,
    bar: ProgressBar,
    /// The files that have been come to, and where each was written, if it was.
    placed: BTreeMap<FileId, Option<PathBuf>>,
    /// Parents first. Each gets its attributes once nothing more goes into it.
    directories: Vec<(PathBuf, Attributes)>,
    report: Report,
}

impl Salvage<'_> {
    async fn run(mut self) -> Result<Report, Obstacle> {
        if !self.remains.latest.store.transact(|txn| Ok(txn.is_empty())).await? {
            self.tree(PathBuf::new(), FileId::ROOT).await?;
            self.nameless().await?;
        }
        for (path, attributes) in self.directories.iter().rev() {
            output::set_attributes(&self.top.join(path), attributes)?;
        }
        rustix::fs::syncfs(std::fs::File::open(self.top)?).map_err(io::Error::from)?;
        self.report.older.sort();
        self.report.lost.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(Report { batches_lost: self.remains.batches_lost, ..self.report })
    }

    async fn tree(&mut self, path: PathBuf, id: FileId) -> Result<(), Obstacle> {
        // The names that only the earlier view has come last, since their files may have been renamed or removed.
        let mut pending = VecDeque::from([(path, id, false)]);
        while let Some((path, id, is_old_name)) = pending.pop_front() {
            let versions = Versions::of(self.remains, id).await;
            if is_old_name && (versions.is_removed() || self.placed.contains_key(&id)) {
                continue;
            }
            let outcome = match versions.newest().map(|(_, file)| file.attributes().kind) {
                Some(Kind::Directory) if self.placed.contains_key(&id) => continue,
                Some(Kind::Directory) => self.directory(&path, &versions).await.map(|[latest, earlier]| {
                    let child =
                        |(name, id): (Vec<u8>, FileId), is_old| (path.join(OsStr::from_bytes(&name)), id, is_old);
                    latest.entries.into_iter().for_each(|entry| pending.push_front(child(entry, false)));
                    pending.extend(earlier.entries.into_iter().map(|entry| child(entry, true)));
                }),
                _ => self.file(&path, id, versions).await,
            };
            self.placed.entry(id).or_insert_with(|| outcome.is_ok().then(|| path.clone()));
            outcome.or_else(|obstacle| self.lose(&path, "", obstacle))?;
        }
        Ok(())
    }

    /// Fails if nothing more can be salvaged.
    fn lose(&mut self, path: &Path, part: &str, obstacle: Obstacle) -> Result<(), Obstacle> {
        use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let reason = match &obstacle {
            Obstacle::Files(fs::Error::NewerFormat) => return Err(obstacle),
            Obstacle::Output(error) if matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) => {
                return Err(obstacle);
            }
            Obstacle::Files(fs::Error::Stale) => "its inode is lost".into(),
            _ => format!("{part}{obstacle}"),
        };
        self.report.lost.push(Loss { path: shown(path), reason });
        Ok(())
    }

    async fn directory(&mut self, path: &Path, versions: &Versions<'_>) -> Result<[Names; 2], Obstacle> {
        let (view, directory) = versions.newest().expect("it is known to be a directory");
        // The top stays the operator's own, so that what is under it is no more open than the box's file was.
        if path != Path::new("") {
            std::fs::create_dir(self.top.join(path))?;
            self.directories.push((path.into(), directory.attributes()));
            self.extended_attributes(view, directory.attributes().id, path).await?;
        }
        self.report.directories += 1;
        let names = versions.names().await?;
        let mut entries = names.iter().flat_map(|names| &names.entries);
        if path == Path::new("") && entries.any(|(name, _)| name == NAMELESS_DIRECTORY.as_bytes()) {
            // An empty one that mkfs left gives way to the box's own. If it cannot, writing that will say so.
            let _ = std::fs::remove_dir(self.top.join(NAMELESS_DIRECTORY));
        }
        if !names[0].is_whole {
            self.report.lost.push(Loss { path: shown(path), reason: "some of its names may be lost".into() });
        }
        Ok(names)
    }

    async fn file(&mut self, path: &Path, id: FileId, versions: Versions<'_>) -> Result<(), Obstacle> {
        if let Some(Some(first)) = self.placed.get(&id) {
            return Ok(std::fs::hard_link(self.top.join(first), self.top.join(path))?);
        }
        let latest_change = versions.latest.as_ref().ok().map(|(_, file)| file.attributes().change);
        let outcome = match versions.latest {
            Ok((view, file)) => self.write(view, &file, path).await,
            Err(obstacle) => Err(obstacle),
        };
        match (outcome, versions.earlier) {
            (Err(Obstacle::Output(error)), _) => Err(error.into()),
            (Err(_), Some((view, file))) => {
                self.write(view, &file, path).await?;
                self.report.older.extend((latest_change != Some(file.attributes().change)).then(|| shown(path)));
                Ok(())
            }
            (outcome, _) => outcome,
        }
    }

    async fn write(&mut self, view: &View, file: &Listed, path: &Path) -> Result<(), Obstacle> {
        let doubted = file.find_in_pages(&view.store, |extent| view.doubts(extent).then_some(())).await?;
        if doubted.is_some() || view.doubts(Extent { first: file.page, count: 1 }) {
            return Err(Obstacle::Doubtful);
        }
        let (attributes, place) = (file.attributes(), self.top.join(path));
        output::make(view, &attributes, &place, &self.bar).await?;
        self.extended_attributes(view, attributes.id, path).await?;
        output::set_attributes(&place, &attributes)?;
        self.report.files += 1;
        self.report.bytes = self.report.bytes.saturating_add(attributes.size);
        Ok(())
    }

    async fn extended_attributes(&mut self, view: &View, id: FileId, path: &Path) -> Result<(), Obstacle> {
        let copied = output::copy_extended_attributes(view, id, &self.top.join(path)).await;
        copied.or_else(|obstacle| self.lose(path, "only its extended attributes: ", obstacle))
    }

    /// Writes the files that no name leads to.
    async fn nameless(&mut self) -> Result<(), Obstacle> {
        let (mut found, mut children) = (BTreeSet::new(), BTreeSet::new());
        for view in self.remains.earlier.iter().chain([&self.remains.latest]) {
            let mut inventory = Inventory::begin(&view.store).await?;
            while let Some(file) = inventory.next(&view.store).await? {
                let Attributes { id, kind, links, .. } = file.attributes();
                if self.placed.contains_key(&id) || links == 0 || Versions::of(self.remains, id).await.is_removed() {
                    continue;
                }
                found.insert(id);
                if kind == Kind::Directory {
                    children.extend(file.names(&view.store).await?.entries.into_iter().map(|(_, id)| id));
                }
            }
        }
        if found.is_empty() {
            return Ok(());
        }
        let mut home = PathBuf::from(NAMELESS_DIRECTORY);
        while self.top.join(&home).symlink_metadata().is_ok() {
            home.as_mut_os_string().push("+");
        }
        std::fs::create_dir(self.top.join(&home))?;
        // Those in a nameless directory get their names from that.
        for id in found.difference(&children).chain(found.intersection(&children)) {
            if !self.placed.contains_key(id) {
                let path = home.join(id.inode.to_string());
                self.tree(path.clone(), *id).await?;
                self.report.nameless.extend(self.placed[id].is_some().then(|| shown(&path)));
            }
        }
        Ok(())
    }
}

fn shown(path: &Path) -> String {
    format!("/{}", path.display())
}

fn describe(directory: &Path, report: &Report) -> String {
    let Report { files, directories, bytes, batches_lost, lost, older, nameless, .. } = report;
    let mut lines = Vec::from_iter(lost.iter().map(|Loss { path, reason }| format!("lost: {path:?}: {reason}")));
    lines.extend(older.iter().map(|path| format!("older: {path:?} may lack its latest changes")));
    lines.extend(nameless.iter().map(|path| format!("nameless: {path:?}")));
    if *batches_lost > 0 {
        lines.push(format!(
            "batches lost from the log: {batches_lost}. Any file may lack the changes that were in them"
        ));
    }
    let (bytes, directory) = (HumanBytes(*bytes), directory.display());
    lines.push(format!("wrote {files} files in {directories} directories, {bytes} in all, to {directory}\n"));
    lines.join("\n")
}
