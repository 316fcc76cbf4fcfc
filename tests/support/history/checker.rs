//! Decides whether a history is linearizable: whether one order of its calls, in which each takes effect between its
//! start and its end, gives every answer that was seen. Objects are independent, so each is checked alone.

use std::collections::{BTreeMap, HashSet};

use super::{Action, Answer, CELL_SIZES, NAMES, OBJECTS};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// A client makes one call at a time.
    pub client: usize,
    pub object: usize,
    pub action: Action,
    pub answer: Answer,
    /// On one clock for all clients.
    pub start: u64,
    pub end: u64,
}

/// The model. `None` if the event cannot happen in this state.
fn apply(state: &[u64], event: &Event) -> Option<Vec<u64>> {
    let mut next = state.to_vec();
    let answer = match event.action {
        Action::Write { first, count, value } => {
            next.resize(state.len().max(first + count), 0);
            next[first..first + count].fill(value);
            Answer::Resized(state.len())
        }
        Action::Truncate { cells } => {
            next.resize(cells, 0);
            Answer::Resized(state.len())
        }
        Action::Read | Action::List => Answer::Contents(next.clone()),
        Action::Create(name) if state[name] != 0 => Answer::Refused,
        Action::Create(name) => {
            let Answer::File(id) = event.answer else { return None };
            next[name] = id;
            Answer::File(id)
        }
        Action::Remove(name) | Action::Rename(name, _) | Action::Lookup(name) if state[name] == 0 => Answer::Refused,
        Action::Lookup(name) => Answer::File(state[name]),
        Action::Remove(name) => {
            next[name] = 0;
            Answer::Done
        }
        Action::Rename(from, to) => {
            next[from] = 0;
            next[to] = state[from];
            Answer::Done
        }
    };
    (answer == event.answer).then_some(next)
}

/// The error shows the calls at which the search got stuck.
pub fn check(history: &[Event]) -> Result<(), String> {
    (0..OBJECTS).try_for_each(|object| {
        let mut clients = BTreeMap::<usize, Vec<&Event>>::new();
        history
            .iter()
            .filter(|event| event.object == object)
            .for_each(|event| clients.entry(event.client).or_default().push(event));
        let initial = if object < CELL_SIZES.len() { Vec::new() } else { vec![0; NAMES] };
        search(&clients.into_values().collect::<Vec<_>>(), initial)
            .map_err(|stuck| format!("object {object} is not linearizable: {stuck}"))
    })
}

/// Depth first, over how many calls of each client have taken effect and the state that they left.
fn search(clients: &[Vec<&Event>], initial: Vec<u64>) -> Result<(), String> {
    let start = (vec![0; clients.len()], initial);
    let (mut stack, mut seen, mut furthest) = (vec![start.clone()], HashSet::new(), start);
    let pending = |taken: &[usize]| -> Vec<(usize, &Event)> {
        clients
            .iter()
            .zip(taken)
            .enumerate()
            .filter_map(|(client, (events, taken))| Some((client, *events.get(*taken)?)))
            .collect()
    };
    while let Some((taken, state)) = stack.pop() {
        let pending = pending(&taken);
        let Some(first_end) = pending.iter().map(|(_, event)| event.end).min() else { return Ok(()) };
        for (client, event) in pending.into_iter().filter(|(_, event)| event.start <= first_end) {
            let mut taken = taken.clone();
            taken[client] += 1;
            let next = apply(&state, event).map(|state| (taken, state));
            stack.extend(next.filter(|next| seen.insert(next.clone())));
        }
        if taken.iter().sum::<usize>() > furthest.0.iter().sum() {
            furthest = (taken, state);
        }
    }
    let calls: String = pending(&furthest.0).iter().map(|(_, event)| format!("\n  {event:?}")).collect();
    Err(format!("in the state {:?}, none of these can come next:{calls}", furthest.1))
}

#[test]
fn the_checker_accepts_overlap_and_refuses_stale_reads_and_repeated_writes() {
    let event = |client, action, answer, start, end| Event { client, object: 0, action, answer, start, end };
    let write = |client, value, before, start, end| {
        event(client, Action::Write { first: 0, count: 1, value }, Answer::Resized(before), start, end)
    };
    let read = |values: &[u64], start, end| event(9, Action::Read, Answer::Contents(values.to_vec()), start, end);
    assert_eq!(check(&[write(0, 7, 0, 0, 10), read(&[], 1, 2), read(&[7], 3, 4)]), Ok(()));
    assert!(check(&[write(0, 7, 0, 0, 10), read(&[], 11, 12)]).is_err());
    assert!(check(&[write(0, 7, 0, 0, 20), read(&[7], 1, 2), write(1, 8, 1, 3, 4), read(&[7], 5, 6)]).is_err());
}
