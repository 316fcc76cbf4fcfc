//! A bounded queue from any thread to one core.
//!
//! The bell is an eventfd on the receiver's ring, so a busy core hears it on its next turn. It rings only when the
//! queue stops being empty, and the receiver takes everything at once: a burst costs one system call.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll};

use rustix::event::{EventfdFlags, eventfd};

use super::{Core, Watched};

struct Shared<T> {
    queue: Mutex<Vec<T>>,
    capacity: usize,
    bell: OwnedFd,
}

pub struct Mailbox<T>(Arc<Shared<T>>);

impl<T> Mailbox<T> {
    pub fn new(capacity: usize) -> io::Result<Mailbox<T>> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Mailbox(Arc::new(Shared { queue: Mutex::default(), capacity, bell })))
    }

    /// Gives the message back if the mailbox is full.
    pub fn send(&self, message: T) -> Result<(), T> {
        let mut queue = self.queue();
        if queue.len() == self.0.capacity {
            return Err(message);
        }
        queue.push(message);
        let first = queue.len() == 1;
        drop(queue);
        if first {
            // The poll reports every write, so the count is never read. It would take centuries to fill.
            rustix::io::write(&self.0.bell, &1u64.to_ne_bytes()).expect("an eventfd takes a write");
        }
        Ok(())
    }

    /// A mailbox has one receiver.
    pub fn receiver(&self, core: &Core) -> Receiver<T> {
        Receiver(Watched::for_reading(core, self.clone()))
    }

    fn queue(&self) -> MutexGuard<'_, Vec<T>> {
        self.0.queue.lock().expect("nothing panics under this lock")
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Mailbox<T> {
        Mailbox(self.0.clone())
    }
}

impl<T> AsRawFd for Mailbox<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.bell.as_raw_fd()
    }
}

pub struct Receiver<T>(Watched<Mailbox<T>>);

impl<T> Receiver<T> {
    /// All that has been sent since the last call, in order, and at least one message.
    pub fn poll_receive(&self, context: &mut Context<'_>) -> Poll<Vec<T>> {
        let messages = self.0.poll_read_with(context, |mailbox| {
            let messages = std::mem::take(&mut *mailbox.queue());
            if messages.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(messages) }
        });
        self.0.set_drained();
        messages.map(|messages| messages.expect("the only error is to be empty"))
    }

    pub async fn receive(&self) -> Vec<T> {
        poll_fn(|context| self.poll_receive(context)).await
    }
}
