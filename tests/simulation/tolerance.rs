//! The check of `failures_tolerated`: what a member has said for a few seconds is true.

use std::rc::Rc;
use std::time::Duration;

use echo::replica::Status;
use tracing::info;

use crate::clients::Crowd;
use crate::cluster::{Cluster, Node};

/// Longer than an idle member takes to prove its disk, and to find that hung.
const A_FEW_SECONDS: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

impl Cluster {
    fn statuses(&self) -> impl Iterator<Item = (&Rc<Node>, Status)> {
        self.nodes.iter().filter(|node| !node.paused.get()).filter_map(|node| Some((node, node.status()?)))
    }

    /// Leaves the faults as they are. If any member keeps saying that a failure is tolerated, any member fails.
    pub async fn test_tolerance(&self, crowd: &Crowd) {
        // A fault that has yet to strike would be a second failure.
        self.nodes.iter().for_each(|node| node.disk().cut_power_at_write(u64::MAX));
        let says_so = |node: &Rc<Node>| {
            self.statuses().any(|(other, status)| Rc::ptr_eq(node, other) && status.failures_tolerated > 0)
        };
        let (mut sayers, until) = (self.nodes.clone(), self.fate.now() + A_FEW_SECONDS);
        while self.fate.now() < until {
            self.fate.sleep(LOOK_INTERVAL).await;
            sayers.retain(says_so);
            if sayers.is_empty() {
                return;
            }
        }
        let victim = self.primary().cloned().filter(|_| self.fate.chance(0.5)).or(self.anyone(&self.nodes)).unwrap();
        info!(
            "fault: {} says that a failure is tolerated, so {} loses power",
            sayers[0].member.name, victim.member.name
        );
        victim.cut_power();
        self.fate.sleep(Duration::from_secs(1)).await;
        crowd.burst(4);
        // A witness that stands in may fill up, and damage may have lost its only good copy. Service went on before that.
        let is_excused = |status: &Status| {
            status.in_service
                && (crowd.damage_possible.get() || status.problems.iter().any(|it| it.contains("the witness is full")))
        };
        let goes_on = || self.statuses().any(|(_, status)| status.writable && crowd.is_idle() || is_excused(&status));
        self.wait_until("the service that was promised", goes_on).await;
    }
}
