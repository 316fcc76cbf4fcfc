//! What a core does when no task is ready: it sleeps in the ring, or first polls it for a moment.
//!
//! Waking a halted processor takes as long as a small call does, and longer in a virtual machine, whose caches are
//! cold by then. So a core whose last few waits were short expects the next to be. It yields while it polls, and so
//! takes little from other processes. A core that is seldom woken never polls.

use std::cell::Cell;
use std::time::Duration;

use super::ring::Ring;
use super::timers::{self, Timers};

/// Polling starts once short waits have earned this much confidence. A long one halves it.
const SHORT_WAITS: u8 = 8;

#[derive(Default)]
pub(super) struct Idler {
    pub poll_time: Cell<Duration>,
    confidence: Cell<u8>,
}

impl Idler {
    /// Returns when there is a completion or a timer to look at.
    pub(super) fn wait(&self, ring: &Ring, timers: &Timers) {
        let (began, poll_time) = (timers::now(), self.poll_time.get());
        if self.confidence.get() >= SHORT_WAITS {
            let due = timers.earliest().filter(|due| *due <= began + poll_time);
            ring.submit();
            while !ring.has_news() && timers::now() < due.unwrap_or(began + poll_time) {
                rustix::thread::sched_yield();
            }
            if ring.has_news() || due.is_some() {
                self.confidence.update(|count| count.saturating_add(1).min(4 * SHORT_WAITS));
                return ring.submit();
            }
        }
        timers.set_alarm();
        ring.submit_and_sleep();
        let was_short = !poll_time.is_zero() && timers::now() - began < poll_time;
        self.confidence.update(|count| if was_short { count.saturating_add(1) } else { count / 2 });
    }
}
