//! Whole groups in a deterministic simulator: the shipped disk, fs, replica and nfs code, with concurrent clients.
//!
//! `ECHO_SEEDS=17` replays one run and prints its log. `ECHO_SEEDS=0..100000` with `--ignored` is the long run.

mod accidents;
mod availability;
mod available;
mod clients;
mod cluster;
#[path = "../support/fixture.rs"]
mod fixture;
mod format_1;
mod health;
#[path = "../support/history/mod.rs"]
mod history;
mod leases;
mod memory;
mod nemesis;
mod networks;
mod node;
mod operating;
mod regrouping;
mod resizing;
mod run;
mod scenarios;
mod tenancy;
mod tenant;
mod time_travel;
mod tolerance;
mod transcript;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use echo::io::sim::Fate;
use transcript::{MIXED_PATHS, OPERATING_PATHS, RARE_PATHS};

/// Every seed that has ever failed.
const REGRESSIONS: &[u64] = &[11, 12, 30, 61, 101, 273, 399, 1642, 46_585, 53_956, MIXED + 1579];
/// Seeds from this one on have NFSv4 clients too.
const MIXED: u64 = 1_000_000_000;
/// From this one on, an operator changes the group.
const REGROUPING: u64 = 2_000_000_000;
/// From this one on, the group runs under `--quorum available-copy`.
const AVAILABLE: u64 = 3_000_000_000;

fn scene(seed: u64) -> impl AsyncFnOnce(Fate) {
    async move |fate| match seed {
        ..MIXED => run::random(fate).await,
        MIXED..REGROUPING => run::mixed(fate).await,
        REGROUPING..AVAILABLE => regrouping::random(fate).await,
        AVAILABLE.. => available::random(fate).await,
    }
}

/// Runs the seeds on all cores. Returns in how many runs each rare path was reached.
fn run_all(seeds: impl Iterator<Item = u64> + Send) -> BTreeMap<&'static str, u64> {
    let (seeds, reached, failed) = (Mutex::new(seeds), Mutex::new(BTreeMap::new()), Mutex::new(Vec::new()));
    let enough = AtomicBool::new(false);
    let work = || {
        let next = || seeds.lock().unwrap().next().filter(|_| !enough.load(Ordering::Relaxed));
        while let Some(seed) = next() {
            match transcript::record(seed, scene(seed)) {
                Ok(log) => {
                    transcript::reached(&log).for_each(|path| *reached.lock().unwrap().entry(path).or_default() += 1)
                }
                Err(_) => {
                    eprintln!(
                        "seed {seed} failed: replay it with ECHO_SEEDS={seed} cargo test --test simulation chosen -- --ignored"
                    );
                    let mut failed = failed.lock().unwrap();
                    failed.push(seed);
                    enough.store(failed.len() >= 5, Ordering::Relaxed);
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work)))
    });
    assert_eq!(failed.into_inner().unwrap(), [0; 0], "these seeds failed");
    reached.into_inner().unwrap()
}

#[test]
fn a_quick_set_of_seeds_is_clean_and_reaches_every_rare_path() {
    let reached = run_all(0..400);
    let missed: Vec<_> = RARE_PATHS.iter().filter(|(path, _)| !reached.contains_key(path)).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn a_quick_set_of_seeds_with_version_4_is_clean_and_reaches_its_rare_paths() {
    let reached = run_all(MIXED..MIXED + 100);
    let missed: Vec<_> = MIXED_PATHS.iter().filter(|(path, _)| !reached.contains_key(path)).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn a_quick_set_of_seeds_with_changes_of_the_group_is_clean_and_reaches_their_rare_paths() {
    let reached = run_all((REGROUPING..REGROUPING + 60).chain(AVAILABLE..AVAILABLE + 40));
    let missed: Vec<_> = OPERATING_PATHS.iter().filter(|(path, _)| !reached.contains_key(path)).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn every_seed_that_ever_failed_is_clean() {
    run_all(REGRESSIONS.iter().copied());
}

#[test]
fn a_seed_replays_exactly() {
    for seed in (0..6).chain(MIXED..MIXED + 3) {
        assert!(transcript::record(seed, scene(seed)) == transcript::record(seed, scene(seed)), "seed {seed}");
    }
}

#[test]
#[ignore = "runs the seeds in ECHO_SEEDS"]
fn chosen_seeds_are_clean() {
    let seeds = std::env::var("ECHO_SEEDS").expect("set ECHO_SEEDS to a seed, or to FIRST..END");
    let Some((first, end)) = seeds.split_once("..") else {
        let seed = seeds.parse().unwrap();
        return transcript::show(seed, scene(seed));
    };
    let reached = run_all(first.parse().unwrap()..end.parse().unwrap());
    println!("seeds {seeds} are clean. Runs that reached each rare path:");
    RARE_PATHS
        .iter()
        .chain(MIXED_PATHS)
        .chain(OPERATING_PATHS)
        .for_each(|(path, _)| println!("{:>8}  {path}", reached.get(path).unwrap_or(&0)));
}
