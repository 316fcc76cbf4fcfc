//! The task that drives a core's ring and timers, and the [`Runtime`] built on it.
//!
//! The driver is an ordinary task in glommio's one first-in, first-out queue, and goes to its back after every turn.
//! If no other task has run since its last turn, none is ready, and it sleeps in the ring. That takes one system call,
//! where sleeping in glommio's reactor takes eight. It is sound on two conditions:
//!
//! - Every task is [`Noticed`], which is to say spawned through the [`Runtime`].
//! - A task is woken only by another on its core, or by the driver. Other threads go through a `Mailbox`.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::SystemTime;

use super::idle::Idler;
use super::ring::Ring;
use super::timers::{self, Sleep, Timers};
use super::watched::Watch;
use super::{Core, StartError};
use crate::io::{Instant, LocalFuture, Runtime};

thread_local! {
    /// Whether a task has run since the driver's last turn.
    static ACTIVE: Cell<bool> = const { Cell::new(true) };
}

/// A task that tells the driver whenever it may have woken another.
pub(super) struct Noticed<'a, T>(pub(super) LocalFuture<'a, T>);

impl<T> Future for Noticed<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        ACTIVE.set(true);
        self.0.as_mut().poll(context)
    }
}

impl<T> Drop for Noticed<'_, T> {
    fn drop(&mut self) {
        ACTIVE.set(true);
    }
}

pub(super) struct Reactor {
    pub(super) ring: Ring,
    pub(super) timers: Timers,
    pub(super) idler: Idler,
    turns: Cell<u64>,
    yielded: RefCell<Vec<Waker>>,
}

impl Reactor {
    pub(super) fn new() -> Result<Reactor, StartError> {
        let (ring, timers) = (Ring::new()?, Timers::new().map_err(StartError::Other)?);
        Ok(Reactor { ring, timers, idler: Idler::default(), turns: Cell::new(0), yielded: RefCell::default() })
    }
}

impl Core {
    pub(super) async fn drive(self) {
        let _alarm = Watch::new(&self, self.0.timers.as_raw_fd(), libc::POLLIN);
        poll_fn(|context| {
            self.turn();
            context.waker().wake_by_ref();
            Poll::<()>::Pending
        })
        .await;
    }

    fn turn(&self) {
        let Reactor { ring, timers, idler, turns, yielded } = &*self.0;
        turns.update(|turns| turns + 1);
        if ACTIVE.replace(false) {
            ring.submit();
        } else {
            idler.wait(ring, timers);
        }
        ring.reap(self);
        // After reaping, so that an alarm which has been heard is known to be spent.
        timers.expire();
        // Last, so that they run behind whatever they were making room for.
        yielded.borrow_mut().drain(..).for_each(Waker::wake);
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
        glommio::spawn_local_into(Noticed(task), glommio::TaskQueueHandle::default())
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
            Poll::Pending
        }))
    }
}
