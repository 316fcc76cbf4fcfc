//! What a replica is started with.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use super::roster::Heritage;
use super::transport::PROTOCOLS;
use crate::disk::{self, Kind};
use crate::io::{Datagrams, LocalFuture};

pub const MEMBERS_MAX: usize = 8;
/// In bytes.
pub const NAME_MAX: usize = 32;

pub const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::UNSPECIFIED), 0);

pub type Key = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Member {
    pub name: String,
    /// [`NOWHERE`] if its host's name has no address.
    pub address: SocketAddr,
    pub kind: Kind,
}

/// The error is a sentence for the operator.
pub fn check_address(name: &str, address: SocketAddr) -> Result<(), String> {
    if address.port() == 0 || address.ip().is_unspecified() || address.ip().is_multicast() {
        return Err(format!(
            "{address} is no address at which others could reach {name}. Give its own address and a fixed port"
        ));
    }
    Ok(())
}

/// What a group needs in order to have a primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Quorum {
    #[default]
    Majority,
    AvailableCopy,
}

impl std::fmt::Display for Quorum {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if *self == Quorum::Majority { "majority" } else { "available-copy" })
    }
}

/// Where a member must hold a change before that is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Commit {
    #[default]
    Disk,
    Memory,
}

#[derive(Clone)]
pub struct Config {
    pub box_name: String,
    /// Empty for a lone server. Earlier copies are preferred as primary.
    pub members: Vec<Member>,
    /// Which of the members this is.
    pub name: String,
    /// A lone server needs none.
    pub key: Option<Key>,
    pub lease: Duration,
    /// A disk operation, or a follower, that makes no progress for this long is given up on.
    pub disk_timeout: Duration,
    pub min_copies: usize,
    pub commit: Commit,
    /// `None` for half the free space.
    pub witness_size: Option<u64>,
    /// This box's share, in bytes.
    pub cache_size: u64,
    pub policy: Policy,
}

impl Config {
    pub fn wire_name(&self) -> &str {
        self.policy.wire_name.as_ref().unwrap_or(&self.box_name)
    }
}

#[derive(Clone)]
pub struct Policy {
    pub quorum: Quorum,
    /// How long the preferred primary must have been current to get the box back. `None` for never.
    pub failback: Option<Duration>,
    /// By how many places to rotate the order of preference, so that boxes have different primaries.
    pub spread: usize,
    /// It never forms a group, and waits for one to add it.
    pub join: bool,
    /// What members know the box by, if it has been renamed or another has had its name.
    pub wire_name: Option<String>,
    /// The members and settings for a new box, in place of the flags'.
    pub heritage: Option<Heritage>,
    /// The versions of the protocol that it speaks.
    pub protocols: RangeInclusive<u8>,
    /// For each member that the flags give by the name of its host: that name, with the port.
    pub hosts: BTreeMap<String, String>,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            quorum: Quorum::Majority,
            failback: None,
            spread: 0,
            join: false,
            wire_name: None,
            heritage: None,
            protocols: PROTOCOLS,
            hosts: BTreeMap::new(),
        }
    }
}

/// What a server says of itself, to its operator and its peers.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// Where the box is kept.
    pub path: String,
    /// The flags that members should agree on, without their dashes.
    pub flags: BTreeMap<String, String>,
    /// Where it serves the box.
    pub listen: Vec<SocketAddr>,
    /// What members know the server's other boxes by.
    pub other_boxes: Vec<String>,
}

/// What a replica needs of the server around it. Errors are sentences for the operator.
pub trait Site {
    /// Called at most once with success, when the member first has a peer.
    fn bind(&self, address: SocketAddr) -> LocalFuture<'_, Result<Sockets, String>>;
    /// Succeeds only when the member's process is sure to be dead. Dropping the future gives up.
    fn fence(&self, member: &Member) -> LocalFuture<'_, Result<(), String>>;
    /// Tells of the charter's allow list, at the start and after each change. Empty means that of the flags.
    fn admit(&self, allow: &[u8]);
    /// Asked once.
    fn facts(&self) -> Facts {
        Facts::default()
    }
    /// Looks up `HOST:PORT` afresh.
    fn resolve(&self, _host: &str) -> LocalFuture<'_, Result<SocketAddr, String>> {
        Box::pin(async { Err("there is no resolver".into()) })
    }
    /// Tells of the box's level, at the start and after each change. `None` until it has formed.
    fn note_level(&self, _level: Option<u8>) {}
    /// The lowest level among the server's other boxes, which a new one must not exceed.
    fn level_of_others(&self) -> LocalFuture<'_, Option<u8>> {
        Box::pin(async { None })
    }
    /// What `echo-ctl doctor` should know of this host, each with its cure.
    fn examine(&self) -> LocalFuture<'_, Vec<String>> {
        Box::pin(async { Vec::new() })
    }
}

/// Sockets that are bound already, if any, and no means to fence.
impl Site for Option<Sockets> {
    fn bind(&self, _: SocketAddr) -> LocalFuture<'_, Result<Sockets, String>> {
        Box::pin(async { self.clone().ok_or("there is no network".into()) })
    }

    fn fence(&self, _: &Member) -> LocalFuture<'_, Result<(), String>> {
        Box::pin(async { Err("there is no --fence-command".into()) })
    }

    fn admit(&self, _: &[u8]) {}
}

/// Two sockets on the member's address, so that beacons never queue behind data.
#[derive(Clone)]
pub struct Sockets {
    pub control: Rc<dyn Datagrams>,
    pub data: Rc<dyn Datagrams>,
}

/// The messages leave out the file's name, which the caller puts before them.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Disk(#[from] disk::Error),
    #[error(
        "the member lists differ: the box was made for {stored}, but the flags describe {given}. \
         Give the --name, --member, --witness and --quorum flags that it was made with, or another --data"
    )]
    MembersDiffer { stored: String, given: String },
    #[error("the file was formatted for a {stored}, but the flags make this member a {given}. Check --name and --data")]
    WrongKind { stored: &'static str, given: &'static str },
    #[error("{0}")]
    Config(String),
}
