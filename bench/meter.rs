//! Counts and times what the workers do in one phase.

use std::collections::BTreeMap;
use std::time::Duration;

use echo::io::{Host, Instant};
use hdrhistogram::Histogram;

use crate::report::{Interval, Latency, Phase, Silence};

/// Shorter gaps between replies are not listed.
const SILENCE_MIN: Duration = Duration::from_millis(10);
const SILENCES_MAX: usize = 100_000;

pub struct Meter {
    began: Instant,
    began_unix: f64,
    interval: Duration,
    last_reply: Instant,
    calls: BTreeMap<&'static str, Histogram<u64>>,
    operations: Histogram<u64>,
    completed: u64,
    pub bytes: u64,
    intervals: Vec<Interval>,
    silences: Vec<Silence>,
}

fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("three digits are within its range")
}

fn record(histogram: &mut Histogram<u64>, time: Duration) {
    histogram.record(time.as_nanos() as u64).expect("it grows as needed");
}

fn summarise(histogram: &Histogram<u64>) -> Latency {
    let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
    let (count, mean) = (histogram.len(), histogram.mean() / 1e3);
    Latency { count, mean, p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) }
}

impl Meter {
    pub fn new(host: &Host, interval: Duration) -> Meter {
        Meter {
            began: host.now(),
            began_unix: host.wall_clock() as f64 / 1e9,
            interval,
            last_reply: host.now(),
            calls: BTreeMap::new(),
            operations: histogram(),
            completed: 0,
            bytes: 0,
            intervals: Vec::new(),
            silences: Vec::new(),
        }
    }

    pub fn call(&mut self, procedure: &'static str, sent: Instant, answered: Instant) {
        let time = answered - sent;
        record(self.calls.entry(procedure).or_insert_with(histogram), time);

        let index = (answered - self.began).div_duration_f64(self.interval) as usize;
        self.intervals.resize(self.intervals.len().max(index + 1), Interval::default());
        let interval = &mut self.intervals[index];
        interval.calls += 1;
        interval.slowest_us = interval.slowest_us.max(time.as_micros() as u64);

        if answered - self.last_reply >= SILENCE_MIN && self.silences.len() < SILENCES_MAX {
            let [from, to] = [self.last_reply, answered].map(|instant| (instant - self.began).as_secs_f64());
            self.silences.push(Silence { from, to });
        }
        self.last_reply = answered;
    }

    /// `time` counts from when the operation was due, which in an open loop may be long before it began.
    pub fn operation(&mut self, time: Duration) {
        self.completed += 1;
        record(&mut self.operations, time);
    }

    /// An operation that was due and never began. Leaving it out would flatter a server that has fallen behind.
    pub fn overdue(&mut self, waited: Duration) {
        record(&mut self.operations, waited);
    }

    pub fn calls(&self) -> u64 {
        self.calls.values().map(Histogram::len).sum()
    }

    pub fn phase(&self, name: &str, ended: Instant) -> Phase {
        let seconds = (ended - self.began).as_secs_f64();
        let mut all = histogram();
        self.calls.values().for_each(|procedure| all.add(procedure).expect("it grows as needed"));
        Phase {
            name: name.into(),
            began_unix: self.began_unix,
            seconds,
            offered_per_second: None,
            operations_per_second: self.completed as f64 / seconds,
            calls_per_second: all.len() as f64 / seconds,
            mib_per_second: self.bytes as f64 / f64::from(1 << 20) / seconds,
            overdue: self.operations.len() - self.completed,
            reconnections: 0,
            operations: summarise(&self.operations),
            calls: summarise(&all),
            procedures: self.calls.iter().map(|(name, histogram)| (*name, summarise(histogram))).collect(),
            intervals: self.intervals.clone(),
            silences: self.silences.clone(),
        }
    }
}
