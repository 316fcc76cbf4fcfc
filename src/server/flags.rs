//! `echo-server`'s command line. Each value is parsed here; what only makes sense together is checked in `config`.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use super::names::{MemberFlag, member_flag};
use crate::io::link;
use crate::nfs::Rule;
use crate::replica::{Commit, Quorum};

pub const SIZE_DEFAULT: &str = "4G";
pub const LOG_SIZE_DEFAULT: &str = "128M";
const NAME_BYTES_MAX: usize = 32;

/// A replicated NFS file server. With no flags, it serves /echo from ./echo-data on 127.0.0.1:2049.
#[derive(clap::Parser, Debug)]
#[command(name = "echo-server", version, max_term_width = 110)]
#[command(after_help = "Sizes are binary: 4G, 4g and 4GiB are the same. Times are like 300ms or 2s. In an \
    environment variable, separate repeated values with commas, and rules with semicolons.")]
pub struct Flags {
    /// Holds the NAME.box files and the admin socket; made on first start
    #[arg(long, env = "ECHO_DATA", value_name = "DIR", default_value = "./echo-data", help_heading = "Storage")]
    pub data: PathBuf,
    /// A box, exported as /NAME; repeatable. A missing file is made; a device needs `echo-ctl format` first
    #[arg(long = "box", env = "ECHO_BOX", value_name = "NAME[=PATH]", default_value = "echo")]
    #[arg(value_parser = box_flag, value_delimiter = ',', help_heading = "Storage")]
    pub boxes: Vec<BoxFlag>,
    /// The size of a new box, its log included
    #[arg(long, env = "ECHO_SIZE", default_value = SIZE_DEFAULT, value_parser = size, help_heading = "Storage")]
    pub size: u64,
    /// The size of a new box's log
    #[arg(long, env = "ECHO_LOG_SIZE", value_name = "SIZE", default_value = LOG_SIZE_DEFAULT)]
    #[arg(value_parser = size, help_heading = "Storage")]
    pub log_size: u64,
    /// Memory for cached pages, divided among the boxes [default: 1G, or a quarter of the memory if that is less]
    #[arg(long, env = "ECHO_CACHE", value_name = "SIZE", value_parser = size, help_heading = "Storage")]
    pub cache: Option<u64>,
    /// How many cores to spread the boxes over [default: all]
    #[arg(long, env = "ECHO_CORES", value_name = "COUNT", help_heading = "Storage")]
    pub cores: Option<NonZeroUsize>,
    /// How long a busy core looks for more work before it sleeps. Trades processor time for latency; 0 for never
    #[arg(long, env = "ECHO_POLL", value_name = "TIME", default_value = "100us")]
    #[arg(value_parser = time, help_heading = "Storage")]
    pub poll: Duration,
    /// A disk that takes this long over one operation counts as failed
    #[arg(long, env = "ECHO_DISK_TIMEOUT", value_name = "TIME", default_value = "5s")]
    #[arg(value_parser = time, help_heading = "Storage")]
    pub disk_timeout: Duration,
    /// The most that a scrub reads of a box in a second
    #[arg(long, env = "ECHO_SCRUB_RATE", value_name = "SIZE", default_value = "32M")]
    #[arg(value_parser = size, help_heading = "Storage")]
    pub scrub_rate: u64,
    /// How often every page of this copy is read and verified; 0 for never
    #[arg(long, env = "ECHO_SCRUB_INTERVAL", value_name = "TIME", default_value = "7d")]
    #[arg(value_parser = time, help_heading = "Storage")]
    pub scrub_interval: Duration,

    /// Where to serve NFS and MOUNT, for one box or for all; repeatable
    #[arg(long, env = "ECHO_LISTEN", value_name = "[BOX=]ADDR:PORT", default_value = "127.0.0.1:2049")]
    #[arg(value_parser = listen_flag, value_delimiter = ',', help_heading = "Clients")]
    pub listen: Vec<ListenFlag>,
    /// Who may call, with options as in exports(5); repeatable [default: loopback, rw,no_root_squash,insecure]
    #[arg(long, env = "ECHO_ALLOW", value_name = "CIDR(OPTIONS)", value_delimiter = ';', help_heading = "Clients")]
    pub allow: Vec<Rule>,
    /// Answer on port 111 of the listen addresses, or register with the rpcbind that does
    #[arg(long, env = "ECHO_PORTMAP", value_parser = BoolishValueParser::new(), help_heading = "Clients")]
    pub portmap: bool,
    /// An address that the box's primary holds and listens on, on the interface with that subnet; repeatable
    #[arg(long = "floating-address", env = "ECHO_FLOATING_ADDRESS", value_name = "[BOX=]IP/PREFIX")]
    #[arg(value_parser = floating_flag, value_delimiter = ',', help_heading = "Clients")]
    pub floating: Vec<FloatingFlag>,
    /// Load balancers, which must name each client in a PROXY header and are believed; repeatable
    #[arg(long, env = "ECHO_PROXY_FROM", value_name = "CIDR", value_parser = network)]
    #[arg(value_delimiter = ',', help_heading = "Clients")]
    pub proxy_from: Vec<IpNet>,
    #[command(flatten)]
    pub nfs: crate::nfs::Options,

    /// Which member this is
    #[arg(long, env = "ECHO_NAME", value_parser = name, help_heading = "Group")]
    pub name: Option<String>,
    /// A full copy and its UDP address; repeatable. The first is the preferred primary
    #[arg(long = "member", env = "ECHO_MEMBER", value_name = "NAME=ADDR:PORT")]
    #[arg(value_parser = member_flag, value_delimiter = ',', help_heading = "Group")]
    pub members: Vec<MemberFlag>,
    /// A witness and its UDP address; repeatable
    #[arg(long = "witness", env = "ECHO_WITNESS", value_name = "NAME=ADDR:PORT")]
    #[arg(value_parser = member_flag, value_delimiter = ',', help_heading = "Group")]
    pub witnesses: Vec<MemberFlag>,
    /// Never form a group: wait for `echo-ctl add`, and learn the members from it. Needs only this member's own --member
    /// or --witness
    #[arg(long, env = "ECHO_JOIN", value_parser = BoolishValueParser::new(), help_heading = "Group")]
    pub join: bool,
    /// The group's key, from `echo-ctl keygen`
    #[arg(long, env = "ECHO_KEY_FILE", value_name = "FILE", help_heading = "Group")]
    pub key_file: Option<PathBuf>,
    /// How long a primary may be silent before it is replaced
    #[arg(long, env = "ECHO_LEASE", value_name = "TIME", default_value = "300ms")]
    #[arg(value_parser = time, help_heading = "Group")]
    pub lease: Duration,
    /// How long the preferred primary must have been current before it takes its box back; 0 for never
    #[arg(long, env = "ECHO_FAILBACK", value_name = "TIME", default_value = "1m")]
    #[arg(value_parser = time, help_heading = "Group")]
    pub failback: Duration,
    /// What it takes to serve. `available-copy` needs no witness, and is safe only with a fence
    #[arg(long, env = "ECHO_QUORUM", value_name = "KIND", default_value = "majority", help_heading = "Group")]
    pub quorum: Quorum,
    /// Under available-copy: a shell command that succeeds only once $ECHO_FENCE_MEMBER is powered off or reset
    #[arg(long, env = "ECHO_FENCE_COMMAND", value_name = "COMMAND", help_heading = "Group")]
    pub fence_command: Option<String>,
    /// Under available-copy: take a silent member for dead. If it is not, the copies diverge
    #[arg(long, env = "ECHO_ASSUME_NO_PARTITIONS", value_parser = BoolishValueParser::new(), help_heading = "Group")]
    pub assume_no_partitions: bool,
    /// How many hosts must hold a change before it is acknowledged [default: 2 in a group, 1 under available-copy]
    #[arg(long, env = "ECHO_MIN_COPIES", value_name = "COUNT", help_heading = "Group")]
    pub min_copies: Option<NonZeroUsize>,
    /// Where those hosts must hold it. `memory` is for hosts on a UPS: if all of them crash, the last changes are lost
    #[arg(long, env = "ECHO_COMMIT", value_name = "PLACE", default_value = "disk", help_heading = "Group")]
    pub commit: Commit,
    /// The most that a witness stores of a box while it stands in for a copy [default: half its free space]
    #[arg(long, env = "ECHO_WITNESS_SIZE", value_name = "SIZE", value_parser = size, help_heading = "Group")]
    pub witness_size: Option<u64>,

    /// Where to serve the status page, /status, /healthz and /metrics
    #[arg(long, env = "ECHO_HTTP", value_name = "ADDR:PORT", value_parser = address, help_heading = "Monitoring")]
    pub http: Option<SocketAddr>,
    /// A shell command to run when a box's state changes, with the facts in ECHO_ALERT_* variables
    #[arg(long, env = "ECHO_ALERT_COMMAND", value_name = "COMMAND", hide_env_values = true)]
    #[arg(help_heading = "Monitoring")]
    pub alert_command: Option<String>,
    /// A box that takes this long over a probe call counts as not answering
    #[arg(long, env = "ECHO_PROBE_TIMEOUT", value_name = "TIME", default_value = "3s")]
    #[arg(value_parser = time, help_heading = "Monitoring")]
    pub probe_timeout: Duration,
    /// How much to log to standard error: off, error, warn, info, debug or trace
    #[arg(long, env = "ECHO_LOG_LEVEL", value_name = "LEVEL", default_value = "info", help_heading = "Monitoring")]
    pub log_level: LevelFilter,
}

#[derive(Clone, Debug)]
pub struct BoxFlag {
    pub name: String,
    pub path: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct ListenFlag {
    pub only_box: Option<String>,
    pub address: SocketAddr,
}

#[derive(Clone, Debug)]
pub struct FloatingFlag {
    pub only_box: Option<String>,
    pub address: IpNet,
}

#[derive(Clone, Debug)]
pub struct PeerFlag {
    pub name: String,
    pub address: SocketAddr,
}

pub fn size(text: &str) -> Result<u64, String> {
    let size = parse_size::Config::new().with_binary().parse_size(text.trim());
    size.map_err(|_| "write a size like 512M, 4G or 2TiB".into())
}

fn time(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim()).map_err(|_| "write a time with its unit, like 300ms or 2s".into())
}

/// A name is looked up once. Its lowest address is taken, IPv4 before IPv6, so that all members choose the same.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if text.parse::<SocketAddr>().is_err() && (text.starts_with(':') || text.matches(':').count() != 1) {
        return Err("write an address and a port, like 10.0.0.1:2049, [fd00::1]:2049 or nas.example:2049".into());
    }
    let found = text.to_socket_addrs().map_err(|error| format!("{error}. Check the name and the port"))?;
    found.min().ok_or_else(|| "the name has no address. Check it, or write the address".into())
}

pub fn name(text: &str) -> Result<String, String> {
    let text = text.trim();
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if plain && text.len() <= NAME_BYTES_MAX && text.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(text.into());
    }
    Err(format!(
        "'{text}' is not a name: use up to {NAME_BYTES_MAX} letters, digits, '-', '_' and '.', starting with a letter \
         or a digit"
    ))
}

fn box_flag(text: &str) -> Result<BoxFlag, String> {
    match text.split_once('=') {
        Some((_, "")) => Err("put a path after the '=', or leave it out".into()),
        Some((box_name, path)) => Ok(BoxFlag { name: name(box_name)?, path: Some(path.into()) }),
        None => Ok(BoxFlag { name: name(text)?, path: None }),
    }
}

/// Splits `[BOX=]REST`.
fn for_box(text: &str) -> Result<(Option<String>, &str), String> {
    text.split_once('=').map_or(Ok((None, text)), |(only_box, rest)| Ok((Some(name(only_box)?), rest)))
}

fn listen_flag(text: &str) -> Result<ListenFlag, String> {
    let (only_box, place) = for_box(text)?;
    Ok(ListenFlag { only_box, address: address(place)? })
}

fn floating_flag(text: &str) -> Result<FloatingFlag, String> {
    let (only_box, place) = for_box(text)?;
    let address: IpNet = (place.trim().parse())
        .or(Err("write an address and the length of its subnet's prefix, like 10.0.0.100/24 or fd00::100/64"))?;
    let reserved = matches!(address, IpNet::V4(net) if net.prefix_len() < 31 && [net.network(), net.broadcast()].contains(&net.addr()));
    if reserved || !link::is_assignable(address.addr()) {
        return Err(format!(
            "{} is no address that clients could mount. Choose a free one in the subnet",
            address.addr()
        ));
    }
    Ok(FloatingFlag { only_box, address })
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(|host| host.to_canonical().into()));
    network.or(Err("write an address or a network, like 10.0.0.9, 10.0.1.0/24 or fd00::/64".into()))
}

pub fn peer_flag(text: &str) -> Result<PeerFlag, String> {
    let (member, place) = text.split_once('=').ok_or("write a name and an address, like a=10.0.0.1:7400")?;
    Ok(PeerFlag { name: name(member)?, address: address(place)? })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_its_variable_and_is_documented() {
        let manual = include_str!("../../docs/flags.md");
        for flag in Flags::command().get_arguments() {
            let long = flag.get_long().unwrap();
            let variable = format!("ECHO_{}", long.to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env().and_then(|name| name.to_str()), Some(&*variable));
            assert!(manual.contains(&format!("| `--{long}")), "--{long} is missing from docs/flags.md");
        }
    }

    #[test]
    fn sizes_are_binary_however_they_are_spelt() {
        for text in ["4G", "4g", "4GiB", "4GB", "4 gib", "4096M", "4294967296"] {
            assert_eq!(size(text), Ok(4 << 30), "{text}");
        }
        assert_eq!(size("1.5G"), Ok(3 << 29));
        assert!(["", "G", "-1G", "4X", "99999999T0"].iter().all(|text| size(text).is_err()));
    }

    #[test]
    fn addresses_take_names_and_ipv6_and_need_a_port() {
        assert_eq!(address("localhost:9"), Ok(SocketAddr::from(([127, 0, 0, 1], 9))));
        assert_eq!(address("[::1]:9"), Ok(SocketAddr::from((std::net::Ipv6Addr::LOCALHOST, 9))));
        for text in ["10.0.0.1", "::1", "fd00::1:2049", ":2049", "2049", "10.0.0.1:70000"] {
            assert!(address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_floating_address_is_a_host_in_a_subnet() {
        assert!(["10.0.0.100/24", "b=fd00::100/64", "10.0.0.0/32"].iter().all(|text| floating_flag(text).is_ok()));
        for text in ["10.0.0.100", "10.0.0.0/24", "10.0.0.255/24", "224.0.0.1/24", "::/64", "fe80::1/64", "10.0.0.1/33"]
        {
            assert!(floating_flag(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_name_cannot_be_a_path() {
        assert!(["", "..", ".hidden", "a/b", "/echo", "a b", "é"].iter().all(|text| name(text).is_err()));
    }
}
