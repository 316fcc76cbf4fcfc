//! The task that drives a core's ring and timers, and the [`Runtime`] built on it.
//!
//! The driver is an ordinary task in glommio's one first-in, first-out queue. It takes another turn after each turn
//! that woke somebody, so a busy core submits and reaps in batches without entering glommio's reactor. Only when a
//! turn finds nothing does it wait, through glommio, for the ring to have a completion.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::AsRawFd;
use std::task::{Poll, Waker};
use std::time::SystemTime;

use glommio::io::{PollState, PollableFd};

use super::ring::Ring;
use super::timers::{self, Sleep, Timers};
use super::watched::Watch;
use super::{Core, StartError};
use crate::io::{Instant, LocalFuture, Runtime};

pub(super) struct Reactor {
    pub(super) ring: Ring,
    pub(super) timers: Timers,
    /// Set only while the driver waits.
    driver: Cell<Option<Waker>>,
    turns: Cell<u64>,
    yielded: RefCell<Vec<Waker>>,
}

impl Reactor {
    pub(super) fn new() -> Result<Reactor, StartError> {
        Ok(Reactor {
            ring: Ring::new()?,
            timers: Timers::new().map_err(StartError::Other)?,
            driver: Cell::new(None),
            turns: Cell::new(0),
            yielded: RefCell::default(),
        })
    }

    /// Makes the driver take a turn after the tasks that are ready now.
    pub(super) fn wake_driver(&self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }
}

impl Core {
    pub(super) async fn drive(self) {
        let ring = PollableFd::new(self.0.ring.as_raw_fd()).expect("runs on an executor");
        let mut registration = PollState::new();
        let _alarm = Watch::new(&self, self.0.timers.as_raw_fd(), libc::POLLIN);
        poll_fn(|context| {
            self.0.driver.set(None);
            if self.turn() || ring.poll_readable(context, &mut registration).is_ready() {
                context.waker().wake_by_ref();
            } else {
                self.0.timers.set_alarm();
                self.0.driver.set(Some(context.waker().clone()));
            }
            Poll::<()>::Pending
        })
        .await;
    }

    /// Tells whether another turn is due.
    fn turn(&self) -> bool {
        let reactor = &self.0;
        reactor.turns.set(reactor.turns.get() + 1);
        reactor.ring.submit();
        let expired = reactor.timers.expire();
        let completed = reactor.ring.reap(self);
        // Last, so that they run behind whatever they were making room for.
        let yielded = reactor.yielded.borrow_mut().drain(..).map(Waker::wake).count() > 0;
        expired || completed || yielded || reactor.ring.has_unsubmitted()
    }
}

impl Runtime for Core {
    fn now(&self) -> Instant {
        timers::now()
    }

    fn wall_clock(&self) -> u64 {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        u64::try_from(since_1970.as_nanos()).unwrap_or(u64::MAX)
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        super::fill_random(&mut bytes);
        u64::from_ne_bytes(bytes)
    }

    fn spawn(&self, task: LocalFuture<'static, ()>) {
        // Unlike `spawn_local`, this does not poll the task at once.
        glommio::spawn_local_into(task, glommio::TaskQueueHandle::default())
            .expect("the default queue exists")
            .detach();
    }

    fn sleep_until(&self, deadline: Instant) -> LocalFuture<'static, ()> {
        Box::pin(Sleep::new(self.0.clone(), deadline))
    }

    fn yield_now(&self) -> LocalFuture<'static, ()> {
        let reactor = self.0.clone();
        let mut first_polled = None;
        Box::pin(poll_fn(move |context| {
            if *first_polled.get_or_insert(reactor.turns.get()) != reactor.turns.get() {
                return Poll::Ready(());
            }
            reactor.yielded.borrow_mut().push(context.waker().clone());
            reactor.wake_driver();
            Poll::Pending
        }))
    }
}
