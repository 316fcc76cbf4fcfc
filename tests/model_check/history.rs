//! What an observer who sees everything remembers, in order to judge the members.

use echo::replica::election::Voters;

use crate::log::Batches;

/// One more than any epoch number that a search may reach.
pub const EPOCHS: usize = 16;

/// Something that happens in one step, and leaves no other trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A committed batch was cut, or a batch was committed in the place of another.
    CommitUndone,
    EpochServedTwice,
    /// An epoch served that most of the voters before it had not recorded.
    Usurped,
    /// A copy gave up on the box, in the belief that the primary lacks a committed batch.
    GaveUp,
    Cut,
    PagesCopied,
    /// A copy began to serve with a log that it had taken from the witness.
    TookOverThroughWitness,
    /// An epoch served without the witness that the one before had in its write set.
    Demoted,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    /// How many batches have been made.
    pub written: u8,
    pub committed: Batches,
    /// How many of those a client may have been told are stable.
    pub acknowledged: u8,
    /// What a client may have been told of under `--commit memory`.
    pub from_memory: Batches,
    /// By epoch number: the incarnation that served in it, or zero.
    pub servers: [u8; EPOCHS],
    /// The voters of the highest epoch that has served, and whether the witness was in its write set.
    pub voters: Voters,
    pub promoted: bool,
    pub logs_damaged: u8,
    /// Of the last step only.
    pub events: u8,
}

impl History {
    pub fn note(&mut self, event: Event) {
        self.events |= 1 << event as u8;
    }

    pub fn saw(&self, event: Event) -> bool {
        self.events >> event as u8 & 1 == 1
    }

    pub fn commit(&mut self, batches: Batches) {
        if batches.starts_with(self.committed) {
            self.committed = batches;
        } else if !self.committed.starts_with(batches) {
            self.note(Event::CommitUndone);
        }
    }

    pub fn highest_served(&self) -> u64 {
        self.servers.iter().rposition(|server| *server != 0).unwrap_or(0) as u64
    }
}
