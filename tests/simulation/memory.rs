//! `--commit memory`: nothing is lost while one memory lasts, and when none does the box waits for an operator.

use std::rc::Rc;
use std::time::Duration;

use echo::io::sim::Fate;
use echo::nfs::client::{GetAttr, Handle, Write};
use echo::replica::Commit;

use crate::clients::Mount;
use crate::cluster::{Cluster, Node, Shape};
use crate::history::{Wire, creation};
use crate::run::Outcome;
use crate::transcript;

fn asks_for_operator(node: &Node) -> bool {
    node.status().is_some_and(|status| status.problems.iter().any(|problem| problem.contains("accept-loss")))
}

/// Ends once all members have been up for a while, and have all been asking for an operator.
pub async fn operator(cluster: &Cluster) -> Outcome {
    if cluster.shape.commit == Commit::Disk {
        return std::future::pending().await;
    }
    let mut looks = 0;
    while looks < 10 {
        cluster.fate.sleep(Duration::from_millis(500)).await;
        looks = if cluster.nodes.iter().all(|node| asks_for_operator(node)) { looks + 1 } else { 0 };
    }
    Outcome::MemoryLost
}

/// The history no longer holds, but the box must be sound, equal on all copies, and usable.
pub async fn go_on_after_loss(cluster: &Rc<Cluster>) {
    cluster.heal();
    cluster.wait_until("all to ask again", || cluster.nodes.iter().all(|node| asks_for_operator(node))).await;
    let first = cluster.fate.roll(|random| random.usize(..cluster.nodes.len()));
    let mut members = cluster.nodes.iter().cycle().skip(first).take(cluster.nodes.len());
    cluster.losses.update(|count| count + 1);
    assert!(members.any(|node| node.replica().unwrap().accept_loss().is_ok()));
    cluster.await_health().await;
    cluster.scrub().await;
    let mut mount = Mount::new(cluster, 201);
    let root = mount.root().await;
    mount.call(&creation(root, "afterwards")).await.unwrap();
}

struct Scene {
    cluster: Rc<Cluster>,
    mount: Mount,
    file: Handle,
}

fn play(script: impl AsyncFnOnce(Scene, [Rc<Node>; 3]) + Clone + 'static) {
    for seed in 0..8 {
        let script = script.clone();
        transcript::show(seed, async move |fate: Fate| {
            let cluster = Cluster::started(&fate, Shape { commit: Commit::Memory, ..Shape::default() }).await;
            let mut mount = Mount::new(&cluster, 0);
            let root = mount.root().await;
            let file = mount.call(&creation(root, "file")).await.unwrap().handle.unwrap();
            fate.sleep(Duration::from_secs(1)).await;
            let nodes = [0, 1, 2].map(|seat| cluster.nodes[seat].clone());
            script(Scene { cluster, mount, file }, nodes).await;
        });
    }
}

impl Scene {
    /// Has a byte appended and acknowledged while no disk can take it.
    async fn append_in_memory(&mut self) {
        let (size, fate) = (self.size().await, self.cluster.fate.clone());
        // This brings in the pages that the next write needs.
        self.mount.call(&Write::stable(self.file, size, "")).await.unwrap();
        self.cluster.nodes.iter().for_each(|node| node.disk().faults(|faults| faults.hung = true));
        let (write, clock) = (Write::stable(self.file, size, "x"), fate.process("clock").host());
        clock.timeout(Duration::from_millis(500), self.mount.call(&write)).await.expect("no flush is needed").unwrap();
    }

    fn free_the_disks(&self) {
        self.cluster.nodes.iter().for_each(|node| node.disk().faults(|faults| faults.hung = false));
    }

    async fn size(&mut self) -> u64 {
        self.mount.call(&GetAttr { file: self.file }).await.unwrap().size
    }

    /// From a new client, since the old one would send a lost change again and expect its first answer.
    async fn size_after_loss(&mut self) -> u64 {
        self.mount = Mount::new(&self.cluster, 3);
        self.size().await
    }

    async fn end(mut self, size: u64) {
        self.cluster.heal();
        self.cluster.await_health().await;
        assert_eq!(self.size().await, size);
        self.cluster.check_disks().await;
    }
}

#[test]
fn either_copy_may_lose_its_memory_and_come_straight_back() {
    play(async |mut scene, [a, b, _]| {
        for node in [&a, &b, &b, &a] {
            scene.append_in_memory().await;
            node.cut_power();
            scene.free_the_disks();
            scene.cluster.start(node);
            scene.cluster.await_health().await;
        }
        scene.end(4).await;
    });
}

#[test]
fn a_copy_that_lost_its_memory_does_not_lead_without_the_one_that_kept_it() {
    play(async |mut scene, [a, b, _]| {
        scene.append_in_memory().await;
        b.set_paused(true);
        a.cut_power();
        scene.free_the_disks();
        scene.cluster.start(&a);
        scene.cluster.fate.sleep(Duration::from_secs(5)).await;
        assert!(!a.status().unwrap().in_service);
        scene.end(1).await;
    });
}

#[test]
fn the_witness_holds_all_that_a_copy_had_not_flushed() {
    play(async |mut scene, [a, b, w]| {
        scene.append_in_memory().await;
        b.cut_power();
        scene.free_the_disks();
        scene.cluster.wait_until("a promotion", || w.status().unwrap().members[2].current).await;
        scene.append_in_memory().await;
        a.cut_power();
        scene.free_the_disks();
        scene.cluster.start(&b);
        assert_eq!(scene.size().await, 2);
        scene.end(2).await;
    });
}

#[test]
fn after_a_warning_the_power_may_fail_everywhere() {
    play(async |mut scene, nodes| {
        scene.append_in_memory().await;
        scene.free_the_disks();
        for node in &nodes {
            node.replica().unwrap().commit_to_disk().await.unwrap();
            assert_eq!(node.status().unwrap().commit, Commit::Disk);
        }
        scene.mount.call(&Write::stable(scene.file, 1, "y")).await.unwrap();
        nodes.iter().for_each(|node| node.cut_power());
        scene.end(2).await;
    });
}

#[test]
fn with_every_memory_lost_the_box_waits_for_an_operator() {
    play(async |mut scene, nodes| {
        assert!(nodes[0].replica().unwrap().accept_loss().unwrap_err().contains("not waiting"));
        scene.append_in_memory().await;
        scene.free_the_disks();
        scene.cluster.fate.sleep(Duration::from_millis(100)).await;
        scene.append_in_memory().await;
        nodes.iter().for_each(|node| node.cut_power());
        scene.cluster.heal();
        operator(&scene.cluster).await;
        // A clean restart does not bring the memory back.
        nodes.iter().for_each(|node| scene.cluster.stop(node));
        scene.cluster.wait_until("all to stop", || nodes.iter().all(|node| node.replica().is_none())).await;
        scene.cluster.heal();
        operator(&scene.cluster).await;
        assert!(nodes[2].replica().unwrap().accept_loss().unwrap_err().contains("one of: a, b"));
        go_on_after_loss(&scene.cluster).await;
        let size = scene.size_after_loss().await;
        assert!(size >= 1, "what was flushed is kept");
        scene.end(size).await;
    });
}

#[test]
fn a_memory_behind_a_failed_disk_does_not_keep_the_operator_out() {
    play(async |mut scene, [a, b, _]| {
        scene.append_in_memory().await;
        a.cut_power();
        b.disk().faults(|faults| (faults.writes_fail, faults.flushes_fail) = (true, true));
        scene.free_the_disks();
        scene.cluster.start(&a);
        scene.cluster.wait_until("a call for an operator", || asks_for_operator(&a)).await;
        a.replica().unwrap().accept_loss().unwrap();
        let size = scene.size_after_loss().await;
        scene.end(size).await;
    });
}

#[test]
fn a_loss_cannot_be_accepted_without_a_majority() {
    play(async |scene, nodes| {
        nodes.iter().for_each(|node| node.cut_power());
        scene.cluster.start(&nodes[0]);
        scene.cluster.fate.sleep(Duration::from_secs(3)).await;
        assert!(nodes[0].replica().unwrap().accept_loss().is_err());
    });
}

#[test]
fn a_clean_stop_on_slow_disks_loses_no_memory() {
    play(async |mut scene, nodes| {
        scene.append_in_memory().await;
        nodes.iter().for_each(|node| scene.cluster.stop(node));
        scene.cluster.fate.sleep(Duration::from_millis(2500)).await;
        scene.free_the_disks();
        scene.cluster.wait_until("all to stop", || nodes.iter().all(|node| node.replica().is_none())).await;
        scene.end(1).await;
    });
}
