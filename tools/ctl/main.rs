//! `echo-ctl`: looks at a running server, and prepares and checks boxes that none is using.

mod boxes;
mod check;
mod demo;
mod group;
mod locks;
mod manual;
mod plan;
mod scrub;
mod status;
mod storage;
mod waiting;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use echo::server::storage::sync_parent;
use echo::server::{admin, flags, key};

/// The data directory of a server that was given none, and that of the package's service.
const LOCAL_DATA: &str = "./echo-data";
const SERVICE_DATA: &str = "/var/lib/echo";

/// An error is a sentence for the operator.
type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Looks after Echo, the replicated NFS file server
#[derive(Parser)]
#[command(name = "echo-ctl", version, max_term_width = 110)]
struct Arguments {
    /// The data directory of the server to talk to [default: ./echo-data; without that, /var/lib/echo if it is in use]
    #[arg(long, env = "ECHO_DATA", value_name = "DIR", global = true)]
    data: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a running member's boxes, and its role in each
    Status(status::Options),
    #[command(flatten)]
    Group(group::Command),
    /// Create, rename, delete and list boxes. Any member will do
    Box(boxes::Options),
    /// List the clients that have state in a box, or expel one. Any member will do
    Clients {
        #[command(flatten)]
        listing: Listing,
        /// Take away all the locks, opens and delegations of this client, which had better be dead
        #[arg(long, value_name = "CLIENT")]
        expel: Option<String>,
    },
    /// List the locks that are held or waited for. Any member will do
    Locks(Listing),
    /// Read every page of a running member's copy, and repair damage from the others; exits 0 only if none remains
    Scrub {
        /// Only this box [default: all]
        #[arg(long = "box", value_name = "NAME")]
        only: Option<String>,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
    },
    /// Let a box go on after every host that held its last changes under `--commit memory` has lost them
    AcceptLoss {
        /// Only this box [default: all that wait]
        #[arg(long = "box", value_name = "NAME")]
        only: Option<String>,
        /// Print the names of the boxes as JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a key for a group
    Keygen {
        /// A new file for it, which only its owner can read [default: print it]
        file: Option<PathBuf>,
    },
    #[command(flatten)]
    Storage(storage::Command),
    /// Run a group of three on this host, to mount and to break
    Demo {
        /// Where to mount it. The members also take the next five ports
        #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:20490", value_parser = flags::address)]
        listen: SocketAddr,
    },
    /// Compare the availability and yearly downtime of ways to replicate. Needs no server
    Plan(plan::Options),
    /// Print the completions for a shell
    Completions(manual::Completions),
    /// Write the man pages and completions into a directory, laid out as /usr/share is
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

#[derive(clap::Args)]
struct Listing {
    /// Only this box [default: all]
    #[arg(long = "box", value_name = "NAME")]
    only: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let Arguments { data, command } = Arguments::parse();
    let data = data.unwrap_or_else(default_data);
    let outcome = match command {
        Command::Status(options) => status::run(&data, options),
        Command::Clients { listing, expel: None } => locks::clients(&data, listing.only, listing.json),
        Command::Clients { listing, expel: Some(client) } => locks::expel(&data, listing.only, &client, listing.json),
        Command::Group(command) => group::run(&data, command),
        Command::Box(options) => boxes::run(&data, options),
        Command::Locks(listing) => locks::locks(&data, listing.only, listing.json),
        Command::Scrub { only, json } => scrub::run(&data, only, json),
        Command::AcceptLoss { only, json } => accept_loss(&data, only, json),
        Command::Keygen { file: None } => print(&key::generate()),
        Command::Keygen { file: Some(file) } => write_key(&file),
        Command::Storage(command) => storage::run(&data, command),
        Command::Demo { listen } => demo::run(listen),
        Command::Plan(options) => plan::run(options),
        Command::Completions(options) => manual::completions(options),
        Command::Manual { directory } => manual::write(&directory),
    };
    outcome.inspect_err(|error| eprintln!("echo-ctl: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// A service's directory that cannot be read counts as in use, so that the error says to be root.
fn default_data() -> PathBuf {
    let has_service = match std::fs::read_dir(SERVICE_DATA) {
        Ok(mut entries) => entries.next().is_some(),
        Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
    };
    if has_service && !Path::new(LOCAL_DATA).exists() { SERVICE_DATA } else { LOCAL_DATA }.into()
}

/// A reader that has seen enough, as `head` does, is no failure.
fn print(text: &str) -> Outcome {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot print: {error}").into()),
        _ => Ok(()),
    }
}

fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

fn accept_loss(data: &Path, only: Option<String>, json: bool) -> Outcome {
    let boxes: Vec<String> = serde_json::from_value(admin::ask(data, &admin::Command::AcceptLoss { only })?)?;
    let line = |name| format!("box {name} goes on from the last change that was flushed\n");
    if json {
        print_json(&serde_json::json!({ "boxes": boxes }))
    } else {
        print(&boxes.iter().map(line).collect::<String>())
    }
}

fn write_key(path: &Path) -> Outcome {
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(key::generate().as_bytes())?;
        file.sync_all().and_then(|()| sync_parent(path))
    };
    let path = path.display();
    write().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            format!("{path} exists, and a group may depend on it. Choose another name").into()
        }
        _ => format!("cannot write {path}: {error}. Check the path and its permissions").into(),
    })
}
