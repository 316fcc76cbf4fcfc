//! What a core does when no task is ready: it sleeps in the ring, or first polls it for a moment.
//!
//! Waking a halted processor takes as long as a small call does, and longer in a virtual machine, whose caches are
//! cold by then. So a core whose last few waits were short expects the next to be. It yields while it polls, and so
//! takes little from other processes. A core that is seldom woken never polls.
//!
//! A sleeper is woken ahead of a busy process, and a thread that has yielded is not. So a core that finds itself kept
//! waiting goes back to sleeping for a while.

use std::cell::Cell;
use std::time::Duration;

use super::ring::Ring;
use super::timers::{self, Timers};
use crate::io::Instant;

/// Polling starts once short waits have earned this much confidence. A long one halves it.
const SHORT_WAITS: u8 = 8;
/// A poll that overruns by this factor has lost its processor, and polling rests for this many times what was lost.
const OVERRUN: u32 = 5;
const REST: u32 = 50;
const REST_MAX: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Idler {
    pub poll_time: Cell<Duration>,
    confidence: Cell<u8>,
    resting_until: Cell<Instant>,
}

impl Idler {
    /// Returns when there is a completion or a timer to look at.
    pub(super) fn wait(&self, ring: &Ring, timers: &Timers) {
        let (began, poll_time) = (timers::now(), self.poll_time.get());
        if self.confidence.get() >= SHORT_WAITS && began >= self.resting_until.get() {
            let due = timers.earliest().filter(|due| *due <= began + poll_time);
            ring.submit();
            while !ring.has_news() && timers::now() < due.unwrap_or(began + poll_time) {
                rustix::thread::sched_yield();
            }
            let polled = timers::now() - began;
            if polled > poll_time * OVERRUN {
                self.resting_until.set(began + polled + REST_MAX.min(polled * REST));
            }
            if ring.has_news() || due.is_some() {
                self.note(true);
                return ring.submit();
            }
        }
        timers.set_alarm();
        ring.submit_and_sleep();
        self.note(!poll_time.is_zero() && timers::now() - began < poll_time);
    }

    fn note(&self, was_short: bool) {
        self.confidence.update(|count| if was_short { (count + 1).min(4 * SHORT_WAITS) } else { count / 2 });
    }
}
