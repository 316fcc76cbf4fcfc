//! A bounded, exhaustive model check of the election that ships.
//!
//! Each of three members runs the real [`echo::replica::election::Election`]. Around it is a model of its driver:
//! `member` stands for `replica/member.rs` and `replica/feed.rs`, and `follow` for `replica/follow.rs`. A change to
//! when those files cut, void, acknowledge or commit must be made here too. `properties` lists what is checked.
//!
//! # Bounds
//! A search visits every state within its bounds, and fails if it is cut off. It says nothing of what lies beyond them.
//!
//! - It begins at one of the scripted `starts`, and is allowed a few writes, faults and new epoch numbers.
//! - A fault is a crash, a failed disk, a clean stop, a full witness, an isolated member, a partition of two, a damaged
//!   log, a wiped disk, the return of an old disk, or the holding up of one kind of step: one member's votes or flushes,
//!   or one direction of beacons, batches or acknowledgements. The first beacon held up may still arrive late.
//! - Every interleaving is too many for most searches. In the usual order, steps take turns in a fixed way except where
//!   a fault holds them up, and a sudden fault is tried before each of them. Ticks, writes, restarts, late beacons and
//!   the ends of partitions come in every order and after any delay, but only when no step can be taken.
//! - The searches `in_any_order` try every interleaving, and afford less else.
//!
//! # What is abstracted
//! - Time moves in ticks of half a lease, on one clock. Drift, the lease's margin, pauses of a whole process and
//!   members with different leases are not modelled.
//! - A batch is a number. A copy of pages is one step, and a half-copied box is taken to still hold what it held.
//! - A damaged log is always replaced by a copy of pages. Mending it from a peer's log is not modelled.
//! - A flushed write is never lost silently, a primary applies its log at once, and one process at a time has a seat.
//! - Under `--commit memory` every stop loses the memory, and no operator accepts a loss.
//! - A fence is one step, which always succeeds. Nobody is promoted.
//! - Members are added and removed among the three seats. A charter comes with a beacon, and is stable at once.
//! - Every change to a beacon is sent, and one that is overtaken is lost.
//!
//! `cargo test --test model_check -- --nocapture` runs the quick searches, and `--ignored` the deep ones.

mod charter;
mod follow;
mod group;
mod history;
mod log;
mod member;
mod properties;
mod search;
mod starts;

use echo::replica::Quorum;
use group::{Action, Block, Group, Step};
use member::Shape;
use properties::Goal::*;
use search::Search;
use starts::*;

/// Two copies and a witness.
const PAIR: Shape = Shape { copies: 2, min_copies: 2, forgetful: true, from_memory: false, quorum: Quorum::Majority };
const IN_MEMORY: Shape = Shape { from_memory: true, ..PAIR };
const TRIO: Shape = Shape { copies: 3, ..PAIR };
const AVAILABLE: Shape = Shape { min_copies: 1, quorum: Quorum::AvailableCopy, ..TRIO };

/// One fault of any kind at any step.
fn one_fault(start: Group, epochs: u64) -> Search {
    Search::new(start, epochs).faults(1).sudden(1).losses(1)
}

#[test]
fn forming_in_any_order() {
    Search::new(blank(PAIR), 1).in_any_order().reaching(&[Answering]).run();
}

#[test]
fn failover_in_any_order() {
    let start = writing(PAIR).then(Action::Crash(A));
    Search::new(start, 2).in_any_order().writes(1).sudden(1).reaching(&[Failover, Promotion]).run();
}

#[test]
fn stale_takeover_in_any_order() {
    Search::new(stale(PAIR), 1).in_any_order().writes(1).reaching(&[TakeoverThroughWitness, Acknowledged]).run();
}

#[test]
fn forming_with_a_fault() {
    one_fault(blank(PAIR), 4).writes(1).reaching(&[Acknowledged, Failover, JointEpoch]).run();
}

#[test]
fn steady_with_a_fault() {
    let goals = [Failover, Promotion, Demotion, JointEpoch, Cut, PagesCopied];
    one_fault(steady(PAIR), 4).writes(1).reaching(&goals).run();
}

#[test]
fn writing_with_two_faults() {
    Search::new(writing(PAIR), 2).faults(2).sudden(1).reaching(&[Failover, Promotion, Demotion, Cut]).run();
}

#[test]
fn partitioned_with_two_faults() {
    Search::new(partitioned(PAIR), 1).faults(2).sudden(1).reaching(&[Failover]).run();
}

#[test]
fn degraded_with_a_fault() {
    let goals = [TakeoverThroughWitness, Demotion, PagesCopied, ReadOnly];
    one_fault(degraded(PAIR), 3).writes(1).reaching(&goals).run();
}

#[test]
fn degraded_with_one_copy_enough() {
    one_fault(degraded(Shape { min_copies: 1, forgetful: false, ..PAIR }), 2).writes(1).reaching(&[Demotion]).run();
}

#[test]
fn stale_with_a_fault() {
    one_fault(stale(PAIR), 3).reaching(&[TakeoverThroughWitness, Demotion]).run();
}

#[test]
fn new_copy_with_a_fault() {
    one_fault(wiped(PAIR, B), 4).reaching(&[JointEpoch, PagesCopied]).run();
}

#[test]
fn joint_with_a_fault() {
    one_fault(joint(PAIR, C), 4).writes(1).reaching(&[JointEpoch, Failover, OldDiskRejoins]).run();
}

#[test]
fn replaced_with_a_fault() {
    one_fault(replaced(PAIR, B), 4).writes(1).reaching(&[OldDiskRejoins]).run();
}

#[test]
fn three_copies_with_a_fault() {
    one_fault(steady(TRIO), 4).writes(1).reaching(&[Failover, JointEpoch, Cut, PagesCopied]).run();
}

#[test]
fn three_copies_degraded_with_a_fault() {
    one_fault(degraded(TRIO), 2).writes(1).reaching(&[Failover, PagesCopied]).run();
}

#[test]
fn removing_a_backup_with_a_fault_and_a_change_of_mind() {
    Search::new(removing(TRIO, B), 3)
        .faults(1)
        .sudden(1)
        .amendments(1)
        .reaching(&[Removal, Failover, JointEpoch])
        .run();
}

#[test]
fn removing_the_primary_with_a_fault() {
    Search::new(removing(TRIO, A), 4).faults(1).sudden(1).writes(1).reaching(&[Removal, Failover, JointEpoch]).run();
}

#[test]
fn removing_the_witness_with_a_fault() {
    Search::new(removing(PAIR, C), 3).faults(1).sudden(1).writes(1).reaching(&[Removal, Promotion, JointEpoch]).run();
}

#[test]
fn adding_a_copy_with_a_fault() {
    Search::new(adding(TRIO), 3).faults(1).sudden(1).writes(1).reaching(&[Admission, Failover, JointEpoch]).run();
}

#[test]
fn available_copy_with_a_fault() {
    one_fault(steady(AVAILABLE), 3).writes(1).reaching(&[Failover, Cut, PagesCopied]).run();
}

/// The disks lag, so that a write is acknowledged before any has it.
fn unflushed(start: Group, second: usize) -> Group {
    let held_up = [A, second].map(|seat| Action::Block(Block::Step(Step::FlushLog(seat))));
    held_up.into_iter().chain([Action::Write(A)]).fold(start, Group::then).calm()
}

#[test]
fn a_write_in_memory_with_a_fault() {
    let start = unflushed(steady(IN_MEMORY), B);
    Search::new(start, 2).faults(1).sudden(1).reaching(&[FromMemory, Failover]).run();
}

#[test]
fn a_write_in_the_memory_of_the_witness_with_a_fault() {
    let start = unflushed(degraded(IN_MEMORY), C);
    Search::new(start, 1).faults(1).sudden(1).reaching(&[FromMemory, TakeoverThroughWitness]).run();
}

#[test]
fn a_write_in_one_memory_with_a_fault() {
    let start = unflushed(steady(IN_MEMORY), B).then(Action::Crash(A)).then(Action::Start(A));
    Search::new(start, 2).faults(1).sudden(1).reaching(&[FromMemory, Failover]).run();
}

mod deep {
    use super::*;

    #[test]
    #[ignore = "slow"]
    fn writing_with_two_sudden_faults() {
        Search::new(writing(PAIR), 2).faults(2).sudden(2).losses(1).reaching(&[Failover, JointEpoch, Cut]).run();
    }

    #[test]
    #[ignore = "slow"]
    fn steady_with_three_faults() {
        Search::new(steady(PAIR), 2).faults(3).losses(1).reaching(&[Failover, Demotion, JointEpoch]).run();
    }

    #[test]
    #[ignore = "slow"]
    fn degraded_with_two_faults() {
        Search::new(degraded(PAIR), 2).faults(2).sudden(1).losses(1).reaching(&[TakeoverThroughWitness]).run();
    }

    #[test]
    #[ignore = "slow"]
    fn joint_with_two_faults() {
        Search::new(joint(PAIR, B), 2).faults(2).sudden(1).losses(1).reaching(&[JointEpoch]).run();
    }

    #[test]
    #[ignore = "slow"]
    fn available_copy_half_told_of_a_rejoining_with_a_fault() {
        Search::new(half_told(AVAILABLE).then(Action::Crash(A)), 1)
            .faults(1)
            .sudden(1)
            .writes(1)
            .reaching(&[Failover])
            .run();
    }

    #[test]
    #[ignore = "slow"]
    fn available_copy_with_two_faults() {
        Search::new(writing(AVAILABLE), 2).faults(2).sudden(1).reaching(&[Failover, Cut]).run();
    }

    #[test]
    #[ignore = "slow"]
    fn three_copies_with_two_faults() {
        Search::new(writing(TRIO), 2).faults(2).sudden(2).reaching(&[Failover, Cut]).run();
    }
}
