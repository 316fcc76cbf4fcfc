//! What a replica is started with.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use crate::disk::{self, Kind};
use crate::io::Datagrams;

pub const MEMBERS_MAX: usize = 8;
/// In bytes.
pub const NAME_MAX: usize = 63;

#[derive(Clone, Debug)]
pub struct Member {
    pub name: String,
    pub address: SocketAddr,
    pub kind: Kind,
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
    pub key: [u8; 32],
    pub lease: Duration,
    /// A disk operation, or a follower, that makes no progress for this long is given up on.
    pub disk_timeout: Duration,
    pub min_copies: usize,
    pub commit: Commit,
    /// `None` for half the free space.
    pub witness_size: Option<u64>,
    /// This box's share, in bytes.
    pub cache_size: u64,
}

/// Two sockets on the member's address, so that beacons never queue behind data.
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
         Give the --name, --member and --witness flags that it was made with, or another --data"
    )]
    MembersDiffer { stored: String, given: String },
    #[error("the file was formatted for a {stored}, but the flags make this member a {given}. Check --name and --data")]
    WrongKind { stored: &'static str, given: &'static str },
    #[error("{0}")]
    Config(String),
}
