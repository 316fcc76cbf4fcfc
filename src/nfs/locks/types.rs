//! The values that the lock table takes and returns.

use crate::fs::InodeNo;

/// A host that holds locks, by the protocol that it speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Client {
    V4(u64),
    Nlm(u64),
}

impl Client {
    /// The top bits of an NLM client's id, which depend on its address alone.
    pub const ADDRESS_BITS: u64 = !0 << 40;

    /// The first of the clients that share their limits. An NLM client names itself, so one address has just one share.
    pub fn party(self) -> Client {
        match self {
            Client::Nlm(id) => Client::Nlm(id & Client::ADDRESS_BITS),
            client => client,
        }
    }
}

/// A process or an open file on a client. Its locks never conflict with each other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner {
    pub client: Client,
    /// With more than [`OWNER_NAME_MAX`](super::OWNER_NAME_MAX) bytes, the owner is over a limit.
    pub name: Vec<u8>,
}

/// Bytes `first` to `last`, both included. A `last` of `u64::MAX` is the end of the file, however it grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    pub first: u64,
    pub last: u64,
}

impl Range {
    pub const WHOLE: Range = Range { first: 0, last: u64::MAX };

    pub fn overlaps(self, other: Range) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

/// The weaker comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    pub file: InodeNo,
    pub owner: Owner,
    pub range: Range,
    pub mode: Mode,
}

/// Nothing has changed unless it is `Done`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    Done,
    Conflict(Lock),
    /// The file, the client or the table has as many locks as it may.
    OverLimit,
}
