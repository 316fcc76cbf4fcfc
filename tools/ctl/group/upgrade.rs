//! `echo-ctl upgrade`.

use std::path::Path;
use std::time::{Duration, Instant};

use echo::server::admin::Change;
use echo::server::text;
use serde_json::{Value, json};

use super::{boxes, change};
use crate::waiting::{LOOK_INTERVAL, Waiting};
use crate::{Listing, Outcome, print, print_json};

const TIME_MAX: Duration = Duration::from_secs(60);

fn is_done(status: &Value) -> bool {
    status["format"]["level_committed"] == status["format"]["level_newest"]
}

pub fn run(data: &Path, listing: &Listing) -> Outcome {
    let before = boxes(data, listing)?;
    if before.iter().any(|status| status["format"].is_null()) {
        return Err("this member runs a release that has no levels. Restart every member with this one first".into());
    }
    // One box that cannot be raised leaves all as they are, so that the earlier release can still take over.
    for trial in [true, false] {
        before.iter().try_for_each(|status| change(data, status, Change::Upgrade { trial }).map(drop))?;
    }
    let (began, mut waiting) = (Instant::now(), Waiting::new());
    let after = loop {
        let boxes = waiting.look(|| boxes(data, listing))?;
        let Some(name) = boxes.iter().find(|status| !is_done(status)).map(|status| text(&status["name"])) else {
            break boxes;
        };
        if began.elapsed() > TIME_MAX {
            let cure = "It goes on by itself once all are in touch. See `echo-ctl status`";
            return Err(format!("box {name}: not every member has stored the new level. {cure}").into());
        }
        waiting.show(format!("box {name}: waiting for every member to store the new level"), None);
        std::thread::sleep(LOOK_INTERVAL);
    };
    drop(waiting);
    let report = |status: &Value| {
        let was_done = before.iter().any(|earlier| earlier["name"] == status["name"] && is_done(earlier));
        json!({"name": status["name"], "level": status["format"]["level"], "changed": !was_done})
    };
    let reports = Vec::from_iter(after.iter().map(report));
    let line = |report: &Value| {
        let verb = if report["changed"] == true { "is now" } else { "was already" };
        format!("box {} {verb} at level {}\n", text(&report["name"]), report["level"])
    };
    if listing.json {
        print_json(&json!({"boxes": reports}))
    } else {
        print(&String::from_iter(reports.iter().map(line)))
    }
}
