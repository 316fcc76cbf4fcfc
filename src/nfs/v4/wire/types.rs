//! The data types that the operations share.

use bytes::Bytes;

use super::Fattr;
use crate::rpc::xdr::{Decoder, Malformed, Xdr, encode_opaque, xdr_choices, xdr_structs, xdr_unions};

pub const OK: u32 = 0;

/// The bits of a share reservation.
pub mod share {
    pub const NONE: u32 = 0;
    pub const READ: u32 = 1;
    pub const WRITE: u32 = 2;
    pub const BOTH: u32 = 3;
}

/// What an OPEN says of delegations, beside its access bits.
pub mod want {
    pub const MASK: u32 = 0xff00;
    pub const READ: u32 = 0x100;
    pub const WRITE: u32 = 0x200;
    pub const ANY: u32 = 0x300;
    pub const NONE: u32 = 0x400;
    pub const CANCEL: u32 = 0x500;
    /// Requests to be told when a delegation could be had, which a server may ignore.
    pub const LATER: u32 = 0x3_0000;
}

/// The flags in the results of OPEN.
pub mod opened {
    pub const POSIX_LOCKS: u32 = 0x04;
    pub const PRESERVE_UNLINKED: u32 = 0x08;
    pub const MAY_NOTIFY_LOCK: u32 = 0x20;
}

xdr_unions! {
    /// Those values of `nfsstat4` that Echo gives, or that its clients may meet elsewhere. Success is not among them.
    enum Status {
        Perm = 1,
        NoEnt = 2,
        Io = 5,
        NxIo = 6,
        Access = 13,
        Exist = 17,
        XDev = 18,
        NotDir = 20,
        IsDir = 21,
        Inval = 22,
        FBig = 27,
        NoSpc = 28,
        RoFs = 30,
        MLink = 31,
        NameTooLong = 63,
        NotEmpty = 66,
        DQuot = 69,
        Stale = 70,
        BadHandle = 10_001,
        BadCookie = 10_003,
        NotSupp = 10_004,
        TooSmall = 10_005,
        ServerFault = 10_006,
        BadType = 10_007,
        Delay = 10_008,
        Same = 10_009,
        Denied = 10_010,
        Expired = 10_011,
        Locked = 10_012,
        Grace = 10_013,
        FhExpired = 10_014,
        ShareDenied = 10_015,
        WrongSec = 10_016,
        ClientIdInUse = 10_017,
        Resource = 10_018,
        NoFileHandle = 10_020,
        MinorVersionMismatch = 10_021,
        StaleClientId = 10_022,
        StaleStateId = 10_023,
        OldStateId = 10_024,
        BadStateId = 10_025,
        NotSame = 10_027,
        Symlink = 10_029,
        RestoreFh = 10_030,
        AttrNotSupp = 10_032,
        NoGrace = 10_033,
        BadXdr = 10_036,
        LocksHeld = 10_037,
        OpenMode = 10_038,
        BadOwner = 10_039,
        BadChar = 10_040,
        BadName = 10_041,
        OpIllegal = 10_044,
        FileOpen = 10_046,
        AdminRevoked = 10_047,
        BadSession = 10_052,
        BadSlot = 10_053,
        CompleteAlready = 10_054,
        SeqMisordered = 10_063,
        SequencePos = 10_064,
        ReqTooBig = 10_065,
        RepTooBig = 10_066,
        RepTooBigToCache = 10_067,
        RetryUncachedRep = 10_068,
        TooManyOps = 10_070,
        OpNotInSession = 10_071,
        ClientIdBusy = 10_074,
        SeqFalseRetry = 10_076,
        DeadSession = 10_078,
        EncrAlgUnsupp = 10_079,
        NotOnlyOp = 10_081,
        WrongType = 10_083,
        DelegRevoked = 10_087,
        UnionNotSupp = 10_090,
        NoXattr = 10_095,
        Xattr2Big = 10_096,
    }

    enum LockType { Read = 1, Write = 2, ReadWait = 3, WriteWait = 4 }

    enum SetTime { Server = 0, Client(time: Time) = 1 }

    enum SpaceLimit { Size(bytes: u64) = 1, Blocks(count_and_size: u64) = 2 }

    /// Why an OPEN that asked about delegations got none. The flags say whether one may be offered later.
    enum WhyNone {
        NotWanted = 0,
        Contention(later: bool) = 1,
        Resource(later: bool) = 2,
        FileType = 3,
        FileTypeForWriting = 4,
        Upgrade = 5,
        Downgrade = 6,
        Cancelled = 7,
        Directory = 8,
    }

    enum XattrHow { Either = 0, Create = 1, Replace = 2 }
}

xdr_choices! {
    /// `createtype4`. CREATE makes neither regular files nor named attributes.
    enum NewObject {
        Regular = 1,
        Directory = 2,
        Block(device: crate::nfs::v3::DeviceNumber) = 3,
        Character(device: crate::nfs::v3::DeviceNumber) = 4,
        Symlink(target: Bytes) = 5,
        Socket = 6,
        Fifo = 7,
        AttributeDirectory = 8,
        NamedAttribute = 9,
    }

    enum OpenHow { Existing = 0, Create(how: CreateHow) = 1 }

    enum CreateHow {
        Unchecked(attributes: Fattr) = 0,
        Guarded(attributes: Fattr) = 1,
        Exclusive(verifier: [u8; 8]) = 2,
        ExclusiveWith(creation: ExclusiveCreation) = 3,
    }

    /// Which file an OPEN means, and by what right.
    enum Claim {
        Name(name: Bytes) = 0,
        Previous(delegation_type: u32) = 1,
        DelegatedName(claim: DelegatedName) = 2,
        PreviouslyDelegatedName(name: Bytes) = 3,
        Handle = 4,
        DelegatedHandle(delegation: StateId) = 5,
        PreviouslyDelegatedHandle = 6,
    }

    enum Delegation {
        None = 0,
        Read(granted: ReadDelegation) = 1,
        Write(granted: WriteDelegation) = 2,
        Refused(why: WhyNone) = 3,
    }

    enum Locker { Known(locker: KnownLocker) = 0, New(locker: NewLocker) = 1 }

    /// `netloc4`.
    enum Location { Name(name: Bytes) = 1, Url(url: Bytes) = 2, Address(address: NetAddress) = 3 }
}

xdr_structs! {
    #[derive(Copy, Default)]
    struct Time { seconds: i64, nanoseconds: u32 }

    #[derive(Copy, Hash)]
    struct StateId { seqid: u32, other: [u8; 12] }

    #[derive(Copy)]
    struct ChangeInfo { atomic: bool, before: u64, after: u64 }

    /// Who opens or locks. The session says which client it is on, so a server ignores `client`.
    struct StateOwner { client: u64, name: Opaque }

    struct ExclusiveCreation { verifier: [u8; 8], attributes: Fattr }
    struct DelegatedName { delegation: StateId, name: Bytes }

    struct Ace { kind: u32, flags: u32, access: u32, who: Bytes }
    struct ReadDelegation { stateid: StateId, recall: bool, permissions: Ace }
    struct WriteDelegation { stateid: StateId, recall: bool, space: SpaceLimit, permissions: Ace }

    struct KnownLocker { stateid: StateId, seqid: u32 }
    struct NewLocker { open_seqid: u32, open: StateId, seqid: u32, owner: StateOwner }
    struct LockDenied { offset: u64, length: u64, lock_type: LockType, owner: StateOwner }

    struct NetAddress { protocol: Bytes, address: Bytes }
}

impl StateId {
    pub const ANONYMOUS: StateId = StateId { seqid: 0, other: [0; 12] };
    pub const BYPASS: StateId = StateId { seqid: u32::MAX, other: [0xff; 12] };
    /// Stands for the one that an earlier operation of the COMPOUND gave.
    pub const CURRENT: StateId = StateId { seqid: 1, other: [0; 12] };
    pub const INVALID: StateId = StateId { seqid: u32::MAX, other: [0; 12] };
}

impl StateOwner {
    pub fn named(name: impl Into<Bytes>) -> StateOwner {
        StateOwner { client: 0, name: Opaque(name.into()) }
    }
}

impl Delegation {
    pub fn stateid(&self) -> Option<StateId> {
        match self {
            Delegation::Read(ReadDelegation { stateid, .. }) | Delegation::Write(WriteDelegation { stateid, .. }) => {
                Some(*stateid)
            }
            Delegation::None | Delegation::Refused(_) => None,
        }
    }
}

impl From<Status> for u32 {
    fn from(status: Status) -> u32 {
        u32::from_be_bytes(status.to_xdr().try_into().expect("a status is one word"))
    }
}

/// Bytes up to the protocol's limit for names and tags.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opaque(pub Bytes);

impl Opaque {
    pub const BYTES_MAX: usize = 1024;
}

impl Xdr for Opaque {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_opaque(&self.0, out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Opaque, Malformed> {
        Some(input.get::<Bytes>()?)
            .filter(|bytes| bytes.len() <= Opaque::BYTES_MAX)
            .map(Opaque)
            .ok_or(Malformed::TooLong)
    }
}

/// A status that may be success.
impl Xdr for Result<(), Status> {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Ok(()) => OK.encode(out),
            Err(status) => status.encode(out),
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        if input.clone().get::<u32>()? == OK { input.get::<u32>().map(|_| Ok(())) } else { input.get().map(Err) }
    }
}
