//! The keys and values of this version's trees. Numbers in keys are big-endian, and all others little-endian.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, Unaligned, big_endian};

use super::wire::SessionId;
use crate::fs::{FileId, InodeNo};
pub(super) use crate::io::address::Endpoint;
use crate::nfs::locks;

/// Random, so that no other box, nor this one after a restore, takes it for one of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(transparent)]
pub(super) struct ClientId([u8; 8]);

impl ClientId {
    pub fn new(number: u64) -> ClientId {
        ClientId(number.to_be_bytes())
    }

    /// A session's id starts with its client's.
    pub fn of(session: &SessionId) -> ClientId {
        ClientId(*session.first_chunk().expect("it is longer"))
    }

    pub fn get(self) -> u64 {
        u64::from_be_bytes(self.0)
    }
}

impl From<ClientId> for locks::Client {
    fn from(client: ClientId) -> locks::Client {
        locks::Client::V4(client.get())
    }
}

/// How much of its part of the budget this version uses.
///
/// ```text
/// 0  state_pages    8  reply_pages    16  clients    24  slots
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Usage {
    /// Of every tree but that of replies.
    pub state_pages: U64,
    pub reply_pages: U64,
    pub clients: U64,
    /// Of all sessions.
    pub slots: U64,
}

/// The values of [`Client::standing`].
pub(super) mod standing {
    pub const UNCONFIRMED: u8 = 0;
    pub const CONFIRMED: u8 = 1;
    /// It has no name and no sessions any more, and the rest of its state is being removed.
    pub const DEPARTED: u8 = 2;
}

/// ```text
///  0  standing     5  verifier   29  address    51  session_reply   132  name
///  1  principal   13  owner      47  sequence  131  name_length
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Client {
    pub standing: u8,
    /// The user that it claimed to be, or all ones for none.
    pub principal: U32,
    pub verifier: [u8; 8],
    /// XXH3-128 of its whole name.
    pub owner: [u8; 16],
    pub address: Endpoint,
    /// The number and the results, in XDR, of its last CREATE_SESSION that succeeded.
    pub sequence: U32,
    pub session_reply: [u8; 80],
    /// The start of its name, for an operator.
    pub name_length: u8,
    pub name: [u8; 96],
}

/// ```text
/// 0  request_max    8  cached_max       16  slots    21  has_revoked
/// 4  response_max  12  operations_max   20  has_back_channel
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Session {
    pub request_max: U32,
    pub response_max: U32,
    pub cached_max: U32,
    pub operations_max: U32,
    pub slots: U32,
    /// Whether it has ever bound one.
    pub has_back_channel: u8,
    /// Whether its client has revoked delegations to free. It is here so that SEQUENCE needs no other tree.
    pub has_revoked: u8,
}

/// Its value is a [`StoredReply`], or for [`SlotKey::BACK`] a [`BackChannel`].
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct SlotKey {
    pub session: SessionId,
    pub slot: big_endian::U32,
}

impl SlotKey {
    pub const BACK: u32 = u32::MAX;

    pub fn new(session: SessionId, slot: u32) -> SlotKey {
        SlotKey { session, slot: slot.into() }
    }
}

/// The last change on a slot. `length` bytes of packed words follow, and then padding.
///
/// ```text
/// 0  sequence    4  digest    12  length
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct StoredReply {
    pub sequence: U32,
    pub digest: U64,
    /// Zero if the reply was too long to keep.
    pub length: U16,
}

/// ```text
/// 0  address    18  sequence    22  program    26  minor_version    27  auth    28  uid    32  gid
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct BackChannel {
    /// The client's end of the connection that it bound last.
    pub address: Endpoint,
    /// Stored before the callback with this number is sent, so the client has seen either it or the one before.
    pub sequence: U32,
    pub program: U32,
    pub minor_version: u8,
    /// The flavor to call with, or all ones if the client takes none that Echo speaks.
    pub auth: u8,
    pub uid: U32,
    pub gid: U32,
}

/// Its value is a [`StateRecord`], or for number 0 the client's [`Tally`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct StateKey {
    pub client: ClientId,
    pub number: big_endian::U64,
}

/// ```text
/// 0  last_number    8  opens    12  delegations    16  revoked    20  others    24  has_reclaimed
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Tally {
    pub last_number: U64,
    pub opens: U32,
    pub delegations: U32,
    pub revoked: U32,
    /// Lock owners and waiters, of which those with long names count more than once.
    pub others: U32,
    /// Whether it has sent RECLAIM_COMPLETE.
    pub has_reclaimed: u8,
}

/// What a state is. Below 16 it is an open: its access bits, plus four times its deny bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(transparent)]
pub(super) struct Class(pub u8);

impl Class {
    pub const READ_DELEGATION: Class = Class(16);
    pub const WRITE_DELEGATION: Class = Class(17);
    pub const REVOKED: Class = Class(18);
    /// One lock owner on one file. Its ranges are in the lock table.
    pub const LOCKER: Class = Class(32);
    /// A lock owner that is to be told when it may get a lock that it was denied.
    pub const WAITER: Class = Class(33);
}

/// A locker's is followed by its owner's name. A waiter's is followed by a [`Wish`], and then the name.
///
/// ```text
/// 0  class    1  seqid    5  inode    13  generation    17  owner    25  open
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct StateRecord {
    pub class: Class,
    pub seqid: U32,
    pub inode: U64,
    pub generation: U32,
    /// XXH3-64 of its owner's name; zero for a delegation.
    pub owner: U64,
    /// The number of the open that a locker or a waiter ends with.
    pub open: U64,
}

impl StateRecord {
    pub fn file(&self) -> FileId {
        FileId { inode: InodeNo(self.inode.get()), generation: self.generation.get() }
    }
}

/// ```text
/// 0  first    8  last    16  exclusive
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Wish {
    pub first: U64,
    pub last: U64,
    pub exclusive: u8,
}

/// Finds states by their file. Its value is the state's number.
///
/// ```text
/// 0  inode    8  class    9  client    17  owner
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct HolderKey {
    pub inode: big_endian::U64,
    pub class: Class,
    pub client: ClientId,
    pub owner: big_endian::U64,
}
