//! One core's timers, on the clock that leases use: it runs during suspend, which glommio's does not.
//!
//! A busy core compares the earliest deadline with the clock on each turn. An idle one is woken by a timerfd, which is
//! only ever moved earlier, so that the usual timeout, set and then dropped, costs no system call.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use rustix::time::{self, ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::reactor::Reactor;
use crate::io::Instant;

const NANOSECONDS: u64 = 1_000_000_000;

/// A deadline, and a serial number to tell equal ones apart.
type Key = (Instant, u64);

pub fn now() -> Instant {
    let time = time::clock_gettime(ClockId::Boottime);
    Instant(time.tv_sec as u64 * NANOSECONDS + time.tv_nsec as u64)
}

pub(super) struct Timers {
    waiting: RefCell<BTreeMap<Key, Waker>>,
    serial: Cell<u64>,
    alarm: OwnedFd,
    alarm_at: Cell<Option<Instant>>,
}

impl Timers {
    pub(super) fn new() -> io::Result<Timers> {
        let alarm = time::timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
        Ok(Timers { waiting: RefCell::default(), serial: Cell::new(0), alarm, alarm_at: Cell::new(None) })
    }

    /// Wakes the timers that are due.
    pub(super) fn expire(&self) {
        let now = now();
        self.alarm_at.set(self.alarm_at.get().filter(|at| *at > now));
        let mut waiting = self.waiting.borrow_mut();
        while let Some(timer) = waiting.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
        }
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.waiting.borrow().keys().next().map(|(deadline, _)| *deadline)
    }

    /// Makes the descriptor readable no later than the earliest deadline.
    pub(super) fn set_alarm(&self) {
        let Some(deadline) = self.earliest() else { return };
        if self.alarm_at.get().is_none_or(|at| at > deadline) {
            let it_value =
                Timespec { tv_sec: (deadline.0 / NANOSECONDS) as _, tv_nsec: (deadline.0 % NANOSECONDS) as _ };
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            time::timerfd_settime(&self.alarm, TimerfdTimerFlags::ABSTIME, &once).expect("the time is well formed");
            self.alarm_at.set(Some(deadline));
        }
    }
}

impl AsRawFd for Timers {
    fn as_raw_fd(&self) -> RawFd {
        self.alarm.as_raw_fd()
    }
}

pub(super) struct Sleep {
    reactor: Rc<Reactor>,
    key: Key,
}

impl Sleep {
    pub(super) fn new(reactor: Rc<Reactor>, deadline: Instant) -> Sleep {
        let serial = reactor.timers.serial.replace(reactor.timers.serial.get() + 1);
        Sleep { reactor, key: (deadline, serial) }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let (deadline, _) = self.key;
        if now() >= deadline {
            return Poll::Ready(());
        }
        let _replaced = self.reactor.timers.waiting.borrow_mut().insert(self.key, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        let _removed = self.reactor.timers.waiting.borrow_mut().remove(&self.key);
    }
}
