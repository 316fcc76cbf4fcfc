//! Lets a model checker see that two elections differ only in when they take place.
//!
//! Every time that an election remembers must be shifted here.

use std::time::Duration;

use super::leader::Lead;
use super::voter::Binding;
use super::{Beacon, Election, Reason};
use crate::io::Instant;

impl Election {
    /// Moves every remembered time back by `by`, and forgets what can no longer matter: how long ago a wait ran out,
    /// and the reason for the last election. All members must share one clock, and `now` is its reading afterwards.
    pub fn rewind(&mut self, by: Duration, now: Instant) {
        let Election { rules, now: last, peers, binding, lead, .. } = self;
        let lease = rules.lease;
        let shift = |time: &mut Instant, memory| time.0 = rewound(time.0, by, now, memory);
        shift(last, Duration::ZERO);
        for heard in peers.iter_mut().flatten() {
            shift(&mut heard.at, lease);
            heard.beacon.rewind(by, now, lease);
        }
        if let Some(Binding { until, asked, .. }) = binding {
            shift(until, Duration::ZERO);
            *asked = rewound(*asked, by, now, lease);
        }
        if let Some(Lead { stage_began, supported, .. }) = lead {
            shift(stage_began, rules.patience.max(lease));
            shift(supported, lease);
        }
        self.vacant_since.iter_mut().for_each(|time| shift(time, lease * rules.copies.len() as u32));
        self.rift.iter_mut().for_each(|(_, until)| shift(until, Duration::ZERO));
        shift(&mut self.resting_until, Duration::ZERO);
        self.reason = Reason::NoPrimary;
    }
}

impl Beacon {
    /// [`Election::rewind`], for a beacon that is on its way.
    pub fn rewind(&mut self, by: Duration, now: Instant, lease: Duration) {
        (self.asked, self.granted) = (rewound(self.asked, by, now, lease), rewound(self.granted, by, now, lease));
    }
}

/// Times more than `memory` before `now` are all the same. Zero stands for no time.
fn rewound(time: u64, by: Duration, now: Instant, memory: Duration) -> u64 {
    if time == 0 { 0 } else { (time - by.as_nanos() as u64).max(now.0 - memory.as_nanos() as u64) }
}
