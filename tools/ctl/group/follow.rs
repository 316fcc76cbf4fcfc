//! Giving an amendment, and following it to its end. The group goes on with it if this command is interrupted.

use std::path::Path;
use std::time::{Duration, Instant};

use echo::replica::election::Stamp;
use echo::replica::{Amended, Amendment, Manner};
use echo::server::admin::Change;
use echo::server::text;
use serde_json::{Value, json};

use super::{Options, boxes, change, list, members};
use crate::waiting::{LOOK_INTERVAL, Waiting};
use crate::{Outcome, print, print_json};

/// A primary that fails forgets that a switchover was urgent, so it is asked for again this often.
const REMINDER_INTERVAL: Duration = Duration::from_secs(2);

/// `done` says what has been achieved. If it is empty, the members are listed.
pub fn amend(data: &Path, amendment: &Amendment, options: &Options, done: &str) -> Outcome {
    let give = |status: &Value, trial| -> Outcome<Amended> {
        let manner = Manner { force: options.force, trial };
        Ok(serde_json::from_value(change(data, status, Change::Amend(amendment.clone(), manner))?)?)
    };
    let before = boxes(data, &options.listing)?;
    // A refusal by any box then leaves all as they were.
    before.iter().skip(1).try_for_each(|status| give(status, true).map(drop))?;
    let amended = before.iter().map(|status| give(status, false)).collect::<Outcome<Vec<_>>>()?;
    let mut reports = Vec::new();
    for (mut status, Amended { stamp, warnings }) in before.into_iter().zip(amended) {
        let (name, mut waiting, mut reminded) = (text(&status["name"]), Waiting::new(), Instant::now());
        warnings.iter().for_each(|warning| eprintln!("warning: box {name}: {warning}"));
        let pending = loop {
            let now = waiting.look(|| boxes(data, &options.listing))?.into_iter().find(|now| now["name"] == name);
            status = now.ok_or(format!("box {name} has been renamed or deleted"))?;
            if let Amendment::Prefer(heir) = amendment
                && is_known(&status, stamp)
                && status["preferred_primary"] != **heir
            {
                return Err(format!(
                    "box {name}: another command has made {} the preferred primary",
                    text(&status["preferred_primary"])
                )
                .into());
            }
            match awaited(&status, amendment, stamp) {
                Some(what) if !options.no_wait => waiting.show(format!("box {name}: {what}"), progress(&status)),
                pending => break pending,
            }
            if matches!(amendment, Amendment::Prefer(_)) && reminded.elapsed() >= REMINDER_INTERVAL {
                // A copy that has fallen behind meanwhile is refused, and is waited for.
                let _refused = give(&status, false);
                reminded = Instant::now();
            }
            std::thread::sleep(LOOK_INTERVAL);
        };
        drop(waiting);
        let line = match &pending {
            Some(what) => format!("recorded, and under way: {what}"),
            None if is_removed(&status) => "this member has been removed, and can be stopped".into(),
            None if done.is_empty() => format!("the members are {}", members::names(&status)),
            None => done.into(),
        };
        if !options.listing.json {
            print(&format!("box {name}: {line}\n"))?;
        }
        let mut report = members::report(&status);
        (report["done"], report["warnings"]) = (pending.is_none().into(), warnings.into());
        reports.push(report);
    }
    if options.listing.json { print_json(&json!({"boxes": reports})) } else { Ok(()) }
}

fn is_removed(status: &Value) -> bool {
    list(&status["members"]).any(|member| member["standing"] == "removed")
}

fn is_known(status: &Value, stamp: Stamp) -> bool {
    serde_json::from_value(status["charter"].clone()).is_ok_and(|known: Stamp| known >= stamp)
}

/// `None` once the amendment has taken effect.
fn awaited(status: &Value, amendment: &Amendment, stamp: Stamp) -> Option<String> {
    match amendment {
        _ if !is_known(status, stamp) => Some("waiting for this member to hear of it".into()),
        _ if is_removed(status) => None,
        Amendment::Prefer(name) => (status["primary"] != **name).then(|| format!("waiting for {name} to take over")),
        Amendment::MinCopies(_) | Amendment::Allow(_) => None,
        _ if status["changing"].is_string() => Some(text(&status["changing"])),
        _ if status["in_service"] == false => Some("waiting for a primary".into()),
        Amendment::Key(_) => None,
        // One that has only got a new address or disk is a member all along.
        Amendment::Members { add, .. } => {
            let is_added = |member: &&Value| add.iter().any(|added| member["name"] == added.name);
            let is_late = |member: &&Value| {
                member["reachable"] == false || member["kind"] == "copy" && member["current"] == false
            };
            let late = list(&status["members"]).filter(is_added).find(is_late)?;
            Some(format!("waiting for {} to start and catch up", text(&late["name"])))
        }
    }
}

fn progress(status: &Value) -> Option<f64> {
    list(&status["members"]).filter_map(|member| member["resync"]["progress"].as_f64()).reduce(f64::min)
}
