//! What `echo-ctl doctor` finds on one host: its limits and its disk. All of it may block.

use std::path::Path;

use indicatif::HumanBytes;
use rustix::process::{Resource, getrlimit};

const BUFFER_MIN: u64 = 4 << 20;
const FILES_MIN: u64 = 4096;
/// A witness takes every change while a copy is away, in room that it does not hold beforehand.
const WITNESS_ROOM_MIN: u64 = 1 << 30;
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const OVERLAYFS: u32 = 0x794c_7630;

fn setting(name: &str) -> Option<u64> {
    std::fs::read_to_string(Path::new("/proc/sys").join(name.replace('.', "/"))).ok()?.trim().parse().ok()
}

/// Each with its cure. `path` is a box, or the directory that is to have one.
pub fn advice(path: &Path, is_witness: bool) -> Vec<String> {
    let mut advice = Vec::new();
    if setting("kernel.io_uring_disabled") == Some(2) {
        advice
            .push("io_uring is turned off, and no server starts without it. Set kernel.io_uring_disabled to 0".into());
    }
    for name in ["net.core.rmem_max", "net.core.wmem_max"] {
        if let Some(bytes) = setting(name).filter(|bytes| *bytes < BUFFER_MIN) {
            advice.push(format!("{name} is {bytes}, which slows replication. Set it to {BUFFER_MIN}"));
        }
    }
    if let Some(files) = getrlimit(Resource::Nofile).maximum.filter(|files| *files < FILES_MIN) {
        advice.push(format!(
            "only {files} files may be open, and each client takes one. Raise LimitNOFILE or `ulimit -n`"
        ));
    }
    advice.extend(disk_advice(path, is_witness));
    advice
}

fn disk_advice(path: &Path, is_witness: bool) -> Option<String> {
    let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let is_device = nearest.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
    let (found, path) = (rustix::fs::statfs(nearest).ok().filter(|_| !is_device)?, path.display());
    let free = found.f_bavail.saturating_mul(found.f_bsize as u64);
    match found.f_type as u32 {
        TMPFS | RAMFS => Some(format!("{path} is in memory, and is lost with the power. Put it on a disk")),
        OVERLAYFS => Some(format!("{path} is in a container's own layer, and is lost with it. Put it on a volume")),
        _ if is_witness && free < WITNESS_ROOM_MIN => Some(format!(
            "the disk under {path} has {} free, so the witness cannot stand in for a copy for long. Free some space",
            HumanBytes(free)
        )),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_box_in_memory_is_named_even_before_it_exists() {
        let advice = disk_advice(Path::new("/dev/shm/no/such/box"), false).unwrap();
        assert!(advice.starts_with("/dev/shm/no/such/box is in memory"), "{advice}");
        assert_eq!(disk_advice(Path::new("/dev/null"), true), None);
    }
}
