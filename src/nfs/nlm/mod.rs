//! The lock manager for NFSv3 clients: NLM version 4, and as much of NSM as they need (X/Open's XNFS).
//!
//! Locks are in the box's [`locks`](super::locks) table, so they outlive any server. Echo therefore never tells a
//! client to reclaim, and has no grace period. Its status monitor only listens for clients that have rebooted.
//!
//! - `request` decodes a call, and `manager` runs it as a transaction of `calls`, once, by way of the reply cache.
//! - `waiters` keeps the blocked locks, and `grants` hands them over through a `callback`.
//! - `report` lists clients and locks for an operator, NFSv4's too.

mod callback;
mod calls;
mod grants;
mod hosts;
mod manager;
pub mod messages;
mod report;
mod request;
mod waiters;

pub use manager::Manager;
pub use report::{ClientReport, LockReport, Page, Unanswered};
pub(super) use request::{refusal, route};

use crate::rpc::{CallHeader, Procedure};
use messages::{FreeAll, Lock, MESSAGE_OFFSET, Notify, Share, Unlock};

pub const PROGRAM: u32 = 100_021;
pub const VERSION: u32 = 4;
pub const STATUS_PROGRAM: u32 = 100_024;
pub const STATUS_VERSION: u32 = 1;

/// Whether the call is of NLM or NSM, and can change a box.
pub fn is_change(header: &CallHeader) -> bool {
    const LOCK_MESSAGE: u32 = Lock::NUMBER + MESSAGE_OFFSET;
    const UNLOCK_MESSAGE: u32 = Unlock::NUMBER + MESSAGE_OFFSET;
    matches!(
        (header.program, header.procedure),
        (PROGRAM, Lock::NUMBER..=Unlock::NUMBER | LOCK_MESSAGE..=UNLOCK_MESSAGE | Share::NUMBER..=FreeAll::NUMBER)
            | (STATUS_PROGRAM, Notify::NUMBER)
    )
}
