//! A log of abstract batches, standing for both a store and a witness's journal.

use echo::replica::election::Head;

/// A history of batches, each named by a number from 1 to 15: one hexadecimal digit a batch, the first lowest.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Batches(u32);

impl Batches {
    pub fn len(self) -> u8 {
        (u32::BITS - self.0.leading_zeros()).div_ceil(4) as u8
    }

    pub fn first(self, count: u8) -> Batches {
        Batches(self.0 & ((1 << (4 * count)) - 1))
    }

    pub fn with(self, batch: u8) -> Batches {
        Batches(self.0 | u32::from(batch) << (4 * self.len()))
    }

    pub fn starts_with(self, other: Batches) -> bool {
        self.first(other.len()) == other
    }
}

impl std::fmt::Debug for Batches {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries((0..self.len()).map(|index| self.0 >> (4 * index) & 15)).finish()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Log {
    pub batches: Batches,
    pub stable: u8,
    pub committed: u8,
    /// Where it was last started afresh. A witness has only the batches after that.
    pub base: u8,
    /// The first batch after which it can be sent.
    pub oldest: u8,
}

impl Log {
    pub fn starting_after(batches: Batches) -> Log {
        let base = batches.len();
        Log { batches, stable: base, committed: base, base, oldest: base }
    }

    pub fn head(&self) -> u8 {
        self.batches.len()
    }

    pub fn flushed(&self) -> Batches {
        self.batches.first(self.stable)
    }

    pub fn flushed_head(&self) -> Head {
        Head { sequence: self.stable.into(), checksum: self.flushed().0.into() }
    }

    pub fn settled(&self) -> u8 {
        self.stable.min(self.committed)
    }

    pub fn commit(&mut self, sequence: u8) {
        self.committed = self.committed.max(sequence.min(self.head()));
    }

    /// The last of the positions offered by a follower that this log has too.
    pub fn last_shared(&self, follower: &Log) -> Option<u8> {
        let candidates = follower.committed.max(self.oldest)..=follower.head().min(self.head());
        candidates.rev().find(|at| self.batches.first(*at) == follower.batches.first(*at))
    }

    pub fn cut(&mut self, sequence: u8) {
        (self.batches, self.stable) = (self.batches.first(sequence), sequence);
    }

    /// Only a later batch tells recovery that a batch was committed.
    pub fn lose_power(&mut self) {
        self.batches = self.flushed();
        self.committed = self.committed.min(self.stable.saturating_sub(1)).max(self.base);
        self.oldest = self.oldest.min(self.committed);
    }
}
