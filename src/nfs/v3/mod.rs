//! NFS version 3 (RFC 1813).

mod changes;
mod convert;
mod delegations;
mod listing;
mod messages;
mod queries;
mod request;
mod types;

pub(super) use convert::Fault;
pub(super) use listing::LISTING_BYTES_MAX;
pub use messages::*;
pub(super) use queries::access_granted;
pub(super) use request::{Reply, Request, Scope, failure};
pub use types::*;

pub const PROGRAM: u32 = 100_003;
pub const VERSION: u32 = 3;

/// The most that one READ or WRITE moves.
pub const TRANSFER_BYTES_MAX: u32 = 1 << 20;

/// Whether a procedure can change a box: SETATTR, and those from WRITE to LINK.
pub fn is_change(procedure: u32) -> bool {
    use crate::rpc::Procedure;
    matches!(procedure, SetAttr::NUMBER | Write::NUMBER..=Link::NUMBER)
}
