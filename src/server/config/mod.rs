//! The flags, checked against each other. Nothing is made or bound until all of this has passed.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::catalogue::{self, Catalogue};
use super::flags::Flags;
use super::shelf::{BoxConfig, Shelf};
use super::{Error, agent, key};
use crate::disk::{Format, Kind};
use crate::nfs::Allow;
use crate::replica::{self, Commit, Policy};

const CACHE_DEFAULT_MAX: u64 = 1 << 30;
pub const CACHE_PER_BOX_MIN: u64 = 16 << 20;
/// What calls and replies may take beyond `--cache`, on all cores together.
const CLIENT_MEMORY: usize = 64 << 20;
const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(10);
const DISK_TIMEOUT_MIN: Duration = Duration::from_millis(100);
const PROBE_TIMEOUT_MIN: Duration = Duration::from_millis(100);
const POLL_MAX: Duration = Duration::from_millis(10);
const SCRUB_RATE_MIN: u64 = 1 << 20;
const SCRUB_INTERVAL_MIN: Duration = Duration::from_secs(1);
/// The name of a lone server that was given none.
const LONE_NAME: &str = "local";

pub struct Config {
    pub name: String,
    pub data: PathBuf,
    pub boxes: Shelf,
    pub catalogue: Catalogue,
    /// For all boxes together.
    pub cache_size: u64,
    /// For a box that does not exist yet.
    pub format: Format,
    /// Each has at least one box.
    pub cores: usize,
    pub poll: Duration,
    /// On each core.
    pub client_memory: usize,
    /// Bytes a second, for each box.
    pub scrub_rate: u64,
    /// Zero for never.
    pub scrub_interval: Duration,
    pub listen: Vec<Listen>,
    /// For a box whose charter has no list.
    pub allow: Allow,
    pub allows_only_loopback: bool,
    pub nfs: crate::nfs::Options,
    pub portmap: bool,
    pub proxy_from: Vec<IpNet>,
    pub http: Option<SocketAddr>,
    pub alert_command: Option<String>,
    pub probe_timeout: Duration,
    pub fence_command: Option<String>,
    /// `None` when alone.
    pub group_address: Option<SocketAddr>,
    /// What members should agree on, by the flags' names.
    pub shared_flags: std::collections::BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Listen {
    pub address: SocketAddr,
    /// The boxes of the flags, which are the first in [`Config::boxes`].
    pub boxes: Vec<usize>,
    /// Whether it serves the boxes that no flag names.
    pub takes_others: bool,
}

impl Listen {
    pub fn serves(&self, config: &BoxConfig) -> bool {
        config.flag.map_or(self.takes_others, |flag| self.boxes.contains(&flag))
    }
}

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(Error::Flags(format!($($message)+)));
        }
    };
}

// After the macro, which it uses.
mod addresses;
mod boxes;
mod group;
#[cfg(test)]
mod tests;

pub use addresses::covers;
use addresses::{floating, listen};
use group::{check_quorum, members, min_copies};

impl Config {
    pub fn new(mut flags: Flags) -> Result<Config, Error> {
        let unreadable = |cause| Error::Catalogue { path: flags.data.join(catalogue::FILE_NAME), cause };
        let catalogue = Catalogue::load(&flags.data).map_err(unreadable)?;
        let plans = boxes::plans(&mut flags, &catalogue)?;
        check_quorum(&flags)?;
        let members = members(&flags)?;
        let name = flags.name.clone().unwrap_or_else(|| members.first().map_or(LONE_NAME, |only| &only.name).into());
        let this = members.iter().find(|member| member.name == name);
        let (min_copies, in_group) = (min_copies(&flags)?, members.len() > 1 || flags.join);
        require!(LEASES.contains(&flags.lease), "--lease must be between {:?} and {:?}", LEASES.start(), LEASES.end());
        require!(flags.disk_timeout >= DISK_TIMEOUT_MIN, "--disk-timeout must be at least {DISK_TIMEOUT_MIN:?}");
        require!(flags.probe_timeout >= PROBE_TIMEOUT_MIN, "--probe-timeout must be at least {PROBE_TIMEOUT_MIN:?}");
        require!(flags.poll <= POLL_MAX, "--poll can be at most {POLL_MAX:?}");
        require!(flags.scrub_rate >= SCRUB_RATE_MIN, "--scrub-rate must be at least {}M", SCRUB_RATE_MIN >> 20);
        require!(
            flags.scrub_interval.is_zero() || flags.scrub_interval >= SCRUB_INTERVAL_MIN,
            "--scrub-interval must be at least {SCRUB_INTERVAL_MIN:?}, or 0 for never"
        );

        if flags.commit == Commit::Memory && !in_group {
            tracing::warn!("--commit memory needs a second host's memory, so this lone server commits to disk");
        }

        let cores = flags.cores.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let cores = cores.min(plans.len());
        let client_memory = (CLIENT_MEMORY / cores).max(agent::MEMORY_MIN);
        let cache_size =
            cache_size(&flags, plans.len() as u64, (client_memory * cores).saturating_sub(CLIENT_MEMORY) as u64)?;
        let mut floating = floating(&flags)?;
        if this.is_some_and(|this| this.kind == Kind::Witness) {
            floating.iter_mut().for_each(Vec::clear);
        }
        let listen = listen(&flags, &floating)?;

        let read = |path: &PathBuf| key::read(path).map_err(|cause| Error::Key { path: path.clone(), cause });
        let key = flags.key_file.as_ref().map(read).transpose()?;
        require!(
            key.is_some() || !in_group,
            "a group needs --key-file. Make one with `echo-ctl keygen FILE`, and copy it to every member"
        );
        let format =
            Format { kind: this.map_or(Kind::Copy, |this| this.kind), size: flags.size, log_size: flags.log_size };
        let (boxes, allow, share) =
            (Shelf::default(), Allow::new(flags.allow.clone()), cache_size / plans.len() as u64);
        for (index, boxes::Plan { name: box_name, wire_name, path, spread, is_created }) in
            plans.into_iter().enumerate()
        {
            let failback = Some(flags.failback).filter(|time| !time.is_zero());
            let (quorum, join, wire_name) = (flags.quorum, flags.join, Some(wire_name));
            let replica = replica::Config {
                box_name,
                members: members.clone(),
                name: name.clone(),
                key,
                lease: flags.lease,
                disk_timeout: flags.disk_timeout,
                min_copies,
                commit: flags.commit,
                witness_size: flags.witness_size,
                cache_size: share,
                policy: Policy {
                    quorum,
                    failback,
                    spread,
                    join,
                    wire_name,
                    hosts: group::hosts(&flags),
                    ..Policy::default()
                },
            };
            let (flag, floating) =
                (floating.get(index).map(|_| index), floating.get(index).cloned().unwrap_or_default());
            boxes.add(BoxConfig { path, format, replica, flag, is_created, floating, float: None }, &allow, true);
        }
        Ok(Config {
            shared_flags: group::shared_flags(&flags),
            boxes,
            catalogue,
            cache_size,
            format,
            fence_command: flags.fence_command,
            group_address: this.filter(|_| in_group).map(|this| this.address),
            name,
            data: flags.data,
            cores,
            poll: flags.poll,
            client_memory,
            scrub_rate: flags.scrub_rate,
            scrub_interval: flags.scrub_interval,
            listen,
            allows_only_loopback: flags.allow.is_empty(),
            allow,
            nfs: flags.nfs,
            portmap: flags.portmap,
            proxy_from: flags.proxy_from,
            http: flags.http,
            alert_command: flags.alert_command.filter(|command| !command.trim().is_empty()),
            probe_timeout: flags.probe_timeout,
        })
    }

    pub fn box_name(&self, index: usize) -> String {
        self.boxes[index].name()
    }

    /// The indexes of all boxes, or of one. The error is a sentence for the operator.
    pub fn boxes_named(&self, only: Option<&str>) -> Result<Vec<usize>, String> {
        let named = |index: &usize| only.is_none_or(|name| name == self.box_name(*index));
        let indexes: Vec<usize> = self.boxes.serving().map(|(index, _)| index).filter(named).collect();
        match only {
            Some(name) if indexes.is_empty() => Err(format!("there is no box {name}. `echo-ctl status` lists them")),
            _ => Ok(indexes),
        }
    }

    pub fn box_error(&self, index: usize, cause: impl ToString) -> Error {
        Error::Box { name: self.box_name(index), path: self.boxes[index].config.path.clone(), cause: cause.to_string() }
    }

    pub fn is_floating(&self, address: SocketAddr) -> bool {
        self.boxes.all().flat_map(|(_, slot)| &slot.config.floating).any(|floating| floating.addr() == address.ip())
    }

    pub fn core_of(&self, index: usize) -> usize {
        index % self.cores
    }
}

fn first_repeat<T: Ord + Clone>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut seen = BTreeSet::new();
    items.into_iter().find(|item| !seen.insert(item.clone()))
}

/// `excess` is the memory for clients that so many cores need beyond their allowance. The cache gives it up.
fn cache_size(flags: &Flags, count: u64, excess: u64) -> Result<u64, Error> {
    let least = count * CACHE_PER_BOX_MIN + excess;
    let cache = flags.cache.unwrap_or_else(|| (memory_limit() / 4).min(CACHE_DEFAULT_MAX).max(least));
    require!(
        cache >= least,
        "--cache is too small for these boxes and cores. Give at least {}M",
        least.div_ceil(1 << 20)
    );
    Ok(cache - excess)
}

/// The host's memory, or the lowest limit of the control groups that this process is in.
fn memory_limit() -> u64 {
    let host = rustix::system::sysinfo();
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = PathBuf::from(groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default());
    let files = own.ancestors().map(|group| group.join("memory.max")).chain(["memory/memory.limit_in_bytes".into()]);
    let limit = |file| std::fs::read_to_string(PathBuf::from("/sys/fs/cgroup").join(file)).ok()?.trim().parse().ok();
    files.filter_map(limit).fold(host.totalram.saturating_mul(host.mem_unit.into()), u64::min)
}
