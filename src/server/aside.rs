//! Work that may block, done where no box waits for it.

use std::sync::mpsc::{self, TryRecvError};

use super::shell::POLL_INTERVAL;
use crate::io::Host;

/// Runs `work` on a thread of its own, which goes on to its end if this is dropped.
pub(super) async fn run<T: Send + 'static>(
    host: &Host,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    let (sender, receiver) = mpsc::channel();
    let started = std::thread::Builder::new().name("echo-aside".into()).spawn(move || drop(sender.send(work())));
    started.map_err(|error| format!("cannot start a thread: {error}"))?;
    loop {
        host.sleep(POLL_INTERVAL).await;
        match receiver.try_recv() {
            Err(TryRecvError::Empty) => {}
            outcome => return outcome.map_err(|_| "its thread has ended".into()),
        }
    }
}
