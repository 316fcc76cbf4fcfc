//! Keeping a file's space its own, so that a full file system fails no write to it.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, IFlags, fallocate, fstatfs, ioctl_getflags, ioctl_setflags};

const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
/// The unit of `st_blocks`.
const SECTOR: u64 = 512;

#[derive(Debug, thiserror::Error)]
pub enum Risk {
    #[error(
        "btrfs copies it on every write. Stop the server, run `chattr +C` on a new, empty file, copy this one into it \
         with `dd`, and give it this one's name and owner"
    )]
    CopyOnWrite,
    #[error("ZFS copies it on every write. Give it a dataset of its own, with a `reservation` well above its size")]
    Zfs,
    #[error("it has holes, which cannot be filled: {0}. Free some space, and start the server again")]
    Holes(io::Error),
}

/// For an empty file, since btrfs ignores this on any other. Echo has checksums of its own, which this turns off there.
pub fn overwrite_in_place(file: &File) {
    // Most file systems do so anyway, and refuse the flag.
    let _ = ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::NOCOW));
}

/// Blocks. A file that was copied by `cp` or `rsync` may have holes.
pub fn secure(file: &File) -> Result<(), Risk> {
    match fstatfs(file).map(|facts| facts.f_type as u32) {
        Ok(ZFS) => return Err(Risk::Zfs),
        Ok(BTRFS) if !ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOCOW)) => {
            return Err(Risk::CopyOnWrite);
        }
        _ => {}
    }
    let facts = file.metadata().map_err(Risk::Holes)?;
    let missing = facts.len().saturating_sub(facts.blocks() * SECTOR);
    if missing == 0 {
        return Ok(());
    }
    // An attempt that failed would keep what it got, and so leave the file system full.
    if rustix::fs::fstatvfs(file).is_ok_and(|space| space.f_bavail.saturating_mul(space.f_frsize) < missing) {
        return Err(Risk::Holes(io::ErrorKind::StorageFull.into()));
    }
    fallocate(file, FallocateFlags::KEEP_SIZE, 0, facts.len()).map_err(|error| Risk::Holes(error.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_filled() {
        let file = tempfile::tempfile().unwrap();
        overwrite_in_place(&file);
        file.set_len(1 << 20).unwrap();
        match secure(&file) {
            Err(Risk::Zfs) => {}
            outcome => assert!(outcome.is_ok() && file.metadata().unwrap().blocks() * SECTOR >= 1 << 20),
        }
    }
}
