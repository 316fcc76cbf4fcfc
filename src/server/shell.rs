//! Running an operator's command. The facts reach it only through its environment, so none is read as shell code.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use super::watch::systemd;

pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Blocks. Each fact's variable starts with `prefix`.
pub fn run(command: &str, prefix: &str, facts: &[(&str, String)], time_max: Duration) -> io::Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(command).stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
    shell.envs(facts.iter().map(|(name, value)| (format!("{prefix}{name}"), value.replace('\0', ""))));
    let (mut child, began) = (systemd::hide_from(&mut shell).spawn()?, Instant::now());
    while began.elapsed() < time_max {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => std::thread::sleep(POLL_INTERVAL),
        }
    }
    // The shell has not been waited for, so its id still names its group.
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    child.wait()?;
    Err(io::Error::other(format!("it was killed after {time_max:?}")))
}
