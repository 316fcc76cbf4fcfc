//! Why a run stops. There are no figures for a run in which the server did anything wrong.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use echo::io::uring::StartError;
use echo::nfs::client::{ReplyError, Status};
use echo::nfs::v4;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error("no answer from {0}: {1}. Check that the server runs there")]
    Unanswered(SocketAddr, String),
    #[error("cannot mount {0}: {1}. The export must allow this host and be `insecure`; see --export and --mount-port")]
    Mount(String, Box<Error>),
    #[error("{0} failed with status {1:?}")]
    Status(&'static str, Status),
    #[error("{0} failed with status {1:?}")]
    Status4(&'static str, v4::client::Status),
    #[error("the server grants a session only {0} slots. Give no larger a --depth")]
    Slots(u32),
    #[error("{0}: {1}")]
    Reply(&'static str, ReplyError),
    #[error("wrong data in {name} at byte {offset}")]
    WrongData { name: String, offset: u64 },
    #[error("wrong reply: {0}")]
    WrongReply(String),
    #[error("cannot compile with {0}: {1}. Give --compiler or --no-make")]
    Compiler(String, io::Error),
    #[error("{}: {}", .0.display(), .1)]
    File(PathBuf, io::Error),
    #[error("only `andrew` runs on a mounted path. Give the server's HOST:PORT")]
    NeedsServer,
    #[error("interrupted")]
    Interrupted,
    #[error("cannot write {}: {}", .0.display(), .1)]
    Output(PathBuf, io::Error),
}

/// `promise` says what a correct reply is like.
pub fn expect(holds: bool, promise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::WrongReply(format!("expected that {promise}"))) }
}
