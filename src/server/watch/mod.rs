//! Watching the boxes from the main thread, and telling people and programs what is seen.
//!
//! - `probe` sends each box a call, and `state` makes one word of that and the replica's status.
//! - `strangers` looks for another server in the place of a member that has gone.
//! - `alert` runs the operator's command when that word changes, and `systemd` tells the service manager.
//! - `metrics`, `page` and `events` are what `--http` shows.
//!
//! Boxes are known by name, and only from the latest survey. Nothing here makes a core wait.

mod alert;
pub mod events;
pub(super) mod metrics;
pub(super) mod page;
pub(super) mod probe;
mod state;
pub mod stderr;
mod strangers;
pub(super) mod systemd;

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use super::Error;
use super::agent::meter::{Histogram, Reading};
use super::config::Config;
use super::status::{Monitor, Phase};
use crate::io::Instant;
use crate::replica;
use alert::{Alert, Alerts};
use probe::{Probe, Space};
pub(super) use state::State;
use state::Tracker;
use strangers::Lookout;
use systemd::Systemd;

const SURVEY_INTERVAL: Duration = Duration::from_millis(250);
/// While all is well. Each survey wakes every core, which is much of what an idle server costs.
const CALM_SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// A core that takes longer to give a box's status counts as stuck.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(2);
/// What `/status` says of calls covers about this long.
const WINDOW: Duration = Duration::from_secs(10);
/// How long a server that is about to exit waits for its alerts.
const LAST_ALERTS_TIME_MAX: Duration = Duration::from_secs(2);

pub(super) struct Watch {
    pub systemd: Systemd,
    alerts: Option<Alerts>,
    boxes: RefCell<BTreeMap<String, Watched>>,
    started: SystemTime,
}

/// What is remembered of a box between surveys.
struct Watched {
    probe: Rc<RefCell<Probe>>,
    lookout: Rc<RefCell<Lookout>>,
    tracker: Tracker,
    /// Oldest first, about a second apart.
    readings: VecDeque<(Instant, [Histogram; 2])>,
}

/// One box in a survey, and in the JSON of `/status`.
#[derive(Debug, serde::Serialize)]
pub(super) struct Sight {
    #[serde(skip)]
    pub name: String,
    /// `None` if its core did not answer.
    #[serde(flatten)]
    pub replica: Option<replica::Status>,
    pub state: State,
    floating_addresses: Vec<std::net::IpAddr>,
    probe: probe::Report,
    space: Option<Space>,
    calls: Calls,
    #[serde(skip)]
    totals: Reading,
    #[serde(skip)]
    index: usize,
}

/// Those that clients have lately sent to this member.
#[derive(Debug, serde::Serialize)]
struct Calls {
    queries: Latency,
    changes: Latency,
}

#[derive(Debug, serde::Serialize)]
struct Latency {
    per_second: f64,
    p50_seconds: Option<f64>,
    p99_seconds: Option<f64>,
}

impl Sight {
    /// The copies that are not current.
    fn missing(&self) -> Vec<&str> {
        let members = self.replica.iter().flat_map(|status| &status.members);
        let missing = members.filter(|member| member.kind == crate::disk::Kind::Copy && !member.current);
        missing.map(|member| &*member.name).collect()
    }

    /// The state and its cause, as a sentence.
    pub(super) fn describe(&self) -> String {
        let Some(status) = &self.replica else { return format!("the core of box {} does not answer", self.name) };
        let is_there = |name: &&str| status.members.iter().any(|member| member.name == *name && member.reachable);
        let behind = Vec::from_iter(self.missing().into_iter().filter(is_there));
        let cause = match self.state {
            State::Degraded if status.problems.is_empty() => format!(": {} must catch up", behind.join(" and ")),
            State::NotInService if status.problems.is_empty() => ": it has no primary yet".into(),
            _ if status.problems.is_empty() => String::new(),
            _ => format!(": {}", status.problems.join("; ")),
        };
        format!("box {} {}{cause}", self.name, self.state.predicate())
    }
}

impl Watched {
    fn new(now: Instant) -> Watched {
        let (probe, lookout) = Default::default();
        Watched { probe, lookout, tracker: Tracker::new(now), readings: [(now, Default::default())].into() }
    }

    fn calls(&mut self, totals: &Reading, now: Instant) -> Calls {
        if self.readings.back().is_none_or(|(taken, _)| now - *taken >= WINDOW / 10) {
            self.readings.push_back((now, totals.durations));
        }
        while self.readings.get(1).is_some_and(|(taken, _)| now - *taken >= WINDOW) {
            self.readings.pop_front();
        }
        let (then, earlier) = self.readings[0];
        let [queries, changes] = std::array::from_fn(|kind| {
            let recent = totals.durations[kind].since(&earlier[kind]);
            let per_second = recent.count() as f64 / (now - then).as_secs_f64().max(1.0);
            Latency { per_second, p50_seconds: recent.quantile(0.5), p99_seconds: recent.quantile(0.99) }
        });
        Calls { queries, changes }
    }
}

impl Watch {
    pub(super) fn new(config: &Config) -> Result<Watch, Error> {
        let alerts = config.alert_command.clone().map(Alerts::start).transpose();
        Ok(Watch {
            systemd: Systemd::from_environment(),
            alerts: alerts.map_err(|cause| Error::Resources("start a thread", cause))?,
            boxes: RefCell::default(),
            started: SystemTime::now(),
        })
    }
}

impl Monitor {
    /// Every box as it is now. The error is a sentence for whoever asked.
    pub(super) async fn survey(&self) -> Result<Vec<Sight>, String> {
        if self.phase.get() == Phase::Starting {
            return Err("the server is still opening its boxes".into());
        }
        let answers = self.cores.on_each_box(&self.promises, async |replica| replica.status());
        let (deadline, mut sights) = (self.host.now() + ANSWER_TIME_MAX, Vec::new());
        for (index, answer) in answers {
            let status = self.host.timeout(deadline - self.host.now(), answer).await.flatten();
            sights.extend(self.cores.config.boxes[index].is_serving().then(|| self.sight(index, status)));
        }
        for index in self.formed_boxes() {
            if sights.iter().all(|sight| sight.index != index)
                && let Some(other) = sights.iter().find_map(|sight| sight.replica.clone())
            {
                sights.push(self.sight(index, Some(self.status_of_missing(index, other))));
            }
        }
        // A box that is shown in service can be mounted.
        self.update_signposts();
        self.watch.boxes.borrow_mut().retain(|name, _| sights.iter().any(|sight| sight.name == *name));
        Ok(sights)
    }

    /// A lone server that was given no name gets one when it becomes a group.
    pub(super) fn member_name(&self, sights: &[Sight]) -> String {
        let status = sights.iter().find_map(|sight| sight.replica.as_ref());
        status.map_or(&self.cores.config.name, |status| &status.settings.member).clone()
    }

    fn sight(&self, index: usize, mut replica: Option<replica::Status>) -> Sight {
        let (config, now, totals) = (&self.cores.config, self.host.now(), self.cores.config.boxes[index].meter.read());
        let name = config.box_name(index);
        let mut boxes = self.watch.boxes.borrow_mut();
        let watched = boxes.entry(name.clone()).or_insert_with(|| Watched::new(now));
        let calls = watched.calls(&totals, now);
        let mut probe = watched.probe.borrow_mut();
        let complaint =
            probe.judge(replica.as_ref().is_some_and(|status| status.in_service), now, config.probe_timeout);
        let is_answering = complaint.is_none();
        if let Some(status) = &mut replica {
            let strangers = watched.lookout.borrow().problems(status);
            status.problems.extend(complaint.into_iter().chain(strangers).chain(probe.space.and_then(Space::problem)));
        }
        let state = State::of(replica.as_ref(), is_answering);
        watched.tracker.observe(state, replica.as_ref().map_or(&[], |status| &status.problems), now);
        let floating_addresses = config.floating_addresses(index);
        Sight {
            name,
            replica,
            state,
            floating_addresses,
            probe: probe.report,
            space: probe.space,
            calls,
            totals,
            index,
        }
    }

    /// Probes the boxes and announces their changes, for as long as it is polled.
    pub(super) async fn keep_watch(self: Rc<Self>) {
        loop {
            let sights = self.survey().await.unwrap_or_default();
            for sight in &sights {
                let mut boxes = self.watch.boxes.borrow_mut();
                let Some(watched) = boxes.get_mut(&sight.name) else { continue };
                if let Some(status) = sight.replica.as_ref().filter(|status| status.in_service) {
                    probe::send_if_due(&self, sight.index, &watched.probe);
                    strangers::look_if_due(&self, sight.index, status, &watched.lookout);
                }
                if let Some(previous) = watched.tracker.take_change(sight.state) {
                    self.announce(sight, previous);
                }
            }
            self.watch.systemd.show(&sights);
            let is_calm = |sight: &Sight| {
                let announced =
                    self.watch.boxes.borrow().get(&sight.name).and_then(|watched| watched.tracker.announced());
                sight.state == State::Healthy && announced == Some(State::Healthy)
            };
            let calm = CALM_SURVEY_INTERVAL.min(self.cores.config.probe_timeout).max(SURVEY_INTERVAL);
            self.host.sleep(if sights.iter().all(is_calm) { calm } else { SURVEY_INTERVAL }).await;
        }
    }

    fn announce(&self, sight: &Sight, previous: Option<State>) {
        match sight.state {
            State::Healthy => tracing::info!("{}", sight.describe()),
            _ => tracing::warn!("{}", sight.describe()),
        }
        if let Some(alerts) = &self.watch.alerts {
            alerts.raise(Alert::new(&self.member_name(std::slice::from_ref(sight)), sight, previous));
        }
    }

    /// The server is about to exit for this reason, so no change has time to settle.
    pub(super) async fn announce_failure(&self, error: &Error) {
        for mut sight in self.survey().await.unwrap_or_default() {
            sight.state = State::NotInService;
            sight.replica.iter_mut().for_each(|status| status.problems = vec![format!("the server exits: {error}")]);
            let previous = self.watch.boxes.borrow().get(&sight.name).and_then(|watched| watched.tracker.announced());
            if previous != Some(sight.state) {
                self.announce(&sight, previous);
            }
        }
    }

    pub(super) async fn finish_alerts(&self) {
        let finished = async {
            while self.watch.alerts.as_ref().is_some_and(Alerts::is_busy) {
                self.host.sleep(super::shell::POLL_INTERVAL).await;
            }
        };
        self.host.timeout(LAST_ALERTS_TIME_MAX, finished).await;
    }
}
