//! The results of a run, which serialise as the JSON and display as the table.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::flags::{Flags, Target, Version, Workload};

#[derive(Serialize)]
pub struct Report {
    server: String,
    /// `None` on a mounted path.
    nfs: Option<Version>,
    workload: Workload,
    pub connections: u16,
    depth: u16,
    seed: u64,
    pub interval_seconds: f64,
    pub phases: Vec<Phase>,
}

#[derive(Serialize)]
pub struct Phase {
    pub name: String,
    pub began_unix: f64,
    pub seconds: f64,
    /// Only in an open loop.
    pub offered_per_second: Option<u32>,
    pub operations_per_second: f64,
    pub calls_per_second: f64,
    pub mib_per_second: f64,
    /// Operations that were due and had not begun when the phase ended.
    pub overdue: u64,
    pub reconnections: u64,
    /// An operation is one round of a worker's loop.
    pub operations: Latency,
    pub calls: Latency,
    pub procedures: BTreeMap<&'static str, Latency>,
    pub intervals: Vec<Interval>,
    pub silences: Vec<Silence>,
}

/// In microseconds.
#[derive(Serialize)]
pub struct Latency {
    pub count: u64,
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// The calls that were answered in one `--interval`.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Interval {
    pub calls: u64,
    pub slowest_us: u64,
}

/// A time with no reply on any connection, in seconds since the phase began.
#[derive(Clone, Copy, Serialize)]
pub struct Silence {
    pub from: f64,
    pub to: f64,
}

impl Report {
    pub fn new(flags: &Flags, phases: Vec<Phase>) -> Report {
        let (server, connections, depth) = match &flags.server {
            Target::Server(address) => (address.to_string(), flags.connections, flags.depth),
            Target::Mounted(path) => (path.display().to_string(), 1, 1),
        };
        let (workload, interval_seconds) = (flags.workload.clone(), flags.interval.as_secs_f64());
        let nfs = matches!(flags.server, Target::Server(_)).then_some(flags.nfs);
        Report { server, nfs, workload, connections, depth, seed: flags.seed, interval_seconds, phases }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "server {}, connections {}, depth {}", self.server, self.connections, self.depth)?;
        self.phases.iter().try_for_each(|phase| write!(out, "\n{phase}"))
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Phase { name, seconds, operations_per_second, calls_per_second, mib_per_second, .. } = self;
        writeln!(
            out,
            "{name}: {operations_per_second:.0} operations/s, {calls_per_second:.0} calls/s, \
             {mib_per_second:.1} MiB/s over {seconds:.2} s"
        )?;
        let stall = self.calls.max / 1e3;
        writeln!(out, "longest stall {stall:.1} ms, {} reconnections, {} overdue", self.reconnections, self.overdue)?;
        write!(out, "{:<12}", "µs")?;
        ["count", "mean", "p50", "p90", "p99", "p99.9", "max"].iter().try_for_each(|head| write!(out, "{head:>10}"))?;
        for (name, row) in self.procedures.iter().chain([(&"operation", &self.operations)]) {
            write!(out, "\n{name:<12}{:>10}", row.count)?;
            for time in [row.mean, row.p50, row.p90, row.p99, row.p999, row.max] {
                write!(out, "{time:>10.0}")?;
            }
        }
        writeln!(out)
    }
}
