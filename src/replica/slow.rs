//! Members that hold the others back without failing: one with a slow disk, and one that keeps dropping out.
//!
//! Every member writes to its disk now and then, so a disk that has failed or become slow is found under an idle box too.
//! Copies write the same batches, so overload shows on all of them, and only a disk that is much slower than another
//! copy's counts as slow. The election leaves such a copy out of the write set while it can be spared. It goes on taking
//! the log meanwhile.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::election::{Election, Set};
use super::{MEMBERS_MAX, Quorum, Replica};
use crate::disk::Kind;
use crate::io::Instant;

const PROOF_INTERVAL: Duration = Duration::from_secs(3);
/// While the disk may be slow, and on a witness that has news: it is the only one that has no log to show it by.
const PROOF_INTERVAL_SHORT: Duration = Duration::from_millis(250);
/// A slow disk takes this long, and this many times as long as another copy's. It is fast again at half of either.
const SLOW_LATENCY: Duration = Duration::from_millis(40);
const SLOW_FACTOR: u32 = 4;
/// How long a verdict must stand before it counts. The way back doubles with each relapse.
const PERSISTENCE: Duration = Duration::from_secs(5);
const RELAPSES_MAX: u32 = 6;
/// After this long, relapses and a full witness are forgotten.
const MEMORY: Duration = Duration::from_secs(600);
/// A copy that falls silent so often in this time is spared until it has been in touch for as long.
const DROPOUTS: usize = 3;
const DROPOUT_WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Pace {
    /// When the superblock was last written, and when that was last followed by a flush.
    pub written: Cell<Instant>,
    pub proven: Cell<Instant>,
    pub is_slow: Cell<bool>,
    /// Since when the disk has been the opposite.
    contrary_since: Cell<Option<Instant>>,
    /// How many there have been, and when the last ended.
    episodes: Cell<(u32, Instant)>,
    /// The rest is a primary's. When a witness last filled up in a copy's place.
    witness_filled: Cell<Option<Instant>>,
    in_touch: Cell<Set>,
    /// By seat, the oldest first.
    dropouts: RefCell<[[Option<Instant>; DROPOUTS]; MEMBERS_MAX]>,
}

impl Replica {
    pub(super) fn is_proof_due(&self) -> bool {
        let is_in_doubt = self.pace.is_slow.get() || self.volume.latency().1 >= SLOW_LATENCY;
        let is_pressing = is_in_doubt || self.rollback.has_news.get() && self.volume.kind() == Kind::Witness;
        let now = self.host.now();
        (self.is_flush_due(now) || is_pressing && now >= self.pace.written.get() + PROOF_INTERVAL_SHORT)
            && self.takes_part()
    }

    pub(super) fn is_flush_due(&self, now: Instant) -> bool {
        now >= self.pace.proven.get() + PROOF_INTERVAL
    }

    pub(super) fn review_disk(&self, election: &Election) {
        let (pace, now, own) = (&self.pace, self.host.now(), self.volume.latency().0);
        let others = election.peers_where(|peer| peer.able != 0 && peer.lease != 0).and(election.rules().copies);
        let best = others.seats().filter_map(|seat| election.peer(seat)).map(|peer| peer.latency).min();
        let bar = best.map(|micros| SLOW_LATENCY.max(Duration::from_micros(micros.into()) * SLOW_FACTOR));
        let is_slow = bar.is_some_and(|bar| own >= if pace.is_slow.get() { bar / 2 } else { bar });
        pace.contrary_since.update(|since| since.or(Some(now)).filter(|_| is_slow != pace.is_slow.get()));
        let (episodes, ended) = pace.episodes.get();
        let needed = if is_slow { PERSISTENCE } else { PERSISTENCE * (1 << episodes.min(RELAPSES_MAX)) };
        if pace.contrary_since.get().is_some_and(|since| now - since >= needed) {
            pace.is_slow.set(is_slow);
            pace.contrary_since.set(None);
            match is_slow {
                true => {
                    tracing::warn!("a write to this disk takes {own:.0?}, which is far longer than on another copy")
                }
                false => tracing::info!("this disk is fast again"),
            }
            let kept = if now - ended < MEMORY { episodes } else { 0 };
            pace.episodes.set(if is_slow { (kept, now) } else { (episodes + 1, now) });
        }
    }

    /// The copies that a primary has lately lost again and again.
    pub(super) fn unsteady(&self) -> Set {
        let (dropouts, now) = (self.pace.dropouts.borrow(), self.host.now());
        Set::first(MEMBERS_MAX).filter(|seat| match dropouts[seat] {
            [Some(first), .., Some(last)] => last - first <= DROPOUT_WINDOW && now - last < DROPOUT_WINDOW,
            _ => false,
        })
    }

    pub(super) fn dispensable(&self) -> Set {
        let (election, pace, now) = (self.election.borrow(), &self.pace, self.host.now());
        let (in_touch, latest) = (election.peers_where(|peer| peer.leaving == 0), election.latest());
        let fell_silent = pace.in_touch.replace(in_touch).filter(|seat| election.peer(seat).is_none());
        // A primary that has lost its quorum as well is more likely to be the one at fault.
        if election.reign() != 0 && election.rules().quorum == Quorum::Majority && election.is_quorum(in_touch, &latest)
        {
            for seat in fell_silent.and(election.rules().copies).seats() {
                let times = &mut pace.dropouts.borrow_mut()[seat];
                times.rotate_left(1);
                times[DROPOUTS - 1] = Some(now);
            }
        }
        if !election.peers_where(|peer| peer.full != 0).and(latest.write_set).is_empty() {
            pace.witness_filled.set(Some(now));
        }
        let witness_copes = pace.witness_filled.get().is_none_or(|filled| now - filled >= MEMORY);
        election.peers_where(|peer| peer.slow != 0).or(self.unsteady()).filter(|_| witness_copes)
    }
}
