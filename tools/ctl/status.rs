//! `echo-ctl status`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, SystemTime};

use echo::server::{self, admin, text};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;

use crate::{Outcome, print, print_json};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// To the top left, and erase from there.
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub struct Options {
    /// Only this box [default: all]
    #[arg(long = "box", value_name = "NAME")]
    only: Option<String>,
    /// Print the JSON of /status; with --watch, one line each time
    #[arg(long)]
    json: bool,
    /// Show it again every second until interrupted, through restarts of the server too
    #[arg(long)]
    watch: bool,
    /// Exit with 1 unless every box is healthy, or with `--check=serving`, unless every box gets calls answered
    #[arg(long, conflicts_with = "watch", num_args = 0..=1, require_equals = true, default_missing_value = "healthy")]
    check: Option<Check>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Check {
    Healthy,
    Serving,
}

impl Check {
    fn passes(self, state: &str) -> bool {
        match self {
            Check::Healthy => state == "healthy",
            Check::Serving => !["not-in-service", "not-answering"].contains(&state),
        }
    }
}

pub fn run(data: &Path, Options { only, json, watch, check }: Options) -> Outcome {
    // Even a watch must succeed at first, so that a mistyped name is an error.
    let status = ask(data, only.as_deref())?;
    if !watch {
        (if json { print_json(&status) } else { print(&server::summary(&status)) })?;
        return check.map_or(Ok(()), |check| expect(check, &status));
    }
    let mut status = Ok(status);
    loop {
        print(&frame(status, json))?;
        if reader_leaves_within(WATCH_INTERVAL) {
            return Ok(());
        }
        status = ask(data, only.as_deref());
    }
}

fn expect(check: Check, status: &Value) -> Outcome {
    let unwell =
        status["boxes"].as_array().into_iter().flatten().filter(|status| !check.passes(&text(&status["state"])));
    let state = |status: &Value| format!("the state of box {} is {}", text(&status["name"]), text(&status["state"]));
    let states = Vec::from_iter(unwell.map(state));
    if states.is_empty() { Ok(()) } else { Err(states.join("; ").into()) }
}

fn ask(data: &Path, only: Option<&str>) -> Result<Value, String> {
    let mut status = admin::ask(data, &admin::Command::Status)?;
    if let (Some(name), Some(boxes)) = (only, status["boxes"].as_array_mut()) {
        boxes.retain(|status| status["name"] == name);
        if boxes.is_empty() {
            return Err(format!("there is no box {name}. `echo-ctl status` lists them"));
        }
    }
    Ok(status)
}

fn frame(status: Result<Value, String>, json: bool) -> String {
    if json {
        return format!("{}\n", status.unwrap_or_else(|reason| serde_json::json!({ "error": reason })));
    }
    let text = status.map_or_else(|reason| reason + "\n", |status| server::summary(&status) + &server::load(&status));
    let clear = if io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
    format!("{clear}{}\n{text}\n", humantime::format_rfc3339_seconds(SystemTime::now()))
}

/// With no events asked for, `poll` reports only that the other end of a pipe or terminal has gone.
fn reader_leaves_within(time: Duration) -> bool {
    let (output, time) = (io::stdout(), Timespec::try_from(time).expect("a short time"));
    poll(&mut [PollFd::new(&output, PollFlags::empty())], Some(&time)).is_ok_and(|ready| ready > 0)
}
