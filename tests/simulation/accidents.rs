//! Scripted runs in which disks are put back from images, fill up or are not mounted.

use std::time::Duration;

use echo::replica::Amendment;

use crate::cluster::Shape;
use crate::operating::{is_primary, play, problems};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_disk_that_is_put_back_from_an_image_loses_nothing_whoever_starts_first() {
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for (victim, order) in (0..3).flat_map(|victim| orders.map(|order| (victim, order))) {
        play(Shape::default(), async move |cluster, mut diary, _| {
            let image = cluster.nodes[victim].disk().duplicate();
            for _ in 0..20 {
                diary.write().await;
            }
            cluster.fate.sleep(SECOND).await;
            cluster.nodes.iter().for_each(|node| node.cut_power());
            cluster.nodes[victim].disk.replace(image);
            for index in order {
                cluster.start(&cluster.nodes[index]);
                cluster.fate.sleep(SECOND * 3).await;
            }
            diary.verify().await;
            diary.time_to_write(1 << 20).await;
            cluster.check_disks_of(&cluster.settle().await).await;
        });
    }
}

#[test]
fn a_witness_from_an_image_cannot_elect_a_stale_copy_that_knows_better() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        let image = w.disk().duplicate();
        cluster.lose(&a, &mut diary).await;
        cluster.start(&a);
        cluster.settle().await;
        cluster.lose(&a, &mut diary).await;
        [&b, &w].iter().for_each(|node| node.cut_power());
        w.disk.replace(image);
        [&a, &w].iter().for_each(|node| cluster.start(node));
        cluster.until_said(&[&w], "the disk has gone back in time").await;
        cluster.fate.sleep(SECOND * 10).await;
        assert!(cluster.primary().is_none());
        cluster.start(&b);
        diary.verify().await;
        cluster.check_disks_of(&cluster.settle().await).await;
    });
}

#[test]
fn a_witness_on_a_full_file_system_says_so_keeps_its_vote_and_uses_freed_space() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        let fill = |capacity| w.disk().faults(|faults| faults.capacity = capacity);
        for lowers_min_copies in [false, true] {
            fill(Some(0));
            assert!(cluster.until_said(&[&a, &b, &w], "the witness is full").await < SECOND * 5);
            assert_eq!(a.status().unwrap().failures_tolerated, 0);
            b.cut_power();
            cluster.until_said(&[&a], "changes wait").await;
            diary.verify().await;
            match lowers_min_copies {
                true => drop(cluster.amend(&a, Amendment::MinCopies(Some(1)), false).await.unwrap().unwrap()),
                false => fill(None),
            }
            diary.write().await;
            cluster.start(&b);
            cluster.settle().await;
        }
    });
}

#[test]
fn copies_that_boot_without_their_disks_are_named_and_are_not_current() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        let disks = [cluster.wipe(&a).await, cluster.wipe(&b).await];
        [&a, &b].iter().for_each(|node| cluster.start(node));
        cluster.until_said(&[&a, &b, &w], "/data/echo.box is new and empty").await;
        cluster.until_said(&[&w], "a, b came with new disks").await;
        assert!(w.status().unwrap().members.iter().all(|member| !member.current));
        let refusal = cluster.promote(&a, false).await.unwrap_err();
        assert!(refusal.contains("not mounted"), "{refusal}");
        for (node, disk) in [&a, &b].into_iter().zip(disks) {
            node.cut_power();
            node.disk.replace(disk);
            cluster.start(node);
        }
        diary.verify().await;
        cluster.settle().await;
        assert!(is_primary(&a) && problems(&a).is_empty());
    });
}

#[test]
fn a_copy_with_changes_that_a_rolled_back_majority_lacks_is_kept_as_it_is() {
    for (mebibytes, restarts) in [(0, 0), (12, 0), (12, 3)] {
        play(Shape::default(), async move |cluster, mut diary, [a, b, w, ..]| {
            let images = [&a, &w].map(|node| node.disk().duplicate());
            for _ in 0..20 {
                diary.write().await;
            }
            cluster.fate.sleep(SECOND).await;
            let kept = b.replica().unwrap().beacon().head;
            cluster.nodes.iter().for_each(|node| node.cut_power());
            for (node, image) in [&a, &w].into_iter().zip(images) {
                node.disk.replace(image);
                cluster.start(node);
            }
            // The second history becomes the longer, and with the large writes no log reaches back to where they part.
            let mut other = diary.through(0);
            for _ in 0..restarts {
                other.write().await;
                cluster.fate.sleep(SECOND).await;
                cluster.restart(&a).await;
            }
            for _ in 0..30 {
                other.write().await;
            }
            for _ in 0..mebibytes {
                other.time_to_write(1 << 20).await;
            }
            // Every page that differed where they parted is then written again.
            for _ in 0..restarts * 500 {
                other.write().await;
            }
            for _ in 0..2 {
                cluster.restart(&b).await;
                cluster.until_said(&[&b], "holds acknowledged changes that primary a lacks").await;
                assert_eq!((b.replica().unwrap().beacon().head, a.status().unwrap().healthy), (kept, false));
            }
            other.verify().await;
        });
    }
}
