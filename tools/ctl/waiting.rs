//! Showing what a command waits for: as a spinner on a terminal, and otherwise as a line for each change.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish};

use crate::Outcome;

pub const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// How long the server may be away, as for a restart.
const ABSENCE_MAX: Duration = Duration::from_secs(30);
/// What is over sooner is not worth a line.
const NOTICE: Duration = Duration::from_secs(1);

pub struct Waiting {
    spinner: ProgressBar,
    what: String,
    /// `None` once it has been printed.
    since: Option<Instant>,
}

impl Waiting {
    pub fn new() -> Waiting {
        Waiting {
            spinner: ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear),
            what: String::new(),
            since: None,
        }
    }

    /// `done` is from 0 to 1.
    pub fn show(&mut self, what: String, done: Option<f64>) {
        self.spinner.set_message(done.map_or(what.clone(), |done| format!("{what}, {:.0}%", (done * 100.0).floor())));
        self.spinner.tick();
        if what != self.what {
            (self.what, self.since) = (what, Some(Instant::now()));
        } else if self.since.take_if(|since| since.elapsed() >= NOTICE).is_some() && self.spinner.is_hidden() {
            eprintln!("{what}");
        }
    }

    /// Asks until the server answers.
    pub fn look<T>(&mut self, ask: impl Fn() -> Outcome<T>) -> Outcome<T> {
        let began = Instant::now();
        loop {
            match ask() {
                Err(_) if began.elapsed() < ABSENCE_MAX => {
                    self.show("waiting for this member to come back".into(), None)
                }
                Err(error) => {
                    return Err(format!("{error}. The change is recorded, and goes on without this command").into());
                }
                answer => return answer,
            }
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}
