//! Text for people. The summary is made from the JSON of `/status`, so that `echo-ctl` and `/` show the same.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::Value;

/// The host as `mount` wants it, and the name of its transport.
fn mount_host(address: SocketAddr) -> (String, &'static str) {
    match address.ip() {
        IpAddr::V6(host) if !host.is_unspecified() => (format!("[{host}]"), "tcp6"),
        host if host.is_unspecified() => (Ipv4Addr::LOCALHOST.to_string(), "tcp"),
        host => (host.to_string(), "tcp"),
    }
}

/// The command that mounts a box on Linux over NFSv3, with no portmapper.
pub fn mount_command(address: SocketAddr, box_name: &str) -> String {
    let ((host, protocol), port) = (mount_host(address), address.port());
    format!("sudo mount -t nfs -o vers=3,port={port},mountport={port},proto={protocol},nolock {host}:/{box_name} /mnt")
}

/// The same over NFSv4, which reaches only the first box of an address.
pub fn mount_command_v4(address: SocketAddr, box_name: &str) -> String {
    let options = if address.port() == 2049 { String::new() } else { format!(" -o port={}", address.port()) };
    format!("sudo mount -t nfs{options} {}:/{box_name} /mnt", mount_host(address).0)
}

pub fn summary(status: &Value) -> String {
    let listen = list(&status["listen"]).map(text).collect::<Vec<_>>().join(", ");
    let [name, version, connections] = ["name", "version", "connections"].map(|field| text(&status[field]));
    let mut rows = vec![["BOX", "ROLE", "PRIMARY", "EPOCH", "STATE", "MEMBERS"].map(String::from)];
    let mut problems = String::new();
    for status in list(&status["boxes"]) {
        let [name, role, primary, epoch] = ["name", "role", "primary", "epoch"].map(|field| text(&status[field]));
        problems.extend(list(&status["problems"]).map(|problem| format!("\n{name}: {}\n", text(problem))));
        problems.extend(status["changing"].as_str().map(|what| format!("\n{name}: a change is under way: {what}\n")));
        if status["commit"] == "memory" {
            problems += &format!("\n{name}: changes are acknowledged from memory, before they are flushed\n");
        }
        if list(&status["members"]).count() > 1 && status["in_service"] == true {
            problems.extend(status["failures_tolerated"].as_u64().map(|count| tolerance(&name, count)));
        }
        if status["format"]["level"].as_u64() < status["format"]["level_newest"].as_u64() {
            problems += &format!("\n{name}: it has an earlier format. `echo-ctl upgrade` turns on the newest\n");
        }
        let members = list(&status["members"]).map(member).collect::<Vec<_>>().join(", ");
        rows.push([name, role, primary, epoch, state(status).into(), members]);
    }
    format!("member {name}, Echo {version}, on {listen}, connections: {connections}\n\n{}{problems}", table(&rows))
}

/// The figures that move: the calls that this member has lately taken, and the space that is left.
pub fn load(status: &Value) -> String {
    let time = |value: &Value| {
        let time = value.as_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        time.map_or("-".into(), |time| format!("{time:.1?}"))
    };
    let mut rows = vec![["BOX", "QUERIES/S", "P99", "CHANGES/S", "P99", "PROBE", "FREE"].map(String::from)];
    for status in list(&status["boxes"]) {
        let [queries, changes] = ["queries", "changes"].map(|kind| &status["calls"][kind]);
        let rate = |calls: &Value| calls["per_second"].as_f64().map_or("-".into(), |rate| format!("{rate:.0}"));
        rows.push([
            text(&status["name"]),
            rate(queries),
            time(&queries["p99_seconds"]),
            rate(changes),
            time(&changes["p99_seconds"]),
            if status["probe"]["ok"] == true { time(&status["probe"]["seconds"]) } else { "-".into() },
            status["space"]["free_bytes"].as_u64().map_or("-".into(), |bytes| HumanBytes(bytes).to_string()),
        ]);
    }
    format!("\n{}", table(&rows))
}

fn tolerance(name: &str, failures: u64) -> String {
    match failures {
        0 => format!("\n{name}: one more failure may stop it\n"),
        1 => format!("\n{name}: it survives the failure of any one member\n"),
        _ => format!("\n{name}: it survives the failure of any {failures} members\n"),
    }
}

fn state(status: &Value) -> &'static str {
    match ["in_service", "writable", "healthy"].map(|field| status[field] == true) {
        [false, ..] => "not in service",
        _ if status["state"] == "not-answering" => "not answering",
        [true, false, _] => "changes wait",
        [true, true, false] => "degraded",
        _ if status["state"] == "at-risk" => "at risk",
        [true, true, true] => "healthy",
    }
}

fn member(member: &Value) -> String {
    let condition = match (member["reachable"] == true, member["kind"] == "witness", member["current"] == true) {
        (false, ..) => "unreachable",
        _ if member["slow"] == true => "slow",
        (true, false, true) => "current",
        (true, false, false) => "behind",
        (true, true, true) => "promoted witness",
        (true, true, false) => "witness",
    };
    let progress =
        member["resync"]["progress"].as_f64().map(|done| format!(", {:.0}% caught up", (done * 100.0).floor()));
    format!("{} ({condition}{})", text(&member["name"]), progress.unwrap_or_default())
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A value as a cell of a [`table`].
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).fold(0, usize::max));
    let line = |row: &[String; COLUMNS]| {
        let padded: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}
