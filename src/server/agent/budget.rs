//! A pool of memory, shared fairly between client addresses.
//!
//! - An address never takes so much that it would hold more than was free. So one address gets at most half the
//!   pool, and however many are busy, some is left for a newcomer.
//! - An address that holds nothing may take whatever fits. If its request does not fit, nobody overtakes it.
//! - An address's requests are granted in order, and waiting addresses take turns.
//! - A queue has at most one entry for each connection.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::rc::{Rc, Weak};

use crate::io::Signal;

pub(super) struct Pool {
    size: usize,
    used: Cell<usize>,
    accounts: RefCell<BTreeMap<IpAddr, Weak<Account>>>,
    /// The accounts that have waiters.
    turns: RefCell<VecDeque<Rc<Account>>>,
    /// The first of `turns` holds nothing, and still does not fit.
    exhausted: Cell<bool>,
}

impl Pool {
    pub(super) fn new(size: usize) -> Rc<Pool> {
        let (used, accounts, turns, exhausted) = Default::default();
        Rc::new(Pool { size, used, accounts, turns, exhausted })
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn account(self: &Rc<Self>, address: IpAddr) -> Rc<Account> {
        let mut accounts = self.accounts.borrow_mut();
        let entry = accounts.entry(address).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let account = Rc::new(Account { pool: self.clone(), address, held: 0.into(), waiters: RefCell::default() });
            *entry = Rc::downgrade(&account);
            account
        })
    }

    fn grant(&self) {
        let mut turns = self.turns.borrow_mut();
        self.exhausted.set(false);
        let mut refused = 0;
        while refused < turns.len() {
            let account = turns.pop_front().expect("not empty");
            let mut waiters = account.waiters.borrow_mut();
            if let Some(waiter) = waiters.pop_front_if(|waiter| account.may_take(waiter.bytes)) {
                waiter.ticket.set(Some(account.issue(waiter.bytes)));
                waiter.granted.notify();
                refused = 0;
            } else if account.held.get() == 0 {
                self.exhausted.set(true);
                return turns.push_front(account.clone());
            } else {
                refused += 1;
            }
            if !waiters.is_empty() {
                turns.push_back(account.clone());
            }
        }
    }
}

/// One address's use of a pool.
pub(super) struct Account {
    pool: Rc<Pool>,
    address: IpAddr,
    held: Cell<usize>,
    waiters: RefCell<VecDeque<Rc<Waiter>>>,
}

struct Waiter {
    bytes: usize,
    ticket: Cell<Option<Ticket>>,
    granted: Signal,
}

/// Takes a waiter that gives up out of its queue.
struct Place<'a> {
    account: &'a Rc<Account>,
    waiter: Rc<Waiter>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let still_queued = Rc::strong_count(&self.waiter) > 1;
        if still_queued {
            let Account { pool, waiters, .. } = &**self.account;
            waiters.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.waiter));
            if waiters.borrow().is_empty() {
                pool.turns.borrow_mut().retain(|other| !Rc::ptr_eq(other, self.account));
            }
            pool.grant();
        }
    }
}

impl Account {
    pub(super) async fn take(self: &Rc<Self>, bytes: usize) -> Ticket {
        assert!(bytes <= self.pool.size, "{bytes} bytes would never be granted");
        if !self.is_contended() && self.may_take(bytes) {
            return self.issue(bytes);
        }
        let waiter = Rc::new(Waiter { bytes, ticket: None.into(), granted: Signal::default() });
        if self.waiters.borrow().is_empty() {
            self.pool.turns.borrow_mut().push_back(self.clone());
        }
        self.waiters.borrow_mut().push_back(waiter.clone());
        let place = Place { account: self, waiter };
        self.pool.grant();
        place.waiter.granted.wait_for(|| place.waiter.ticket.take()).await
    }

    /// Whether somebody waits for memory that this address holds. One who waits for its own share to allow more
    /// has no claim on another's.
    pub(super) fn is_contended(&self) -> bool {
        self.pool.exhausted.get() || !self.waiters.borrow().is_empty()
    }

    fn may_take(&self, bytes: usize) -> bool {
        self.held.get() + bytes <= self.pool.size.saturating_sub(self.pool.used.get())
    }

    fn issue(self: &Rc<Self>, bytes: usize) -> Ticket {
        self.adjust(0, bytes);
        Ticket { account: self.clone(), bytes }
    }

    fn adjust(&self, old: usize, new: usize) {
        self.held.update(|held| held - old + new);
        self.pool.used.update(|used| used - old + new);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.pool.accounts.borrow_mut().remove(&self.address);
    }
}

/// The right to use some bytes, until dropped.
pub(super) struct Ticket {
    account: Rc<Account>,
    bytes: usize,
}

impl Ticket {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Records what is really in use. Growth is not waited for.
    pub(super) fn resize(&mut self, bytes: usize) {
        self.account.adjust(self.bytes, bytes);
        self.bytes = bytes;
        self.account.pool.grant();
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_lite::future::{block_on, poll_once};

    use super::*;

    fn now<T>(future: impl Future<Output = T>) -> Option<T> {
        block_on(poll_once(future))
    }

    fn accounts<const N: usize>(pool: &Rc<Pool>) -> [Rc<Account>; N] {
        std::array::from_fn(|index| pool.account([10, 0, 0, index as u8].into()))
    }

    #[test]
    fn a_greedy_address_gets_half_and_hinders_only_itself() {
        let pool = Pool::new(100);
        let [greedy, modest] = accounts(&pool);
        let mut held: Vec<_> = std::iter::from_fn(|| now(greedy.take(10))).collect();
        assert_eq!(held.len(), 5);

        let mut waiting = pin!(greedy.take(10));
        assert!(now(&mut waiting).is_none());
        assert!(greedy.is_contended() && !modest.is_contended());
        assert!(now(modest.take(20)).is_some());
        held.pop();
        assert!(now(&mut waiting).is_some());
    }

    #[test]
    fn a_large_request_is_not_overtaken_until_it_gives_up() {
        let pool = Pool::new(100);
        let [first, large, small] = accounts(&pool);
        let held = now(first.take(60));
        let mut waiting_large = Box::pin(large.take(50));
        let mut waiting_small = Box::pin(small.take(1));
        assert!(now(&mut waiting_large).is_none() && now(&mut waiting_small).is_none());
        assert!(first.is_contended());

        drop(waiting_large);
        assert!(now(&mut waiting_small).is_some());
        drop((held, waiting_small));
        drop((first, large, small));
        assert_eq!((pool.used.get(), pool.accounts.borrow().len(), pool.turns.borrow().len()), (0, 0, 0));
    }
}
