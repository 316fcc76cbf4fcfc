//! The simulated implementation of the seam: many hosts on one thread, in virtual time.
//!
//! One seed gives one run. Every choice comes from the world's generator, and time moves only when no task is ready.

mod disk;
mod network;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::{Future, poll_fn};
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

pub use disk::{Disk, DiskFaults};
pub use network::{Network, Weather};

use super::{Host, Instant, LocalFuture, Runtime};

/// More polls than this at one instant mean that tasks are waking each other for ever.
const POLLS_PER_INSTANT_MAX: u64 = 20_000_000;
const WALL_CLOCK_START: u64 = 1_700_000_000_000_000_000;

type ReadyQueue = Arc<Mutex<VecDeque<u64>>>;
type Event = Box<dyn FnOnce()>;

struct TaskWaker {
    task: u64,
    ready: ReadyQueue,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.ready.lock().expect("one thread").push_back(self.task);
    }
}

struct Slot {
    future: LocalFuture<'static, ()>,
    waker: Waker,
    process: Rc<Process>,
}

struct Scheduler {
    now: Cell<Instant>,
    next_id: Cell<u64>,
    generator: RefCell<fastrand::Rng>,
    ready: ReadyQueue,
    tasks: RefCell<BTreeMap<u64, Slot>>,
    events: RefCell<BTreeMap<(Instant, u64), Event>>,
}

/// Owns every simulated task. Dropping it ends them all.
pub struct World {
    scheduler: Rc<Scheduler>,
}

/// A handle on the world's true time and its generator, for what lives inside the world.
#[derive(Clone)]
pub struct Fate(Weak<Scheduler>);

impl Scheduler {
    fn next_id(&self) -> u64 {
        self.next_id.replace(self.next_id.get() + 1)
    }

    fn poll(&self, task: u64) {
        let Some(mut slot) = self.tasks.borrow_mut().remove(&task) else { return };
        let process = slot.process.clone();
        if process.paused.get() {
            process.deferred.borrow_mut().push(slot.waker.clone());
        } else if process.alive.get() {
            let _named = process.span.enter();
            if slot.future.as_mut().poll(&mut Context::from_waker(&slot.waker)).is_ready() {
                return;
            }
        }
        if process.alive.get() {
            self.tasks.borrow_mut().insert(task, slot);
        }
    }
}

impl World {
    pub fn new(seed: u64) -> World {
        let scheduler = Scheduler {
            now: Cell::default(),
            next_id: Cell::new(0),
            generator: RefCell::new(fastrand::Rng::with_seed(seed)),
            ready: ReadyQueue::default(),
            tasks: RefCell::default(),
            events: RefCell::default(),
        };
        World { scheduler: Rc::new(scheduler) }
    }

    pub fn fate(&self) -> Fate {
        Fate(Rc::downgrade(&self.scheduler))
    }

    /// Runs the world until `work` ends, in a process of its own that nothing kills.
    ///
    /// # Panics
    /// If every task waits for something that will never happen.
    pub fn run<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> T {
        let scheduler = &self.scheduler;
        let outcome = Rc::new(RefCell::new(None));
        let slot = outcome.clone();
        self.fate().process("world").host().detach(async move {
            let value = work.await;
            slot.replace(Some(value));
        });
        let mut polls = 0;
        loop {
            if let Some(value) = outcome.take() {
                return value;
            }
            let task = scheduler.ready.lock().expect("one thread").pop_front();
            if let Some(task) = task {
                polls += 1;
                assert!(polls < POLLS_PER_INSTANT_MAX, "livelock: tasks run without time passing");
                scheduler.poll(task);
                continue;
            }
            let ((time, _), event) = scheduler.events.borrow_mut().pop_first().expect("deadlock: nothing can happen");
            scheduler.now.set(time);
            polls = 0;
            event();
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // Dropping a task can spawn another or schedule an event.
        while !self.scheduler.tasks.borrow().is_empty() || !self.scheduler.events.borrow().is_empty() {
            drop((self.scheduler.tasks.take(), self.scheduler.events.take()));
        }
    }
}

impl Fate {
    fn scheduler(&self) -> Rc<Scheduler> {
        self.0.upgrade().expect("the world outlives what is in it")
    }

    /// True time, which no simulated host can see.
    pub fn now(&self) -> Instant {
        self.scheduler().now.get()
    }

    pub fn roll<T>(&self, choose: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
        choose(&mut self.scheduler().generator.borrow_mut())
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.roll(|generator| generator.f64()) < probability
    }

    pub fn between(&self, low: Duration, high: Duration) -> Duration {
        low + (high - low).mul_f64(self.roll(|generator| generator.f64()))
    }

    pub fn after(&self, delay: Duration, event: impl FnOnce() + 'static) {
        let scheduler = self.scheduler();
        let key = (scheduler.now.get() + delay, scheduler.next_id());
        scheduler.events.borrow_mut().insert(key, Box::new(event));
    }

    pub fn sleep(&self, delay: Duration) -> LocalFuture<'static, ()> {
        let (completer, completion) = completion();
        self.after(delay, move || completer.complete(()));
        completion
    }

    /// A process whose clock keeps true time, from an arbitrary origin.
    pub fn process(&self, name: &str) -> Rc<Process> {
        self.drifting_process(name, 0.0)
    }

    /// A process whose clock runs at `1 + drift` times true speed.
    pub fn drifting_process(&self, name: &str, drift: f64) -> Rc<Process> {
        Rc::new_cyclic(|this| Process {
            this: this.clone(),
            fate: self.clone(),
            span: tracing::info_span!(parent: None, "host", name),
            alive: Cell::new(true),
            paused: Cell::new(false),
            deferred: RefCell::default(),
            clock_origin: self.roll(|generator| generator.u64(..1 << 50)),
            drift,
            wall_clock_offset: Cell::new(0),
        })
    }
}

/// A simulated process: a set of tasks and their clocks.
pub struct Process {
    this: Weak<Process>,
    fate: Fate,
    span: tracing::Span,
    alive: Cell<bool>,
    paused: Cell<bool>,
    /// Tasks that were woken during a pause.
    deferred: RefCell<Vec<Waker>>,
    clock_origin: u64,
    drift: f64,
    wall_clock_offset: Cell<i64>,
}

impl Process {
    pub fn host(self: &Rc<Self>) -> Host {
        Host::new(self.clone())
    }

    /// Drops every task where it stands.
    pub fn kill(&self) {
        self.alive.set(false);
        let scheduler = self.fate.scheduler();
        let doomed: Vec<_> = scheduler.tasks.borrow_mut().extract_if(.., |_, slot| !slot.process.alive.get()).collect();
        drop(doomed);
    }

    pub fn pause(&self) {
        self.paused.set(true);
    }

    /// The tasks that became ready meanwhile run in any order.
    pub fn resume(&self) {
        self.paused.set(false);
        let mut deferred = self.deferred.take();
        self.fate.roll(|generator| generator.shuffle(&mut deferred));
        deferred.into_iter().for_each(Waker::wake);
    }

    pub fn step_wall_clock(&self, nanoseconds: i64) {
        self.wall_clock_offset.set(self.wall_clock_offset.get() + nanoseconds);
    }
}

impl Runtime for Process {
    fn now(&self) -> Instant {
        let elapsed = self.fate.now().0;
        Instant((self.clock_origin + elapsed).saturating_add_signed((elapsed as f64 * self.drift) as i64))
    }

    fn wall_clock(&self) -> u64 {
        (WALL_CLOCK_START + self.fate.now().0).saturating_add_signed(self.wall_clock_offset.get())
    }

    fn random(&self) -> u64 {
        self.fate.roll(|generator| generator.u64(..))
    }

    fn spawn(&self, future: LocalFuture<'static, ()>) {
        let Some(scheduler) = self.fate.0.upgrade().filter(|_| self.alive.get()) else { return };
        let task = scheduler.next_id();
        let waker = Waker::from(Arc::new(TaskWaker { task, ready: scheduler.ready.clone() }));
        waker.wake_by_ref();
        let process = self.this.upgrade().expect("called through the Rc");
        scheduler.tasks.borrow_mut().insert(task, Slot { future, waker, process });
    }

    fn sleep_until(&self, deadline: Instant) -> LocalFuture<'static, ()> {
        // Rounded up, so that the clock has reached the deadline on waking.
        self.fate.sleep((deadline - self.now()).div_f64(1.0 + self.drift) + Duration::from_micros(1))
    }

    fn yield_now(&self) -> LocalFuture<'static, ()> {
        self.fate.sleep(Duration::from_micros(1))
    }
}

struct Completer<T>(Rc<RefCell<(Option<T>, Option<Waker>)>>);

impl<T> Completer<T> {
    fn complete(self, value: T) {
        if let (_, Some(waker)) = self.0.replace((Some(value), None)) {
            waker.wake();
        }
    }
}

/// A future and the means to resolve it. If the completer is dropped, the future waits for ever.
fn completion<T: 'static>() -> (Completer<T>, LocalFuture<'static, T>) {
    let shared = Rc::new(RefCell::new((None, None)));
    let completer = Completer(shared.clone());
    let future = poll_fn(move |context| {
        let (value, waker) = &mut *shared.borrow_mut();
        *waker = Some(context.waker().clone());
        value.take().map_or(Poll::Pending, Poll::Ready)
    });
    (completer, Box::pin(future))
}
