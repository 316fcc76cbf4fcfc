//! Non-blocking descriptors whose readiness the ring reports, by one multishot poll each.
//!
//! The kernel reports changes, not states. So a direction counts as ready until a call shows that it is not, and
//! reports are only ever handled between tasks, never between that call and the note of its outcome.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use io_uring::{opcode, types};

use super::Core;
use super::ring::{Handler, Slot};

#[derive(Default)]
struct Direction {
    exhausted: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Direction {
    fn poll<T>(&self, context: &mut Context<'_>, mut call: impl FnMut() -> io::Result<T>) -> Poll<io::Result<T>> {
        while !self.exhausted.get() {
            match call() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.exhausted.set(true),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return Poll::Ready(result),
            }
        }
        let same = self.waiter.take().filter(|waiter| waiter.will_wake(context.waker()));
        self.waiter.set(Some(same.unwrap_or_else(|| context.waker().clone())));
        Poll::Pending
    }

    fn set_ready(&self) {
        self.exhausted.set(false);
        if let Some(waiter) = self.waiter.take() {
            waiter.wake();
        }
    }
}

struct Readiness {
    descriptor: RawFd,
    events: i16,
    /// `None` once nobody is interested.
    slot: Cell<Option<Slot>>,
    read: Direction,
    write: Direction,
    /// An end of file or an error waits behind the data, and will not be reported again.
    ended: Cell<bool>,
}

impl Readiness {
    #[expect(unsafe_code)]
    fn arm(self: &Rc<Self>, core: &Core) {
        let entry = opcode::PollAdd::new(types::Fd(self.descriptor), self.events as u32).multi(true).build();
        // SAFETY: a poll points to no memory.
        self.slot.set(Some(unsafe { core.0.ring.queue(entry, self.clone()) }));
    }
}

impl Handler for Readiness {
    fn complete(self: Rc<Self>, core: &Core, result: i32, last: bool) {
        // If the poll itself failed, the waiters try their calls, and those tell the truth.
        let events = if result < 0 { libc::POLLIN | libc::POLLOUT } else { result as i16 };
        let broken = events & (libc::POLLERR | libc::POLLHUP) != 0;
        let ended = broken || events & libc::POLLRDHUP != 0;
        self.ended.set(self.ended.get() || ended);
        if ended || events & libc::POLLIN != 0 {
            self.read.set_ready();
        }
        if broken || events & libc::POLLOUT != 0 {
            self.write.set_ready();
        }
        // The kernel ends a multishot poll when the completion queue overflows.
        if last && self.slot.get().is_some() {
            self.arm(core);
        }
    }
}

/// Interest in a descriptor, until dropped.
pub(super) struct Watch {
    core: Core,
    readiness: Rc<Readiness>,
}

impl Watch {
    pub(super) fn new(core: &Core, descriptor: RawFd, events: i16) -> Watch {
        let (read, write) = Default::default();
        let readiness = Rc::new(Readiness { descriptor, events, slot: None.into(), read, write, ended: false.into() });
        readiness.arm(core);
        Watch { core: core.clone(), readiness }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // The poll holds the file open, so a socket really closes only when this reaches the kernel.
        self.core.0.ring.cancel(self.readiness.slot.take().expect("armed until now"));
        self.readiness.read.waiter.take();
        self.readiness.write.waiter.take();
    }
}

/// A non-blocking descriptor that one task may read while another writes.
pub struct Watched<T> {
    watch: Watch,
    inner: T,
}

impl<T: AsRawFd> Watched<T> {
    pub fn for_reading(core: &Core, inner: T) -> Watched<T> {
        Watched { watch: Watch::new(core, inner.as_raw_fd(), libc::POLLIN), inner }
    }

    pub(super) fn for_both(core: &Core, inner: T) -> Watched<T> {
        Watched { watch: Watch::new(core, inner.as_raw_fd(), libc::POLLIN | libc::POLLOUT | libc::POLLRDHUP), inner }
    }
}

impl<T> Watched<T> {
    pub fn get(&self) -> &T {
        &self.inner
    }

    pub fn into_inner(self) -> T {
        self.inner
    }

    /// Makes `call` once there may be something to read, and again for as long as it would block.
    pub fn poll_read_with<R>(
        &self,
        context: &mut Context<'_>,
        mut call: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        self.watch.readiness.read.poll(context, || call(&self.inner))
    }

    pub(super) fn poll_write_with<R>(
        &self,
        context: &mut Context<'_>,
        mut call: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        self.watch.readiness.write.poll(context, || call(&self.inner))
    }

    /// Notes that the last read took all there was, which saves the call that would only say so.
    pub(super) fn set_drained(&self) {
        self.watch.readiness.read.exhausted.set(!self.watch.readiness.ended.get());
    }
}
