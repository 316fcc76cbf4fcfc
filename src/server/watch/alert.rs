//! `--alert-command`: one at a time and in order, on a thread of its own.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use super::{Sight, State};
use crate::server::shell;

/// When it is full the oldest makes way, so the last word on each box is what a slow command gets to hear.
const QUEUE_MAX: usize = 256;
const RUN_TIME_MAX: Duration = Duration::from_secs(30);

/// The variables, without their prefix.
pub(super) struct Alert(Vec<(&'static str, String)>);

impl Alert {
    pub(super) fn new(member: &str, sight: &Sight, previous: Option<State>) -> Alert {
        let status = sight.replica.as_ref();
        Alert(vec![
            ("MEMBER", member.into()),
            ("BOX", sight.name.clone()),
            ("STATE", sight.state.name().into()),
            ("PREVIOUS_STATE", previous.map_or("starting", State::name).into()),
            ("MESSAGE", sight.describe()),
            ("ROLE", status.map(|status| super::metrics::role_name(status.role)).unwrap_or_default()),
            ("PRIMARY", status.and_then(|status| status.primary.clone()).unwrap_or_default()),
            ("EPOCH", status.map(|status| status.epoch.to_string()).unwrap_or_default()),
            ("MISSING", sight.missing().join(" ")),
            ("TIME", humantime::format_rfc3339_seconds(SystemTime::now()).to_string()),
        ])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outcomes {
    pub succeeded: u64,
    pub failed: u64,
    pub dropped: u64,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Alert>,
    is_running: bool,
    outcomes: Outcomes,
}

#[derive(Clone, Default)]
pub(super) struct Alerts(Arc<(Mutex<Queue>, Condvar)>);

impl Alerts {
    pub(super) fn start(command: String) -> io::Result<Alerts> {
        let alerts = Alerts::default();
        let shared = alerts.clone();
        let main = move || {
            loop {
                shared.run_next(&command, RUN_TIME_MAX);
            }
        };
        std::thread::Builder::new().name("echo-alerts".into()).spawn(main).map(|_| alerts)
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.0.lock().expect("nothing panics under this lock")
    }

    pub(super) fn raise(&self, alert: Alert) {
        let mut queue = self.queue();
        if queue.waiting.len() == QUEUE_MAX {
            queue.waiting.pop_front();
            queue.outcomes.dropped += 1;
        }
        queue.waiting.push_back(alert);
        self.0.1.notify_one();
    }

    pub(super) fn is_busy(&self) -> bool {
        let queue = self.queue();
        queue.is_running || !queue.waiting.is_empty()
    }

    pub(super) fn outcomes(&self) -> Outcomes {
        self.queue().outcomes
    }

    fn run_next(&self, command: &str, time_max: Duration) {
        let mut queue = self.0.1.wait_while(self.queue(), |queue| queue.waiting.is_empty()).expect("not poisoned");
        let alert = queue.waiting.pop_front().expect("waited for");
        queue.is_running = true;
        drop(queue);
        let outcome = shell::run(command, "ECHO_ALERT_", &alert.0, time_max);
        // The command itself stays out of the log, which the status page shows: it may hold a token.
        if let Err(error) = &outcome {
            tracing::warn!("--alert-command failed, and is not tried again for this change: {error}");
        }
        let queue = &mut *self.queue();
        queue.is_running = false;
        *(if outcome.is_ok() { &mut queue.outcomes.succeeded } else { &mut queue.outcomes.failed }) += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_command_is_killed_and_a_full_queue_keeps_the_newest_in_order() {
        let (alerts, file) = (Alerts::default(), tempfile::NamedTempFile::new().unwrap());
        (0..QUEUE_MAX + 2).for_each(|number| alerts.raise(Alert(vec![("BOX", format!("$(exit) {number}"))])));
        let append = format!("echo \"$ECHO_ALERT_BOX\" >>{}", file.path().display());
        alerts.run_next(&append, RUN_TIME_MAX);
        alerts.run_next("sleep 600; true", shell::POLL_INTERVAL);
        alerts.run_next("exit 3", RUN_TIME_MAX);
        alerts.run_next(&append, RUN_TIME_MAX);
        assert_eq!(std::fs::read_to_string(&file).unwrap(), "$(exit) 2\n$(exit) 5\n");
        assert_eq!(alerts.outcomes(), Outcomes { succeeded: 2, failed: 2, dropped: 2 });
    }
}
