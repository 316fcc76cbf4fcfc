//! `--quorum available-copy`: every order of failure and repair, fencing, and what happens when its assumption is false.

use std::rc::Rc;
use std::time::Duration;

use echo::io::sim::Fate;
use echo::replica::{Amendment, Quorum, Role};

use crate::clients::Crowd;
use crate::cluster::{Cluster, Fencing, Node, Shape};
use crate::operating::{Diary, problems};
use crate::transcript;

/// Several times what a takeover needs.
const AMPLE: Duration = Duration::from_millis(1500);

pub fn shape(copies: usize, fencing: Fencing) -> Shape {
    Shape { copies, witnesses: 0, min_copies: 1, quorum: Quorum::AvailableCopy, fencing, ..Shape::default() }
}

fn orders(count: usize) -> Vec<Vec<usize>> {
    let extend =
        |order: Vec<usize>| (0..=order.len()).map(move |at| [&order[..at], &[order.len()], &order[at..]].concat());
    (0..count).fold(vec![Vec::new()], |orders, _| orders.into_iter().flat_map(extend).collect())
}

/// The copies fail in this order, the last `together` of them at once, so that those are the closure. Then they come
/// back in the other order.
async fn fail_and_repair(
    cluster: &Rc<Cluster>,
    diary: &mut Diary,
    failures: &[usize],
    together: usize,
    repairs: &[usize],
) {
    tracing::info!("failing {failures:?}, the last {together} together, and repairing {repairs:?}");
    let (singly, closure) = failures.split_at(failures.len() - together);
    for index in singly {
        cluster.nodes[*index].cut_power();
        diary.write().await;
    }
    closure.iter().for_each(|index| cluster.nodes[*index].cut_power());
    for (step, index) in repairs.iter().enumerate() {
        cluster.start(&cluster.nodes[*index]);
        if closure.iter().all(|needed| repairs[..=step].contains(needed)) {
            diary.verify().await;
            diary.write().await;
        } else {
            cluster.fate.sleep(AMPLE).await;
            let epochs = cluster.nodes.iter().filter_map(|node| node.replica()).map(|replica| replica.beacon());
            assert!(epochs.into_iter().all(|beacon| beacon.stage == 0), "somebody leads before the closure is back");
        }
    }
    cluster.await_health().await;
}

/// Each run goes on from the one before, so what members remember of earlier epochs varies too.
fn every_order(copies: usize, together: std::ops::RangeInclusive<usize>) {
    for (seed, failures) in (0..).zip(orders(copies)) {
        // Copies that fail together have no order.
        let together = together.clone().filter({
            let failures = failures.clone();
            move |together| failures[copies - together..].is_sorted()
        });
        let run = async move |fate: Fate| {
            let cluster = Cluster::started(&fate, shape(copies, Fencing::Assumed)).await;
            let mut diary = Diary::start(&cluster).await;
            for together in together {
                for repairs in orders(copies) {
                    fail_and_repair(&cluster, &mut diary, &failures, together, &repairs).await;
                }
            }
            cluster.check_disks().await;
        };
        transcript::record(seed, run).unwrap_or_else(|log| panic!("{log}"));
    }
}

#[test]
fn two_and_three_copies_resume_with_the_newest_data_as_soon_as_the_closure_is_back_in_every_order() {
    every_order(2, 1..=2);
    every_order(3, 1..=3);
}

#[test]
fn four_copies_that_fail_one_by_one_do_so_in_every_order() {
    every_order(4, 1..=1);
}

#[test]
fn four_copies_of_which_several_fail_at_once_do_so_in_every_order() {
    every_order(4, 2..=4);
}

fn play(fencing: Fencing, script: impl AsyncFnOnce(Rc<Cluster>, Diary, [Rc<Node>; 2]) + 'static) {
    transcript::show(1, async move |fate| {
        let cluster = Cluster::started(&fate, shape(2, fencing)).await;
        let (diary, nodes) = (Diary::start(&cluster).await, [0, 1].map(|index| cluster.nodes[index].clone()));
        script(cluster, diary, nodes).await;
    });
}

#[test]
fn nobody_goes_on_alone_until_the_fence_succeeds_but_a_clean_stop_needs_none() {
    play(Fencing::Fails, async |cluster, mut diary, [a, b]| {
        for (victim, survivor) in [(&a, &b), (&b, &a)] {
            victim.cut_power();
            cluster.fate.sleep(AMPLE * 2).await;
            assert!(cluster.primary().is_none() && problems(survivor).contains("--fence-command fails"));
            cluster.start(victim);
            cluster.await_health().await;
        }
        cluster.stop(&a);
        cluster.wait_until("a to stop", || a.replica().is_none()).await;
        diary.write().await;
    });
}

#[test]
fn in_a_partition_the_first_by_name_fences_first_though_it_is_not_the_primary() {
    play(Fencing::CutsPower, async |cluster, mut diary, [a, b]| {
        cluster.amend(&a, Amendment::Prefer("b".into()), false).await.unwrap().unwrap();
        cluster.wait_until("the switchover", || b.status().unwrap().role == Role::Primary).await;
        cluster.isolate(&a);
        diary.write().await;
        assert!(b.replica().is_none() && a.status().unwrap().role == Role::Primary);
    });
}

#[test]
fn a_blank_disk_does_not_stand_in_for_the_last_copy_to_fail() {
    play(Fencing::Assumed, async |cluster, mut diary, [a, b]| {
        cluster.wipe(&a).await;
        b.cut_power();
        cluster.heal();
        cluster.fate.sleep(AMPLE * 2).await;
        assert!(cluster.primary().is_none() && problems(&b).contains("a may have been the last to fail"));
        cluster.promote(&b, true).await.unwrap();
        diary.verify().await;
    });
}

#[test]
fn copies_that_diverged_are_found_out_and_both_kept() {
    // Who writes during the partition, and who has more epochs than the other by its end.
    for (writers, restarted) in [[true, true], [true, false], [false, true]].into_iter().flat_map(|w| [(w, 0), (w, 1)])
    {
        play(Fencing::Assumed, async move |cluster, diary, nodes| {
            cluster.isolate(&nodes[0]);
            let alone = |node: &Rc<Node>| {
                node.status().is_some_and(|status| status.role == Role::Primary && status.copies == 1)
            };
            cluster.wait_until("two primaries", || nodes.iter().all(alone)).await;
            let mut diaries = [0, 1].map(|member| diary.through(member));
            for member in (0..2).filter(|member| writers[*member]) {
                diaries[member].write().await;
            }
            nodes[restarted].cut_power();
            cluster.start(&nodes[restarted]);
            cluster.wait_until("two primaries again", || nodes.iter().all(alone)).await;
            cluster.heal();
            if !writers[1 - restarted] {
                // The older side has nothing of its own, so it is merely stale.
                cluster.await_health().await;
                return diaries[restarted].verify().await;
            }
            cluster.wait_until("both to notice", || nodes.iter().all(|node| problems(node).contains("diverged"))).await;
            cluster.fate.sleep(AMPLE).await;
            assert!(cluster.primary().is_none());
            for member in 0..2 {
                cluster.heal();
                nodes[1 - member].cut_power();
                diaries[member].verify().await;
            }
            cluster.heal();
            cluster
                .wait_until("both to notice again", || nodes.iter().all(|node| problems(node).contains("diverged")))
                .await;
            let kept = nodes[0].replica().unwrap().beacon().head;
            assert!(cluster.promote(&nodes[1], true).await.unwrap().at_risk.contains("only a has"));
            diaries[1].verify().await;
            cluster.wait_until("a to be fenced off", || problems(&nodes[0]).contains("has been removed")).await;
            assert_eq!(nodes[0].replica().unwrap().beacon().head, kept);
        });
    }
}

/// With a fence that works, crashes, pauses and partitions at any moment lose nothing and split nothing.
pub async fn random(fate: Fate) {
    let cluster = Cluster::started(&fate, shape(fate.roll(|random| random.usize(2..5)), Fencing::CutsPower)).await;
    let crowd = Crowd::start(&cluster, 3);
    for _ in 0..fate.roll(|random| random.u8(8..30)) {
        crowd.burst(8);
        cluster.moment().await;
        let down: Vec<_> = cluster.nodes.iter().filter(|node| node.process.borrow().is_none()).collect();
        match fate.roll(|random| (random.u8(..8), random.choice(down))) {
            (0, _) => cluster.heal(),
            (1..6, Some(node)) => cluster.start(node),
            _ => cluster.strike(&cluster.nodes),
        }
        assert!(cluster.nodes.iter().all(|node| !problems(node).contains("diverged")));
    }
    // A fence that was already on its way may strike after the faults have ended.
    cluster.heal();
    fate.sleep(AMPLE).await;
    cluster.heal();
    cluster.await_health().await;
    crowd.burst(10);
    cluster.wait_until("every call to be answered", || crowd.is_idle()).await;
    crowd.check(&cluster).await;
    cluster.check_disks().await;
}
