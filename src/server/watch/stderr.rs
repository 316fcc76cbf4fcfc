//! Standard error, for threads that must never wait for it.
//!
//! Its reader may hang, as may the disk under it. So lines wait in a bounded queue for a thread of their own, and those
//! that do not fit are dropped and counted.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

const QUEUE_BYTES_MAX: usize = 256 << 10;
const FLUSH_TIME_MAX: Duration = Duration::from_secs(1);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Of those lines, and of the one being written.
    bytes: usize,
    dropped: u64,
    /// How many of those the log has not told of yet.
    untold: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0, dropped: 0, untold: 0 });
static FILLED: Condvar = Condvar::new();
static DRAINED: Condvar = Condvar::new();

/// The panic hook writes here too, so a poisoned lock must do.
fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Each write is kept or dropped as a whole.
pub struct Stderr;

impl io::Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.bytes + line.len() > QUEUE_BYTES_MAX {
            queue.dropped += 1;
            queue.untold += 1;
        } else {
            queue.bytes += line.len();
            queue.lines.push_back(line.into());
            FILLED.notify_one();
        }
        Ok(line.len())
    }

    /// Waits for the queue to empty, but not for long. For a process that is about to end.
    fn flush(&mut self) -> io::Result<()> {
        drop(DRAINED.wait_timeout_while(queue(), FLUSH_TIME_MAX, |queue| queue.bytes > 0));
        Ok(())
    }
}

pub(super) fn start_writer() -> io::Result<()> {
    std::thread::Builder::new().name("echo-log".into()).spawn(write_lines).map(drop)
}

pub(super) fn lines_dropped() -> u64 {
    queue().dropped
}

fn write_lines() {
    loop {
        let waiting = FILLED.wait_while(queue(), |queue| queue.lines.is_empty());
        let line = waiting.unwrap_or_else(PoisonError::into_inner).lines.pop_front().expect("it was waited for");
        let is_lost = write_all(&line).is_err();
        let mut queue = queue();
        queue.bytes -= line.len();
        queue.dropped += u64::from(is_lost);
        if queue.bytes == 0 {
            let untold = std::mem::take(&mut queue.untold);
            drop(queue);
            DRAINED.notify_all();
            if untold > 0 {
                tracing::warn!("{untold} lines of the log were dropped, because standard error was not read in time");
            }
        }
    }
}

/// Whoever shares the descriptor may have made it non-blocking.
fn write_all(mut bytes: &[u8]) -> rustix::io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(io::stderr(), bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::AGAIN | Errno::INTR) => drop(poll(&mut [PollFd::new(&io::stderr(), PollFlags::OUT)], None)),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
