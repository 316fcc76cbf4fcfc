//! A bound on log lines that clients can cause, which needs no clock and works from any core.

use std::sync::atomic::{AtomicU64, Ordering};

const UNTHROTTLED: u64 = 16;

#[derive(Debug, Default)]
pub(super) struct Throttle(AtomicU64);

impl Throttle {
    /// Counts an event, and gives the count if this one should be logged: the first few, then each power of two.
    pub fn admit(&self) -> Option<u64> {
        let count = self.0.fetch_add(1, Ordering::Relaxed) + 1;
        (count <= UNTHROTTLED || count.is_power_of_two()).then_some(count)
    }
}
