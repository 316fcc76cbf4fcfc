//! The log of a simulated run, in virtual time, and the rare paths that it shows were reached.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use echo::io::sim::{Fate, World};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

/// Each path, and words that the log has only if it was taken.
pub const RARE_PATHS: &[(&str, &str)] = &[
    ("a member was dropped from the write set", "because the write set has lost"),
    ("a witness was promoted", "commits on a, w"),
    ("a copy rejoined", "caught up"),
    ("a new disk became a voter", "came with a new disk"),
    ("an old disk came back", "fault: the old disk of"),
    ("a primary lost its majority", "a majority has not answered"),
    ("a primary found a later epoch", "because there is a later epoch"),
    ("two members stood at once", "another member is standing"),
    ("a leader was outbid", "had promised a later epoch"),
    ("a primary's disk failed or hung", "because this member's disk has failed or hangs"),
    ("a primary handed over", "because this member is stopping"),
    ("an uncommitted tail was cut", "which were never committed"),
    ("a copy caught up from a witness", "batches from member w"),
    ("a copy caught up by pages", "no log reaches back"),
    ("an interrupted copy resumed", "will go on resynchronising"),
    ("a damaged log was found", "the log is damaged"),
    ("a log batch was repaired from another copy", "batches of the log are repaired"),
    ("a superblock was damaged or torn", "superblocks were damaged or torn"),
    ("a page was repaired from another copy", "is repaired from another copy"),
    ("a page was repaired from memory", "repaired from memory"),
    ("redo met a damaged page", "do not give its checksum"),
    ("a damaged page had no good copy in reach", "no other copy of it is to be had"),
    ("a witness filled up", "the witness is full"),
    ("changes waited for a second copy", "fewer hosts than --min-copies"),
    ("an operator accepted a loss", "an operator has accepted"),
    ("a member found that its disk had gone back in time", "this disk has gone back in time"),
    ("a disk went back in time while all were stopped", "fault: all stop, and the disk of"),
    ("a machine was reverted with its memory", "is reverted to its snapshot"),
    ("a path shrank", "is 1280"),
    ("members had different leases", "with a lease of 10s"),
    ("a tolerated failure was tried", "says that a failure is tolerated"),
    ("a flush failed", "failed to flush"),
    ("a fault struck during an election", "striking during an election"),
    ("a fault struck during resynchronising", "striking during resynchronising"),
    ("a fault struck during recovery", "striking during recovery"),
    ("a fault struck during first formation", "striking during formation"),
];

/// The same, for runs with NFSv4 clients.
pub const MIXED_PATHS: &[(&str, &str)] = &[
    ("a resent change was answered from its slot", "answered again from its slot"),
    ("a delegation was recalled", "a delegation was recalled"),
    ("a waiter was told of a free lock", "a waiter was told"),
    ("a back channel was reported down", "a back channel was bound again"),
    ("a callback's fate was unknown", "a back channel was probed"),
];

/// The same, for runs in which the group is changed or has no majority.
pub const OPERATING_PATHS: &[(&str, &str)] = &[
    ("a member was added", "is a member"),
    ("a member was removed", "has been removed"),
    ("a primary gave its box away", "is to have the box"),
    ("the key was changed", "the key has changed"),
    ("the guard refused a change", "refused, because"),
    ("an operator's command was cut short", "the command was cut short"),
    ("a replaced member returned", "as it was before it was replaced"),
    ("a group was cloned", "all hosts are cloned"),
    ("an image booted beside its original", "boots beside it"),
    ("a member was fenced", "is fenced"),
    ("a copy waited for the last to fail", "may have been the last to fail"),
];

pub fn reached(log: &str) -> impl Iterator<Item = &'static str> {
    RARE_PATHS
        .iter()
        .chain(MIXED_PATHS)
        .chain(OPERATING_PATHS)
        .filter(|(_, words)| log.contains(words))
        .map(|(path, _)| *path)
}

thread_local! {
    static FATE: std::cell::RefCell<Option<Fate>> = const { std::cell::RefCell::new(None) };
}

struct VirtualTime;

impl FormatTime for VirtualTime {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        write!(writer, "{:10.6}", FATE.with_borrow(|fate| fate.as_ref().map_or(0, |fate| fate.now().0)) as f64 / 1e9)
    }
}

#[derive(Clone, Default)]
struct Buffer(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Runs `test` in a new world. Gives its log, as an error if anything panicked.
pub fn record(seed: u64, test: impl AsyncFnOnce(Fate) + 'static) -> Result<String, String> {
    let buffer = Buffer::default();
    let writer = buffer.clone();
    let subscriber =
        tracing_subscriber::fmt().with_writer(move || writer.clone()).with_timer(VirtualTime).with_target(false);
    let _logging = tracing::subscriber::set_default(subscriber.finish());
    let world = World::new(seed);
    let fate = world.fate();
    FATE.set(Some(fate.clone()));
    let outcome = catch_unwind(AssertUnwindSafe(|| world.run(async move { test(fate).await })));
    FATE.set(None);
    let log = String::from_utf8(std::mem::take(&mut buffer.0.lock().unwrap())).unwrap();
    if outcome.is_ok() { Ok(log) } else { Err(log) }
}

/// Runs `test`, and prints its log where a failing test shows it.
pub fn show(seed: u64, test: impl AsyncFnOnce(Fate) + 'static) {
    let outcome = record(seed, test);
    let (Ok(log) | Err(log)) = &outcome;
    println!("{log}");
    assert!(outcome.is_ok(), "seed {seed} failed");
}
