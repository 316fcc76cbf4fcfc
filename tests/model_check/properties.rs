//! What must hold in every state, and what a search must be seen to reach.

use stateright::Property;

use crate::group::Group;
use crate::history::Event;
use crate::search::{Search, State};

pub fn safety() -> Vec<Property<Search>> {
    fn never(state: &State, event: Event) -> bool {
        !state.group.history.saw(event)
    }
    vec![
        Property::always("at most one member answers", |_, state: &State| {
            state.group.members.iter().filter(|member| member.answering().is_some()).count() <= 1
        }),
        Property::always("a member that answers has every committed batch", |_, state: &State| {
            let Group { members, history, .. } = &state.group;
            let mut answering = members.iter().filter(|member| member.answering().is_some());
            answering.all(|member| !member.void && member.log.flushed().starts_with(history.committed))
        }),
        Property::always("a member that answers has all that was acknowledged from memory", |_, state: &State| {
            let Group { members, history, .. } = &state.group;
            let mut answering = members.iter().filter(|member| member.answering().is_some());
            answering.all(|member| member.log.batches.starts_with(history.from_memory))
        }),
        Property::always("no committed batch is cut or replaced", |_, state| never(state, Event::CommitUndone)),
        Property::always("one leader serves in each epoch", |_, state| never(state, Event::EpochServedTwice)),
        Property::always("a blank disk makes no majority", |_, state| never(state, Event::Usurped)),
        Property::always("no copy gives up on a sound primary", |_, state| never(state, Event::GaveUp)),
        // This is about what the members throw away, so disks on the shelf count and each damaged log excuses one.
        Property::always("an acknowledged batch stays on min_copies disks", |_, state: &State| {
            let (group, min_copies) = (&state.group, state.group.members[0].shape.min_copies);
            let holders = |sequence| group.disks().filter(|disk| disk.holds(&group.history, sequence)).count();
            (1..=group.history.acknowledged)
                .all(|sequence| holders(sequence) + usize::from(group.history.logs_damaged) >= min_copies)
        }),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    Answering,
    Acknowledged,
    Failover,
    Promotion,
    TakeoverThroughWitness,
    Demotion,
    JointEpoch,
    OldDiskRejoins,
    Cut,
    PagesCopied,
    ReadOnly,
    FromMemory,
    Removal,
    Admission,
}

impl Goal {
    pub fn property(self) -> Property<Search> {
        type Test = fn(&Search, &State) -> bool;
        let (name, test): (_, Test) = match self {
            Goal::Answering => {
                ("a member answers", |_, state| state.group.members.iter().any(|member| member.answering().is_some()))
            }
            Goal::Acknowledged => ("a new batch is acknowledged", |search, state| {
                state.group.history.acknowledged > search.start.history.committed.len()
            }),
            Goal::Failover => ("another member takes over", |_, state| {
                state.group.members[1..].iter().any(|member| member.answering().is_some())
            }),
            Goal::Promotion => ("a promoted witness holds an acknowledged batch", |_, state| {
                let Group { members: [.., witness], history, .. } = &state.group;
                history.promoted && history.acknowledged > 0 && witness.holds(history, history.acknowledged)
            }),
            Goal::TakeoverThroughWitness => ("a stale copy takes over through the witness", |_, state| {
                state.group.history.saw(Event::TookOverThroughWitness)
            }),
            Goal::Demotion => ("the witness is demoted", |_, state| state.group.history.saw(Event::Demoted)),
            Goal::JointEpoch => ("a joint epoch serves", |_, state| {
                state.group.members.iter().filter_map(|member| member.answering()).any(|terms| terms.epoch.is_joint())
            }),
            Goal::OldDiskRejoins => ("a disk that was voted out is voted in again", |_, state| {
                let Group { shelf, history, .. } = &state.group;
                shelf.iter().any(|disk| {
                    let (seat, recorded) = (disk.seat(), disk.election.vote().service);
                    recorded.voters[seat] == disk.incarnation()
                        && !recorded.is_joint()
                        && history.voters[seat] < disk.incarnation()
                })
            }),
            Goal::FromMemory => ("an acknowledged batch is on no disk", |_, state| {
                !state.group.disks().any(|disk| disk.log.flushed().starts_with(state.group.history.from_memory))
            }),
            Goal::Removal => ("a member has lost its vote and knows of its removal", |_, state| {
                let Group { members, history, .. } = &state.group;
                members.iter().any(|member| member.is_removed && history.voters[member.seat()] == 0)
            }),
            Goal::Admission => ("a seat that had no voter has one", |search, state| {
                let seats = search.start.history.voters.iter().zip(state.group.history.voters);
                seats.into_iter().any(|(before, after)| *before == 0 && after != 0)
            }),
            Goal::Cut => ("a log is cut", |_, state| state.group.history.saw(Event::Cut)),
            Goal::PagesCopied => ("pages are copied", |_, state| state.group.history.saw(Event::PagesCopied)),
            Goal::ReadOnly => ("a primary answers but takes no changes", |_, state| {
                state.group.members.iter().filter_map(|member| member.answering()).any(|terms| !terms.writable)
            }),
        };
        Property::sometimes(name, test)
    }
}
