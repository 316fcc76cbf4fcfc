//! The commands that make, check and resize the files of boxes.

use std::path::{Path, PathBuf};

use echo::disk::{Format, Kind};
use echo::io::uring;
use echo::server::{flags, storage};

use crate::{Outcome, check, print};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a box on a blank block device, or in a new file
    Format {
        path: PathBuf,
        /// The size of the box, its log included [default: the whole device; 4G for a new file]
        #[arg(long, value_parser = flags::size)]
        size: Option<u64>,
        /// The size of its log
        #[arg(long, value_name = "SIZE", default_value = flags::LOG_SIZE_DEFAULT, value_parser = flags::size)]
        log_size: u64,
        /// Make it for a witness, which holds no copy
        #[arg(long, conflicts_with_all = ["size", "log_size"])]
        witness: bool,
    },
    /// Verify every checksum, tree and count of a box that is not in use; exits 0 only if it is sound
    Check {
        file: PathBuf,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(_data: &Path, command: Command) -> Outcome {
    match command {
        Command::Format { path, size, log_size, witness } => format(&path, size, log_size, witness),
        Command::Check { file, json } => check::run(&file, json),
    }
}

fn format(path: &Path, size: Option<u64>, log_size: u64, witness: bool) -> Outcome {
    let kind = if witness { Kind::Witness } else { Kind::Copy };
    let default_size = flags::size(flags::SIZE_DEFAULT)?;
    let choose = |room: Option<u64>| Format { kind, size: size.or(room).unwrap_or(default_size), log_size };
    let made = uring::run(async |core| storage::format(&core, path, choose).await)?;
    let path = path.display();
    let made = made.map_err(|error| format!("{path}: {error}"))?;
    let what = match kind {
        Kind::Copy => format!("a box of {} MiB with a log of {} MiB", made.size >> 20, made.log_size >> 20),
        Kind::Witness => "a witness's box".into(),
    };
    print(&format!("{path} is now {what}. To use it: echo-server --box NAME={path}\n"))
}
