//! The keys and values of the reply cache's trees. Numbers in keys are big-endian, and all others little-endian.

use std::net::IpAddr;
use std::time::Duration;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, Unaligned, big_endian};

/// How many calls of one client are forgotten together.
pub(super) const BATCH_CALLS: usize = 16;

/// An IPv6 address, or an IPv4 address mapped to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(transparent)]
pub(super) struct Address([u8; 16]);

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Address {
        Address(crate::io::address::octets(address))
    }
}

/// Nanoseconds on the box's own clock, which starts at one second and never runs faster than real time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(transparent)]
pub(super) struct BoxTime(U64);

impl BoxTime {
    pub const NEVER: BoxTime = BoxTime(U64::ZERO);
    pub const START: BoxTime = BoxTime(U64::new(1_000_000_000));

    pub fn plus(self, duration: Duration) -> BoxTime {
        BoxTime(self.0.get().saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)).into())
    }

    /// Zero if `earlier` is not.
    pub fn since(self, earlier: BoxTime) -> Duration {
        Duration::from_nanos(self.0.get().saturating_sub(earlier.0.get()))
    }
}

/// The only value in its tree.
///
/// ```text
///  0  keeper    8  keeper_instant    16  time    24  forgotten    32  hand
/// ```
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Header {
    /// Stands for the process that set the clock last.
    pub keeper: U64,
    /// That process's monotonic clock at `time`.
    pub keeper_instant: U64,
    pub time: BoxTime,
    /// No client without a record has lost a reply newer than this.
    pub forgotten: BoxTime,
    /// Where the next search for a client to evict from starts.
    pub hand: Address,
}

/// Tells one client's calls apart.
///
/// ```text
/// 0  xid    4  digest
/// ```
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct CallId {
    /// First, so that a client's successive replies share a page.
    pub xid: big_endian::U32,
    pub digest: big_endian::U64,
}

/// Its value is the packed results.
///
/// ```text
/// 0  client    16  call
/// ```
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(in crate::nfs) struct ReplyKey {
    pub(super) client: Address,
    pub(super) call: CallId,
}

/// Its value is a full [`Batch`].
///
/// ```text
/// 0  client    16  number
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct BatchKey {
    pub client: Address,
    pub number: big_endian::U64,
}

/// Successive calls of one client.
///
/// ```text
/// 0  newest    8  count    12  calls, 16 of 12 bytes
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Batch {
    /// No call in the batch ran later.
    pub newest: BoxTime,
    pub count: U32,
    pub calls: [CallId; BATCH_CALLS],
}

/// The value under a client's [`Address`].
///
/// ```text
/// 0  first    8  end    16  first_newest    24  forgotten    32  open
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Client {
    /// Its full batches are numbered from `first` up to, but without, `end`.
    pub first: U64,
    pub end: U64,
    /// `newest` of the batch `first`, if there is one.
    pub first_newest: BoxTime,
    /// It has lost no reply newer than this.
    pub forgotten: BoxTime,
    /// Its latest calls: at least one.
    pub open: Batch,
}

impl Client {
    pub fn full_batches(&self) -> u64 {
        self.end.get().saturating_sub(self.first.get())
    }

    /// When the batch that it would lose next was last added to.
    pub fn next_loss(&self) -> BoxTime {
        if self.full_batches() > 0 { self.first_newest } else { self.open.newest }
    }
}
