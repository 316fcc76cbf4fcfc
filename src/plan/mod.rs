//! How much of the time a group is in service, under each way of replicating. See `docs/availability.md`.
//!
//! Hosts fail and are repaired independently, after exponential times. A [`Scheme`] is only a rule for when a set of
//! hosts serves. Its Markov chain is found by failing and repairing each host in every state that can be reached.

mod chain;
#[cfg(test)]
mod tests;

use chain::Chain;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// A majority of the copies is up
    #[value(alias = "majority")]
    Voting,
    /// A majority of copies and witnesses is up, with a copy that has missed nothing
    #[value(aliases = ["witnesses", "witness", "voting-with-witness"])]
    VotingWithWitnesses,
    /// The same with any copy, since the witnesses keep what it missed
    #[value(aliases = ["promoted", "promoted-witnesses", "promoted-witness", "voting-with-promoted-witness", "echo"])]
    VotingWithPromotedWitnesses,
    /// One current copy is up. After all have failed, the last to fail is awaited
    #[value(aliases = ["ac", "available"])]
    AvailableCopy,
    /// The same, but after all have failed, all are awaited
    #[value(aliases = ["naive", "nac"])]
    NaiveAvailableCopy,
}

impl Scheme {
    pub fn has_witnesses(self) -> bool {
        matches!(self, Scheme::VotingWithWitnesses | Scheme::VotingWithPromotedWitnesses)
    }
}

/// It has at least one copy, and witnesses only if its scheme has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Group {
    pub scheme: Scheme,
    pub copies: usize,
    pub witnesses: usize,
}

/// Shares of the time. Each is summed from its own states, since taking one from 1 would lose the other's digits.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Shares {
    pub availability: f64,
    pub unavailability: f64,
}

impl Group {
    /// `ratio` is the mean time to repair a host over its mean time to failure.
    pub fn solve(self, ratio: f64) -> Shares {
        let moves = |state: &State| {
            let change = |(index, host): (usize, &Host)| {
                let mut next = state.clone();
                next.flip(self.scheme, index);
                // Hosts that are alike are interchangeable, which keeps the chain small.
                next.hosts.sort();
                (next, if host.up { ratio } else { 1.0 })
            };
            state.hosts.iter().enumerate().map(change).collect()
        };
        let mut start = self.start().state;
        start.hosts.sort();
        let shares = Chain::explore(start, moves).solve();
        let share = |serves| shares.iter().filter(|(state, _)| state.serves == serves).map(|(_, share)| share).sum();
        Shares { availability: f64::min(share(true), 1.0), unavailability: f64::min(share(false), 1.0) }
    }

    /// With every host up.
    pub fn start(self) -> History {
        assert!(self.copies > 0 && (self.witnesses == 0 || self.scheme.has_witnesses()), "{self:?} is no group");
        let count = self.copies + self.witnesses;
        let votes = !matches!(self.scheme, Scheme::AvailableCopy | Scheme::NaiveAvailableCopy);
        let host = |index| {
            let copy = index < self.copies;
            Host { copy, breaks_ties: votes && index == 0 && count.is_multiple_of(2), up: true, current: copy }
        };
        History { scheme: self.scheme, state: State { hosts: (0..count).map(host).collect(), serves: true } }
    }
}

/// A group that is taken through given failures and repairs, by the rules that its chain is made from.
pub struct History {
    scheme: Scheme,
    state: State,
}

impl History {
    /// Fails a host that is up, or repairs one that is down, and tells whether the group then serves. The copies come
    /// first, then the witnesses.
    pub fn flip(&mut self, host: usize) -> bool {
        self.state.flip(self.scheme, host);
        self.state.serves
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Host {
    copy: bool,
    /// Among an even number of voters, the half that has this one is a majority.
    breaks_ties: bool,
    up: bool,
    /// A copy that is known to have every change.
    current: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    hosts: Vec<Host>,
    serves: bool,
}

impl State {
    fn flip(&mut self, scheme: Scheme, index: usize) {
        self.hosts[index].up ^= true;
        let up = || self.hosts.iter().filter(|host| host.up);
        let majority = 2 * up().count() + up().filter(|host| host.breaks_ties).count() > self.hosts.len();
        let current = up().any(|host| host.current);
        self.serves = match scheme {
            Scheme::Voting | Scheme::VotingWithPromotedWitnesses => majority && up().any(|host| host.copy),
            Scheme::VotingWithWitnesses => majority && current,
            Scheme::AvailableCopy => current,
            Scheme::NaiveAvailableCopy => current || up().count() == self.hosts.len(),
        };
        // In service, changes never stop coming: a copy that is down misses some, and one that is up gets all. Out of
        // service, only two of the schemes keep track of who was there last.
        if self.serves {
            self.hosts.iter_mut().for_each(|host| host.current = host.copy && host.up);
        } else if !matches!(scheme, Scheme::VotingWithWitnesses | Scheme::AvailableCopy) {
            self.hosts.iter_mut().for_each(|host| host.current = false);
        }
    }
}
