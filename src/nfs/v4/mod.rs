//! NFS versions 4.1 and 4.2 (RFCs 5661, 7862 and 8276). `docs/nfs4.md` gives the behaviour, limits and format.
//!
//! - Clients, sessions, opens, locks and delegations are in the box. What a primary keeps only in memory (`live`) is
//!   what its successor can do without, so there is no grace period.
//! - A COMPOUND is one transaction. If it can change anything, that transaction also stores its reply under its slot.
//!   If it cannot, it writes nothing, and is answered from the committed state.
//! - A transaction may be dropped and run again. So it touches `live` only in ways that are harmless if repeated or
//!   in vain, and leaves all else to effects that follow its commit.

mod attributes;
mod budget;
pub mod client;
mod clients;
mod compound;
mod contention;
mod courier;
mod data;
mod delegations;
mod keeper;
mod listing;
mod live;
mod locking;
mod names;
mod opens;
mod records;
mod run;
mod scope;
mod sequence;
mod serve;
mod sessions;
mod states;
mod wire;
mod xattrs;

use std::ops::RangeInclusive;

pub(super) use budget::pages;
pub use clients::{ClientSummary, clients};
pub use compound::{Demand, is_compound, made_read_only};
pub(super) use compound::{failure, without_slot};
pub(super) use contention::Holder;
pub(super) use delegations::Patience;
pub use keeper::Undone;
pub(super) use live::Live;
pub(super) use wire::Status;

pub const VERSION: u32 = 4;
pub const MINOR_VERSIONS: RangeInclusive<u32> = 1..=2;

pub const COMPOUND: u32 = 1;
/// Between members only: see [`made_read_only`].
const COMPOUND_READ_ONLY: u32 = 0x8000_0001;

/// How often clients are told to renew. It is short because an idle client that has lost its connection cannot be
/// called back until it does.
pub const LEASE_SECONDS: u64 = 10;
/// How long a client has to return a delegation, from the recall or from the last sign that it is trying.
pub const RECALL_SECONDS: u64 = 30;

const OPERATIONS_MAX: u32 = 64;
/// Of one session.
const SLOTS_MAX: usize = 64;
