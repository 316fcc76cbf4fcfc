//! What a small stable write usually takes on a disk, as far as the load does not explain it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::io::{Instant, PAGE_SIZE};

const SAMPLES: usize = 9;
/// So that the samples span some time under any load.
const SPACING: Duration = Duration::from_millis(100);
/// Time that any disk may need for its bytes is not counted.
const BYTES_PER_SECOND: f64 = 50e6;
/// Behind more reads than this, a write says nothing of the disk. Only a primary has them.
const READS_MAX: usize = 4;

#[derive(Default)]
pub struct Latency {
    /// Oldest first.
    samples: VecDeque<Duration>,
    sampled: Instant,
}

impl Latency {
    pub fn note(&mut self, now: Instant, took: Duration, blocks: usize, reads_in_flight: usize) {
        if now >= self.sampled + SPACING && reads_in_flight <= READS_MAX {
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            let transfer = Duration::from_secs_f64((blocks * PAGE_SIZE) as f64 / BYTES_PER_SECOND);
            self.samples.push_back(took.saturating_sub(transfer));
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
