//! `echo-ctl doctor`: what each member finds of itself, side by side.
//!
//! A problem makes it fail. Advice does not: the box is as safe as its status says, and could be safer or faster.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use echo::replica::Examination;
use echo::server::admin::Change;
use echo::server::{checkup, table, text};
use serde::Serialize;
use serde_json::Value;

use super::{boxes, change, list};
use crate::{Listing, Outcome, print, print_json};

#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    problems: Vec<String>,
    advice: Vec<String>,
    boxes: Vec<Examined>,
}

#[derive(Serialize)]
struct Examined {
    name: String,
    state: String,
    members: Vec<Examination>,
}

pub fn run(data: &Path, listing: &Listing) -> Outcome {
    let mut report = Report::default();
    match boxes(data, listing) {
        Ok(boxes) => boxes.iter().for_each(|status| report.examine(data, status)),
        Err(error) => (report.problems, report.advice) = (vec![error.to_string()], checkup::advice(data, false)),
    }
    report.ok = report.problems.is_empty();
    (if listing.json { print_json(&report) } else { print(&report.describe()) })?;
    match report.problems.len() {
        0 => Ok(()),
        1 => Err("found 1 problem".into()),
        count => Err(format!("found {count} problems").into()),
    }
}

impl Report {
    fn examine(&mut self, data: &Path, status: &Value) {
        let (name, state) = (text(&status["name"]), text(&status["state"]));
        let mut problems = Vec::from_iter(list(&status["problems"]).map(text));
        if problems.is_empty() && state != "healthy" {
            problems.push(format!("its state is {state}. `echo-ctl status --watch` shows its progress"));
        }
        let answers = change(data, status, Change::Examine).and_then(|value| Ok(serde_json::from_value(value)?));
        let answers: Vec<Result<Examination, String>> = answers.unwrap_or_else(|error| vec![Err(error.to_string())]);
        let (mut members, mut advice) = (Vec::new(), Vec::new());
        for answer in answers {
            match answer {
                Ok(member) => members.push(member),
                Err(reason) => advice.push(format!("a member was not examined: {reason}")),
            }
        }
        for Examination { name, findings, advice: own, .. } in &members {
            problems.extend(findings.iter().map(|finding| format!("on {name}: {finding}")));
            advice.extend(own.iter().map(|advice| format!("on {name}: {advice}")));
        }
        self.problems.extend(problems.iter().map(|problem| format!("{name}: {problem}")));
        for advice in advice.into_iter().chain(differences(&members)).chain(shared_hosts(&members)) {
            if !self.advice.contains(&advice) {
                self.advice.push(advice);
            }
        }
        self.boxes.push(Examined { name, state, members });
    }

    fn describe(&self) -> String {
        let mut text = String::from_iter(self.boxes.iter().map(Examined::describe));
        text.extend(self.problems.iter().map(|problem| format!("problem: {problem}\n")));
        text.extend(self.advice.iter().map(|advice| format!("advice: {advice}\n")));
        text + if self.ok { "nothing is wrong\n" } else { "" }
    }
}

impl Examined {
    fn describe(&self) -> String {
        let mut members = vec![["MEMBER", "KIND", "ADDRESS", "VERSION", "STABLE WRITE"].map(String::from)];
        let mut paths = vec![["FROM", "TO", "MTU", "CLOCK AHEAD"].map(String::from)];
        for Examination { name, kind, address, version, write_seconds, mtu, clocks, .. } in &self.members {
            let write = Duration::try_from_secs_f64(*write_seconds).ok().filter(|time| !time.is_zero());
            let write = write.map_or("-".into(), |time| format!("{time:.1?}"));
            let (kind, address) = (text(&serde_json::json!(kind)), text(&serde_json::json!(address)));
            members.push([name.clone(), kind, address, version.clone(), write]);
            for (peer, mtu) in mtu {
                let ahead = clocks.get(peer).map_or("-".into(), |seconds| format!("{seconds:+.3}s"));
                paths.push([name.clone(), peer.clone(), text(&serde_json::json!(mtu)), ahead]);
            }
        }
        let paths = if paths.len() > 1 { table(&paths) + "\n" } else { String::new() };
        format!("box {}: {}\n\n{}\n{paths}", self.name, self.state, table(&members))
    }
}

fn differences(members: &[Examination]) -> Vec<String> {
    let mut values: BTreeMap<String, Vec<(&str, &str)>> = BTreeMap::new();
    for Examination { name, flags, version, .. } in members {
        values.entry("the release".into()).or_default().push((name, version));
        flags.iter().for_each(|(flag, value)| values.entry(format!("--{flag}")).or_default().push((name, value)));
    }
    values.retain(|_, values| BTreeSet::from_iter(values.iter().map(|(_, value)| value)).len() > 1);
    let has = |(name, value): &(&str, &str)| format!("{name} has {}", if value.is_empty() { "none" } else { value });
    let sentence = |(what, values): (String, Vec<_>)| {
        format!("{what} differs: {}. Give every member the same", Vec::from_iter(values.iter().map(has)).join(", "))
    };
    values.into_iter().map(sentence).collect()
}

fn shared_hosts(members: &[Examination]) -> Vec<String> {
    let mut hosts: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for (name, address) in members.iter().filter_map(|member| Some((&member.name, member.address?))) {
        hosts.entry(address.ip()).or_default().push(name);
    }
    hosts.retain(|_, names| names.len() > 1);
    let sentence = |(host, names): (_, Vec<&str>)| {
        format!("{} share the host {host}, so they fail together. Give each member its own", names.join(" and "))
    };
    hosts.into_iter().map(sentence).collect()
}
