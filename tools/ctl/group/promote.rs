//! `echo-ctl promote`.

use std::path::Path;

use echo::replica::Promotion;
use echo::server::admin::Change;
use echo::server::text;
use serde_json::json;

use super::{boxes, change};
use crate::{Listing, Outcome, print, print_json};

pub fn run(data: &Path, listing: &Listing, force: bool) -> Outcome {
    let mut boxes = boxes(data, listing)?;
    // So that a run that was cut short can be repeated.
    if boxes.iter().any(|status| status["in_service"] == false) {
        boxes.retain(|status| status["in_service"] == false);
    }
    boxes.iter().try_for_each(|status| change(data, status, Change::Promote { commit: false }).map(drop))?;
    let mut reports = Vec::new();
    for status in &boxes {
        let mut report = change(data, status, Change::Promote { commit: force })?;
        let (name, Promotion { removed, at_risk, .. }) =
            (text(&status["name"]), serde_json::from_value(report.clone())?);
        let (removed, verb) = (removed.join(", "), if force { "is now" } else { "would be" });
        if !listing.json {
            print(&format!(
                "box {name} {verb} served by this member alone, without {removed}.\nWhat may be lost: {at_risk}.\n\
                 Those members stop for good as soon as they can reach this one. Until then, keep clients away from them.\n"
            ))?;
        }
        (report["name"], report["promoted"]) = (name.into(), force.into());
        reports.push(report);
    }
    if listing.json {
        print_json(&json!({"boxes": reports}))?;
    }
    if force { Ok(()) } else { Err("nothing was changed. To go ahead, give --force".into()) }
}
