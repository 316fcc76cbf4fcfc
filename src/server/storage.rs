//! Opening and making the files of boxes.
//!
//! Nothing that holds data is ever formatted. A new file is made under a temporary name, and gets its own only once
//! it is a whole box, so a crash leaves either no box or a sound one. What exists already is formatted only by
//! [`format`], and only if it is blank.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{CWD, RenameFlags, SeekFrom};
use rustix::io::Errno;

use crate::disk::{self, Contents, Format};
use crate::io::uring::{Access, Core, Disk, OpenError};
use crate::io::{Device, Host, PAGE_SIZE};

#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
    #[error("there is no such device. Check the path")]
    NoDevice,
    #[error("it is blank, and not a box yet. If it is meant for one, run `echo-ctl format` on it")]
    Blank,
    #[error("it is a box already, and was left untouched. To start afresh, remove the file or erase the device first")]
    AlreadyBox,
    #[error(
        "it holds data, and was left untouched. Check the path. If that data can go, remove the file, or erase the \
         device with `blkdiscard -z`"
    )]
    HoldsData,
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> StorageError {
        OpenError::Other(error).into()
    }
}

/// Calls `attempt` until it is not `busy`, for up to a second. The kernel closes a killed process's files and sockets
/// a moment after its parent has seen it die, and a restart must not fail on that.
pub(super) async fn once_released<T, E>(
    host: &Host,
    mut attempt: impl FnMut() -> Result<T, E>,
    busy: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let deadline = host.now() + Duration::from_secs(1);
    loop {
        match attempt() {
            Err(error) if busy(&error) && host.now() < deadline => host.sleep(Duration::from_millis(10)).await,
            outcome => return outcome,
        }
    }
}

pub async fn open(core: &Core, path: &Path, access: Access) -> Result<Disk, OpenError> {
    once_released(&core.host(), || Disk::open(core, path, access), |error| matches!(error, OpenError::InUse)).await
}

/// Opens the box at `path`, which is made if there is nothing there.
pub(super) async fn open_or_create(core: &Core, path: &Path, format: &Format) -> Result<Disk, StorageError> {
    if is_missing(path) {
        let disk = create(core, path, format).await?;
        tracing::info!("made a new box in {}", path.display());
        return Ok(disk);
    }
    let disk = open(core, path, Access::Write).await?;
    match contents(&disk).await? {
        Contents::Box => {
            if let Err(risk) = disk.secure_space() {
                tracing::warn!("{} would fail if its file system filled up: {risk}", path.display());
            }
            Ok(disk)
        }
        Contents::Blank => Err(StorageError::Blank),
        Contents::Foreign => Err(disk::Error::NotABox.into()),
    }
}

/// Makes a box in a new file, or on a blank file or device. `choose` is told the size of that, unless it has none.
pub async fn format(
    core: &Core,
    path: &Path,
    choose: impl FnOnce(Option<u64>) -> Format,
) -> Result<Format, StorageError> {
    if is_missing(path) {
        let format = choose(None);
        return create(core, path, &format).await.map(|_| format);
    }
    let disk = open(core, path, Access::Write).await?;
    match contents(&disk).await? {
        Contents::Box => Err(StorageError::AlreadyBox),
        Contents::Foreign => Err(StorageError::HoldsData),
        Contents::Blank => {
            let format = choose(Some(disk.blocks() * PAGE_SIZE as u64).filter(|size| *size > 0));
            disk::format(&core.host(), &disk, &format).await?;
            sync_parent(path)?;
            Ok(format)
        }
    }
}

/// Tells whether a box's open file is still where the next start will look for it.
pub(super) struct Whereabouts {
    /// The kernel's account of the open file's name, which it gives without waiting for the disk.
    link: PathBuf,
    at_first: Option<PathBuf>,
}

impl Whereabouts {
    pub(super) fn of(disk: &Disk) -> Whereabouts {
        let link = PathBuf::from(format!("/proc/self/fd/{}", disk.file().as_raw_fd()));
        Whereabouts { at_first: link.read_link().ok().filter(|_| !disk.is_block_device()), link }
    }

    pub(super) fn problem(&self) -> Option<String> {
        let at_first = self.at_first.as_ref()?;
        let now = self.link.read_link().ok().filter(|now| now != at_first)?;
        let [at_first, now] = [at_first, &now].map(|path| path.to_string_lossy());
        Some(match now.ends_with(" (deleted)") {
            true => format!(
                "{at_first} has been deleted or replaced, and all that it holds goes when this server stops. Take an \
                 `echo-ctl backup` now. In a group, then restart this member, and it is copied anew"
            ),
            false => format!("{at_first} has been moved to {now}, where the next start will not find it. Move it back"),
        })
    }
}

/// A link to nowhere is not missing: its target may be on a disk that is not mounted yet.
pub(super) fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

/// Only the ends of a device are looked at. A file can say cheaply whether anything was ever written to it.
async fn contents(disk: &Disk) -> Result<Contents, disk::Error> {
    let never_written = || rustix::fs::seek(disk.file(), SeekFrom::Data(0)) == Err(Errno::NXIO);
    Ok(match disk::inspect(disk).await? {
        Contents::Blank if !disk.is_block_device() && !never_written() => Contents::Foreign,
        contents => contents,
    })
}

async fn create(core: &Core, path: &Path, format: &Format) -> Result<Disk, StorageError> {
    let (draft, disk) = Draft::open(core, path).await?;
    disk::format(&core.host(), &disk, format).await?;
    draft.finish().map(|()| disk)
}

/// A file that is to become a box. It is removed unless it is finished.
pub struct Draft<'a> {
    path: &'a Path,
    temporary: Option<PathBuf>,
    /// Shares the disk's lock, so the file is this process's for as long as it may rename or remove it.
    _lock: File,
}

impl<'a> Draft<'a> {
    /// The disk is empty.
    pub async fn open(core: &Core, path: &'a Path) -> Result<(Draft<'a>, Disk), StorageError> {
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err(StorageError::NoDevice);
        }
        let temporary = temporary_name(path);
        let disk = open(core, &temporary, Access::Create).await.inspect_err(|error| {
            if matches!(error, OpenError::NoDirectIo) {
                discard(&temporary);
            }
        })?;
        // Between the opening and the locking, another process may have finished this very file and given it its name.
        if temporary.symlink_metadata()?.ino() != disk.file().metadata()?.ino() {
            return Err(OpenError::InUse.into());
        }
        let draft = Draft { path, temporary: Some(temporary), _lock: disk.file().try_clone()? };
        // An attempt that crashed may have left its work.
        disk.resize(0).await?;
        Ok((draft, disk))
    }

    /// Gives it its name, unless something else has that.
    pub fn finish(mut self) -> Result<(), StorageError> {
        let temporary = temporary_name(self.path);
        let renamed = rustix::fs::renameat_with(CWD, &temporary, CWD, self.path, RenameFlags::NOREPLACE);
        renamed.or_else(|refusal| rename_after(refusal, &temporary, self.path))?;
        self.temporary = None;
        Ok(sync_parent(self.path)?)
    }
}

/// Some file systems, such as older OpenZFS, reject `RENAME_NOREPLACE`. Whoever else would make this box needs the
/// draft's lock, so it is enough to look first. A link would not do: a crash could leave the box under the draft's name
/// too, where the next draft would erase it.
fn rename_after(refusal: Errno, from: &Path, to: &Path) -> io::Result<()> {
    match refusal {
        Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP if is_missing(to) => std::fs::rename(from, to),
        Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP => Err(Errno::EXIST.into()),
        _ => Err(refusal.into()),
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.temporary.as_deref().into_iter().for_each(discard);
    }
}

pub fn temporary_name(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{}.being-formatted", path.file_name().unwrap_or_default().display()))
}

fn discard(temporary: &Path) {
    if let Err(error) = std::fs::remove_file(temporary) {
        tracing::warn!("cannot remove the unfinished {}: {error}. It holds nothing", temporary.display());
    }
}

/// Removes a box's file for good. A device is left as it is.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    if path.is_file() {
        std::fs::remove_file(path)?;
        sync_parent(path)?;
    }
    Ok(())
}

/// Makes the name `path` stable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new(".")))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_system_without_noreplace_gets_its_box_and_loses_none() {
        let directory = tempfile::tempdir().unwrap();
        let [draft, name] = ["draft", "name"].map(|name| directory.path().join(name));
        std::fs::write(&draft, "first").unwrap();
        assert!(rename_after(Errno::IO, &draft, &name).is_err());
        rename_after(Errno::INVAL, &draft, &name).unwrap();
        std::fs::write(&draft, "second").unwrap();
        assert_eq!(rename_after(Errno::INVAL, &draft, &name).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(std::fs::read_to_string(&name).unwrap(), "first");
    }
}
