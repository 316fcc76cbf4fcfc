//! Which actions a search tries in each state, and running it to the end.

use std::fmt::Write;

use echo::replica::election::{Seat, Set};
use stateright::{Checker, HasDiscoveries, Model, Path, Property};

use crate::group::{Action, Block, Group, Step};
use crate::history::EPOCHS;
use crate::member::{SEATS, Trouble};
use crate::properties::{self, Goal};

/// A search that makes this many moves has run away, and fails.
const MOVES_MAX: usize = 30_000_000;

/// How much more may happen. A group is *calm* when no step can be taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Budget {
    pub writes: u8,
    pub amendments: u8,
    pub faults: u8,
    /// How many faults may strike when the group is not calm. Under [`Order::Any`], a tick may take the place of one.
    pub sudden: u8,
    /// How many of the faults may damage or wipe a disk.
    pub losses: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// Steps are taken in one fixed order, except where a fault holds them up.
    Usual,
    /// Every interleaving of steps, faults and writes. A member that is down stays down.
    Any,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct State {
    pub group: Group,
    left: Budget,
}

#[derive(Clone)]
pub struct Search {
    pub start: Group,
    pub order: Order,
    pub budget: Budget,
    /// How many epoch numbers may be used beyond those of the start.
    pub epochs: u64,
    pub goals: Vec<Goal>,
}

fn highest_promise(group: &Group) -> u64 {
    group.disks().map(|disk| disk.storing.unwrap_or(*disk.election.vote()).big).max().unwrap_or(0)
}

impl Search {
    /// With no writes and no faults, until the methods below allow some.
    pub fn new(start: Group, epochs: u64) -> Search {
        Search { start, order: Order::Usual, budget: Budget::default(), epochs, goals: Vec::new() }
    }

    pub fn in_any_order(self) -> Search {
        Search { order: Order::Any, ..self }
    }

    pub fn writes(self, writes: u8) -> Search {
        Search { budget: Budget { writes, ..self.budget }, ..self }
    }

    pub fn amendments(self, amendments: u8) -> Search {
        Search { budget: Budget { amendments, ..self.budget }, ..self }
    }

    pub fn faults(self, faults: u8) -> Search {
        Search { budget: Budget { faults, ..self.budget }, ..self }
    }

    pub fn sudden(self, sudden: u8) -> Search {
        Search { budget: Budget { sudden, ..self.budget }, ..self }
    }

    pub fn losses(self, losses: u8) -> Search {
        Search { budget: Budget { losses, ..self.budget }, ..self }
    }

    pub fn reaching(self, goals: &[Goal]) -> Search {
        Search { goals: goals.into(), ..self }
    }

    /// Faults that strike one of `seats`.
    fn add_faults(state: &State, seats: Set, actions: &mut Vec<Action>) {
        let group = &state.group;
        let mut blocks = Vec::new();
        for (seat, member) in seats.seats().map(|seat| (seat, &group.members[seat])) {
            if state.left.losses > 0 {
                actions.extend([Action::Wipe(seat), Action::DamageLog(seat)]);
            }
            if group.shelf.iter().any(|disk| disk.seat() == seat) {
                actions.push(Action::SwapDisks(seat));
            }
            if !member.up {
                continue;
            }
            actions.push(Action::Crash(seat));
            if member.trouble.is_none() {
                let own = if member.is_copy() { Trouble::Leaving } else { Trouble::Full };
                actions.extend([Trouble::DiskFailed, own].map(|trouble| Action::Afflict(seat, trouble)));
            }
            blocks.push(Block::Isolation(seat));
            blocks.extend(seats.seats().filter(|other| *other > seat).map(|other| Block::Partition(seat, other)));
        }
        actions.extend(blocks.into_iter().filter(|block| !group.blocks.contains(block)).map(Action::Block));
    }

    /// What costs no fault, and waits for calm in the usual order.
    fn add_reliefs(&self, state: &State, actions: &mut Vec<Action>) {
        let group = &state.group;
        let writable = |seat: &Seat| group.members[*seat].answering().is_some_and(|terms| terms.writable);
        actions.extend((0..SEATS).filter(|seat| state.left.writes > 0 && writable(seat)).map(Action::Write));
        for (primary, member) in group.members.iter().enumerate().filter(|_| state.left.amendments > 0) {
            // As the guard does, it keeps --min-copies.
            let rules = member.election.rules();
            let staying = rules.copies.minus(rules.retiring);
            let is_allowed =
                |seat: &Seat| staying.without(*seat).len() >= rules.min_copies && member.issuing_epoch().is_some();
            actions.extend((0..SEATS).filter(is_allowed).map(|seat| Action::Amend(primary, seat)));
        }
        if self.order == Order::Usual {
            actions.extend((0..SEATS).filter(|seat| !group.members[*seat].up).map(Action::Start));
        }
        actions.extend(group.blocks.iter().copied().map(Action::Lift));
        actions.extend(group.stragglers.iter().map(|(from, to, _)| Action::Straggle(*from, *to)));
    }

    /// Panics with a trace if a property fails, or if the search did not finish.
    pub fn run(self) {
        let name = std::thread::current().name().unwrap_or("the search").to_owned();
        assert!(highest_promise(&self.start) + self.epochs < EPOCHS as u64);
        let began = std::time::Instant::now();
        let checker = self.checker().finish_when(HasDiscoveries::AnyFailures).target_state_count(MOVES_MAX);
        let checker = checker.spawn_bfs().join();
        let (states, moves) = (checker.unique_state_count(), checker.state_count());
        println!("{name}: {states} states, depth {}, {:.1?}", checker.max_depth(), began.elapsed());
        let mut discoveries = checker.discoveries();
        for Property { name: property, .. } in properties::safety() {
            if let Some(path) = discoveries.remove(property) {
                panic!("{name} breaks \"{property}\":\n{}", trace(path));
            }
        }
        assert!(checker.is_done() && moves < MOVES_MAX, "{name} was cut off");
        let goals = checker.model().goals.iter();
        let missed: Vec<_> = goals.filter(|goal| !discoveries.contains_key(goal.property().name)).collect();
        assert!(missed.is_empty(), "{name} never reaches {missed:?}");
    }
}

impl Model for Search {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State { group: self.start.clone(), left: self.budget }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let (next, left) = (state.group.steps().next(), state.left);
        if next.is_none() || self.order == Order::Any {
            actions.extend(state.group.steps().map(Action::Take));
            self.add_reliefs(state, actions);
            if next.is_none() || left.sudden > 0 {
                actions.push(Action::Tick);
                if left.faults > 0 {
                    Search::add_faults(state, Set::first(SEATS), actions);
                }
            }
        } else if let Some(step) = next {
            actions.push(Action::Take(step));
            // A fault commutes with a step of other members, so it need only be tried before a step of its own.
            if left.faults > 0 && left.sudden > 0 {
                actions.push(Action::Block(Block::Step(step)));
                Search::add_faults(state, step.seats(), actions);
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let State { mut group, mut left } = state.clone();
        let is_fault = match action {
            Action::Take(_) | Action::Tick | Action::Write(_) | Action::Amend(..) => false,
            Action::Lift(_) | Action::Straggle(..) | Action::Start(_) => false,
            Action::Block(_) | Action::Crash(_) | Action::Afflict(..) => true,
            Action::DamageLog(_) | Action::Wipe(_) | Action::SwapDisks(_) => true,
        };
        left.writes -= u8::from(matches!(action, Action::Write(_)));
        left.amendments -= u8::from(matches!(action, Action::Amend(..)));
        left.faults -= u8::from(is_fault);
        left.sudden -= u8::from((is_fault || action == Action::Tick) && group.steps().next().is_some());
        left.losses -= u8::from(matches!(action, Action::DamageLog(_) | Action::Wipe(_)));
        // Allowances that cannot be spent would only tell equal states apart.
        left.losses = left.losses.min(left.faults);
        if self.order == Order::Usual {
            left.sudden = left.sudden.min(left.faults);
        }
        group.apply(action);
        Some(State { group, left })
    }

    fn within_boundary(&self, state: &State) -> bool {
        highest_promise(&state.group) <= highest_promise(&self.start) + self.epochs
    }

    fn properties(&self) -> Vec<Property<Search>> {
        properties::safety().into_iter().chain(self.goals.iter().map(|goal| goal.property())).collect()
    }
}

/// The actions, with the group as it was before each one that is not routine.
fn trace(path: Path<State, Action>) -> String {
    let mut text = String::new();
    for (state, action) in path.into_vec() {
        let _ = match action {
            Some(Action::Take(Step::Beacon(from, to))) => write!(text, "{from}>{to} "),
            Some(Action::Take(step)) => write!(text, "{step:?} "),
            Some(Action::Tick) => write!(text, "Tick "),
            Some(action) => write!(text, "\n{:?}{action:?} ", state.group),
            None => write!(text, "\n{:?}", state.group),
        };
    }
    text
}
