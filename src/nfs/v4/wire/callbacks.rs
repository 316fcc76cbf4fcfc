//! The messages of the back channel. Each of Echo's callbacks is CB_SEQUENCE and at most one operation.

use super::{Opaque, SessionId, StateId, StateOwner};
use crate::nfs::Handle;
use crate::rpc::xdr::{Array, xdr_choices, xdr_structs};

pub const CALLBACK_VERSION: u32 = 1;
pub const CB_COMPOUND: u32 = 1;
pub const CB_SEQUENCE: u32 = 11;

xdr_choices! {
    enum CallbackOperation {
        Recall(recall: CbRecall) = 4,
        Sequence(sequence: CbSequence) = 11,
        NotifyLock(lock: CbNotifyLock) = 13,
    }
}

xdr_structs! {
    struct CbCompound { tag: Opaque, minor_version: u32, ident: u32, operations: Array<CallbackOperation, 2> }

    struct CbSequence {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        cache_this: bool,
        /// The length of an array that Echo leaves empty.
        referring_calls: u32,
    }
    struct CbSequenced { session: SessionId, sequence: u32, slot: u32, highest_slot: u32, target_highest_slot: u32 }

    struct CbRecall { stateid: StateId, truncate: bool, file: Handle }
    struct CbNotifyLock { file: Handle, owner: StateOwner }
}
