//! Scripted runs on networks that are not a 1500-byte LAN with fixed addresses.

use std::rc::Rc;
use std::time::Duration;

use echo::replica::Amendment;

use crate::cluster::{Cluster, Node, Shape};
use crate::operating::{is_primary, play, play_with, problems};
use crate::regrouping::members;

const SECOND: Duration = Duration::from_secs(1);

fn epoch(node: &Node) -> u64 {
    node.status().unwrap().epoch
}

fn mtu(from: &Node, to: &Node) -> Option<usize> {
    from.status()?.members.iter().find(|member| member.name == to.member.name)?.mtu
}

impl Cluster {
    fn set_mtu(&self, from: &Node, to: &Node, mtu: usize) {
        self.network.weather(|weather| weather.mtu.insert((from.member.address, to.member.address), mtu));
    }
}

#[test]
fn every_path_carries_writes_from_an_mtu_of_1280_up_though_it_shrinks_in_silence() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, p, ..]| {
        let before = epoch(&a);
        for size in [1460, 1450, 1400, 1280] {
            cluster.set_mtu(&a, &b, size);
            assert!(diary.time_to_write(1 << 20).await < SECOND, "at {size}");
            cluster.wait_until("the measurement", || mtu(&a, &b).is_some_and(|mtu| mtu <= size && mtu >= 1280)).await;
        }
        assert_eq!((mtu(&b, &a), epoch(&a), problems(&w)), (Some(1500), before, String::new()));

        // A charter is larger than such a packet.
        cluster.nodes.iter().for_each(|from| cluster.nodes.iter().for_each(|to| cluster.set_mtu(from, to, 1280)));
        cluster.amend(&w, members(&[&p], &[&b]), false).await.unwrap().unwrap();
        cluster.settle().await;
        cluster.lose(&a, &mut diary).await;
        assert!(diary.time_to_write(1 << 20).await < SECOND);
    });
}

#[test]
fn jumbo_frames_are_used_and_a_path_that_is_too_narrow_is_named() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        cluster.set_mtu(&a, &b, 9000);
        cluster.restart(&b).await;
        cluster.settle().await;
        let (largest, to) = (Rc::new(std::cell::Cell::new(0)), b.member.address);
        let seen = largest.clone();
        cluster
            .network
            .tap(move |_, there, bytes| seen.update(|most| if there == to { most.max(bytes.len()) } else { most }));
        diary.time_to_write(1 << 20).await;
        assert!(mtu(&a, &b) == Some(9000) && largest.get() > 8000, "{:?}, {largest:?}", mtu(&a, &b));

        cluster.set_mtu(&a, &b, 1000);
        diary.time_to_write(1 << 20).await;
        cluster.until_said(&[&a, &b, &w], "packets of 1280 bytes do not get from a to b").await;
        let before = epoch(&a);
        cluster.fate.sleep(SECOND * 20).await;
        assert_eq!((epoch(&a), w.status().unwrap().failures_tolerated), (before, 0));
        cluster.set_mtu(&a, &b, 1400);
        cluster.settle().await;

        cluster.set_mtu(&b, &w, 1000);
        assert!(cluster.until_said(&[&a], "do not get from b to w").await < SECOND * 5, "though nothing uses it");
    });
}

#[test]
fn a_name_that_does_not_resolve_is_reported_and_tried_again() {
    play(Shape { by_name: true, ..Shape::default() }, async |cluster, mut diary, [a, b, w, p, ..]| {
        cluster.lose(&b, &mut diary).await;
        cluster.names.borrow_mut().remove(&b.host_name());
        cluster.restart(&a).await;
        cluster.until_said(&[&a], "its name b.example:2 does not resolve").await;
        diary.write().await;
        cluster.names.borrow_mut().insert(b.host_name(), b.member.address);
        cluster.start(&b);
        cluster.settle().await;

        cluster.amend(&w, members(&[&p], &[&b]), false).await.unwrap().unwrap();
        cluster.settle().await;
        cluster.names.borrow_mut().remove(&b.host_name());
        cluster.restart(&a).await;
        cluster.settle().await;
        assert_eq!(problems(&a), "");
    });
}

#[test]
fn a_member_that_moves_with_its_name_rejoins_by_itself() {
    for is_amended in [false, true] {
        play(Shape { by_name: true, ..Shape::default() }, async move |cluster, mut diary, [a, b, w, p, ..]| {
            if is_amended {
                cluster.amend(&a, Amendment::MinCopies(Some(2)), false).await.unwrap().unwrap();
                cluster.settle().await;
            }
            cluster.lose(&b, &mut diary).await;
            let moved = b.twin(5);
            cluster.names.borrow_mut().insert(b.host_name(), moved.member.address);
            cluster.restart(&moved).await;
            let is_well =
                |node: &&Rc<Node>| node.status().unwrap().failures_tolerated == 1 && problems(node).is_empty();
            cluster.wait_until("it to rejoin", || [&a, &moved, &w].iter().all(is_well)).await;
            cluster.lose(&a, &mut diary).await;
            assert!(is_primary(&moved));
            cluster.amend(&w, members(&[&p], &[&a]), true).await.unwrap().unwrap();
            cluster.wait_until("a newcomer to find it", || [&p, &moved, &w].iter().all(is_well)).await;
            moved.kill();
        });
    }
}

#[test]
fn a_member_whose_name_was_given_to_another_host_is_told_so() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        cluster.lose(&b, &mut diary).await;
        let new = b.twin(5);
        cluster.wipe(&new).await;
        new.joins.set(true);
        cluster.start(&new);
        cluster.amend(&a, members(&[&new], &[]), false).await.unwrap().unwrap();
        cluster.wait_until("the new one", || w.status().unwrap().failures_tolerated == 1).await;
        let before = epoch(&a);
        cluster.restart(&b).await;
        cluster.until_said(&[&b], "replaced").await;
        cluster.fate.sleep(SECOND * 25).await;
        assert_eq!((epoch(&a), problems(&a)), (before, String::new()));
        cluster.lose(&a, &mut diary).await;
        assert!(is_primary(&new));
        new.kill();
    });
}

#[test]
fn leases_can_be_changed_one_member_at_a_time() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        for lease in [SECOND * 10, SECOND / 10] {
            for node in [&w, &b, &a] {
                node.lease.set(lease);
                cluster.restart(node).await;
                cluster.settle().await;
                let before = epoch(&a);
                cluster.fate.sleep(SECOND * 20).await;
                assert!(diary.time_to_write(1).await < SECOND / 10);
                assert_eq!(epoch(&a), before, "once {} has {lease:?}", node.member.name);
            }
        }
    });
    let one_long = |node: &Node| node.lease.update(|lease| if node.member.name == "a" { SECOND * 10 } else { lease });
    play_with(Shape::default(), one_long, async |_, mut diary, [a, ..]| {
        a.cut_power();
        assert!(diary.through(1).time_to_write(1).await < SECOND, "the shorter lease counts");
        diary.verify().await;
    });
}

#[test]
fn the_box_moves_to_a_copy_that_clients_can_reach_and_stays_if_there_is_none() {
    play(Shape { failback: Some(SECOND), ..Shape::default() }, async |cluster, mut diary, [a, b, w, ..]| {
        a.cut_off.set(true);
        cluster.fate.sleep(SECOND / 2).await;
        assert!(is_primary(&b));
        cluster.until_said(&[&b, &w], "on a: the link to the clients is down").await;
        let before = epoch(&w);
        cluster.fate.sleep(SECOND * 10).await;
        assert_eq!((epoch(&w), w.status().unwrap().failures_tolerated), (before, 0));
        b.cut_off.set(true);
        cluster.fate.sleep(SECOND * 20).await;
        assert!(epoch(&w) <= before + 1);
        b.cut_off.set(false);
        cluster.fate.sleep(SECOND / 2).await;
        assert!(is_primary(&b));
        diary.verify().await;
    });
}

#[test]
fn nothing_that_is_done_to_clones_reaches_the_originals() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        cluster.amend(&a, Amendment::MinCopies(Some(2)), false).await.unwrap().unwrap();
        cluster.settle().await;
        let (clones, before) = (cluster.cloned(), a.status().unwrap());
        let is_original = |address: std::net::SocketAddr| address.ip() == std::net::Ipv4Addr::new(10, 0, 0, 1);
        cluster.network.tap(move |from, to, _| assert_eq!(is_original(from), is_original(to), "{from} speaks to {to}"));
        clones.nodes[..3].iter().for_each(|node| clones.start(node));
        clones.settle().await;
        let mut staging = diary.within(&clones);
        staging.verify().await;
        staging.write().await;
        clones.amend(&clones.nodes[1], Amendment::Allow(vec![1]), false).await.unwrap().unwrap();
        clones
            .amend(&clones.nodes[1], members(&Vec::from_iter(&clones.nodes[..3]), &[]), false)
            .await
            .unwrap()
            .unwrap();
        clones.amend(&clones.nodes[1], Amendment::Key([1; 32]), false).await.unwrap().unwrap();
        clones.settle().await;
        clones.lose(&clones.nodes[0], &mut staging).await;
        cluster.fate.sleep(SECOND * 5).await;
        for status in [&a, &b, &w].map(|node| node.status().unwrap()) {
            assert_eq!((status.epoch, status.settings.charter), (before.epoch, before.settings.charter));
        }
        diary.verify().await;
        clones.nodes.iter().for_each(|node| node.kill());
    });
}
