//! Scripted runs, each for one thing that the design promises.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use echo::disk::testing::Sizes;
use echo::io::sim::Fate;
use echo::nfs::client::*;
use echo::replica::Role;
use futures_lite::future::{or, zip};

use crate::clients::Mount;
use crate::cluster::{Cluster, Node, Shape};
use crate::history::{Wire, creation};
use crate::{nemesis, transcript};

const MIB: u64 = 1 << 20;
const LONG: Duration = Duration::from_secs(5);

struct Scene {
    cluster: Rc<Cluster>,
    mount: Mount,
    root: Handle,
}

fn play(shape: Shape, script: impl AsyncFnOnce(Scene, [Rc<Node>; 3]) + 'static) {
    transcript::show(1, async move |fate| {
        let cluster = Cluster::started(&fate, shape).await;
        let mut mount = Mount::new(&cluster, 2);
        let (root, nodes) = (mount.root().await, [0, 1, 2].map(|seat| cluster.nodes[seat].clone()));
        script(Scene { cluster, mount, root }, nodes).await;
    });
}

fn piece(name: &str, index: u64) -> Vec<u8> {
    let mut bytes = vec![0; MIB as usize];
    fastrand::Rng::with_seed(echo::disk::checksum(name.as_bytes()) ^ index).fill(&mut bytes);
    bytes
}

/// `None` if the work is still not done after a long time.
async fn soon<T>(fate: &Fate, work: impl Future<Output = T>) -> Option<T> {
    or(async { Some(work.await) }, async {
        fate.sleep(LONG).await;
        None
    })
    .await
}

impl Scene {
    async fn write(&mut self, name: &str, mebibytes: u64) -> Handle {
        let file = self.mount.call(&creation(self.root, name)).await.unwrap().handle.unwrap();
        for index in 0..mebibytes {
            self.mount.call(&Write::stable(file, index * MIB, piece(name, index))).await.unwrap();
        }
        file
    }

    async fn verify(&mut self, name: &str, mebibytes: u64) {
        let file = self.mount.call(&Lookup { place: Place::new(self.root, name) }).await.unwrap().handle;
        for index in 0..mebibytes {
            let read = self.mount.call(&Read { file, offset: index * MIB, count: MIB as u32 }).await.unwrap();
            assert!(read.data == piece(name, index), "{name} differs in mebibyte {index}");
        }
    }

    async fn end(&self) {
        self.cluster.heal();
        self.cluster.await_health().await;
        self.cluster.check_disks().await;
    }
}

#[test]
fn a_stale_copy_and_the_witness_serve_every_acknowledged_write() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        scene.write("before", 2).await;
        b.cut_power();
        scene.write("during", 30).await;
        a.cut_power();
        // Interrupted, so that the journal has to be searched for where to go on.
        scene.cluster.start(&b);
        scene
            .cluster
            .wait_until("half", || b.status().is_some_and(|status| status.counters.transport.bytes_received > 20 * MIB))
            .await;
        b.cut_power();
        scene.cluster.start(&b);
        scene.verify("before", 2).await;
        scene.verify("during", 30).await;
        scene.write("after", 1).await;
        assert_eq!((b.status().unwrap().role, b.status().unwrap().counters.pages_received), (Role::Primary, 0));
        scene.end().await;
    });
}

#[test]
fn a_returning_copy_is_sent_about_what_it_missed() {
    for (copies, witnesses) in [(2, 1), (3, 0)] {
        play(Shape { copies, witnesses, ..Shape::default() }, async move |mut scene, [_, b, _]| {
            scene.write("old", 40).await;
            b.cut_power();
            scene.write("new", 10).await;
            scene.cluster.start(&b);
            scene.cluster.await_health().await;
            let counters = b.status().unwrap().counters;
            assert!((10 * MIB..14 * MIB).contains(&counters.transport.bytes_received), "{counters:?}");
            assert_eq!(counters.pages_received > 0, witnesses == 0, "a journal is used while there is one");
            scene.end().await;
        });
    }
}

#[test]
fn a_blank_copy_catches_up_with_a_primary_that_never_stops_writing() {
    play(Shape::default(), async |mut scene, [_, b, _]| {
        let (file, cluster) = (scene.write("file", 24).await, scene.cluster.clone());
        cluster.wipe(&b).await;
        cluster.start(&b);
        let writes = Cell::new(0);
        let writer = async |number| {
            let mut mount = Mount::new(&cluster, number);
            while !cluster.is_healthy() {
                let index = writes.replace(writes.get() + 1) % 24;
                mount.call(&Write::stable(file, index * MIB, piece("file", index))).await.unwrap();
            }
        };
        soon(&cluster.fate, zip(zip(writer(3), writer(6)), writer(9))).await.unwrap();
        assert!(writes.get() > 10, "writes went on meanwhile");
        scene.end().await;
    });
}

#[test]
fn bits_flipped_in_both_copies_are_never_served_and_both_are_repaired() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        scene.write("file", 3).await;
        scene.cluster.fate.sleep(LONG).await;
        let homes = nemesis::homes(&a).await;
        scene.cluster.nodes.iter().for_each(|node| node.cut_power());
        for (index, block) in homes.iter().enumerate() {
            [&a, &b][index % 2].disk().flip_bit(*block);
        }
        scene.cluster.heal();
        scene.cluster.await_health().await;
        scene.verify("file", 3).await;
        scene.cluster.scrub().await;
        let repaired = |node: &Node| node.status().unwrap().counters.store.pages_repaired as usize;
        assert_eq!([repaired(&a), repaired(&b)], [homes.len().div_ceil(2), homes.len() / 2]);
        scene.end().await;
    });
}

#[test]
fn a_page_that_no_copy_has_fails_only_the_calls_that_need_it_and_the_log_names_the_file() {
    let log = transcript::record(1, async |fate| {
        let cluster = Cluster::started(&fate, Shape::default()).await;
        let mut mount = Mount::new(&cluster, 2);
        let mut scene = Scene { root: mount.root().await, cluster: cluster.clone(), mount };
        let file = scene.write("precious", 2).await;
        fate.sleep(LONG).await;
        let (disk, wanted) = (cluster.nodes[0].disk(), piece("precious", 1));
        let block =
            nemesis::homes(&cluster.nodes[0]).await.into_iter().find(|block| disk.peek(*block)[..] == wanted[..4096]);
        cluster.nodes.iter().for_each(|node| node.cut_power());
        cluster.copies().iter().for_each(|node| node.disk().flip_bit(block.unwrap()));
        cluster.heal();
        scene.verify("precious", 1).await;
        let read = |offset| Read { file, offset, count: 4096 };
        assert_eq!(scene.mount.call(&read(MIB)).await.err(), Some(Status::Io));
        assert!(scene.mount.call(&read(MIB + 4096)).await.unwrap().data == wanted[4096..8192]);
        scene.mount.call(&Remove { place: Place::new(scene.root, "precious") }).await.unwrap();
        fate.sleep(LONG).await;
        scene.end().await;
    });
    let log = log.unwrap();
    assert!(log.contains("Read on /precious failed"), "{log}");
}

#[test]
fn a_full_box_overwrites_and_removes_and_gets_all_its_space_back() {
    play(
        Shape { sizes: Sizes { size: 20 * MIB, ..Sizes::default() }, ..Shape::default() },
        async |mut scene, [a, ..]| {
            let free =
                async |scene: &mut Scene| scene.mount.call(&FsStat { file: scene.root }).await.unwrap().bytes_free;
            let (empty, file, mut size) = (free(&mut scene).await, scene.write("file", 2).await, 2 * MIB);
            for step in [MIB, 4096] {
                loop {
                    match scene.mount.call(&Write::stable(file, size, vec![1; step as usize])).await {
                        Ok(_) => size += step,
                        Err(status) => break assert_eq!(status, Status::NoSpc),
                    }
                }
            }
            assert!(size > empty - MIB / 8);
            a.cut_power();
            for index in [0, 1, 0, 1] {
                scene.mount.call(&Write::stable(file, index * MIB, piece("file", index))).await.unwrap();
            }
            scene.verify("file", 2).await;
            scene.mount.call(&Remove { place: Place::new(scene.root, "file") }).await.unwrap();
            scene.cluster.fate.sleep(LONG).await;
            assert_eq!(free(&mut scene).await, empty);
            scene.end().await;
        },
    );
}

#[test]
fn with_a_full_witness_min_copies_decides_whether_writes_wait() {
    for min_copies in [1, 2] {
        let shape = Shape { min_copies, witness_size: Some(8 * MIB), ..Shape::default() };
        play(shape, async move |mut scene, [a, b, w]| {
            let fate = scene.cluster.fate.clone();
            scene.write("before", 1).await;
            b.cut_power();
            assert_eq!(soon(&fate, scene.write("during", 12)).await.is_some(), min_copies == 1);
            scene.verify("before", 1).await;
            let status = a.status().unwrap();
            assert_eq!((status.writable, status.copies), (min_copies == 1, min_copies));
            assert!(w.status().unwrap().witness_bytes <= 8 * MIB);
            scene.cluster.start(&b);
            scene.write("after", 1).await;
            scene.end().await;
        });
    }
}

#[test]
fn two_blank_members_never_outvote_the_one_with_the_data() {
    play(Shape::default(), async |mut scene, [a, b, w]| {
        let cluster = scene.cluster.clone();
        scene.write("file", 1).await;
        a.cut_power();
        let (_, old_witness) = (cluster.wipe(&b).await, cluster.wipe(&w).await);
        for node in [&b, &w, &a] {
            cluster.start(node);
            cluster.fate.sleep(LONG).await;
            assert!(cluster.primary().is_none());
        }
        assert!(a.status().unwrap().problems[0].contains("new disks"));
        w.cut_power();
        w.disk.replace(old_witness);
        cluster.start(&w);
        scene.verify("file", 1).await;
        scene.end().await;
    });
}

#[test]
fn a_member_that_cannot_reach_the_primary_does_not_unseat_it() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        let (here, there) = (a.member.address, b.member.address);
        scene.cluster.network.weather(|weather| weather.cut.extend([(here, there), (there, here)]));
        scene.write("file", 1).await;
        let epoch = a.status().unwrap().epoch;
        scene.cluster.fate.sleep(LONG).await;
        assert_eq!((a.status().unwrap().role, a.status().unwrap().epoch), (Role::Primary, epoch));
        scene.end().await;
    });
}

#[test]
fn a_member_whose_disk_hangs_or_fails_gives_up_its_place_and_still_forwards_calls() {
    for (seat, hangs) in [(0, true), (0, false), (1, true), (1, false)] {
        play(Shape::default(), async move |mut scene, nodes| {
            (scene.mount.member, scene.mount.roams) = (seat, false);
            nodes[seat].disk().faults(|faults| (faults.hung, faults.flushes_fail) = (hangs, !hangs));
            let fate = scene.cluster.fate.clone();
            soon(&fate, scene.write("file", 2)).await.unwrap();
            let status = nodes[1 - seat].status().unwrap();
            assert_eq!((status.role, status.members[seat].current), (Role::Primary, false));
            scene.end().await;
        });
    }
}

#[test]
fn another_groups_box_is_refused_and_left_as_it_was() {
    play(Shape::default(), async |mut scene, [_, b, _]| {
        let other = Cluster::started(&scene.cluster.fate, Shape::default()).await;
        let identity = other.nodes[1].replica().unwrap().beacon().vote;
        other.nodes.iter().for_each(|node| node.cut_power());
        b.cut_power();
        b.disk.replace(other.nodes[1].disk());
        scene.cluster.start(&b);
        scene.write("file", 1).await;
        assert!(b.replica().unwrap().failed().await.contains("another group's box"));
        assert_eq!(b.replica().unwrap().beacon().vote, identity);
    });
}

#[test]
fn logs_damaged_in_different_places_on_both_copies_mend_each_other() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        for name in 0..30 {
            scene.write(&name.to_string(), u64::from(name == 29)).await;
        }
        let start = a.replica().unwrap().store().unwrap().volume().log_blocks().start;
        scene.cluster.nodes.iter().for_each(|node| node.cut_power());
        (start + 5..start + 9).for_each(|block| a.disk().poke(block, echo::io::Page::zeroed()));
        b.disk().faults(|faults| faults.unreadable.insert(start + 20));
        scene.cluster.heal();
        scene.verify("29", 1).await;
        scene.cluster.await_health().await;
        let repaired = |node: &Node| {
            node.status().map(|status| (status.counters.batches_repaired, status.counters.pages_received))
        };
        assert_eq!([repaired(&a), repaired(&b)], [Some((4, 0)), Some((1, 0))]);
        scene.end().await;
    });
}

#[test]
fn forwarded_reads_do_not_queue_behind_forwarded_changes_that_are_held_back() {
    play(Shape { witness_size: Some(4 * MIB), ..Shape::default() }, async |mut scene, [_, b, _]| {
        let (file, cluster) = (scene.write("file", 1).await, scene.cluster.clone());
        b.cut_power();
        let writers = cluster.fate.process("writers");
        for number in 0..30 {
            let mut mount = Mount::new(&cluster, 3 * number + 5);
            mount.roams = false;
            writers.host().detach(async move { drop(mount.call(&Write::stable(file, 0, piece("file", 0))).await) });
        }
        cluster.fate.sleep(Duration::from_secs(1)).await;
        (scene.mount.member, scene.mount.roams) = (2, false);
        assert!(!cluster.nodes[2].status().unwrap().writable);
        soon(&cluster.fate, scene.verify("file", 1)).await.unwrap();
    });
}

#[test]
fn damage_to_different_map_pages_that_both_copies_must_redo_loses_nothing() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        scene.write("old", 1).await;
        scene.cluster.fate.sleep(LONG).await;
        scene.write("new", 2).await;
        let root = a.replica().unwrap().store().unwrap().volume().home(echo::disk::PageNo(0));
        scene.cluster.nodes.iter().for_each(|node| node.cut_power());
        a.disk().flip_bit(root);
        b.disk().flip_bit(root + 2);
        scene.cluster.heal();
        scene.mount.damage_possible.set(true);
        scene.verify("new", 2).await;
        scene.cluster.await_health().await;
        scene.cluster.scrub().await;
        scene.end().await;
    });
}

#[test]
fn an_interrupted_copy_resumes_and_names_what_the_primary_could_not_read() {
    play(Shape::default(), async |mut scene, [a, b, _]| {
        let cluster = scene.cluster.clone();
        scene.write("file", 50).await;
        cluster.fate.sleep(LONG).await;
        let homes = nemesis::homes(&a).await;
        let dead = homes[homes.len() - 2500..].iter().copied().step_by(2).take(100);
        let dead: Vec<_> = dead.filter(|block| *block > homes[homes.len() / 2]).collect();
        a.disk().faults(|faults| faults.unreadable.extend(&dead));
        cluster.wipe(&b).await;
        cluster.start(&b);
        let received = || b.status().map_or(0, |status| status.counters.pages_received);
        cluster.wait_until("most of the copy", || received() > 35 * 256).await;
        b.cut_power();
        cluster.start(&b);
        cluster.await_health().await;
        assert!(received() < 20 * 256, "it started again from {} pages before the end", received());
        assert_eq!(b.status().unwrap().damaged_pages, dead.len());
        a.disk().faults(|faults| faults.unreadable.clear());
        cluster.wait_until("repairs", || b.status().unwrap().damaged_pages == 0).await;
        // A repair is only in memory until the cleaner has run.
        b.replica().unwrap().store().unwrap().checkpoint().await;
        scene.end().await;
    });
}

#[test]
fn a_slow_copy_catches_up_by_journal_even_if_the_witness_is_briefly_out_of_its_reach() {
    play(Shape::default(), async |mut scene, [_, b, w]| {
        let cluster = scene.cluster.clone();
        b.cut_power();
        let file = scene.write("file", 8).await;
        cluster.network.weather(|weather| weather.cut.insert((w.member.address, b.member.address)));
        cluster.start(&b);
        cluster.fate.sleep(Duration::from_millis(700)).await;
        cluster.network.weather(|weather| weather.cut.clear());
        b.disk().faults(|faults| faults.stall_chance = 0.5);
        let writing = async {
            for index in (0..8).cycle().take_while(|_| !cluster.is_healthy()) {
                scene.mount.call(&Write::stable(file, index * MIB, piece("file", index))).await.unwrap();
                cluster.fate.sleep(Duration::from_millis(10)).await;
            }
        };
        zip(writing, cluster.await_health()).await;
        assert_eq!(b.status().unwrap().counters.pages_received, 0);
        scene.end().await;
    });
}
