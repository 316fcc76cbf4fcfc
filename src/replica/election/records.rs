//! What members remember of elections, and what they tell each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::replica::MEMBERS_MAX;

/// No flag gives less.
const LEASE_MIN: Duration = Duration::from_millis(50);

/// A member's index in the roster.
pub type Seat = usize;

/// A set of seats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct Set(u8);

impl Set {
    pub const EMPTY: Set = Set(0);

    pub fn first(count: usize) -> Set {
        (0..count).collect()
    }

    pub fn has(self, seat: Seat) -> bool {
        seat < MEMBERS_MAX && self.0 >> seat & 1 == 1
    }

    pub fn with(self, seat: Seat) -> Set {
        Set(self.0 | 1 << seat)
    }

    pub fn without(self, seat: Seat) -> Set {
        Set(self.0 & !(1 << seat))
    }

    pub fn and(self, other: Set) -> Set {
        Set(self.0 & other.0)
    }

    pub fn or(self, other: Set) -> Set {
        Set(self.0 | other.0)
    }

    pub fn minus(self, other: Set) -> Set {
        Set(self.0 & !other.0)
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn seats(self) -> impl Iterator<Item = Seat> {
        (0..MEMBERS_MAX).filter(move |seat| self.has(*seat))
    }

    pub fn subsets(self) -> impl Iterator<Item = Set> {
        (0..=self.0).map(Set).filter(move |subset| subset.minus(self).is_empty())
    }

    pub fn filter(self, mut keep: impl FnMut(Seat) -> bool) -> Set {
        self.seats().filter(|seat| keep(*seat)).collect()
    }
}

impl FromIterator<Seat> for Set {
    fn from_iter<Seats: IntoIterator<Item = Seat>>(seats: Seats) -> Set {
        seats.into_iter().fold(Set::EMPTY, Set::with)
    }
}

/// The incarnation that may vote from each seat, or zero for nobody.
pub type Voters = [u64; MEMBERS_MAX];

/// Under available-copy, only this many seats are used.
pub const SPANS: usize = 7;

/// `0` number, `8` group, `16` primary, `17` write set, `18` spans, `32` voters, `96` outgoing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Epoch {
    /// Zero before the group has formed.
    pub number: u64,
    /// Chosen at random when the group forms. It is also the box's identity to clients.
    pub group: u64,
    pub primary: u8,
    /// The members that must hold a batch for it to commit.
    pub write_set: Set,
    /// Under available-copy, for each seat: how many epochs ago it entered the write set, or else was last in it.
    pub spans: [u16; SPANS],
    pub voters: Voters,
    /// While the voters are changing, the earlier ones, of whom a majority is needed too. Otherwise zeros.
    pub outgoing: Voters,
}

pub(super) fn seated(voters: &Voters) -> Set {
    (0..MEMBERS_MAX).filter(|seat| voters[*seat] != 0).collect()
}

impl Epoch {
    /// The seats that have a voter.
    pub fn seated(&self) -> Set {
        seated(&self.voters)
    }

    pub fn is_joint(&self) -> bool {
        self.outgoing != Voters::default()
    }
}

/// A member's stable state: `0` big, `8` big_for, `16` prospective, `24` lease, `32` service.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Vote {
    /// The highest epoch that it has promised, and the seat to which. It helps no lower epoch.
    pub big: u64,
    pub big_for: u64,
    /// The last epoch whose whole starting log it held. Set to zero before that log is given up.
    pub prospective: u64,
    /// In nanoseconds: how long each of its grants lasts, and so how long it waits after a restart.
    pub lease: u64,
    /// The last epoch that it knows to have had its log on all of its write set.
    pub service: Epoch,
}

/// The end of a log. The checksum stands for the whole history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Head {
    pub sequence: u64,
    pub checksum: u64,
}

/// Orders a box's charters: the epoch in which its primary issued one, and how many came before. Zero for the flags.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
)]
#[repr(C)]
pub struct Stamp {
    pub epoch: u64,
    pub count: u64,
}

/// How far a leader has come with its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    /// Collecting promises: members set `big`.
    Gather = 1,
    /// Bringing the write set's logs level with its own: they set `prospective`.
    Sync,
    /// Recording the epoch: members set `service`.
    Record,
    Serve,
}

/// A fact: by the end of this epoch, the batches up to this one were committed. Each of its write set has them for good.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct CommitPoint {
    pub epoch: u64,
    pub sequence: u64,
}

/// A fact: this disk has had this `big` stable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Promise {
    pub incarnation: u64,
    pub big: u64,
}

/// Whether a member's flushed log has every batch that it has acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    Flushed = 0,
    /// It may have acknowledged more, which it still has in memory.
    Flushing,
    /// It acknowledged batches from memory, and then stopped uncleanly.
    Lost,
}

/// All that a member has to say, sent to every peer often and whenever it changes. No message of the election is a
/// request or a reply, so losing or repeating one does no harm.
///
/// ```text
///   0 roster        368 head        408 asked                      432 charter
///   8 incarnation   384 committed   416 granted                    448 head_epoch
///  16 vote          392 oldest      424 hears, bound_to, stage,    456 seat, rank, available
/// 208 proposal      400 reign           able, sound, leaving,      459 reserved
///                                       full, memory
///
/// 464 lease         488 receiver_promised   512 latency   518 level, level_max, level_committed
/// 472 commit_point  504 wall_clock          516 slow, cut_off           521 narrow, 522 spare
/// ```
/// Version 1 of the protocol has only the first 432 bytes, and version 2 the first 464.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Beacon {
    /// A digest of the member list that the group was formed with.
    pub roster: u64,
    pub incarnation: u64,
    /// Only ever what is stable.
    pub vote: Vote,
    /// A leader's epoch. While it gathers, only the number is set, and only once it has promised that itself.
    pub proposal: Epoch,
    /// The last batch that is flushed.
    pub head: Head,
    pub committed: u64,
    /// The first batch after which it can send its log.
    pub oldest: u64,
    /// The first epoch of a leader's unbroken leadership, during which its log only grows. Zero until it has won.
    pub reign: u64,
    /// A leader's clock, as it asks for a lease.
    pub asked: u64,
    /// The latest `asked` of the leader that it is bound to, for the epoch `vote.big`. Zero for none.
    pub granted: u64,
    pub hears: Set,
    /// As a set of one seat or none.
    pub bound_to: Set,
    /// A [`Stage`], or zero if it is not leading.
    pub stage: u8,
    /// Its disk works.
    pub able: u8,
    /// Its log and pages are whole (the paper's dataOK).
    pub sound: u8,
    /// It is about to stop.
    pub leaving: u8,
    /// It is a witness with no room for more.
    pub full: u8,
    /// A [`Memory`].
    pub memory: u8,
    /// The charter that it has stable.
    pub charter: Stamp,
    /// The epoch of the batch at `head`.
    pub head_epoch: u64,
    /// Where it takes itself to sit, and to stand in the order of preference.
    pub seat: u8,
    pub rank: u8,
    /// Under available-copy: it could go on alone.
    pub available: u8,
    pub reserved: [u8; 5],
    /// Its `--lease`, in nanoseconds.
    pub lease: u64,
    /// The latest that it has seen. With these two it can show that another member has gone back in time.
    pub commit_point: CommitPoint,
    pub receiver_promised: Promise,
    /// Nanoseconds since 1970.
    pub wall_clock: u64,
    /// What a small stable write usually takes on its disk, in microseconds.
    pub latency: u32,
    /// Its disk is much slower than another copy's.
    pub slow: u8,
    /// Clients cannot reach it.
    pub cut_off: u8,
    /// The level of the format that it has stable, or before the group has formed, the highest that it may start at.
    pub level: u8,
    /// The newest that its release has.
    pub level_max: u8,
    /// On a primary, the level in the box's root.
    pub level_committed: u8,
    /// The peers to which its beacons get through, and its batches would not.
    pub narrow: Set,
    pub spare: [u8; 6],
}

const _: () = assert!(std::mem::offset_of!(Beacon, charter) == 432 && std::mem::offset_of!(Beacon, lease) == 464);
const _: () = assert!(size_of::<Beacon>() == 528);

impl Beacon {
    pub fn encode(&self, protocol: u8) -> &[u8] {
        match protocol {
            1 => &self.as_bytes()[..std::mem::offset_of!(Beacon, charter)],
            2 => &self.as_bytes()[..std::mem::offset_of!(Beacon, lease)],
            _ => self.as_bytes(),
        }
    }

    pub fn decode(bytes: &[u8], protocol: u8, from: Seat) -> Option<Beacon> {
        let mut beacon = Beacon { seat: from as u8, rank: u8::MAX, level: 1, level_max: 1, ..Beacon::default() };
        (bytes.len() == beacon.encode(protocol).len()).then(|| {
            beacon.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
            beacon
        })
    }

    pub fn stage(&self) -> Option<Stage> {
        [Stage::Gather, Stage::Sync, Stage::Record, Stage::Serve].into_iter().find(|stage| *stage as u8 == self.stage)
    }

    /// Whether its log holds every batch committed so far, given the latest epoch in service.
    pub fn is_current(&self, latest: &Epoch) -> bool {
        self.sound != 0 && self.vote.prospective >= latest.number
    }

    /// The lease that holds between its sender and a member that has `own`: the shorter, if its release says.
    pub fn lease_with(&self, own: Duration) -> Duration {
        if self.lease == 0 { own } else { own.min(Duration::from_nanos(self.lease).max(LEASE_MIN)) }
    }

    /// Zero if nothing speaks against its being primary. The higher, the more does.
    pub fn handicap(&self) -> u8 {
        u8::from(self.cut_off != 0) * 2 + u8::from(self.slow != 0)
    }

    pub fn has_lost_memory(&self) -> bool {
        self.memory == Memory::Lost as u8
    }

    /// Whether every batch that any client was told of is at or before its `head`.
    pub fn vouches(&self, latest: &Epoch) -> bool {
        self.is_current(latest) && self.memory == Memory::Flushed as u8
    }

    /// Keeps the arithmetic on its counters in range.
    pub fn is_plausible(&self) -> bool {
        [self.vote.big, self.proposal.number, self.vote.service.number].iter().all(|number| *number < 1 << 62)
    }
}
