//! SEQUENCE, and the replies that make a change happen once.
//!
//! A slot's entry in the box is its last COMPOUND that could change something, whether it did or not. A COMPOUND that
//! cannot is simply run again if it is sent again.

use zerocopy::{FromBytes, IntoBytes};

use super::live::precedes;
use super::records::{Session, SlotKey, StoredReply};
use super::scope::{Fault, Scope, require};
use super::wire::{Sequence, Sequenced, Status, notice};
use super::{budget, clients};
use crate::disk::{Abort, Txn};
use crate::fs::state;
use crate::fs::tree::VALUE_MAX;
use crate::nfs::reply_cache::pack::{pack, unpack};
use crate::nfs::slots::V4_REPLIES;

/// The longest reply that a session promises to keep. Packed as badly as can be, it still fits an entry.
pub(super) const CACHED_BYTES_MAX: u32 = 960;
/// The results of SEQUENCE.
const SEQUENCED_BYTES: usize = 36;
/// An entry grows in these steps and never shrinks, so it is soon changed in place.
const ENTRY_BYTES_STEP: usize = 64;

/// A COMPOUND's place in its session.
pub(super) struct Seat {
    pub call: Sequence,
    pub session: Session,
    /// Set if the COMPOUND has run before.
    pub earlier: Option<Earlier>,
    /// The length of the slot's entry.
    entry_bytes: usize,
}

pub(super) enum Earlier {
    /// The words of its status, its count of results, and those after that of SEQUENCE.
    Kept(Vec<u8>),
    TooLong,
}

impl Sequence {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Sequenced, Fault> {
        let (call, reply_bytes) = (scope.call, scope.out.len() + SEQUENCED_BYTES + scope.margin());
        let session = clients::session(scope.txn, &self.session)?.ok_or(Status::BadSession)?;
        require(self.slot < session.slots.get(), Status::BadSlot)?;
        require(call.count <= session.operations_max.get(), Status::TooManyOps)?;
        require(call.bytes <= session.request_max.get() as usize, Status::ReqTooBig)?;
        require(reply_bytes <= session.response_max.get() as usize, Status::RepTooBig)?;
        require(!self.cache_this || reply_bytes <= session.cached_max.get() as usize, Status::RepTooBigToCache)?;
        let turn = scope.live.take_turn(self)?;

        let mut seat = Seat { call: *self, session, earlier: None, entry_bytes: 0 };
        if call.demand.is_change {
            seat.recollect(scope.txn, call.digest, turn.inherited)?;
        }
        scope.seat = Some(seat);
        let highest_slot = session.slots.get() - 1;
        Ok(Sequenced {
            session: self.session,
            sequence: self.sequence,
            slot: self.slot,
            highest_slot,
            target_highest_slot: highest_slot,
            notices: if session.has_back_channel != 0 { turn.notices } else { 0 }
                | if session.has_revoked != 0 { notice::RECALLABLE_STATE_REVOKED } else { 0 },
        })
    }
}

impl Seat {
    fn key(&self) -> SlotKey {
        SlotKey::new(self.call.session, self.call.slot)
    }

    fn recollect(&mut self, txn: &mut Txn<'_>, digest: u64, inherited: bool) -> Result<(), Fault> {
        let Some(entry) = state::tree(txn, V4_REPLIES)?.get(txn, self.key().as_bytes())? else { return Ok(()) };
        let damaged = Abort::Damaged(entry.item().page);
        let (stored, rest) = StoredReply::read_from_prefix(entry.value()).map_err(|_| damaged)?;
        self.entry_bytes = entry.value().len();
        if stored.sequence != self.call.sequence {
            // A call from before the last change must not run, though this primary has seen no later one.
            return Ok(require(
                !inherited || precedes(stored.sequence.get(), self.call.sequence),
                Status::SeqMisordered,
            )?);
        }
        require(stored.digest == digest, Status::SeqFalseRetry)?;
        self.earlier = Some(match rest.get(..stored.length.get().into()).ok_or(damaged)? {
            [] => Earlier::TooLong,
            packed => Earlier::Kept(unpack(packed).filter(|words| words.len() >= 8).ok_or(damaged)?),
        });
        Ok(())
    }

    /// `words` are as in [`Earlier::Kept`].
    pub fn remember(&self, txn: &mut Txn<'_>, digest: u64, words: Option<&[u8]>) -> Result<(), Abort> {
        let packed = words.map(pack).unwrap_or_default();
        let (sequence, length) = (self.call.sequence.into(), (packed.len() as u16).into());
        let mut entry = [StoredReply { sequence, digest: digest.into(), length }.as_bytes(), &packed].concat();
        assert!(entry.len() <= VALUE_MAX);
        entry.resize(entry.len().next_multiple_of(ENTRY_BYTES_STEP).max(self.entry_bytes), 0);
        if entry.len() == self.entry_bytes {
            state::insert(txn, V4_REPLIES, self.key().as_bytes(), &entry)
        } else {
            budget::put_reply(txn, self.key().as_bytes(), &entry)
        }
    }
}
