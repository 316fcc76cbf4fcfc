//! The follower's task of `replica/follow.rs`, with a state for each place where it waits.

use echo::replica::election::{Plan, Seat, Stage};

use crate::history::{Event, History};
use crate::log::{Batches, Log};
use crate::member::{Feed, Member};

/// Readings of a witness's journal, after which a copy asks for pages instead. A real one is slower to give up.
const PULLS_MAX: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    Idle,
    /// A session has ended. The next begins with the next tick, or a new plan.
    Pausing(Plan),
    Busy(Job),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Job {
    plan: Plan,
    source: Seat,
    pulls: u8,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Offering,
    /// These two answers are on their way.
    Start {
        matched: u8,
        committed: u8,
        prospective: u64,
    },
    NoMatch {
        oldest: u8,
        settled: Batches,
    },
    Cutting {
        matched: u8,
        committed: u8,
    },
    Taking {
        committed: u8,
        acknowledged: Option<(u8, u8)>,
    },
    Draining,
    RestartingJournal {
        base: Batches,
    },
    AskingForPages,
    Voiding,
    Copying,
}

impl Job {
    /// The reign that the session is for, or zero for a pull.
    fn reign(&self) -> u64 {
        match self.plan {
            Plan::Follow { leader, reign } if leader == self.source => reign,
            _ => 0,
        }
    }
}

impl Task {
    pub fn is_busy(&self) -> bool {
        matches!(self, Task::Busy(_))
    }

    /// The leader and reign whose log is being taken.
    pub fn streaming(&self) -> Option<(Seat, u64)> {
        match self {
            Task::Busy(job @ Job { phase: Phase::Taking { .. }, .. }) if job.reign() != 0 => {
                Some((job.source, job.reign()))
            }
            _ => None,
        }
    }
}

/// What the task does by itself.
impl Member {
    fn enter(&mut self, job: Job, phase: Phase) {
        self.task = Task::Busy(Job { phase, ..job });
    }

    fn is_live(&self, job: Job) -> bool {
        self.election.plan() == job.plan && self.election.peers_where(|_| true).has(job.source)
    }

    fn end_session(&mut self, job: Job) {
        match job.phase {
            Phase::Taking { .. } if job.reign() == 0 => self.enter(job, Phase::Draining),
            _ => self.task = Task::Pausing(job.plan),
        }
    }

    fn make_void(&mut self, job: Job, phase: Phase) {
        self.void = true;
        self.election.disown_log();
        self.enter(job, phase);
    }

    /// Makes a move that needs neither a peer nor the disk, if there is one.
    pub fn carry_on(&mut self) -> bool {
        let (before, plan) = (self.task, self.election.plan());
        let job = |source| Job { plan, source, pulls: 0, phase: Phase::Offering };
        match (self.task, plan) {
            (Task::Pausing(old), _) if old != plan => self.task = Task::Idle,
            (Task::Idle, Plan::Follow { leader: source, .. } | Plan::Pull { source }) => {
                self.task = Task::Busy(job(source));
            }
            (Task::Idle, Plan::Rest) if self.has_journal_to_discard() => {
                self.make_void(job(self.seat()), Phase::RestartingJournal { base: Batches::default() });
            }
            (Task::Busy(job), _) => match job.phase {
                Phase::Cutting { .. } | Phase::RestartingJournal { .. } | Phase::Voiding => {}
                Phase::Draining if self.log.stable < self.log.head() => {}
                Phase::Draining => match job.plan {
                    Plan::Follow { leader, .. } => self.enter(Job { source: leader, ..job }, Phase::Offering),
                    _ => self.end_session(job),
                },
                _ if !self.is_live(job) => self.end_session(job),
                _ => {}
            },
            _ => {}
        }
        self.task != before
    }

    fn has_journal_to_discard(&self) -> bool {
        !self.is_copy() && (self.void || self.log.head() != 0) && self.election.is_left_behind() && self.is_able()
    }

    /// Whether the task is waiting for nothing but a change to the disk.
    pub fn can_rewrite(&self) -> bool {
        let Task::Busy(job) = self.task else { return false };
        let disowned = self.election.vote().prospective == 0 && self.election.wanted_vote().is_none();
        self.log.stable == self.log.head()
            && match job.phase {
                Phase::Cutting { .. } => true,
                Phase::RestartingJournal { .. } | Phase::Voiding => disowned,
                _ => false,
            }
    }

    pub fn rewrite(&mut self, history: &mut History) {
        let Task::Busy(job) = self.task else { unreachable!() };
        match job.phase {
            Phase::Cutting { matched, committed } => {
                history.note(Event::Cut);
                if history.committed.len() > matched
                    && self.log.batches.starts_with(history.committed.first(matched + 1))
                {
                    history.note(Event::CommitUndone);
                }
                self.log.cut(matched);
                self.start_taking(job, committed);
            }
            Phase::RestartingJournal { base } => {
                (self.log, self.void, self.spoiled) = (Log::starting_after(base), false, false);
                if job.plan == Plan::Rest { self.end_session(job) } else { self.enter(job, Phase::Offering) }
            }
            _ => {
                self.spoiled = true;
                self.enter(job, Phase::Copying);
            }
        }
    }

    fn start_taking(&mut self, job: Job, committed: u8) {
        self.log.commit(committed);
        self.enter(job, Phase::Taking { committed, acknowledged: None });
    }

    /// An acknowledgement that is due, and to whom.
    pub fn take_acknowledgement(&mut self) -> Option<(Seat, (u8, u8))> {
        let Task::Busy(job @ Job { phase: Phase::Taking { committed, acknowledged }, .. }) = self.task else {
            return None;
        };
        let progress = (self.log.stable, if self.shape.from_memory { self.log.head() } else { 0 });
        self.enter(job, Phase::Taking { committed, acknowledged: Some(progress) });
        (job.reign() != 0 && acknowledged != Some(progress)).then_some((job.source, progress))
    }
}

/// What the task does with its source.
impl Member {
    pub fn source(&self) -> Option<Seat> {
        if let Task::Busy(job) = self.task { Some(job.source) } else { None }
    }

    /// Whether a message is ready to pass between the two.
    pub fn can_exchange(&self, source: &Member) -> bool {
        let Task::Busy(job) = self.task else { return false };
        let stage = self.election.winner_stage();
        let ended = source.feeds[self.seat()].is_none();
        match job.phase {
            Phase::Offering => source.up && (job.reign() == 0 || stage >= Some(Stage::Sync)),
            Phase::Start { .. } | Phase::NoMatch { .. } => job.reign() == 0 || stage >= Some(Stage::Sync),
            Phase::Taking { .. } => source.up && (ended || job.reign() == 0 || source.log.head() > self.log.head()),
            Phase::AskingForPages => source.up && stage == Some(Stage::Serve),
            Phase::Copying => source.up && (ended || source.answering().is_some() && source.is_settled()),
            _ => false,
        }
    }

    fn is_settled(&self) -> bool {
        self.log.settled() == self.log.head()
    }

    pub fn exchange(&mut self, source: &mut Member, history: &mut History) {
        let Task::Busy(job) = self.task else { unreachable!() };
        let (me, reign) = (self.seat(), job.reign());
        let welcome = !source.void && [0, source.election.reign()].contains(&reign);
        let feed =
            Feed { reign, progress: None, held: 0, posted: None, goal: source.log.head(), hold: None, waited: 0 };
        match job.phase {
            Phase::Offering | Phase::AskingForPages if !welcome => {
                source.feeds[me] = None;
                self.end_session(job);
            }
            Phase::Offering => {
                let matched = source.log.last_shared(&self.log).filter(|_| !self.void);
                source.feeds[me] = matched.map(|_| Feed { hold: matched.filter(|_| reign != 0), ..feed });
                let (log, prospective) = (&source.log, source.election.vote().prospective);
                let start = |matched| Phase::Start { matched, committed: log.committed, prospective };
                let base = source.election.journal_base().map(|base| base as u8).filter(|base| *base >= log.oldest);
                let settled = log.batches.first(base.unwrap_or(log.settled()));
                let no_match = Phase::NoMatch { oldest: log.oldest, settled };
                self.enter(job, matched.map_or(no_match, start));
            }
            Phase::Start { matched, committed, .. } if matched == self.log.head() => self.start_taking(job, committed),
            Phase::Start { matched, committed, prospective }
                if reign != 0 || self.election.may_cut_for(prospective) =>
            {
                self.enter(job, Phase::Cutting { matched, committed });
            }
            Phase::NoMatch { oldest, settled } => self.find_another_way(job, oldest, settled, history),
            Phase::Taking { committed, .. } if source.has_batch_for(self) => {
                self.log.batches = source.log.batches.first(self.log.head() + 1);
                self.log.commit(committed);
                self.took_from_witness = !source.is_copy() && matches!(job.plan, Plan::Pull { .. });
            }
            Phase::AskingForPages => {
                source.feeds[me] = Some(feed);
                self.make_void(job, Phase::Voiding);
            }
            Phase::Copying if source.feeds[me].is_some() => {
                history.note(Event::PagesCopied);
                source.feeds[me] = Some(Feed { hold: Some(source.log.head()), ..feed });
                (self.log, self.void, self.spoiled) = (Log::starting_after(source.log.batches), false, false);
                self.start_taking(job, self.log.head());
            }
            _ => {
                source.feeds[me].take_if(|feed| feed.reign == 0);
                self.end_session(job);
            }
        }
    }

    fn has_batch_for(&self, follower: &Member) -> bool {
        self.feeds[follower.seat()].is_some()
            && !self.void
            && (self.log.oldest..self.log.head()).contains(&follower.log.head())
            && self.log.batches.starts_with(follower.log.batches)
    }

    /// The source's log does not reach back to this member's.
    fn find_another_way(&mut self, job: Job, oldest: u8, settled: Batches, history: &mut History) {
        let Plan::Follow { leader, .. } = job.plan else { return self.end_session(job) };
        let witness = self.election.journal_source().filter(|_| !self.void && job.pulls < PULLS_MAX);
        if job.source != leader {
            self.enter(Job { source: leader, ..job }, Phase::AskingForPages);
        } else if !self.is_copy() {
            self.make_void(job, Phase::RestartingJournal { base: settled });
        } else if !self.void && self.log.committed >= oldest {
            history.note(Event::GaveUp);
        } else if let Some(source) = witness {
            self.enter(Job { source, pulls: job.pulls + 1, ..job }, Phase::Offering);
        } else {
            self.enter(job, Phase::AskingForPages);
        }
    }
}
