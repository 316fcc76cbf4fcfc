//! Under available-copy: making sure that a silent member is dead, before the box goes on without it.
//!
//! A success counts only until that member is heard again, and an attempt is given up if it is.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;

use super::Replica;
use super::election::{Seat, Set};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Fences {
    pub fenced: Cell<Set>,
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
            self.changed.wait_until(|| self.election.borrow().to_fence().has(peer)).await;
            let needless = self.changed.wait_until(|| !self.election.borrow().to_fence().has(peer));
            or(needless, self.fence(peer)).await;
        }
    }

    async fn fence(&self, peer: Seat) {
        // A member that has only been paused hears its peers in this time. In a partition each side would fence the
        // other, so the primary gets a head start.
        let was_primary = usize::from(self.election.borrow().latest().primary) == self.roster.me();
        self.host.sleep(self.config.lease / 3 + if was_primary { Duration::ZERO } else { self.config.lease / 2 }).await;
        let member = self.roster.member(peer);
        while let Err(cause) = self.site.fence(&member).await {
            if !self.fences.failed.replace(self.fences.failed.get().with(peer)).has(peer) {
                tracing::error!("cannot fence member {}, and will keep trying: {cause}", member.name);
            }
            self.host.sleep(RETRY).await;
        }
        tracing::info!("member {} is fenced", member.name);
        self.fences.failed.update(|failed| failed.without(peer));
        self.fences.fenced.update(|fenced| fenced.with(peer));
        self.step();
    }
}
