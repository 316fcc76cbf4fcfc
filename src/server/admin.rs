//! The data directory and its admin socket, from both ends.
//!
//! The protocol is lines of JSON: `{"command": NAME, ...}` is answered by `{"result": VALUE}` or `{"error": TEXT}`.
//! Before that may come `{"progress": [DONE, TOTAL]}`, any number of times, and `{"bytes": COUNT}` with that many bytes.
//! A server holds a lock on its directory, so a socket that it finds there is a dead one's.

mod change;
mod resize;

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use socket2::SockAddr;

pub use super::registrar::BoxCommand;
pub use change::Change;

use super::Error;
use super::desk::Conversation;
use super::door::Listener;
use super::inquiry::Inquiry;
use super::status::Monitor;
use super::storage::{once_released, sync_parent};
use crate::disk::backup;
use crate::io::uring::{self, Core};
use crate::replica::Resize;

const SOCKET_NAME: &str = "admin.sock";
const ANSWER_TIME_MAX: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Command {
    Status,
    /// Starts scrubbing, and gives the status of each box concerned from just before.
    Scrub {
        #[serde(rename = "box", default)]
        only: Option<String>,
    },
    /// Gives the names of the boxes that now go on without what was only in memory.
    AcceptLoss {
        #[serde(rename = "box", default)]
        only: Option<String>,
    },
    /// One page of a box's clients. `from` is the `next` of the page before.
    Clients {
        #[serde(rename = "box")]
        name: String,
        from: Option<String>,
    },
    /// One page of its locks.
    Locks {
        #[serde(rename = "box")]
        name: String,
        from: Option<String>,
    },
    /// Takes away all that a client has in a box, and gives whether there was such a client.
    Expel {
        #[serde(rename = "box")]
        name: String,
        client: String,
    },
    /// Grows a box or resizes its logs, and goes on to the end if the asker goes away.
    Resize {
        #[serde(rename = "box")]
        name: String,
        to: Resize,
    },
    Change {
        #[serde(rename = "box")]
        name: String,
        change: Change,
    },
    Boxes {
        action: BoxCommand,
    },
    /// One piece of a backup. Its pages come as bytes, each after its number.
    Backup {
        #[serde(rename = "box")]
        name: String,
        request: backup::Request,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Answer {
    Result(Value),
    Error(String),
    Progress(u64, u64),
    Bytes(u64),
}

/// A socket's address holds only 108 bytes, so a long path goes by way of the open directory.
fn socket_path(path: &Path, directory: &File) -> PathBuf {
    let direct = path.join(SOCKET_NAME);
    if SockAddr::unix(&direct).is_ok() {
        direct
    } else {
        format!("/proc/self/fd/{}/{SOCKET_NAME}", directory.as_raw_fd()).into()
    }
}

/// This server's claim on its data directory. Dropping it removes the socket.
pub(super) struct DataDirectory {
    socket: PathBuf,
    _lock: File,
}

impl DataDirectory {
    pub(super) async fn claim(core: &Core, path: &Path) -> Result<(DataDirectory, Listener), Error> {
        let failed = |cause| Error::Data { path: path.into(), cause };
        let directory = make_directory(path).and_then(|()| File::open(path)).map_err(failed)?;
        match once_released(&core.host(), || directory.try_lock(), |error| matches!(error, TryLockError::WouldBlock))
            .await
        {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::DataInUse(path.into())),
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
        let socket = socket_path(path, &directory);
        if socket.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
            std::fs::remove_file(&socket).map_err(failed)?;
        }
        let listener = SockAddr::unix(&socket).and_then(|address| uring::listen(&address));
        let listener =
            listener.map_err(|cause| failed(io::Error::other(format!("cannot make {SOCKET_NAME}: {cause}"))))?;
        Ok((DataDirectory { socket, _lock: directory }, Listener::new(core, listener)))
    }
}

impl Drop for DataDirectory {
    fn drop(&mut self) {
        let _replaced_at_next_start = std::fs::remove_file(&self.socket);
    }
}

/// Each new name is made stable: a box is no more durable than the path to it.
pub fn make_directory(path: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = path.ancestors().take_while(|path| *path != Path::new("") && !path.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    missing.into_iter().try_for_each(sync_parent)
}

pub(super) async fn converse(monitor: &Monitor, mut conversation: Conversation) -> io::Result<()> {
    loop {
        let Some(end) = conversation.received.iter().position(|byte| *byte == b'\n') else {
            conversation.read_more().await?;
            continue;
        };
        let line: Vec<u8> = conversation.received.drain(..=end).collect();
        let mut bytes = Vec::new();
        let mut inquire = async |name: String, inquiry| {
            let value;
            (value, bytes) = monitor.inquire(&name, inquiry).await?;
            Ok(value)
        };
        let outcome = match serde_json::from_slice(&line) {
            Ok(Command::Status) => monitor.status().await.map(json_value),
            Ok(Command::Scrub { only }) => monitor.scrub(only.as_deref()).await.map(json_value),
            Ok(Command::AcceptLoss { only }) => monitor.accept_loss(only.as_deref()).await.map(json_value),
            Ok(Command::Clients { name, from }) => inquire(name, Inquiry::Clients { from }).await,
            Ok(Command::Locks { name, from }) => inquire(name, Inquiry::Locks { from }).await,
            Ok(Command::Expel { name, client }) => inquire(name, Inquiry::Expel { client }).await,
            Ok(Command::Backup { name, request }) => inquire(name, Inquiry::Backup(request)).await,
            Ok(Command::Change { name, change }) => change::run(monitor, &name, change).await,
            Ok(Command::Boxes { action }) => monitor.manage_boxes(action).await,
            Ok(Command::Resize { name, to }) => resize::run(monitor, &conversation, &name, to).await?.map(json_value),
            Err(error) => Err(format!("the server cannot read the command: {error}. Use the echo-ctl of its release")),
        };
        if !bytes.is_empty() {
            conversation.write(&json_line(&Answer::Bytes(bytes.len() as u64))).await?;
            conversation.write(&bytes).await?;
        }
        conversation.write(&json_line(&outcome.map_or_else(Answer::Error, Answer::Result))).await?;
    }
}

fn json_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).expect("plain data")
}

fn json_line(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("plain data");
    line.push(b'\n');
    line
}

/// Asks the server that has the data directory `data`. The error is a sentence for the operator.
pub fn ask(data: &Path, command: &Command) -> Result<Value, String> {
    ask_at_length(data, command, |_, _| {}).map(|(value, _)| value)
}

/// The same, showing `progress` how much is done of how much. Also gives the bytes that came with the answer.
pub fn ask_at_length(data: &Path, command: &Command, progress: impl Fn(u64, u64)) -> Result<(Value, Vec<u8>), String> {
    let exchange = || {
        let directory = File::open(data)?;
        let mut stream = UnixStream::connect(socket_path(data, &directory))?;
        stream.set_read_timeout(Some(ANSWER_TIME_MAX))?;
        stream.write_all(&json_line(command))?;
        let (mut stream, mut bytes) = (BufReader::new(stream), Vec::new());
        loop {
            let mut line = String::new();
            if stream.read_line(&mut line)? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
            match serde_json::from_str(&line)? {
                Answer::Result(value) => return Ok(Ok((value, bytes))),
                Answer::Error(reason) => return Ok(Err(reason)),
                Answer::Progress(done, total) => progress(done, total),
                Answer::Bytes(count) => drop(stream.by_ref().take(count).read_to_end(&mut bytes)?),
            }
        }
    };
    let data = data.display();
    match exchange() {
        Ok(outcome) => outcome,
        Err(error) => Err(match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                format!("no echo-server is running in {data}. Start one, or give its directory with --data")
            }
            io::ErrorKind::PermissionDenied => {
                format!("{data} is another user's. Run this as the server's user, or as root")
            }
            io::ErrorKind::WouldBlock => format!("the server in {data} does not answer. See whether it is stopped"),
            _ => format!("cannot talk to the server in {data}: {error}. See its log"),
        }),
    }
}
