//! `echo-bench`: a load generator for any NFS server. It needs no mount and no root, and checks every reply.
//!
//! A workload is a set of workers, each with one call in flight. A worker makes its calls through a `Session`, which
//! checks and times them, on a `Connection`, which resends them as a hard mount does. All run on one core.

mod connection;
mod error;
mod flags;
mod meter;
mod pattern;
mod plot;
mod report;
mod rig;
mod session;
mod workloads;

use std::process::ExitCode;

use clap::Parser;
use echo::io::uring;
use rustix::process::Resource;

use error::{Error, Result};
use flags::{Flags, Target};
use report::Report;
use rig::Rig;

fn main() -> ExitCode {
    match run(&Flags::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("echo-bench: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(flags: &Flags) -> Result<()> {
    uring::raise_limit(Resource::Nofile);
    let phases = uring::run(async |core| {
        let rig = match &flags.server {
            Target::Server(server) => Rig::mount(&core, flags, *server).await?,
            Target::Mounted(path) => return workloads::run_mounted(&core.host(), flags, path),
        };
        let phases = workloads::run(&rig, &flags.workload).await?;
        if !flags.keep {
            rig.remove_files().await?;
        }
        rig.unmount().await?;
        Ok::<_, Error>(phases)
    })??;
    let report = Report::new(flags, phases);
    print!("{report}");
    if let Some(path) = &flags.json {
        let json = serde_json::to_string_pretty(&report).expect("a report is plain data");
        std::fs::write(path, json + "\n").map_err(|error| Error::Output(path.clone(), error))?;
    }
    if let Some(path) = &flags.svg {
        std::fs::write(path, plot::draw(&report, flags)).map_err(|error| Error::Output(path.clone(), error))?;
    }
    Ok(())
}
