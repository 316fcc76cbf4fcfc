//! Clocks, randomness and tasks.

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::ops::{Add, Sub};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::LocalFuture;

/// Nanoseconds on a host's monotonic clock, which runs during suspend. Meaningless on any other host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Instant(pub u64);

impl Add<Duration> for Instant {
    type Output = Instant;
    fn add(self, duration: Duration) -> Instant {
        Instant(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Instant {
    type Output = Duration;
    fn sub(self, earlier: Instant) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// What an implementation of the seam provides on one core.
pub trait Runtime {
    fn now(&self) -> Instant;
    /// Nanoseconds since 1970. May step either way.
    fn wall_clock(&self) -> u64;
    /// Unpredictable outside the simulator.
    fn random(&self) -> u64;
    /// Queues the task. It is never polled inside this call.
    fn spawn(&self, task: LocalFuture<'static, ()>);
    fn sleep_until(&self, deadline: Instant) -> LocalFuture<'static, ()>;
    /// Resumes after the core has looked at its timers, sockets and disks, and other ready tasks have run.
    fn yield_now(&self) -> LocalFuture<'static, ()>;
}

/// A handle on this core's [`Runtime`].
#[derive(Clone)]
pub struct Host(Rc<dyn Runtime>);

impl std::ops::Deref for Host {
    type Target = dyn Runtime;
    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Host {
    pub fn new(runtime: Rc<dyn Runtime>) -> Host {
        Host(runtime)
    }

    pub fn sleep(&self, duration: Duration) -> LocalFuture<'static, ()> {
        self.sleep_until(self.now() + duration)
    }

    /// `None` if the time ran out first.
    pub async fn timeout<T>(&self, duration: Duration, work: impl Future<Output = T>) -> Option<T> {
        futures_lite::future::or(async { Some(work.await) }, async {
            self.sleep(duration).await;
            None
        })
        .await
    }

    /// Runs `work` to its end.
    pub fn detach(&self, work: impl Future<Output = ()> + 'static) {
        self.0.spawn(Box::pin(work));
    }

    /// Like [`Host::detach`], but begins inside this call, which spares a task for work that never waits.
    pub fn begin(&self, work: impl Future<Output = ()> + 'static) {
        let mut work = Box::pin(work);
        if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.0.spawn(work);
        }
    }

    /// Runs `work` until it ends or the returned handle is dropped.
    pub fn start(&self, work: impl Future<Output = ()> + 'static) -> Task {
        let control = Rc::new(RefCell::new(Control::default()));
        let task = Task(control.clone());
        let cancelled = poll_fn(move |context| {
            let mut control = control.borrow_mut();
            if control.cancelled {
                return Poll::Ready(());
            }
            control.waker.get_or_insert_with(|| context.waker().clone());
            Poll::Pending
        });
        self.detach(futures_lite::future::or(cancelled, work));
        task
    }
}

#[derive(Default)]
struct Control {
    cancelled: bool,
    waker: Option<Waker>,
}

/// Once this is dropped, its task is never polled again.
#[must_use = "dropping the handle cancels the task"]
pub struct Task(Rc<RefCell<Control>>);

impl Drop for Task {
    fn drop(&mut self) {
        let waker = {
            let mut control = self.0.borrow_mut();
            control.cancelled = true;
            control.waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}
