//! The command line.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum, value_parser};
use echo::io::Host;
use echo::nfs::client::TRANSFER_BYTES_MAX;

use crate::plot::Sweep;
use crate::workloads::Mix;

/// Loads an NFS server, checks its replies and reports its speed. Needs no mount and no root.
///
/// It works in a directory of its own in the export, and removes it afterwards. Ctrl-C ends a timed phase early.
#[derive(Parser)]
#[command(name = "echo-bench", version, args_override_self = true)]
pub struct Flags {
    /// The server's NFS port, as HOST:PORT. For `andrew`, also a path that starts with / or ./
    #[arg(value_parser = target)]
    pub server: Target,
    #[command(subcommand)]
    pub workload: Workload,
    /// The version of the protocol
    #[arg(long, global = true, value_name = "VERSION", default_value = "3")]
    pub nfs: Version,
    /// The path to mount
    #[arg(long, global = true, default_value = "/echo")]
    pub export: String,
    /// The port of MOUNT [default: the NFS port]
    #[arg(long, global = true)]
    pub mount_port: Option<u16>,
    /// How many TCP connections to open
    #[arg(long, short, global = true, default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    pub connections: u16,
    /// How many calls each connection has in flight
    #[arg(long, global = true, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    pub depth: u16,
    /// Local addresses that the connections take in turn, separated by commas
    #[arg(long, global = true, value_delimiter = ',')]
    pub source: Vec<IpAddr>,
    /// How long each timed phase is measured
    #[arg(long, short, global = true, default_value = "10s", value_parser = time)]
    pub duration: Duration,
    /// How long a timed phase runs before it is measured
    #[arg(long, global = true, default_value = "0s", value_parser = humantime::parse_duration)]
    pub warm_up: Duration,
    /// The step of the time series in the JSON and the plot
    #[arg(long, global = true, default_value = "100ms", value_parser = time)]
    pub interval: Duration,
    /// Reconnect and resend when a call has had no reply for this long
    #[arg(long, global = true, default_value = "60s", value_parser = time)]
    pub resend_after: Duration,
    /// Fail when a call has had no reply for this long
    #[arg(long, global = true, default_value = "3m", value_parser = time)]
    pub give_up_after: Duration,
    /// Decides the order of calls and the data
    #[arg(long, global = true, default_value_t = 1)]
    pub seed: u64,
    /// The name of the directory to make in the export [default: echo-bench- and a random number]
    #[arg(long, global = true)]
    pub directory: Option<String>,
    /// Leave the files on the server
    #[arg(long, global = true)]
    pub keep: bool,
    /// Write the results here as JSON
    #[arg(long, global = true, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Plot response time against load for a sweep, and otherwise against time
    #[arg(long, global = true, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// The JSON of an earlier sweep, to draw in the same plot; repeatable. Lines are named after the JSON files
    #[arg(long, global = true, value_name = "FILE", requires = "svg", value_parser = Sweep::read)]
    pub beside: Vec<Sweep>,
}

impl Flags {
    pub fn directory_name(&self, host: &Host) -> String {
        self.directory.clone().unwrap_or_else(|| format!("echo-bench-{:016x}", host.random()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
pub enum Version {
    #[value(name = "3")]
    #[serde(rename = "3")]
    V3,
    #[value(name = "4.1")]
    #[serde(rename = "4.1")]
    V4,
}

#[derive(Clone)]
pub enum Target {
    Server(SocketAddr),
    Mounted(PathBuf),
}

#[derive(Subcommand, serde::Serialize, Clone)]
#[serde(tag = "name", rename_all = "lowercase")]
pub enum Workload {
    /// GETATTR of one file for each worker
    Getattr,
    /// A random mix of calls on a shared tree, with 8 KiB reads and stable writes
    Nhfsstone {
        /// `development`, `read-only`, or weights such as `lookup=3,read=1`. The calls are lookup, read, write,
        /// getattr, readlink, readdir, create, remove, setattr and fsstat
        #[arg(long, default_value = "development")]
        mix: Mix,
        /// How many files of 64 KiB the tree has, at least
        #[arg(long, default_value_t = 256)]
        files: usize,
        /// Sweep an open loop over these calls a second, separated by commas, with a phase for each
        #[arg(long, value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
        rates: Vec<u32>,
    },
    /// Look up a missing name, create it, write 100 stable bytes, and remove it
    Smallfile,
    /// Open a file of 4 KiB, read it, and close it
    Open,
    /// Write a file for each worker in order and COMMIT it, then read it
    Largefile {
        /// Of all the files together
        #[arg(long, default_value = "1G", value_parser = size)]
        size: u64,
        /// Of each call
        #[arg(long, default_value = "1M", value_parser = block)]
        block: u64,
        /// Run one phase. `read` needs what a run with --keep wrote, and its --directory, --seed, sizes and workers
        #[arg(long)]
        only: Option<Direction>,
    },
    /// Stable writes and reads at random places in a file for each worker
    Random {
        /// Of all the files together
        #[arg(long, default_value = "256M", value_parser = size)]
        size: u64,
        /// Of each call
        #[arg(long, default_value = "4K", value_parser = block)]
        block: u64,
        /// The percentage of calls that write
        #[arg(long, default_value_t = 100, value_parser = value_parser!(u8).range(..=100))]
        writes: u8,
    },
    /// MakeDir, Copy, ScanDir, ReadAll and Make of a C program of 70 files, by each worker. The original has one
    Andrew {
        /// The C compiler for Make
        #[arg(long, default_value = "cc")]
        compiler: String,
        /// Leave out Make
        #[arg(long)]
        no_make: bool,
    },
    /// Fill one directory with empty files, look them up at random, add and remove others, and list it
    Directory {
        /// How many files to fill it with
        #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..))]
        files: u64,
    },
    /// Age the export: fill it with files of 4 KiB to 4 MiB and remove half at random, in rounds. Use with --keep
    Age {
        /// The percentage of the export's space to fill. Other users of the export get only the rest
        #[arg(long, value_parser = value_parser!(u8).range(1..=95))]
        fill: u8,
        /// How many times to fill it
        #[arg(long, default_value_t = 3)]
        rounds: u32,
    },
    /// Calls that fail if one is lost or runs twice. Stop a server meanwhile: the slowest call is the stall
    Failover,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Write,
    Read,
}

fn target(text: &str) -> Result<Target, String> {
    if text.starts_with(['/', '.']) {
        return Ok(Target::Mounted(text.into()));
    }
    let addresses = text.to_socket_addrs().map_err(|error| format!("{error}. Give HOST:PORT"))?;
    addresses.min().map(Target::Server).ok_or_else(|| "the name has no address".into())
}

fn time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if time < Duration::from_millis(1) { Err("the least is 1ms".into()) } else { Ok(time) }
}

fn size(text: &str) -> Result<u64, String> {
    parse_size::Config::new().with_binary().parse_size(text).map_err(|error| error.to_string())
}

fn block(text: &str) -> Result<u64, String> {
    let bytes = size(text)?;
    let fits = (1..=TRANSFER_BYTES_MAX.into()).contains(&bytes);
    if fits { Ok(bytes) } else { Err("a call moves from 1 byte to 1M".into()) }
}
