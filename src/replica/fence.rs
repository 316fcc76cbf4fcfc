//! Under available-copy: making sure that a silent member is dead, before the box goes on without it.
//!
//! A success counts only until that member is heard again or there is a later epoch, and an attempt is given up then.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;

use super::Replica;
use super::election::{Seat, Set};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Fences {
    pub fenced: Cell<Set>,
    pub epoch: Cell<u64>,
    /// Those for which the last attempt failed.
    pub failed: Cell<Set>,
}

impl Fences {
    pub fn heard(&self, peer: Seat) {
        self.fenced.update(|fenced| fenced.without(peer));
        self.failed.update(|failed| failed.without(peer));
    }
}

impl Replica {
    pub(super) async fn fence_when_needed(&self, peer: Seat) {
        loop {
            let needed_in = || {
                Some(self.election.borrow())
                    .filter(|election| election.to_fence().has(peer))
                    .map(|election| election.latest().number)
            };
            let epoch = self.changed.wait_for(needed_in).await;
            or(self.changed.wait_until(|| needed_in() != Some(epoch)), self.fence(peer, epoch)).await;
        }
    }

    async fn fence(&self, peer: Seat, epoch: u64) {
        // A member that has only been paused hears its peers in this time. In a partition each side would fence the
        // other, so one gets a head start. That goes by name, since it must be the same one for every box.
        let is_first = self.roster.name(self.roster.me()) < self.roster.name(peer);
        self.host.sleep(self.config.lease / 3 + if is_first { Duration::ZERO } else { self.config.lease / 2 }).await;
        let member = self.roster.member(peer);
        while let Err(cause) = self.site.fence(&member).await {
            if !self.fences.failed.replace(self.fences.failed.get().with(peer)).has(peer) {
                tracing::error!("cannot fence member {}, and will keep trying: {cause}", member.name);
            }
            self.host.sleep(RETRY).await;
        }
        tracing::info!("member {} is fenced", member.name);
        self.fences.failed.update(|failed| failed.without(peer));
        let is_same_epoch = self.fences.epoch.replace(epoch) == epoch;
        self.fences.fenced.update(|fenced| fenced.filter(|_| is_same_epoch).with(peer));
        self.step();
    }
}
