//! `echo-bench` against a real server.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use echo::nfs::client::{Lookup, Place, ReadDir, Write};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::{Server, fails, succeeds, wait_until};

fn bench(server: &Server, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_echo-bench"));
    command.arg(server.nfs().to_string()).args(arguments.split(' ')).current_dir(&server.directory);
    command.args(["--json", "report.json", "--svg", "plot.svg"]);
    command
}

fn phases(server: &Server) -> Vec<Value> {
    let report: Value =
        serde_json::from_slice(&std::fs::read(server.directory.path().join("report.json")).unwrap()).unwrap();
    report["phases"].as_array().unwrap().clone()
}

#[test]
fn every_workload_runs_on_version_3() {
    run_every_workload("3");
}

#[test]
fn every_workload_runs_on_version_4() {
    run_every_workload("4.1");
}

/// They must leave nothing behind.
fn run_every_workload(version: &str) {
    let server = Server::serving("");
    for (arguments, count) in [
        ("getattr -c 20 --source 127.0.0.2,127.0.0.3", 1),
        ("nhfsstone -c 2 --depth 3 --files 16", 1),
        ("nhfsstone -c 2 --files 16 --mix read-only --rates 2000,1000000", 2),
        ("smallfile -c 2", 1),
        ("open -c 2 --depth 2", 1),
        ("largefile -c 2 --size 8M", 2),
        ("random -c 2 --size 1M --block 1001 --writes 50", 1),
        ("andrew -c 1", 5),
        ("directory -c 2 --files 300", 4),
        ("age -c 2 --fill 30 --rounds 2", 1),
    ] {
        assert!(succeeds(bench(&server, arguments).args(["-d", "100ms", "--nfs", version])).contains("p99.9"));
        assert_eq!(phases(&server).len(), count, "{arguments}");
        assert!(std::fs::read_to_string(server.directory.path().join("plot.svg")).unwrap().contains("<svg"));
    }
    let mut connection = server.connect();
    let directory = connection.mount("/echo");
    let listing = connection.call(&ReadDir { directory, cookie: 0, verifier: 0, count: 4096 }).unwrap();
    assert!(listing.entries.iter().all(|entry| entry.name.starts_with(b".")));
}

#[test]
fn wrong_data_and_errors_fail_the_run() {
    let mut server = Server::serving("");
    let files = "largefile -c 1 --size 2M --directory kept";
    succeeds(bench(&server, files).args(["--only", "write", "--keep"]));
    succeeds(bench(&server, files).args(["--only", "read"]));

    let mut connection = server.connect();
    let directory = connection.mount("/echo/kept");
    let file = connection.call(&Lookup { place: Place::new(directory, "blocks-0") }).unwrap().handle;
    connection.call(&Write::stable(file, 1_500_000, "wrong")).unwrap();
    fails(bench(&server, files).args(["--only", "read"]), "wrong data in blocks-0 at byte 1500000");

    fails(&mut bench(&server, files), "MkDir failed with status Exist");
    fails(&mut bench(&server, "getattr --export /other"), "cannot mount /other");
    server.stop();
    fails(&mut bench(&server, "getattr"), "no answer from");
}

#[test]
fn calls_are_resent_through_a_restart() {
    let mut server = Server::serving("");
    let mut command = bench(&server, "failover -c 2 --depth 2 -d 60s --give-up-after 30s");
    let mut running = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(running.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "phase: failover"));
    server.kill();
    server.start();
    wait_until("changes to go on", || server.box_status()["counters"]["transactions"].as_u64() > Some(50));
    kill_process(Pid::from_child(&running), Signal::TERM).unwrap();
    let said: Vec<String> = lines.collect();
    assert!(running.wait().unwrap().success(), "{said:?}");
    assert!(phases(&server)[0]["reconnections"].as_u64() >= Some(2));
}

#[test]
fn andrew_runs_on_a_mounted_path() {
    let place = crate::support::scratch();
    let bench = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_echo-bench"));
        command.arg(place.path()).args(arguments);
        command
    };
    assert!(succeeds(&mut bench(&["andrew", "--keep", "--directory", "tree"])).contains("link"));
    assert!(Command::new(place.path().join("tree/program")).status().unwrap().code().is_some_and(|code| code < 2));
    succeeds(&mut bench(&["andrew", "--no-make"]));
    assert_eq!(std::fs::read_dir(place.path()).unwrap().count(), 1);
    fails(&mut bench(&["getattr"]), "only `andrew` runs on a mounted path");
}

#[test]
fn sweeps_can_share_a_plot() {
    let (server, sweep) = (Server::serving(""), "nhfsstone -c 1 --files 16 -d 50ms --rates 500,1000");
    let file = |name| server.directory.path().join(name);
    succeeds(&mut bench(&server, sweep));
    std::fs::rename(file("report.json"), file("earlier.json")).unwrap();
    succeeds(bench(&server, sweep).args(["--beside", "earlier.json"]));
    let plot = std::fs::read_to_string(file("plot.svg")).unwrap();
    assert!(plot.contains("earlier") && plot.contains("report"));
    let refused = bench(&server, sweep).args(["--beside", "plot.svg"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("not the --json of a run with --rates"));
}
