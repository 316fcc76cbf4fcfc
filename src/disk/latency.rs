//! What a small stable write usually takes on a disk, as far as the load does not explain it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::io::{Instant, PAGE_SIZE};

const SAMPLES: usize = 9;
/// So that the samples span some time under any load.
const SPACING: Duration = Duration::from_millis(100);
/// Time that any disk may need for its bytes is not counted.
const BYTES_PER_SECOND: f64 = 50e6;
/// A disk is taken to work on this many requests at once. Time behind further reads, which only a primary has, is not counted.
const REQUESTS_AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Latency {
    /// Oldest first.
    samples: VecDeque<Duration>,
    sampled: Instant,
}

impl Latency {
    pub fn note(&mut self, now: Instant, took: Duration, blocks: usize, reads_in_flight: usize) {
        if now >= self.sampled + SPACING {
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            let transfer = Duration::from_secs_f64((blocks * PAGE_SIZE) as f64 / BYTES_PER_SECOND);
            let turns = (reads_in_flight + 1).div_ceil(REQUESTS_AT_ONCE);
            self.samples.push_back(took.saturating_sub(transfer) / turns as u32);
            self.sampled = now;
        }
    }

    pub fn last(&self) -> Duration {
        self.samples.back().copied().unwrap_or_default()
    }

    /// Samples that have yet to be taken count as zero.
    pub fn median(&self) -> Duration {
        let mut samples = [Duration::ZERO; SAMPLES];
        samples.iter_mut().zip(&self.samples).for_each(|(place, sample)| *place = *sample);
        *samples.select_nth_unstable(SAMPLES / 2).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn median(millis: u64, reads_in_flight: usize) -> u128 {
        let mut latency = Latency::default();
        (1..10)
            .for_each(|at| latency.note(Instant(0) + SPACING * at, Duration::from_millis(millis), 0, reads_in_flight));
        latency.median().as_millis()
    }

    #[test]
    fn reads_neither_hide_a_slow_disk_nor_make_a_fast_one_slow() {
        // A disk of ten requests a second, and one of two hundred, each behind 63 reads.
        assert_eq!([median(100, 0), median(100, 7), median(6400, 63), median(320, 63)], [100, 50, 400, 20]);
    }
}
