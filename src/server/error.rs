//! Why a server did not start, or stopped. Each message names the thing, the cause and the cure.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;

use ipnet::IpNet;

use super::key::KeyError;
use crate::io::link::LinkError;
use crate::io::uring;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Flags(String),
    #[error("the key file {}: {cause}", path.display())]
    Key { path: PathBuf, cause: KeyError },
    #[error("this member's own name {host} does not resolve: {cause}. Check the name and the resolver")]
    OwnName { host: String, cause: String },
    #[error(transparent)]
    Uring(#[from] uring::StartError),
    #[error("the data directory {}: {cause}. Check its permissions, or give another with --data", path.display())]
    Data { path: PathBuf, cause: io::Error },
    #[error(
        "the data directory {} and its boxes are in use by another echo-server. Stop that one, or give this one its \
         own --data",
        .0.display()
    )]
    DataInUse(PathBuf),
    #[error("{}: {cause}. Put back a copy of it from this member, or start with an empty --data", path.display())]
    Catalogue { path: PathBuf, cause: io::Error },
    #[error("cannot listen on {address} ({flag}): {}", bind_advice(cause, address))]
    Bind { flag: &'static str, address: SocketAddr, cause: io::Error },
    #[error("--floating-address {address}: {cause}")]
    Floating { address: IpNet, cause: LinkError },
    #[error(
        "the guard of the floating address {0} has gone or hangs, and nothing else could move it. Start the server again"
    )]
    Unguarded(IpNet),
    #[error("--portmap: {0}")]
    Portmap(String),
    /// The cause is text because it crosses threads.
    #[error("box {name} ({}): {cause}", path.display())]
    Box { name: String, path: PathBuf, cause: String },
    #[error("no box is left to serve:{}", .0.iter().map(|failure| format!("\n  {failure}")).collect::<String>())]
    AllFailed(Vec<Error>),
    #[error("the boxes did not stop in time. The next start recovers them. Check the disks and the kernel's log")]
    StopTimedOut,
    #[error("cannot {0}: {1}. Check the limits on open files, threads and memory (`ulimit -a`)")]
    Resources(&'static str, io::Error),
}

fn bind_advice(cause: &io::Error, address: &SocketAddr) -> String {
    match cause.kind() {
        ErrorKind::AddrInUse => format!(
            "the port is taken. Stop whatever has it (`ss -tulnp sport = {}` says what), or choose another",
            address.port()
        ),
        ErrorKind::AddrNotAvailable => "this host does not have that address. Give one that `ip address` lists".into(),
        ErrorKind::PermissionDenied => {
            "a port below 1024 is privileged. Run as root, or grant CAP_NET_BIND_SERVICE".into()
        }
        _ => format!("{cause}. Check the address"),
    }
}
