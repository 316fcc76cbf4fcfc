//! Real servers on hosts of their own, under load and faults. These need root, iproute2 and nftables, so plain
//! `cargo test` skips them. `ci/hosts` runs them, and docs/testing.md gives their settings.

mod cluster;
mod floating;
#[path = "../support/history/mod.rs"]
mod history;
mod load;
mod mount;
mod network;
mod paths;
#[expect(dead_code, reason = "the rig also serves tests/processes")]
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use cluster::{Cluster, Fault};
use fastrand::Rng;
use load::CLIENTS;

const FAULT_KINDS: usize = 10;

type Blow = fn(usize) -> Fault;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Half of all faults hit the primary.
fn fault(kind: usize, members: usize, primary: usize, random: &mut Rng) -> Fault {
    let (aimed, anyone) = (random.bool(), random.usize(..members));
    let victim = if aimed { primary } else { anyone };
    let other = (victim + random.usize(1..members)) % members;
    let faults: [Fault; FAULT_KINDS] = [
        Fault::Kill(victim),
        Fault::KillAll,
        Fault::Freeze(victim),
        Fault::CutOff(victim),
        Fault::Deafen(victim),
        Fault::Mute(victim),
        Fault::CutLink(victim, other),
        Fault::CutOneWay(victim, other),
        Fault::LoseReplies(victim),
        Fault::Loss(random.u32(2..=30)),
    ];
    faults[kind]
}

/// Each round has the next kind of fault from a shuffled deck, and often others on top of it. The next round may
/// begin while members are still catching up.
fn survive_faults(copies: usize, witnesses: usize) {
    let (seed, rounds, members) = (setting("SEED", 1), setting("ROUNDS", 10) as usize, copies + witnesses);
    let mut random = Rng::with_seed(seed << 8 | (copies << 4 | witnesses) as u64);
    let mut cluster = Cluster::start(copies, witnesses, &mut random, |_| {});
    let mut deck: [usize; FAULT_KINDS] = std::array::from_fn(|kind| kind);
    for round in 0..rounds {
        if round % FAULT_KINDS == 0 {
            random.shuffle(&mut deck);
        }
        let primary = cluster.group.primary();
        let extras: Vec<usize> = (0..random.usize(..3)).map(|_| random.usize(..FAULT_KINDS)).collect();
        for kind in [deck[round % FAULT_KINDS]].into_iter().chain(extras) {
            let (fault, time) =
                (fault(kind, members, primary, &mut random), Duration::from_millis(random.u64(50..900)));
            println!("seed {seed}, round {round}, primary {primary}: {fault:?}, then {time:?}");
            cluster.inflict(fault);
            std::thread::sleep(time);
        }
        cluster.mend();
        cluster.load.wait_for_changes([random.usize(members..CLIENTS)]);
        if random.bool() {
            cluster.group.wait_healthy();
        }
    }
    // Service must go on under loss, not merely come back after it.
    cluster.group.wait_healthy();
    let lost_before = cluster.network.count("lost");
    cluster.inflict(Fault::Loss(10));
    support::wait_until("datagrams to be lost", || cluster.network.count("lost") > lost_before + 100);
    cluster.load.wait_for_changes(0..CLIENTS);
    cluster.mend();
    cluster.finish();
}

#[test]
#[ignore = "needs root"]
fn faults_with_two_copies_and_a_witness() {
    survive_faults(2, 1);
}

#[test]
#[ignore = "needs root"]
fn faults_with_three_copies() {
    survive_faults(3, 0);
}

#[test]
#[ignore = "needs root"]
fn faults_with_three_copies_and_two_witnesses() {
    survive_faults(3, 2);
}

/// A failover's stall is the longest that a call took at a member that survived, from the fault until each of those
/// members has had a new change answered. The stall of a return is the same, until the group is healthy again.
#[test]
#[ignore = "needs root"]
fn failovers() {
    const KINDS: [(&str, Blow); 3] = [("kill", Fault::Kill), ("freeze", Fault::Freeze), ("cut off", Fault::CutOff)];
    let mut random = Rng::with_seed(setting("SEED", 1));
    let mut cluster = Cluster::start(2, 1, &mut random, |server| server.environment.clear());
    let (mut stalls, mut returns) = (KINDS.map(|_| Vec::new()), Vec::new());
    for number in 0..setting("FAILOVERS", 3) as usize {
        cluster.load.wait_for_changes(0..CLIENTS);
        // So that faults fall anywhere between two heartbeats.
        std::thread::sleep(Duration::from_millis(random.u64(100..200)));
        let (primary, (name, fault)) = (cluster.group.primary(), KINDS[number % KINDS.len()]);
        cluster.load.take_stall(0..CLIENTS);
        cluster.inflict(fault(primary));
        cluster.load.wait_for_changes(cluster.others(primary));
        let stall = cluster.load.take_stall(cluster.others(primary));
        let successor = cluster.group.primary_besides(&[primary]);

        cluster.mend();
        cluster.group.wait_healthy();
        cluster.load.wait_for_changes(cluster.others(primary));
        let on_return = cluster.load.take_stall(cluster.others(primary));
        println!("{number}: {name} {primary}, {successor} takes over: {stall:.0?}, and {on_return:.0?} on its return");
        stalls[number % KINDS.len()].push(stall);
        returns.push(on_return);
    }
    println!("{:<12}{:>6}{:>8}{:>8}{:>8}", "stall, ms", "count", "median", "p99", "max");
    KINDS.iter().zip(&stalls).for_each(|((name, _), stalls)| print_row(name, stalls.clone()));
    print_row("all three", stalls.concat());
    print_row("return", returns);
    cluster.finish();
}

fn print_row(name: &str, mut stalls: Vec<Duration>) {
    stalls.sort();
    if let count @ 1.. = stalls.len() {
        let [median, p99, max] = [50, 99, 100].map(|percent| stalls[(count * percent).div_ceil(100) - 1].as_millis());
        println!("{name:<12}{count:>6}{median:>8}{p99:>8}{max:>8}");
    }
}
