//! The values that operations take and return.

use std::fmt;

/// Never reused within a box.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNo(pub u64);

impl fmt::Display for InodeNo {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Names one file for as long as it exists, and nothing ever after. Any value is safe to pass to an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    pub inode: InodeNo,
    /// Random, so that a box restored from a backup does not mistake a handle from its lost future for a new file.
    pub generation: u32,
}

impl FileId {
    pub const ROOT: FileId = FileId { inode: InodeNo(1), generation: 1 };
}

/// A place in a directory, below 2^63. It stays valid whatever is added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cookie(pub u64);

impl Cookie {
    /// Before the first entry.
    pub const START: Cookie = Cookie(0);
}

/// The numbers are those stored on disk, and those of NFS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    File = 1,
    Directory = 2,
    BlockDevice = 3,
    CharacterDevice = 4,
    Symlink = 5,
    Socket = 6,
    Fifo = 7,
}

impl Kind {
    pub(super) fn decode(byte: u8) -> Option<Kind> {
        use Kind::*;
        [File, Directory, BlockDevice, CharacterDevice, Symlink, Socket, Fifo].into_iter().find(|&k| k as u8 == byte)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceNo {
    pub major: u32,
    pub minor: u32,
}

/// A moment, counted from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time {
    pub seconds: i64,
    /// Below one billion.
    pub nanoseconds: u32,
}

impl Time {
    const SECOND: u32 = 1_000_000_000;

    pub(super) fn from_clock(nanoseconds: u64) -> Time {
        let second = u64::from(Time::SECOND);
        Time { seconds: (nanoseconds / second) as i64, nanoseconds: (nanoseconds % second) as u32 }
    }

    pub(super) fn is_valid(self) -> bool {
        self.nanoseconds < Time::SECOND
    }

    /// The time of the change that follows one at this time. It follows the clock, so that a clock which was once far
    /// ahead leaves no lasting mark, but not over the small steps back that a failover or NTP makes.
    pub(super) fn next_change(self, clock: Time) -> Time {
        let is_far_ahead = self > Time { seconds: clock.seconds + 1, ..clock };
        if clock > self || is_far_ahead { clock } else { self.successor() }
    }

    fn successor(self) -> Time {
        if self.nanoseconds < Time::SECOND - 1 {
            Time { nanoseconds: self.nanoseconds + 1, ..self }
        } else {
            Time { seconds: self.seconds.saturating_add(1), nanoseconds: 0 }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub id: FileId,
    pub kind: Kind,
    /// The twelve permission bits.
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Bytes of space taken. Zero only if there is no data.
    pub used: u64,
    /// Zero for all but devices.
    pub device: DeviceNo,
    pub atime: Time,
    pub mtime: Time,
    /// Different after every change, and later unless the clock has gone back by more than a second.
    pub ctime: Time,
    pub birth: Time,
    /// Goes up by one with every change.
    pub change: u64,
}

/// A file's attributes on either side of one operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub before: Attributes,
    pub after: Attributes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The server's clock.
    Now,
    To(Time),
}

/// `None` leaves an attribute as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttributes {
    /// Bits above the twelve permission bits are ignored.
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    pub birth: Option<Time>,
}
