//! `echo-ctl members`.

use std::path::Path;

use echo::server::admin::Change;
use echo::server::{table, text};
use serde_json::{Value, json};

use super::{boxes, change, list};
use crate::{Listing, Outcome, print, print_json};

pub fn show(data: &Path, listing: &Listing) -> Outcome {
    let mut reports = Vec::new();
    for status in boxes(data, listing)? {
        let mut report = report(&status);
        // A box that is missing on this member lists no members.
        if list(&status["members"]).next().is_some() {
            report["allow"] = change(data, &status, Change::Nothing)?;
        }
        reports.push(report);
    }
    if listing.json {
        print_json(&json!({"boxes": reports}))
    } else {
        print(&Vec::from_iter(reports.iter().map(page)).join("\n"))
    }
}

/// The part of a box's status that these commands can change.
pub fn report(status: &Value) -> Value {
    let fields = ["name", "primary", "preferred_primary", "quorum", "min_copies", "changing", "members"];
    fields.into_iter().map(|field| (field, status[field].clone())).collect()
}

pub fn names(status: &Value) -> String {
    let name = |member: &Value| text(&member["name"]) + if member["kind"] == "witness" { " (witness)" } else { "" };
    Vec::from_iter(list(&status["members"]).map(name)).join(", ")
}

fn page(report: &Value) -> String {
    let [name, primary, preferred, quorum, min_copies] =
        ["name", "primary", "preferred_primary", "quorum", "min_copies"].map(|field| text(&report[field]));
    let mut rows = vec![["MEMBER", "KIND", "ADDRESS", "STANDING", "PROTOCOL", "IN TOUCH"].map(String::from)];
    rows.extend(list(&report["members"]).map(|member| {
        let [name, kind, address, standing, protocol] =
            ["name", "kind", "address", "standing", "protocol"].map(|field| text(&member[field]));
        [name, kind, address, standing, protocol, if member["reachable"] == true { "yes" } else { "no" }.into()]
    }));
    let allow = Vec::from_iter(list(&report["allow"]).map(text)).join(" ");
    let changing = report["changing"].as_str().map_or(String::new(), |what| format!("changing: {what}\n"));
    format!(
        "box {name}: primary {primary}, preferred {preferred}, quorum {quorum}, min-copies {min_copies}\nallow: {allow}\n{changing}\n{}",
        table(&rows)
    )
}
