//! A box's state in one word, and which of its changes are worth an alert.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::io::Instant;
use crate::replica::Status;

/// A box must be out of its announced state for this long, so that a change of epoch passes in silence.
const ABSENCE_MIN: Duration = Duration::from_secs(1);
/// And in the new one for this long, so that a passing state is not the one to be named.
const PRESENCE_MIN: Duration = Duration::from_millis(200);
/// How long a box has to become healthy at first. More than the longest lease, which a restarted member waits out.
const START_TIME_MAX: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Healthy,
    /// All calls are answered and every copy is current, but there is a problem.
    AtRisk,
    Degraded,
    ChangesWait,
    NotAnswering,
    NotInService,
}

impl State {
    pub const ALL: [State; 6] =
        [State::Healthy, State::AtRisk, State::Degraded, State::ChangesWait, State::NotAnswering, State::NotInService];

    /// `status` is `None` if the box's core gave none.
    pub(super) fn of(status: Option<&Status>, is_answering: bool) -> State {
        match status {
            Some(Status { in_service: false, .. }) => State::NotInService,
            None => State::NotAnswering,
            Some(_) if !is_answering => State::NotAnswering,
            Some(Status { writable: false, .. }) => State::ChangesWait,
            Some(Status { healthy: false, .. }) => State::Degraded,
            Some(status) if !status.problems.is_empty() => State::AtRisk,
            Some(_) => State::Healthy,
        }
    }

    pub fn answers_calls(self) -> bool {
        !matches!(self, State::NotAnswering | State::NotInService)
    }

    pub fn name(self) -> &'static str {
        match self {
            State::Healthy => "healthy",
            State::AtRisk => "at-risk",
            State::Degraded => "degraded",
            State::ChangesWait => "changes-wait",
            State::NotAnswering => "not-answering",
            State::NotInService => "not-in-service",
        }
    }

    /// What follows a box's name in a sentence.
    pub(super) fn predicate(self) -> &'static str {
        match self {
            State::Healthy => "is healthy",
            State::AtRisk => "is at risk",
            State::Degraded => "is degraded",
            State::ChangesWait => "takes no changes",
            State::NotAnswering => "is not answering",
            State::NotInService => "is not in service",
        }
    }
}

impl serde::Serialize for State {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

pub(super) struct Tracker {
    /// `None` while the box is starting.
    announced: Option<State>,
    /// When it left that state, unless it is in it.
    left: Option<Instant>,
    /// The latest state, and since when.
    seen: Option<(State, Instant)>,
    /// Time in which nobody looked does not count.
    observed: Instant,
    /// The problems that there are, each with when it began, or with `None` once it has been announced.
    causes: BTreeMap<String, Option<Instant>>,
}

impl Tracker {
    pub(super) fn new(now: Instant) -> Tracker {
        Tracker { announced: None, left: Some(now), seen: None, observed: now, causes: BTreeMap::new() }
    }

    pub(super) fn announced(&self) -> Option<State> {
        self.announced
    }

    pub(super) fn observe(&mut self, state: State, problems: &[String], now: Instant) {
        self.observed = now;
        let since = |problem: &String| (problem.clone(), self.causes.get(problem).copied().unwrap_or(Some(now)));
        self.causes = problems.iter().map(since).collect();
        self.seen = self.seen.filter(|(seen, _)| *seen == state).or(Some((state, now)));
        // A start that goes well is no news.
        if self.announced.unwrap_or(State::Healthy) == state {
            (self.announced, self.left) = (Some(state), None);
        } else {
            self.left.get_or_insert(now);
        }
    }

    /// If it is time to announce `state`, gives the state announced before.
    ///
    /// A box that goes on serving is announced again for each new problem, or the first would hide all that follow.
    pub(super) fn take_change(&mut self, state: State) -> Option<Option<State>> {
        let now = self.observed;
        let patience = if self.announced.is_some() { ABSENCE_MIN } else { START_TIME_MAX };
        self.seen.filter(|(seen, since)| *seen == state && now - *since >= PRESENCE_MIN)?;
        let has_new_cause = self.announced == Some(state)
            && matches!(state, State::AtRisk | State::Degraded)
            && self.causes.values().flatten().any(|since| now - *since >= ABSENCE_MIN);
        self.left.take_if(|left| now - *left >= patience).or(has_new_cause.then_some(now))?;
        self.causes.values_mut().for_each(|since| *since = None);
        Some(self.announced.replace(state))
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    /// The changes announced when each state lasts for so many tenths of a second.
    fn changes(script: &[(State, usize)]) -> Vec<(Option<State>, State)> {
        let mut tracker = Tracker::new(Instant(0));
        let states = script.iter().flat_map(|(state, tenths)| std::iter::repeat_n(*state, *tenths));
        let change = |(state, tenth)| {
            tracker.observe(state, &[], Instant(0) + Duration::from_millis(100) * tenth);
            Some((tracker.take_change(state)?, state))
        };
        states.zip(0..).filter_map(change).collect()
    }

    #[test]
    fn a_normal_start_and_a_change_of_epoch_are_no_news() {
        assert_eq!(changes(&[(NotInService, 50), (Degraded, 50), (Healthy, 1), (NotInService, 5), (Healthy, 500)]), []);
    }

    #[test]
    fn a_start_that_does_not_end_is_announced_and_so_is_its_end() {
        let script = [(NotInService, 900), (Healthy, 50)];
        assert_eq!(changes(&script), [(None, NotInService), (Some(NotInService), Healthy)]);
    }

    #[test]
    fn a_failover_is_one_change_whenever_its_epochs_fall() {
        for tenths in 0..20 {
            let script = [(Healthy, 1), (NotInService, 4), (Degraded, tenths), (NotInService, 1), (Degraded, 500)];
            assert_eq!(changes(&script), [(Some(Healthy), Degraded)]);
        }
    }

    #[test]
    fn a_second_problem_is_announced_once_it_has_lasted_and_the_end_of_one_is_not() {
        let (mut tracker, mut tenth) = (Tracker::new(Instant(0)), 0);
        let mut alerts = |state, problems: &[&str], tenths| {
            let problems = Vec::from_iter(problems.iter().map(ToString::to_string));
            let look = |_: &u32| {
                tenth += 1;
                tracker.observe(state, &problems, Instant(0) + Duration::from_millis(100) * tenth);
                tracker.take_change(state).is_some()
            };
            (0..tenths).filter(look).count()
        };
        assert_eq!([alerts(Healthy, &[], 1), alerts(AtRisk, &["clock"], 100)], [0, 1]);
        assert_eq!([alerts(AtRisk, &["clock", "witness"], 5), alerts(AtRisk, &["clock"], 100)], [0, 0]);
        assert_eq!([alerts(AtRisk, &["clock", "witness"], 100), alerts(AtRisk, &["witness"], 100)], [1, 0]);
    }

    #[test]
    fn a_box_that_swings_between_bad_states_is_not_left_for_healthy() {
        let script = [&[(Healthy, 1)], &[(NotInService, 5), (Degraded, 5)].repeat(10)[..]].concat();
        assert_eq!(changes(&script), [(Some(Healthy), NotInService)]);
    }
}
