//! `echo-ctl scrub`: starts a scrub on a member and follows it. The scrub goes on if this command is interrupted.

use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use echo::io::PAGE_SIZE;
use echo::server::admin::{self, Command};
use serde_json::Value;

use crate::{Outcome, print, print_json};

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// How long repairs may go on without success after the last page has been read.
const REPAIR_PATIENCE: Duration = Duration::from_secs(2);

/// One box in the JSON of `--json`.
#[derive(serde::Serialize)]
struct Report {
    name: String,
    /// It reached the end.
    completed: bool,
    pages_read: u64,
    /// Found damaged, and repaired, since this command began.
    pages_damaged: u64,
    pages_repaired: u64,
    /// Still damaged, whenever they were found.
    pages_unrepaired: u64,
    #[serde(skip)]
    running: bool,
}

impl Report {
    fn new(before: &Value, now: &Value) -> Report {
        let number = |status: &Value, path| status.pointer(path).and_then(Value::as_u64).unwrap_or(0);
        let growth = |path| number(now, path).saturating_sub(number(before, path));
        Report {
            name: before["name"].as_str().unwrap_or_default().into(),
            completed: growth("/scrub/completed") > 0,
            pages_read: number(now, "/scrub/pages"),
            pages_damaged: growth("/counters/pages_damaged"),
            pages_repaired: growth("/counters/pages_repaired"),
            pages_unrepaired: number(now, "/damaged_pages"),
            running: now["scrub"]["running"] == true,
        }
    }

    fn line(&self) -> String {
        let Report { name, pages_read, pages_damaged, pages_repaired, pages_unrepaired, .. } = self;
        let mebibytes = (pages_read * PAGE_SIZE as u64) >> 20;
        format!(
            "{name}: {pages_read} pages read ({mebibytes} MiB), {pages_damaged} damaged, {pages_repaired} repaired, \
             {pages_unrepaired} still damaged\n"
        )
    }
}

pub fn run(data: &Path, only: Option<String>, json: bool) -> Outcome {
    let before: Vec<Value> = serde_json::from_value(admin::ask(data, &Command::Scrub { only })?)?;
    let reports = follow(data, &before)?;
    if json { print_json(&serde_json::json!({ "boxes": reports })) } else { print(&lines(&reports)) }?;
    if let Some(Report { name, .. }) = reports.iter().find(|report| report.pages_unrepaired > 0) {
        let cure = "If another copy is down, bring it back. Otherwise restore the files that fail to read";
        return Err(format!("box {name} has damaged pages that no copy could supply. {cure}").into());
    }
    match reports.iter().find(|report| !report.completed) {
        Some(Report { name, .. }) => Err(format!("the scrub of box {name} was interrupted. Run it again").into()),
        None => Ok(()),
    }
}

fn lines(reports: &[Report]) -> String {
    reports.iter().map(Report::line).collect()
}

/// Shows progress on a terminal, until every scrub has ended and repairs have come to rest.
fn follow(data: &Path, before: &[Value]) -> Outcome<Vec<Report>> {
    let on_terminal = std::io::stderr().is_terminal();
    let (mut last_progress, mut last_unrepaired) = (Instant::now(), u64::MAX);
    loop {
        let status = admin::ask(data, &Command::Status)?;
        let report = |before: &Value| {
            let now = status["boxes"].as_array()?.iter().find(|now| now["name"] == before["name"])?;
            Some(Report::new(before, now))
        };
        let reports = before.iter().map(report).collect::<Option<Vec<_>>>();
        let reports = reports.ok_or("the server has restarted with other boxes. Run this again")?;
        let running = reports.iter().any(|report| report.running);
        let unrepaired = reports.iter().map(|report| report.pages_unrepaired).sum();
        if std::mem::replace(&mut last_unrepaired, unrepaired) > unrepaired || running {
            last_progress = Instant::now();
        }
        if !running && (unrepaired == 0 || last_progress.elapsed() >= REPAIR_PATIENCE) {
            return Ok(reports);
        }
        if on_terminal {
            eprint!("{}", lines(&reports));
        }
        std::thread::sleep(LOOK_INTERVAL);
        if on_terminal {
            // Up over those lines, and erase them.
            eprint!("\x1b[{}A\x1b[J", reports.len());
        }
    }
}
