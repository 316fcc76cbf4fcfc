//! Waiting for a condition on one core.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// A condition variable for tasks. Whoever changes the state that waiters look at calls [`Signal::notify`].
#[derive(Default)]
pub struct Signal {
    /// A slot is emptied when its waiter is dropped, so that abandoned waits do not pile up.
    waiters: RefCell<Vec<Option<Waker>>>,
    vacant: RefCell<Vec<usize>>,
    notifications: Cell<u64>,
}

/// A waiter's slot, valid until the next notification.
struct Registration<'a> {
    signal: &'a Signal,
    slot: Option<(u64, usize)>,
}

impl Registration<'_> {
    fn live_slot(&self) -> Option<usize> {
        self.slot.filter(|(round, _)| *round == self.signal.notifications.get()).map(|(_, slot)| slot)
    }

    fn register(&mut self, waker: &Waker) {
        let mut waiters = self.signal.waiters.borrow_mut();
        let slot = self.live_slot().or_else(|| self.signal.vacant.borrow_mut().pop()).unwrap_or_else(|| {
            waiters.push(None);
            waiters.len() - 1
        });
        waiters[slot] = Some(waker.clone());
        self.slot = Some((self.signal.notifications.get(), slot));
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        if let Some(slot) = self.live_slot() {
            let waker = self.signal.waiters.borrow_mut()[slot].take();
            self.signal.vacant.borrow_mut().push(slot);
            drop(waker);
        }
    }
}

impl Signal {
    /// Wakes every waiter.
    pub fn notify(&self) {
        self.notifications.set(self.notifications.get() + 1);
        self.vacant.borrow_mut().clear();
        let mut woken = self.waiters.take();
        woken.drain(..).flatten().for_each(Waker::wake);
        // The next waiters reuse the room.
        let waiters = &mut *self.waiters.borrow_mut();
        if waiters.is_empty() {
            *waiters = woken;
        }
    }

    /// Calls `ready` now and after each notification, until it gives a value.
    pub async fn wait_for<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        let mut registration = Registration { signal: self, slot: None };
        poll_fn(|context| match ready() {
            Some(value) => Poll::Ready(value),
            None => {
                registration.register(context.waker());
                Poll::Pending
            }
        })
        .await
    }

    pub async fn wait_until(&self, mut ready: impl FnMut() -> bool) {
        self.wait_for(|| ready().then_some(())).await;
    }

    /// Waits for the first notification after this call.
    pub fn notified(&self) -> impl Future<Output = ()> {
        let seen = self.notifications.get();
        self.wait_until(move || self.notifications.get() != seen)
    }
}
