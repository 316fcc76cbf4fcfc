//! The flags, checked against each other. Nothing is made or bound until all of this has passed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::flags::{BoxFlag, Flags, PeerFlag};
use super::floating::Float;
use super::{Error, agent, key};
use crate::disk::{Format, Kind};
use crate::nfs::Allow;
use crate::replica::{self, Commit, Member};

const BOXES_MAX: usize = 64;
const CACHE_DEFAULT_MAX: u64 = 1 << 30;
const CACHE_PER_BOX_MIN: u64 = 16 << 20;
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
    pub boxes: Vec<BoxConfig>,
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
    pub allow: Allow,
    pub allows_only_loopback: bool,
    pub portmap: bool,
    pub proxy_from: Vec<IpNet>,
    pub http: Option<SocketAddr>,
    pub alert_command: Option<String>,
    pub probe_timeout: Duration,
    /// `None` when alone.
    pub group_address: Option<SocketAddr>,
}

pub struct BoxConfig {
    pub path: PathBuf,
    pub replica: replica::Config,
    /// Empty on a witness, which is never primary.
    pub floating: Vec<IpNet>,
    /// The server fills this in when it starts their guard.
    pub float: Option<Arc<Float>>,
}

pub struct Listen {
    pub address: SocketAddr,
    /// Indexes into [`Config::boxes`].
    pub boxes: Vec<usize>,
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
#[cfg(test)]
mod tests;

pub use addresses::covers;
use addresses::{floating, listen};

impl Config {
    pub fn new(flags: Flags) -> Result<Config, Error> {
        check_boxes(&flags)?;
        let members = members(&flags)?;
        let name =
            flags.name.clone().unwrap_or_else(|| flags.members.first().map_or(LONE_NAME, |only| &only.name).into());
        let this = members.iter().find(|member| member.name == name);
        let min_copies = min_copies(&flags)?;
        require!(LEASES.contains(&flags.lease), "--lease must be between {:?} and {:?}", LEASES.start(), LEASES.end());
        require!(flags.disk_timeout >= DISK_TIMEOUT_MIN, "--disk-timeout must be at least {DISK_TIMEOUT_MIN:?}");
        require!(flags.probe_timeout >= PROBE_TIMEOUT_MIN, "--probe-timeout must be at least {PROBE_TIMEOUT_MIN:?}");
        require!(flags.poll <= POLL_MAX, "--poll can be at most {POLL_MAX:?}");
        require!(flags.scrub_rate >= SCRUB_RATE_MIN, "--scrub-rate must be at least {}M", SCRUB_RATE_MIN >> 20);
        require!(
            flags.scrub_interval.is_zero() || flags.scrub_interval >= SCRUB_INTERVAL_MIN,
            "--scrub-interval must be at least {SCRUB_INTERVAL_MIN:?}, or 0 for never"
        );

        if flags.commit == Commit::Memory && members.is_empty() {
            tracing::warn!("--commit memory needs a second host's memory, so this lone server commits to disk");
        }

        let cores = flags.cores.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let cores = cores.min(flags.boxes.len());
        let client_memory = (CLIENT_MEMORY / cores).max(agent::MEMORY_MIN);
        let cache_size = cache_per_box(&flags, (client_memory * cores).saturating_sub(CLIENT_MEMORY) as u64)?;
        let mut floating = floating(&flags)?;
        if this.is_some_and(|this| this.kind == Kind::Witness) {
            floating.iter_mut().for_each(Vec::clear);
        }
        let listen = listen(&flags, &floating)?;

        let key = match &flags.key_file {
            Some(path) => key::read(path).map_err(|cause| Error::Key { path: path.clone(), cause })?,
            None => {
                require!(
                    members.is_empty(),
                    "a group needs --key-file. Make one with `echo-ctl keygen FILE`, and copy it to every member"
                );
                [0; 32]
            }
        };
        let boxes = flags.boxes.iter().zip(floating).map(|(flag, floating)| BoxConfig {
            floating,
            float: None,
            path: path_of(&flags, flag),
            replica: replica::Config {
                box_name: flag.name.clone(),
                members: members.clone(),
                name: name.clone(),
                key,
                lease: flags.lease,
                disk_timeout: flags.disk_timeout,
                min_copies,
                commit: flags.commit,
                witness_size: flags.witness_size,
                cache_size,
            },
        });
        Ok(Config {
            boxes: boxes.collect(),
            format: Format {
                kind: this.map_or(Kind::Copy, |this| this.kind),
                size: flags.size,
                log_size: flags.log_size,
            },
            group_address: this.map(|this| this.address),
            name,
            data: flags.data,
            cores,
            poll: flags.poll,
            client_memory,
            scrub_rate: flags.scrub_rate,
            scrub_interval: flags.scrub_interval,
            listen,
            allows_only_loopback: flags.allow.is_empty(),
            allow: Allow::new(flags.allow),
            portmap: flags.portmap,
            proxy_from: flags.proxy_from,
            http: flags.http,
            alert_command: flags.alert_command.filter(|command| !command.trim().is_empty()),
            probe_timeout: flags.probe_timeout,
        })
    }

    pub fn box_name(&self, index: usize) -> &str {
        &self.boxes[index].replica.box_name
    }

    /// The indexes of all boxes, or of one. The error is a sentence for the operator.
    pub fn boxes_named(&self, only: Option<&str>) -> Result<Vec<usize>, String> {
        let named = |index: &usize| only.is_none_or(|name| name == self.box_name(*index));
        let indexes: Vec<usize> = (0..self.boxes.len()).filter(named).collect();
        match only {
            Some(name) if indexes.is_empty() => Err(format!("there is no box {name}. `echo-ctl status` lists them")),
            _ => Ok(indexes),
        }
    }

    pub fn box_error(&self, index: usize, cause: impl ToString) -> Error {
        Error::Box { name: self.box_name(index).into(), path: self.boxes[index].path.clone(), cause: cause.to_string() }
    }

    pub fn is_floating(&self, address: SocketAddr) -> bool {
        self.boxes.iter().flat_map(|config| &config.floating).any(|floating| floating.addr() == address.ip())
    }

    pub fn core_of(&self, index: usize) -> usize {
        index % self.cores
    }
}

fn first_repeat<T: Ord + Clone>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut seen = BTreeSet::new();
    items.into_iter().find(|item| !seen.insert(item.clone()))
}

fn path_of(flags: &Flags, flag: &BoxFlag) -> PathBuf {
    flag.path.clone().unwrap_or_else(|| flags.data.join(format!("{}.box", flag.name)))
}

fn check_boxes(flags: &Flags) -> Result<(), Error> {
    require!(flags.boxes.len() <= BOXES_MAX, "one server can hold at most {BOXES_MAX} boxes");
    if let Some(path) = first_repeat(flags.boxes.iter().map(|flag| path_of(flags, flag))) {
        return Err(Error::Flags(format!(
            "the box {} is given twice. Give each its own name and file",
            path.display()
        )));
    }
    let mut owners = BTreeMap::new();
    for flag in &flags.boxes {
        for tag in replica::tags(&flag.name) {
            if let Some(other) = owners.insert(tag, &flag.name) {
                require!(*other != flag.name, "--box {other} is given twice. Give each box its own name");
                let name = &flag.name;
                return Err(Error::Flags(format!(
                    "the names of the boxes {other} and {name} hash alike, so their datagrams could not be told \
                     apart. Rename one"
                )));
            }
        }
    }
    Ok(())
}

/// Copies first. Empty for a lone server.
fn members(flags: &Flags) -> Result<Vec<Member>, Error> {
    let member = |kind| move |peer: &PeerFlag| Member { name: peer.name.clone(), address: peer.address, kind };
    let copies = flags.members.iter().map(member(Kind::Copy));
    let members: Vec<Member> = copies.chain(flags.witnesses.iter().map(member(Kind::Witness))).collect();
    let names = members.iter().map(|member| &*member.name).collect::<Vec<_>>().join(", ");
    if let Some(name) = flags.name.as_ref().filter(|_| !members.is_empty()) {
        let listed = members.iter().any(|member| member.name == *name);
        require!(listed, "--name {name} is no --member or --witness. Give one of: {names}");
    }
    let trouble = match (flags.members.len(), flags.witnesses.len()) {
        (0 | 1, 0) => return Ok(Vec::new()),
        (2, 1) | (3, 0) | (3, 2) => None,
        (0 | 1, _) => Some("a witness stands in for one of several copies, so it needs at least two --member flags"),
        (2, 0) => {
            Some("two copies cannot tell a dead peer from a cut cable, so neither could take over. Add a --witness")
        }
        _ if members.len().is_multiple_of(2) => {
            Some("an even number of members survives no more failures than one fewer")
        }
        _ => Some("this mix of --member and --witness is not supported"),
    };
    if let Some(trouble) = trouble {
        return Err(Error::Flags(format!(
            "{trouble}. A group is 2 copies and 1 witness, 3 copies, or 3 copies and 2 witnesses"
        )));
    }
    require!(flags.name.is_some(), "a group needs --name, to say which member this is. Give one of: {names}");
    if let Some(name) = first_repeat(members.iter().map(|member| &member.name)) {
        return Err(Error::Flags(format!("two members are named {name}. Give each its own name")));
    }
    if let Some(address) = first_repeat(members.iter().map(|member| member.address)) {
        return Err(Error::Flags(format!("two members have the address {address}. Give each its own host or port")));
    }
    for Member { name, address, .. } in &members {
        let reachable = address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast();
        require!(
            reachable,
            "{address} is no address at which others could reach {name}. Give its own address and a fixed port"
        );
        require!(
            address.is_ipv4() == members[0].address.is_ipv4(),
            "the members mix IPv4 and IPv6. Give all the same kind of address"
        );
    }
    Ok(members)
}

fn min_copies(flags: &Flags) -> Result<usize, Error> {
    let copies = flags.members.len().max(1);
    let wanted = flags.min_copies.map_or(copies.min(2), NonZeroUsize::get);
    require!(
        wanted <= copies,
        "--min-copies {wanted} needs at least that many --member flags. Lower it, or add copies"
    );
    Ok(wanted)
}

/// `excess` is the memory for clients that so many cores need beyond their allowance. The cache gives it up.
fn cache_per_box(flags: &Flags, excess: u64) -> Result<u64, Error> {
    let count = flags.boxes.len() as u64;
    let least = count * CACHE_PER_BOX_MIN + excess;
    let cache = flags.cache.unwrap_or_else(|| (memory_limit() / 4).min(CACHE_DEFAULT_MAX).max(least));
    require!(
        cache >= least,
        "--cache is too small for these boxes and cores. Give at least {}M",
        least.div_ceil(1 << 20)
    );
    Ok((cache - excess) / count)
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
