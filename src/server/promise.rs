//! One value, sent back from another thread to the task that asked for it.
//!
//! A promise that is dropped unkept resolves to `None`, so the asker never waits for a request that was lost.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::io::Task;
use crate::io::uring::{Core, Mailbox};

/// Far more than a core can have waiting: each is a charged call, or one of a few requests for status.
const PROMISES_MAX: usize = 1 << 16;

/// Empty until the promise is kept or broken.
type Outcome<T> = Mutex<Option<Option<T>>>;

/// The promises that one core's tasks wait for.
pub(super) struct Promises {
    resolved: Mailbox<usize>,
    waiters: Rc<RefCell<Slab<Option<Waker>>>>,
    _listener: Task,
}

impl Promises {
    pub(super) fn new(core: &Core) -> io::Result<Promises> {
        let resolved = Mailbox::new(PROMISES_MAX)?;
        let waiters = Rc::new(RefCell::new(Slab::<Option<Waker>>::new()));
        let (receiver, shared) = (resolved.receiver(core), waiters.clone());
        let listener = core.host().start(async move {
            loop {
                for key in receiver.receive().await {
                    // A key that has a new tenant by now costs that one a needless poll.
                    shared.borrow_mut().get_mut(key).and_then(Option::take).into_iter().for_each(Waker::wake);
                }
            }
        });
        Ok(Promises { resolved, waiters, _listener: listener })
    }

    pub(super) fn make<T>(&self) -> (Promise<T>, Answer<T>) {
        let (outcome, key) = (Arc::new(Outcome::new(None)), self.waiters.borrow_mut().insert(None));
        let promise = Promise { outcome: Arc::downgrade(&outcome), key, home: self.resolved.clone() };
        (promise, Answer { outcome, key, waiters: self.waiters.clone() })
    }
}

pub(super) struct Answer<T> {
    outcome: Arc<Outcome<T>>,
    key: usize,
    waiters: Rc<RefCell<Slab<Option<Waker>>>>,
}

impl<T> Future for Answer<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.waiters.borrow_mut()[self.key] = Some(context.waker().clone());
        self.outcome.lock().expect("nothing panics under this lock").take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Drop for Answer<T> {
    fn drop(&mut self) {
        let _waker = self.waiters.borrow_mut().remove(self.key);
    }
}

pub(super) struct Promise<T> {
    outcome: Weak<Outcome<T>>,
    key: usize,
    home: Mailbox<usize>,
}

impl<T> Promise<T> {
    pub(super) fn keep(mut self, value: T) {
        self.resolve(Some(value));
    }

    pub(super) async fn keep_after(self, work: impl Future<Output = T>) {
        self.keep(work.await);
    }

    /// Does nothing the second time, or if the asker has gone.
    fn resolve(&mut self, value: Option<T>) {
        if let Some(outcome) = std::mem::take(&mut self.outcome).upgrade() {
            *outcome.lock().expect("nothing panics under this lock") = Some(value);
            self.home.send(self.key).expect("a core waits for a bounded number of promises");
        }
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.resolve(None);
    }
}
