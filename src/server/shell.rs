//! Running an operator's command. The facts reach it only through its environment, so none is read as shell code.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use super::watch::stderr::Stderr;
use super::watch::systemd;

pub const POLL_INTERVAL: Duration = Duration::from_millis(10);
const LINE_BYTES_MAX: u64 = 4096;

/// Blocks. Each fact's variable starts with `prefix`.
pub fn run(command: &str, prefix: &str, facts: &[(&str, String)], time_max: Duration) -> io::Result<()> {
    // Its output goes the way of the log's, so that a fence never waits for a reader of standard error.
    let (output, input) = io::pipe()?;
    std::thread::Builder::new().name("echo-output".into()).spawn(|| copy_lines(output))?;
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(command).stdin(Stdio::null()).stdout(input.try_clone()?).stderr(input).process_group(0);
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

fn copy_lines(output: impl Read) -> io::Result<()> {
    let (mut output, mut line) = (BufReader::new(output), Vec::new());
    while output.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut line)? > 0 {
        Stderr.write_all(&std::mem::take(&mut line))?;
    }
    Ok(())
}
