//! A clean stop: finishing what was begun, handing over, and leaving storage with nothing to replay.

use std::time::Duration;

use tracing::Instrument;

use super::storage::Storage;
use super::{Quorum, Replica};

/// How long each step of a clean stop may take.
const STOP_STEP_MAX: Duration = Duration::from_secs(2);

impl Replica {
    /// Leaves the group in good order. A primary first finishes what it has begun and hands over.
    pub async fn stop(&self) {
        let stopping = async {
            self.host.timeout(STOP_STEP_MAX, self.commit_to_disk()).await;
            let store = self.serving.borrow().as_ref().map(|serving| serving.store.clone());
            if let Some(store) = &store {
                self.draining.update(|count| count + 1);
                self.step();
                self.host.timeout(STOP_STEP_MAX, store.settle()).await;
                self.host.yield_now().await;
            }
            // A follower that knows its whole log to be committed can checkpoint it, and leaves no tail.
            let head = self.storage().log().map_or(0, |log| log.head().sequence);
            let told = || self.following.reign() == 0 || self.storage().log().is_none_or(|log| log.committed() >= head);
            self.host.timeout(self.config.lease, self.changed.wait_until(told)).await;
            self.leaving.set(true);
            self.step();
            self.host.timeout(STOP_STEP_MAX, self.changed.wait_until(|| self.is_relieved())).await;
            self.host.timeout(STOP_STEP_MAX, self.forwarding.finish()).await;
            self.stopped.set(true);
            self.steer_calls();
            self.changed.notify();
            self.tasks.take();
            self.feeds.end_all();
            self.repairs.end_scrub();
            let close = async {
                self.changed.wait_until(|| !self.following.is_busy()).await;
                if let Some(log) = self.storage().log() {
                    log.drain().await;
                }
                match self.storage() {
                    Storage::Store(store) => store.checkpoint().await,
                    Storage::Journal(journal) => drop(journal.mark_end().await),
                    Storage::Void { .. } => {}
                }
                self.storage().close().await;
                // A failed disk has been reported.
                let _ = self.clear_mark().await;
            };
            self.host.timeout(STOP_STEP_MAX * 2, close).await;
            tracing::info!("stopped");
        };
        stopping.instrument(self.span.clone()).await;
    }

    /// Whether the group has moved on without this member, or cannot.
    fn is_relieved(&self) -> bool {
        let election = self.election.borrow();
        let latest = election.latest();
        let staying = election.peers_where(|peer| peer.able != 0 && peer.leaving == 0);
        let heirs = staying.and(election.rules().copies).and(election.peers_where(|peer| peer.is_current(&latest)));
        let relieved = election.serving().is_some_and(|epoch| !epoch.write_set.has(self.roster.me()));
        let voters = latest.seated();
        let outvoted = election.rules().quorum == Quorum::Majority && staying.and(voters).len() * 2 <= voters.len();
        relieved || heirs.and(voters).is_empty() || outvoted
    }
}
