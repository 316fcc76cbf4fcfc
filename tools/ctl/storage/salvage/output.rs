//! Making one salvaged file on the host.

use std::ffi::OsStr;
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use echo::disk::View;
use echo::fs::{self, Attributes, Credentials, FileId, Kind, Seek, Time};
use indicatif::ProgressBar;
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::{Obstacle, read};

const ROOT: &Credentials<'_> = &Credentials::ROOT;
const SET_ID_BITS: u32 = 0o6000;

/// Makes anything but a directory, with its contents. If it fails, it leaves nothing.
pub async fn make(view: &View, attributes: &Attributes, place: &Path, bar: &ProgressBar) -> Result<(), Obstacle> {
    let file_type = match attributes.kind {
        Kind::File => {
            let output = File::options().write(true).create_new(true).mode(0o600).open(place)?;
            let copied = copy_contents(view, attributes, &output, bar).await;
            return copied.or_else(|obstacle| std::fs::remove_file(place).map_err(Into::into).and(Err(obstacle)));
        }
        Kind::Symlink => {
            let target = read(view, |txn| fs::readlink(txn, attributes.id)).await?.bytes.to_vec();
            return Ok(std::os::unix::fs::symlink(OsStr::from_bytes(&target), place)?);
        }
        Kind::Directory => return Err(fs::Error::IsDirectory.into()),
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::CharacterDevice => FileType::CharacterDevice,
        Kind::Socket => FileType::Socket,
        Kind::Fifo => FileType::Fifo,
    };
    let device = rustix::fs::makedev(attributes.device.major, attributes.device.minor);
    Ok(rustix::fs::mknodat(CWD, place, file_type, Mode::empty(), device).map_err(io::Error::from)?)
}

/// Holes stay holes.
async fn copy_contents(view: &View, file: &Attributes, output: &File, bar: &ProgressBar) -> Result<(), Obstacle> {
    let seek = async |offset, wanted| read(view, |txn| fs::seek(txn, ROOT, file.id, offset, wanted)).await;
    let mut end = 0;
    while let Some(start) = seek(end, Seek::Data).await? {
        end = seek(start, Seek::Hole).await?.unwrap_or(file.size);
        for offset in (start..end).step_by(fs::TRANSFER_MAX) {
            let count = (end - offset).min(fs::TRANSFER_MAX as u64);
            let data = read(view, |txn| fs::read(txn, ROOT, file.id, offset, count as usize)).await?;
            output.write_all_at(&data.bytes.to_vec(), offset)?;
            bar.inc(count);
        }
    }
    Ok(output.set_len(file.size)?)
}

pub async fn copy_extended_attributes(view: &View, file: FileId, place: &Path) -> Result<(), Obstacle> {
    for name in read(view, |txn| fs::list_xattrs(txn, ROOT, file)).await? {
        let (value, name) = (read(view, |txn| fs::get_xattr(txn, ROOT, file, &name)).await?, [b"user.", &name[..]]);
        // A file system says ENOSPC of attributes that are merely too large for it.
        rustix::fs::lsetxattr(place, name.concat(), &value, XattrFlags::CREATE).map_err(io::Error::other)?;
    }
    Ok(())
}

/// Only root can keep the owner. A file that changes hands loses its set-user-id and set-group-id bits.
pub fn set_attributes(place: &Path, attributes: &Attributes) -> io::Result<()> {
    let keeps_owner = std::os::unix::fs::lchown(place, Some(attributes.uid), Some(attributes.gid)).is_ok();
    if attributes.kind != Kind::Symlink {
        let mode = if keeps_owner { attributes.mode } else { attributes.mode & !SET_ID_BITS };
        std::fs::set_permissions(place, Permissions::from_mode(mode))?;
    }
    let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
    let times = Timestamps { last_access: time(attributes.atime), last_modification: time(attributes.mtime) };
    Ok(rustix::fs::utimensat(CWD, place, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
