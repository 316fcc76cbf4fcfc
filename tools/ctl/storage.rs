//! The commands that make, check, resize, back up, restore and salvage boxes.

pub mod archive;
mod backup;
pub mod image;
mod resize;
mod restore;
mod salvage;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use echo::disk::{Format, Kind};
use echo::io::uring;
use echo::replica::Resize;
use echo::server::{admin, flags, storage, text};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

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
    /// Verify every checksum, tree and count of a backup, or of a box that is not in use; exits 0 only if it is sound
    Check {
        file: PathBuf,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy every file that verifies out of a damaged box that is not in use; exits 0 only if nothing is lost
    Salvage {
        /// The box's file or device, which is only read
        file: PathBuf,
        /// A new or empty directory for the files
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a box larger while it is in use, on every copy. Any member will do
    Grow {
        /// The new size of the box, its log included, as --size counts it
        #[arg(value_parser = flags::size)]
        size: u64,
        #[command(flatten)]
        target: Target,
    },
    /// Make a box's log larger or smaller while it is in use, on every copy. Any member will do
    ResizeLog {
        /// The new size of the log, at least 8M
        #[arg(value_parser = flags::size)]
        size: u64,
        #[command(flatten)]
        target: Target,
    },
    /// Write a box as of one moment to a new file, while it is in use. Any member will do
    Backup {
        /// The file, or - for the standard output
        file: PathBuf,
        /// Read this file or device of a stopped copy, and ask no server
        #[arg(long, value_name = "BOX_FILE", conflicts_with = "only")]
        from: Option<PathBuf>,
        #[command(flatten)]
        target: Target,
    },
    /// Make a new box from a backup, in an empty --data directory with no server running
    Restore {
        /// The backup, or - for the standard input
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The box [default: the server's only one; for restore, echo]
    #[arg(long = "box", value_name = "NAME")]
    only: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Target {
    fn name(&self, data: &Path) -> Outcome<String> {
        if let Some(name) = &self.only {
            return Ok(name.clone());
        }
        let status = admin::ask(data, &admin::Command::Status)?;
        let names: Vec<_> = status["boxes"].as_array().into_iter().flatten().map(|it| text(&it["name"])).collect();
        match &names[..] {
            [name] => Ok(name.clone()),
            _ => Err(format!("this server has the boxes {}. Choose one with --box", names.join(", ")).into()),
        }
    }
}

/// Counts bytes, on the standard error if that is a terminal.
pub fn progress_bar(what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}");
    ProgressBar::new(0).with_style(style.expect("it is valid")).with_message(what).with_finish(ProgressFinish::AndClear)
}

fn stage(bar: &ProgressBar, what: &'static str, bytes: u64) {
    bar.reset();
    bar.set_message(what);
    bar.set_length(bytes);
}

pub fn run(data: &Path, command: Command) -> Outcome {
    match command {
        Command::Format { path, size, log_size, witness } => format(&path, size, log_size, witness),
        Command::Check { file, json } => check::run(&file, json),
        Command::Grow { size, target } => resize::run(data, Resize::Size(size), target),
        Command::ResizeLog { size, target } => resize::run(data, Resize::Log(size), target),
        Command::Salvage { file, directory, json } => salvage::run(&file, &directory, json),
        Command::Backup { file, from, target } => backup::run(data, &file, from.as_deref(), target),
        Command::Restore { file, target } => restore::run(data, &file, target),
    }
}

/// What root has just made in a service's directory goes to that service's user, who could not open it otherwise.
fn hand_to_directory_owner(path: &Path) -> Outcome {
    let hand_over = || {
        let directory = std::path::absolute(path)?.with_file_name(".").metadata()?;
        if rustix::process::geteuid().is_root() && directory.uid() != 0 {
            std::os::unix::fs::lchown(path, Some(directory.uid()), Some(directory.gid()))?;
        }
        std::io::Result::Ok(())
    };
    Ok(hand_over().map_err(|error| format!("cannot give {} to its directory's owner: {error}", path.display()))?)
}

fn format(path: &Path, size: Option<u64>, log_size: u64, witness: bool) -> Outcome {
    let kind = if witness { Kind::Witness } else { Kind::Copy };
    let default_size = flags::size(flags::SIZE_DEFAULT)?;
    let choose = |room: Option<u64>| Format { kind, size: size.or(room).unwrap_or(default_size), log_size };
    let is_new = path.symlink_metadata().is_err();
    let made = uring::run(async |core| storage::format(&core, path, choose).await)?;
    let made = made.map_err(|error| format!("{}: {error}", path.display()))?;
    if is_new {
        hand_to_directory_owner(path)?;
    }
    let path = path.display();
    let what = match kind {
        Kind::Copy => format!("a box of {} MiB with a log of {} MiB", made.size >> 20, made.log_size >> 20),
        Kind::Witness => "a witness's box".into(),
    };
    print(&format!("{path} is now {what}. To use it: echo-server --box NAME={path}\n"))
}
