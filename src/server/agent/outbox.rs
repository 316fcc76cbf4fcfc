//! A connection's finished replies. All that are ready leave in one vectored write, straight from their pages.
//!
//! Each reply holds its call's charge, which is what bounds the queue.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::load::Charge;
use crate::io::{Payload, Signal, Stream};
use crate::replica::Reset;
use crate::rpc::record_mark;

/// The kernel's limit for one write.
const SLICES_MAX: usize = 1024;
/// A callback, which is small and has no charge, is dropped rather than join a queue this long.
const QUEUE_FULL: usize = 512;

struct Reply {
    mark: [u8; 4],
    payload: Payload,
    /// `None` for a callback.
    _charge: Option<Charge>,
}

impl Reply {
    fn length(&self) -> usize {
        self.mark.len() + self.payload.len()
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    replies: RefCell<VecDeque<Reply>>,
    /// How much of the first reply has been written.
    written: Cell<usize>,
    reset: Cell<bool>,
    /// Callbacks that the client has yet to answer.
    pub(super) callbacks: Cell<u32>,
    changed: Signal,
}

impl Outbox {
    pub(super) fn deliver(&self, outcome: Result<Payload, Reset>, mut charge: Charge) {
        match outcome {
            Ok(payload) => {
                charge.resize(payload.len() + super::load::OVERHEAD_BYTES);
                let reply = Reply { mark: record_mark(payload.len()), payload, _charge: Some(charge) };
                self.replies.borrow_mut().push_back(reply);
            }
            Err(Reset) => self.reset.set(true),
        }
        self.changed.notify();
    }

    pub(super) fn call_back(&self, record: Bytes) {
        let mut replies = self.replies.borrow_mut();
        if replies.len() < QUEUE_FULL {
            replies.push_back(Reply { mark: record_mark(record.len()), payload: record.into(), _charge: None });
            self.callbacks.update(|count| count.saturating_add(1));
            self.changed.notify();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.replies.borrow().is_empty()
    }

    /// Waits for something to write, or for a call that can get no reply.
    pub(super) async fn ready(&self) -> Result<(), Reset> {
        self.changed.wait_until(|| self.reset.get() || !self.is_empty()).await;
        if self.reset.get() { Err(Reset) } else { Ok(()) }
    }

    /// Writes once, and gives the count.
    pub(super) fn poll_write(&self, context: &mut Context<'_>, stream: &impl Stream) -> Poll<io::Result<usize>> {
        let mut replies = self.replies.borrow_mut();
        let mut slices = Vec::with_capacity(2 * replies.len());
        let mut skip = self.written.get();
        for slice in replies.iter().flat_map(|reply| [&reply.mark[..]].into_iter().chain(reply.payload.slices())) {
            if slices.len() == SLICES_MAX {
                break;
            }
            if skip < slice.len() {
                slices.push(IoSlice::new(&slice[skip..]));
            }
            skip = skip.saturating_sub(slice.len());
        }
        let count = ready!(stream.poll_write(context, &slices))?;
        let mut written = self.written.get() + count;
        while let Some(reply) = replies.pop_front_if(|reply| reply.length() <= written) {
            written -= reply.length();
        }
        self.written.set(written);
        Poll::Ready(Ok(count))
    }
}
