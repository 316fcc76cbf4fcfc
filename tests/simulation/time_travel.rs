//! Disks and whole machines that go back in time, and hosts that are made from images of others.

use std::rc::Rc;
use std::time::Duration;

use echo::replica::{Amendment, Status};
use tracing::info;

use crate::clients::Crowd;
use crate::cluster::{Cluster, Node};

/// A witness learns of commits from beacons, and writes them down within this time.
const MEMORISING_TIME: Duration = Duration::from_secs(1);

impl Cluster {
    async fn work(&self, crowd: &Crowd) {
        crowd.burst(20);
        self.wait_until("the calls to be answered", || crowd.is_idle()).await;
    }

    fn committed(&self) -> u64 {
        self.nodes.iter().filter_map(|node| node.replica()).map(|replica| replica.beacon().committed).fold(0, u64::max)
    }

    /// Takes an image of a disk, lets the healthy group go on, and puts the image back.
    ///
    /// If `all_stop`, that member starts first and the others one by one, so it may meet only the one that knows least.
    pub async fn roll_back_disk(&self, node: &Rc<Node>, crowd: &Crowd, all_stop: bool) {
        let head = |node: &Rc<Node>| node.replica().map_or(0, |replica| replica.beacon().head.sequence);
        crowd.burst(10);
        self.moment().await;
        let (image, imaged) = (node.disk().duplicate(), self.nodes.iter().map(head).fold(0, u64::max));
        info!("an image of the disk of {} is taken", node.member.name);
        self.work(crowd).await;
        if let Some(other) = self.anyone(&self.nodes).filter(|_| self.fate.chance(0.4)) {
            other.cut_power();
            crowd.burst(20);
            self.fate.sleep(node.lease.get() * 2).await;
            self.start(&other);
        }
        self.await_health().await;
        // The image may hold batches that were on their way when it was taken.
        if all_stop && self.committed() > imaged + 4 {
            self.fate.sleep(MEMORISING_TIME).await;
            info!("fault: all stop, and the disk of {} is put back from its image", node.member.name);
            self.nodes.iter().for_each(|node| node.cut_power());
        } else {
            info!("fault: the disk of {} is put back from its image", node.member.name);
            node.cut_power();
        }
        node.disk.replace(image);
        self.start(node);
        let mut others = Vec::from_iter(self.nodes.iter().filter(|node| node.process.borrow().is_none()));
        self.fate.roll(|random| random.shuffle(&mut others));
        for other in others {
            crowd.burst(6);
            self.moment().await;
            self.start(other);
        }
    }

    /// A snapshot of a running machine, to which it is later reverted. In between it runs on a copy of its disk.
    pub async fn revert_machine(&self, node: &Rc<Node>, crowd: &Crowd) {
        crowd.burst(10);
        self.moment().await;
        info!("a snapshot of the machine of {} is taken", node.member.name);
        node.set_paused(true);
        self.fate.sleep(Duration::from_millis(10)).await;
        let (process, replica, plug) =
            (node.process.take(), node.replica.take(), self.network.unplug(node.member.address));
        let disk = node.disk.replace(node.disk().duplicate());
        self.start(node);
        self.await_health().await;
        self.work(crowd).await;
        // A machine that is reverted within its lease, or whose clock goes back with it, answers reads from its old state.
        self.fate.sleep(node.lease.get()).await;
        self.await_health().await;
        info!("fault: the machine of {} is reverted to its snapshot", node.member.name);
        node.cut_power();
        plug();
        node.disk.replace(disk);
        node.process.replace(process);
        node.replica.replace(replica);
        crowd.burst(10);
        node.set_paused(false);
        self.moment().await;
    }

    /// Starts images of one member or of all, gives them commands, and checks that none reaches the settled `group`.
    pub async fn haunt(&self, group: &[Rc<Node>], crowd: &Crowd) {
        let state = |status: Status| (status.epoch, status.settings.charter, status.healthy);
        let states = || Vec::from_iter(group.iter().map(|node| node.status().map(state)));
        // A switchover may still be under way.
        self.fate.sleep(Duration::from_secs(2)).await;
        let (before, clones) = (states(), self.cloned());
        crowd.burst(10);
        if self.fate.chance(0.5) {
            info!("fault: all hosts are cloned");
            clones.nodes.iter().for_each(|node| clones.start(node));
            self.fate.sleep(Duration::from_secs(1)).await;
            for change in [Amendment::Allow(vec![1, 2, 3]), Amendment::Key([1; 32])] {
                info!(
                    "on a clone: {:?}",
                    clones.amend(&clones.anyone(&clones.nodes).unwrap(), change, true).await.map(|answer| answer.err())
                );
            }
        } else {
            let twin = self.anyone(group).unwrap().twin(9);
            info!("fault: an image of {} boots beside it", twin.member.name);
            self.start(&twin);
            self.fate.sleep(Duration::from_secs(1)).await;
            twin.cut_power();
        }
        clones.nodes.iter().for_each(|node| node.cut_power());
        assert_eq!(states(), before, "a clone has reached the original");
    }
}
