//! Starting scrubs: when an operator asks, and on a schedule.
//!
//! The schedule is one of turns on the wall clock, an interval apart, and the copies' turns are spread evenly over the
//! interval. A box is due at the first turn after its last scheduled scrub ended. That time is kept in the data
//! directory, so a turn that was missed or cut short is made up for after a restart.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::status::{Monitor, Phase};
use crate::disk::Kind;
use crate::replica::Status;

const LOOK_INTERVAL_MAX: Duration = Duration::from_secs(5);

/// Times are since 1970.
#[derive(Clone, Copy)]
struct Turns {
    interval: Duration,
    offset: Duration,
}

impl Turns {
    fn of_copy(index: usize, copies: usize, interval: Duration) -> Turns {
        Turns { interval, offset: interval / copies as u32 * index as u32 }
    }

    fn has_one_between(self, earlier: Duration, later: Duration) -> bool {
        let passed = |time: Duration| time.saturating_sub(self.offset).as_nanos() / self.interval.as_nanos();
        passed(later) > passed(earlier)
    }
}

impl Monitor {
    /// Starts on the named box, or on all, unless under way. Gives the status of each from just before.
    pub(super) async fn scrub(&self, only: Option<&str>) -> Result<Vec<Status>, String> {
        let config = &self.cores.config;
        if self.phase.get() != Phase::Running {
            return Err("the server is starting or stopping. Try again when it is in service".into());
        }
        if config.format.kind == Kind::Witness {
            return Err("this member is a witness, and has no copy to scrub. Run this on the other members".into());
        }
        let mut started = Vec::new();
        for index in config.boxes_named(only)? {
            let name = config.box_name(index);
            let incomplete = || format!("this member has no whole copy of box {name}. Try again when it has caught up");
            started.push(self.start_scrub(index).await.ok_or_else(incomplete)?);
        }
        Ok(started)
    }

    /// Gives the status from just before, or `None` if this member has no whole copy.
    async fn start_scrub(&self, index: usize) -> Option<Status> {
        let rate = self.cores.config.scrub_rate;
        let started = self.cores.on_box(&self.promises, index, async move |replica| {
            let before = replica.status();
            replica.scrub(rate).then_some(before)
        });
        started.await.flatten()
    }

    async fn box_status(&self, index: usize) -> Option<Status> {
        self.cores.on_box(&self.promises, index, async |replica| replica.status()).await
    }

    /// `None` unless it reached the end. A box that is not in service has better uses for its disk.
    async fn scrub_to_the_end(&self, index: usize, pause: Duration) -> Option<()> {
        self.box_status(index).await.filter(|status| status.in_service)?;
        let before = self.start_scrub(index).await?.scrub;
        loop {
            self.host.sleep(pause).await;
            let scrub = self.box_status(index).await?.scrub;
            if !scrub.running {
                return (scrub.completed > before.completed).then_some(());
            }
        }
    }
}

/// When one box was last scrubbed on schedule, or else first seen.
struct Stamp {
    path: PathBuf,
    time: Duration,
}

impl Stamp {
    /// One that cannot be read makes the box due.
    fn load(path: PathBuf, now: Duration) -> Stamp {
        let mut stamp = Stamp { time: read_time(&path).unwrap_or_default(), path };
        if !stamp.path.exists() {
            stamp.set(now);
        }
        stamp
    }

    /// It is not flushed: to lose it costs one scrub too many.
    fn set(&mut self, time: Duration) {
        self.time = time;
        let text = format!("{}\n", humantime::format_rfc3339_millis(UNIX_EPOCH + time));
        if let Err(error) = std::fs::write(&self.path, text) {
            tracing::warn!("cannot write {}: {error}. A restart may repeat or skip a scrub", self.path.display());
        }
    }
}

fn read_time(path: &Path) -> Option<Duration> {
    let time: SystemTime = humantime::parse_rfc3339(std::fs::read_to_string(path).ok()?.trim()).ok()?;
    time.duration_since(UNIX_EPOCH).ok()
}

/// Scrubs each box when it is due, one at a time. Ends at once if there is no schedule.
pub(super) async fn keep_schedule(monitor: Rc<Monitor>) {
    let config = &monitor.cores.config;
    if config.scrub_interval.is_zero() || config.format.kind == Kind::Witness {
        return;
    }
    let pause = LOOK_INTERVAL_MAX.min(config.scrub_interval / 4);
    let now = || Duration::from_nanos(monitor.host.wall_clock());
    let mut stamps = BTreeMap::new();
    loop {
        for (index, slot) in config.boxes.serving() {
            let Some(status) = monitor.box_status(index).await else { continue };
            let copies = || status.members.iter().filter(|member| member.kind == Kind::Copy);
            let position = copies().position(|member| member.name == status.settings.member).unwrap_or(0);
            let turns = Turns::of_copy(position, copies().count().max(1), config.scrub_interval);
            let load = || Stamp::load(config.data.join(format!("{}.scrubbed", slot.wire_name())), now());
            let stamp = stamps.entry(index).or_insert_with(load);
            let clock_went_back = stamp.time > now();
            let is_due = turns.has_one_between(stamp.time, now());
            if clock_went_back || is_due && monitor.scrub_to_the_end(index, pause).await.is_some() {
                stamp.set(now());
            }
        }
        monitor.host.sleep(pause).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_take_turns_evenly_and_a_missed_turn_stays_due() {
        let hour = |count: u64| Duration::from_secs(count * 3600);
        let turns = [0, 1, 2].map(|copy| Turns::of_copy(copy, 3, hour(12)));
        let hours = |turns: Turns| Vec::from_iter((24..48).filter(|at| turns.has_one_between(hour(at - 1), hour(*at))));
        assert_eq!(turns.map(hours), [[24, 36], [28, 40], [32, 44]]);
        assert!(turns[1].has_one_between(hour(27), hour(35)) && !turns[1].has_one_between(hour(28), hour(39)));
    }
}
