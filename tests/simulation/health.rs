//! Scripted runs in which a group serves and could not survive a failure. Every member must say so, and why.

use std::rc::Rc;
use std::time::Duration;

use echo::replica::Amendment;

use crate::cluster::{Node, Shape};
use crate::operating::{is_primary, play, problems};
use crate::regrouping::members;

const SECOND: Duration = Duration::from_secs(1);
const SLOWNESS: Duration = Duration::from_millis(100);

fn tolerated<const N: usize>(nodes: [&Rc<Node>; N]) -> [usize; N] {
    nodes.map(|node| node.status().unwrap().failures_tolerated)
}

fn epoch(node: &Node) -> u64 {
    node.status().unwrap().epoch
}

#[test]
fn each_shape_tolerates_what_it_is_made_for() {
    for (copies, witnesses, min_copies, expected) in [(2, 1, 2, 1), (3, 0, 2, 1), (3, 0, 3, 0), (3, 2, 2, 2)] {
        play(Shape { copies, witnesses, min_copies, ..Shape::default() }, async move |cluster, _, _| {
            cluster.fate.sleep(SECOND).await;
            for node in cluster.settle().await {
                assert_eq!(
                    (tolerated([&node]), problems(&node)),
                    ([expected], String::new()),
                    "{copies} + {witnesses}"
                );
            }
        });
    }
}

#[test]
fn a_dead_witness_and_a_dead_copy_are_called_unreachable() {
    play(Shape::default(), async |cluster, _, [a, b, w, ..]| {
        for (dead, others) in [(&w, [&a, &b]), (&b, [&a, &w])] {
            dead.kill();
            assert!(cluster.until_said(&others, &format!("{} is unreachable", dead.member.name)).await < SECOND);
            assert_eq!(tolerated(others), [0; 2]);
            cluster.start(dead);
            cluster.settle().await;
        }
    });
}

#[test]
fn a_witness_whose_disk_fails_or_hangs_under_an_idle_box_is_named() {
    for hangs in [false, true] {
        play(Shape::default(), async move |cluster, _, [a, b, w, ..]| {
            cluster.fate.sleep(SECOND * 10).await;
            w.disk().faults(|faults| (faults.hung, faults.writes_fail) = (hangs, !hangs));
            assert!(cluster.until_said(&[&a, &b], "on w: ").await < SECOND * 5);
            assert_eq!(tolerated([&a, &b]), [0; 2]);
        });
    }
}

#[test]
fn a_link_that_carries_nothing_one_way_is_named_by_every_member() {
    for (from, to) in [(1, 2), (2, 1)] {
        play(Shape::default(), async move |cluster, _, [a, b, w, ..]| {
            let (from, to) = (&cluster.nodes[from].member, &cluster.nodes[to].member);
            cluster.network.weather(|weather| weather.cut.insert((from.address, to.address)));
            cluster.until_said(&[&a], &format!("{} does not hear {}", to.name, from.name)).await;
            cluster.fate.sleep(SECOND).await;
            assert_eq!(tolerated([&a, &b, &w]), [0; 3]);
            assert!([&b, &w].iter().all(|node| !problems(node).is_empty() && node.status().unwrap().healthy));
        });
    }
}

#[test]
fn a_slow_copy_leaves_the_write_set_and_returns_when_it_is_fast() {
    for (slow, is_busy) in [(1, true), (0, true), (1, false)] {
        play(Shape::default(), async move |cluster, mut diary, [_, _, w, ..]| {
            let (node, fate) = (&cluster.nodes[slow], &cluster.fate);
            let mut spend = async |seconds| {
                let until = fate.now() + SECOND * seconds;
                while fate.now() < until {
                    if is_busy {
                        diary.write().await;
                    }
                    fate.sleep(SECOND / 20).await;
                }
                diary.through(2).time_to_write(4096).await
            };
            node.disk().faults(|faults| faults.slowness = SLOWNESS);
            assert!(spend(15).await < SLOWNESS / 10);
            assert!(problems(&w).contains(&format!("the disk of {} is slow", node.member.name)));
            let before = epoch(&w);
            assert!(spend(60).await < SLOWNESS / 10);
            assert_eq!((epoch(&w), w.status().unwrap().members[slow].current), (before, false));
            node.disk().faults(|faults| faults.slowness = Duration::ZERO);
            spend(15).await;
            assert_eq!((tolerated([&w]), problems(&w)), ([1], String::new()));
        });
    }
}

#[test]
fn no_copy_is_demoted_if_all_are_slow_or_if_it_is_needed() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        let mut keeps_its_place = async || {
            let (before, until) = (epoch(&a), cluster.fate.now() + SECOND * 40);
            while cluster.fate.now() < until {
                diary.write().await;
                cluster.fate.sleep(SECOND / 10).await;
            }
            assert!(epoch(&a) == before && a.status().unwrap().healthy);
        };
        [&a, &b].iter().for_each(|node| node.disk().faults(|faults| faults.slowness = SLOWNESS));
        keeps_its_place().await;
        assert_eq!(problems(&a), "");
        w.kill();
        a.disk().faults(|faults| faults.slowness = Duration::ZERO);
        keeps_its_place().await;
        assert!(problems(&a).contains("the disk of b is slow"));
    });
}

#[test]
fn a_copy_that_keeps_dropping_out_stops_stalling_clients() {
    play(Shape::default(), async |cluster, mut diary, [a, b, ..]| {
        let mut stalls = Vec::new();
        for _ in 0..10 {
            b.set_paused(true);
            stalls.push(diary.through(0).time_to_write(1).await > SECOND / 10);
            cluster.fate.sleep(SECOND / 2).await;
            b.set_paused(false);
            cluster.fate.sleep(SECOND).await;
        }
        assert!(!stalls[3..].contains(&true) && problems(&a).contains("b keeps dropping out"), "{stalls:?}");
        cluster.settle().await;
        diary.verify().await;
    });
}

#[test]
fn a_member_that_hears_nobody_and_one_that_never_comes_disturb_nothing() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, p, ..]| {
        cluster
            .network
            .weather(|weather| weather.cut.extend([&a, &w].map(|from| (from.member.address, b.member.address))));
        diary.write().await;
        cluster.fate.sleep(SECOND).await;
        let before = epoch(&a);
        cluster.fate.sleep(SECOND * 20).await;
        assert!(epoch(&a) == before && problems(&a).contains("b does not hear a"));
        cluster.heal();
        cluster.settle().await;

        p.kill();
        cluster.amend(&a, members(&[&p], &[]), false).await.unwrap().unwrap();
        cluster.until_said(&[&a, &w], "p is unreachable").await;
        assert_eq!(tolerated([&a]), [1]);
        cluster.lose(&a, &mut diary).await;
    });
}

#[test]
fn a_clock_that_is_off_is_named_for_as_long_as_it_is() {
    play(Shape::default(), async |cluster, _, [a, b, w, ..]| {
        let step = |years: i64| a.process.borrow().as_ref().unwrap().step_wall_clock(years * 31_557_600_000_000_000);
        step(10);
        assert!(cluster.until_said(&[&a, &b, &w], "the clock of a is 10years ahead").await < SECOND * 2);
        step(-10);
        cluster.fate.sleep(SECOND).await;
        assert_eq!([&a, &b, &w].map(|node| problems(node)), [""; 3]);
    });
}

#[test]
fn a_switchover_to_the_copy_that_leads_moves_nothing() {
    for failback in [None, Some(SECOND * 30)] {
        play(Shape { failback, ..Shape::default() }, async |cluster, mut diary, [a, b, w, ..]| {
            cluster.lose(&a, &mut diary).await;
            cluster.start(&a);
            cluster.settle().await;
            let before = epoch(&b);
            cluster.amend(&w, Amendment::Prefer("b".into()), false).await.unwrap().unwrap();
            cluster.fate.sleep(SECOND * 60).await;
            assert!(is_primary(&b) && epoch(&b) == before);
        });
    }
}
