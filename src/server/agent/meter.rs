//! Counts of one box's calls, and of how long they took. Any core adds to them, without a lock or an allocation.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::io::Payload;
use crate::nfs::{mount, v3, v4};
use crate::replica::Reset;

/// The upper bound of each bucket but the last, which has none.
const BOUNDS_MICROSECONDS: [u64; 18] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];
const BUCKETS: usize = BOUNDS_MICROSECONDS.len() + 1;

/// Those of NFSv3 by number, from 1, and then one for each other program. NULL never reaches a box.
#[rustfmt::skip]
pub const PROCEDURES: [&str; 24] = [
    "getattr", "setattr", "lookup", "access", "readlink", "read", "write", "create", "mkdir", "symlink", "mknod",
    "remove", "rmdir", "rename", "link", "readdir", "readdirplus", "fsstat", "fsinfo", "pathconf", "commit",
    "compound", "mount", "nlm",
];
const COMPOUND: usize = 21;
const MOUNT: usize = 22;
const NLM: usize = 23;

pub const KINDS: [&str; 2] = ["query", "change"];
/// The failures that are the server's doing. The likes of ENOENT are answers.
pub const FAILURES: [&str; 3] = ["io", "no_space", "reset"];

/// What is kept of a call while it runs.
#[derive(Clone, Copy)]
pub struct Stub {
    procedure: u8,
    is_change: bool,
    bytes: u32,
}

impl Stub {
    pub(super) fn of(record: &[u8], is_change: bool) -> Stub {
        let procedure = match [3, 4, 5].map(|index| word(record, index).unwrap_or(0)) {
            [v3::PROGRAM, v4::VERSION, _] => COMPOUND,
            [v3::PROGRAM, _, number] => (number as usize).clamp(1, COMPOUND) - 1,
            [mount::PROGRAM, ..] => MOUNT,
            _ => NLM,
        };
        Stub { procedure: procedure as u8, is_change, bytes: record.len() as u32 }
    }

    /// An index into [`FAILURES`].
    fn failure(self, outcome: &Result<Payload, Reset>) -> Option<usize> {
        // Versions 3 and 4 have the same numbers for these, in the word after the header of an accepted reply.
        const IO: u32 = 5;
        const NO_SPACE: u32 = 28;
        const SERVER_FAULT: u32 = 10_006;
        let Ok(reply) = outcome else { return Some(2) };
        let head = reply.slices().next().filter(|_| usize::from(self.procedure) != NLM)?;
        match [2, 5, 6].map(|index| word(head, index)) {
            [Some(0), Some(0), Some(IO | SERVER_FAULT)] => Some(0),
            [Some(0), Some(0), Some(NO_SPACE)] => Some(1),
            _ => None,
        }
    }
}

fn word(message: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*message.get(index * 4..)?.first_chunk()?))
}

/// Aligned, so that the boxes of different cores share no cache line.
#[derive(Default)]
#[repr(align(64))]
pub struct Meter {
    calls: [AtomicU64; PROCEDURES.len()],
    failures: [AtomicU64; FAILURES.len()],
    bytes_received: AtomicU64,
    bytes_sent: AtomicU64,
    buckets: [[AtomicU64; BUCKETS]; KINDS.len()],
    microseconds: [AtomicU64; KINDS.len()],
}

impl Meter {
    pub fn count(&self, call: Stub, outcome: &Result<Payload, Reset>, took: Duration) {
        let (kind, microseconds) = (usize::from(call.is_change), (took.as_nanos() as u64).div_ceil(1000));
        self.calls[usize::from(call.procedure)].fetch_add(1, Relaxed);
        self.buckets[kind][BOUNDS_MICROSECONDS.partition_point(|bound| *bound < microseconds)].fetch_add(1, Relaxed);
        self.microseconds[kind].fetch_add(microseconds, Relaxed);
        self.bytes_received.fetch_add(call.bytes.into(), Relaxed);
        self.bytes_sent.fetch_add(outcome.as_ref().map_or(0, Payload::len) as u64, Relaxed);
        if let Some(failure) = call.failure(outcome) {
            self.failures[failure].fetch_add(1, Relaxed);
        }
    }

    pub fn read(&self) -> Reading {
        let load = |total: &AtomicU64| total.load(Relaxed);
        Reading {
            calls: self.calls.each_ref().map(load),
            failures: self.failures.each_ref().map(load),
            bytes_received: load(&self.bytes_received),
            bytes_sent: load(&self.bytes_sent),
            durations: std::array::from_fn(|kind| Histogram {
                counts: self.buckets[kind].each_ref().map(load),
                microseconds: load(&self.microseconds[kind]),
            }),
        }
    }
}

/// Totals since the server started, in the order of [`PROCEDURES`], [`FAILURES`] and [`KINDS`].
#[derive(Debug)]
pub struct Reading {
    pub calls: [u64; PROCEDURES.len()],
    pub failures: [u64; FAILURES.len()],
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub durations: [Histogram; KINDS.len()],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Histogram {
    counts: [u64; BUCKETS],
    microseconds: u64,
}

impl Histogram {
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn seconds(&self) -> f64 {
        self.microseconds as f64 / 1e6
    }

    /// Each upper bound in seconds, with the calls between it and the one before.
    pub fn buckets(&self) -> impl Iterator<Item = (f64, u64)> {
        BOUNDS_MICROSECONDS.into_iter().map(|bound| bound as f64 / 1e6).chain([f64::INFINITY]).zip(self.counts)
    }

    pub fn since(&self, earlier: &Histogram) -> Histogram {
        Histogram {
            counts: std::array::from_fn(|bucket| self.counts[bucket].saturating_sub(earlier.counts[bucket])),
            microseconds: self.microseconds.saturating_sub(earlier.microseconds),
        }
    }

    /// In seconds, taking the calls of a bucket to be evenly spread, as Prometheus does. `None` without calls.
    pub fn quantile(&self, fraction: f64) -> Option<f64> {
        let (mut rank, mut lower) = (fraction * self.count() as f64, 0.0);
        for (upper, count) in self.buckets() {
            if count > 0 && rank <= count as f64 {
                return Some(if upper.is_finite() { lower + (upper - lower) * rank / count as f64 } else { lower });
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_follow_the_calls_since_an_earlier_reading() {
        let meter = Meter::default();
        let count = |calls, microseconds| {
            for _ in 0..calls {
                meter.count(Stub::of(&[], false), &Err(Reset), Duration::from_micros(microseconds));
            }
            meter.read().durations[0]
        };
        assert_eq!(count(0, 0).quantile(0.5), None);
        let slow = count(10, 60_000_000);
        assert_eq!((slow.quantile(0.5), slow.seconds()), (Some(10.0), 600.0));
        count(50, 1000);
        let recent = count(50, 1001).since(&slow);
        assert_eq!([0.25, 0.5, 1.0].map(|at| (recent.quantile(at).unwrap() * 1e6).round()), [750.0, 1000.0, 2500.0]);
    }
}
