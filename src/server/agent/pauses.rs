//! Noticing that the process was stopped, or its host suspended, from gaps in the clock.
//!
//! A call read just after a pause may have sat in a socket through all of it, and may have been answered by another
//! member long ago. Its age must say so. The pause stops counting against a connection once that is seen empty after
//! the backlog has had time to arrive.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use crate::io::{Host, Instant, Task};

const TICK: Duration = Duration::from_millis(250);
/// A shorter gap is only a busy host.
const PAUSE_MIN: Duration = Duration::from_secs(1);
/// How long calls that were held up in the accept queue or behind a full window take to come in.
const BACKLOG_TIME: Duration = Duration::from_millis(500);

#[derive(Default)]
struct History {
    last_seen: Cell<Instant>,
    last_resumed: Cell<Instant>,
    total: Cell<Duration>,
    settled: Cell<Duration>,
}

impl History {
    fn observe(&self, now: Instant) {
        let gap = now - self.last_seen.replace(now);
        if gap >= PAUSE_MIN {
            self.total.update(|total| total + gap);
            self.last_resumed.set(now);
        } else if now - self.last_resumed.get() >= BACKLOG_TIME {
            self.settled.set(self.total.get());
        }
    }
}

pub(super) struct Pauses {
    history: Rc<History>,
    _ticker: Task,
}

impl Pauses {
    pub(super) fn watch(host: &Host) -> Pauses {
        let history = Rc::new(History { last_seen: host.now().into(), ..History::default() });
        let (clock, shared) = (host.clone(), history.clone());
        let ticker = host.start(async move {
            loop {
                clock.sleep(TICK).await;
                shared.observe(clock.now());
            }
        });
        Pauses { history, _ticker: ticker }
    }

    /// The length of all pauses up to `now`.
    pub(super) fn total(&self, now: Instant) -> Duration {
        self.history.observe(now);
        self.history.total.get()
    }

    /// The part of the total that no call arriving from now on has waited through.
    pub(super) fn settled(&self) -> Duration {
        self.history.settled.get()
    }
}
