//! How much memory the server may use, and how much of that is the cache's.

use std::path::Path;

use indicatif::HumanBytes;

use super::{CACHE_PER_BOX_MIN, CLIENT_MEMORY};
use crate::server::Error;

const CACHE_DEFAULT_MAX: u64 = 1 << 30;

/// `excess` is the memory for clients that so many cores need beyond their allowance. The cache gives it up.
pub(super) fn cache_size(wanted: Option<u64>, boxes: u64, excess: u64, limit: u64) -> Result<u64, Error> {
    let least = boxes * CACHE_PER_BOX_MIN + excess;
    let mut cache = wanted.unwrap_or((limit / 4).min(CACHE_DEFAULT_MAX).max(least));
    require!(
        cache >= least,
        "--cache is too small for these boxes and cores. Give at least {}M",
        least.div_ceil(1 << 20)
    );
    // The cache fills slowly, so the kernel would kill the server days later, and its successor soon after.
    if cache.saturating_add(CLIENT_MEMORY as u64) > limit && cache > least.max(limit / 2) {
        let asked = std::mem::replace(&mut cache, least.max(limit / 2));
        let [asked, limit, cache] = [asked, limit, cache].map(HumanBytes);
        tracing::warn!(
            "--cache {asked} does not fit in the {limit} of memory that this server may use, so {cache} is used. \
             Lower --cache, or raise the limit"
        );
    }
    Ok(cache - excess)
}

/// The host's memory, or the lowest limit of the control groups that this process is in.
pub(super) fn limit() -> u64 {
    let host = rustix::system::sysinfo();
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    group_limit(Path::new("/sys/fs/cgroup"), &groups).min(host.totalram.saturating_mul(host.mem_unit.into()))
}

/// Above `memory.high` a process is throttled, which costs a member its lease.
fn group_limit(root: &Path, groups: &str) -> u64 {
    let mut files = Vec::new();
    for line in groups.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (mount, names): (_, &[_]) = match controllers {
            "" => ("", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => ("memory", &["memory.limit_in_bytes"]),
            _ => continue,
        };
        // In a container the mount's root is the process's own group.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| root.join(mount).join(group).join(name)));
        }
    }
    files.iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).fold(u64::MAX, u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_either_version_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("slice/memory.max", "500\n"),
            ("slice/echo/memory.max", "max\n"),
            ("slice/echo/memory.high", "400\n"),
            ("memory/memory.limit_in_bytes", "900\n"),
            ("memory/slice/echo/memory.limit_in_bytes", "300\n"),
        ] {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), limit).unwrap();
        }
        let groups = ["0::/slice/echo", "0::/slice/other", "4:cpu,memory:/slice/echo\n0::/", "4:memory:/docker/1", ""];
        assert_eq!(groups.map(|groups| group_limit(root.path(), groups)), [400, 500, 300, 900, u64::MAX]);
    }

    #[test]
    fn a_cache_that_cannot_fit_gets_half_the_memory() {
        let cache = |wanted| cache_size(wanted, 1, 0, 2 << 30).unwrap() >> 20;
        assert_eq!([None, Some(1800 << 20), Some(500 << 30)].map(cache), [512, 1800, 1024]);
    }
}
