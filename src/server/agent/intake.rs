//! Reading a connection's records, with no memory held that was not accounted for.
//!
//! Reads go into a buffer on loan from the core, so that one system call fetches many pipelined calls. The loan is
//! returned before waiting for the client, and is never waited for: when all are out, a connection reads a kilobyte at
//! a time. So a connection that is idle, or has sent half a small call, holds only the bytes that it sent.
//!
//! A longer record is read straight into a buffer of its own, which its owner pays for first.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::load::SMALL_RECORD_BYTES;
use crate::io::{Host, Instant, Stream};
use crate::rpc::{Fragment, RecordReader};

const LOAN_BYTES: usize = 32 << 10;

/// A core's read buffers.
pub(super) struct Buffers {
    spare: RefCell<Vec<Vec<u8>>>,
    unallocated: Cell<usize>,
}

impl Buffers {
    pub(super) fn new(memory: usize) -> Buffers {
        Buffers { spare: RefCell::default(), unallocated: Cell::new(memory / LOAN_BYTES) }
    }

    fn lend(&self) -> Option<Vec<u8>> {
        self.spare.borrow_mut().pop().or_else(|| {
            self.unallocated.set(self.unallocated.get().checked_sub(1)?);
            Some(vec![0; LOAN_BYTES])
        })
    }
}

fn more_expected(read: io::Result<usize>) -> io::Result<usize> {
    read.and_then(|count| if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(count) })
}

pub(super) struct Intake<'a, S> {
    host: &'a Host,
    stream: &'a S,
    buffers: &'a Buffers,
    /// On loan if it is [`LOAN_BYTES`] long.
    staged: Vec<u8>,
    unread: Range<usize>,
    last_read: Instant,
}

impl<'a, S: Stream> Intake<'a, S> {
    pub(super) fn new(host: &'a Host, stream: &'a S, buffers: &'a Buffers) -> Self {
        Intake { host, stream, buffers, staged: Vec::new(), unread: 0..0, last_read: host.now() }
    }

    /// When the bytes that are unread came in.
    pub(super) fn last_read(&self) -> Instant {
        self.last_read
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    /// Reads once, behind what is unread, which is less than a small record. The end of the stream is an error.
    pub(super) fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.make_room();
        let Poll::Ready(read) = self.stream.poll_read(context, &mut self.staged[self.unread.end..]) else {
            self.return_loan();
            return Poll::Pending;
        };
        self.unread.end += more_expected(read)?;
        self.last_read = self.host.now();
        Poll::Ready(Ok(()))
    }

    fn make_room(&mut self) {
        let unread = self.unread.clone();
        self.unread = 0..unread.len();
        if self.staged.len() == LOAN_BYTES {
            self.staged.copy_within(unread, 0);
        } else {
            let mut larger = self.buffers.lend().unwrap_or_else(|| vec![0; SMALL_RECORD_BYTES]);
            larger[..unread.len()].copy_from_slice(&self.staged[unread]);
            self.staged = larger;
        }
    }

    async fn take(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.unread.len() < count {
            poll_fn(|context| self.poll_fill(context)).await?;
        }
        self.unread.start += count;
        Ok(&self.staged[self.unread.start - count..self.unread.start])
    }

    pub(super) async fn first_mark(&mut self) -> io::Result<Fragment> {
        Ok(Fragment::first(self.take(4).await?.try_into().expect("four bytes"))?)
    }

    pub(super) async fn small_record(&mut self, length: usize) -> io::Result<Bytes> {
        self.take(length).await.map(Bytes::copy_from_slice)
    }

    /// Takes one step towards the end of an unfinished record, and gives the record if that was the last.
    pub(super) async fn extend(&mut self, reader: &mut RecordReader) -> io::Result<Option<Bytes>> {
        let missing = reader.spare();
        let count = if self.is_empty() {
            self.return_loan();
            more_expected(poll_fn(|context| self.stream.poll_read(context, missing)).await)?
        } else {
            let count = missing.len().min(self.unread.len());
            missing[..count].copy_from_slice(self.take(count).await?);
            count
        };
        reader.advance(count);
        Ok(reader.next_record()?)
    }
}

impl<S> Intake<'_, S> {
    fn return_loan(&mut self) {
        let kept = self.staged[self.unread.clone()].to_vec();
        self.unread = 0..kept.len();
        let buffer = std::mem::replace(&mut self.staged, kept);
        if buffer.len() == LOAN_BYTES {
            self.buffers.spare.borrow_mut().push(buffer);
        }
    }
}

impl<S> Drop for Intake<'_, S> {
    fn drop(&mut self) {
        self.unread = 0..0;
        self.return_loan();
    }
}
