//! The operations of a COMPOUND: the arguments and results of each, and one table of them all.

use bytes::Bytes;

use super::*;
use crate::nfs::Handle;
use crate::nfs::v3::Stability;
use crate::rpc::xdr::{Array, Decoder, List, Malformed, Xdr, xdr_structs};

xdr_structs! {
    struct PutFh { file: Handle }
    struct PutRootFh {}
    struct PutPubFh {}
    struct GetFh {}
    struct SaveFh {}
    struct RestoreFh {}
    struct Lookup { name: Bytes }
    struct LookupParent {}
    struct SecInfo { name: Bytes }
    struct SecInfoNoName { parent: bool }

    struct Access { access: u32 }
    struct Permitted { supported: u32, access: u32 }
    struct GetAttr { mask: Bitmap }
    struct SetAttr { stateid: StateId, attributes: Fattr }
    struct Verify { attributes: Fattr }
    struct NVerify { attributes: Fattr }

    struct Create { object: NewObject, name: Bytes, attributes: Fattr }
    struct Created { directory: ChangeInfo, attributes_set: Bitmap }
    struct Link { name: Bytes }
    struct Remove { name: Bytes }
    struct Rename { from: Bytes, to: Bytes }
    struct Renamed { from: ChangeInfo, to: ChangeInfo }
    struct ReadLink {}
    struct ReadDir { cookie: u64, verifier: u64, names_count: u32, count: u32, mask: Bitmap }
    struct Entry { cookie: u64, name: Bytes, attributes: Fattr }
    struct Listing { verifier: u64, entries: List<Entry>, eof: bool }

    struct Read { stateid: StateId, offset: u64, count: u32 }
    struct Data { eof: bool, data: Bytes }
    struct Write { stateid: StateId, offset: u64, stability: Stability, data: Bytes }
    struct Written { count: u32, stability: Stability, verifier: u64 }
    struct Commit { offset: u64, count: u32 }

    /// `access` has the bits of [`share`] and of [`want`].
    struct Open { seqid: u32, access: u32, deny: u32, owner: StateOwner, how: OpenHow, claim: Claim }
    struct Opened { stateid: StateId, directory: ChangeInfo, flags: u32, attributes_set: Bitmap, delegation: Delegation }
    struct OpenDowngrade { stateid: StateId, seqid: u32, access: u32, deny: u32 }
    struct Close { seqid: u32, stateid: StateId }
    struct DelegReturn { stateid: StateId }
    struct FreeStateId { stateid: StateId }
    struct TestStateId { stateids: Array<StateId, 1024> }

    /// A `length` of all ones reaches to the end of the file.
    struct Lock { lock_type: LockType, reclaim: bool, offset: u64, length: u64, locker: Locker }
    struct LockTest { lock_type: LockType, offset: u64, length: u64, owner: StateOwner }
    struct Unlock { lock_type: LockType, seqid: u32, stateid: StateId, offset: u64, length: u64 }

    struct Allocate { stateid: StateId, offset: u64, length: u64 }
    struct Deallocate { stateid: StateId, offset: u64, length: u64 }
    /// `what` is 0 for data and 1 for a hole.
    struct Seek { stateid: StateId, offset: u64, what: u32 }
    struct Sought { eof: bool, offset: u64 }
    /// From the saved file to the current one. A `count` of zero reaches to the end of the source.
    struct CopyRange {
        from: StateId,
        to: StateId,
        from_offset: u64,
        to_offset: u64,
        count: u64,
        consecutive: bool,
        synchronous: bool,
        source_servers: Array<Location, 16>,
    }
    struct Copied {
        callback: Array<StateId, 1>,
        count: u64,
        stability: Stability,
        verifier: u64,
        consecutive: bool,
        synchronous: bool,
    }

    struct GetXattr { name: Bytes }
    struct SetXattr { how: XattrHow, name: Bytes, value: Bytes }
    struct ListXattrs { cookie: u64, count: u32 }
    struct XattrNames { cookie: u64, names: Array<Bytes, 65_536>, eof: bool }
    struct RemoveXattr { name: Bytes }
}

/// The arguments of one operation.
pub trait Operation: Xdr + Into<Op> {
    const NUMBER: u32;
    /// What follows a status of success.
    type Results: Xdr;
}

/// What an operation may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Nothing,
    /// Protocol state, and files only in ways that it checks for itself.
    State,
    Files,
}

macro_rules! operations {
    ($($number:literal $name:ident => $results:ty, $reach:ident;)*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Op { $($name($name)),* }

        $(
            impl Operation for $name {
                const NUMBER: u32 = $number;
                type Results = $results;
            }

            impl From<$name> for Op {
                fn from(arguments: $name) -> Op {
                    Op::$name(arguments)
                }
            }
        )*

        impl Op {
            pub fn number(&self) -> u32 {
                match self { $(Op::$name(_) => $number),* }
            }

            pub fn name(&self) -> &'static str {
                match self { $(Op::$name(_) => stringify!($name)),* }
            }

            pub fn reach(&self) -> Reach {
                match self { $(Op::$name(_) => Reach::$reach),* }
            }

            pub fn encode(&self, out: &mut Vec<u8>) {
                self.number().encode(out);
                match self { $(Op::$name(arguments) => arguments.encode(out)),* }
            }

            /// `None` if Echo does not have the operation.
            pub fn decode(number: u32, input: &mut Decoder<'_>) -> Result<Option<Op>, Malformed> {
                match number {
                    $($number => Ok(Some(Op::$name(input.get()?))),)*
                    _ => Ok(None),
                }
            }

            /// Steps over what follows a status of success.
            pub fn skip_results(number: u32, input: &mut Decoder<'_>) -> Result<(), Malformed> {
                match number {
                    $($number => input.get::<$results>().map(drop),)*
                    _ => Err(Malformed::Discriminant(number)),
                }
            }
        }
    };
}

operations! {
    3 Access => Permitted, Nothing;
    4 Close => StateId, State;
    5 Commit => u64, Nothing;
    6 Create => Created, Files;
    8 DelegReturn => (), State;
    9 GetAttr => Fattr, Nothing;
    10 GetFh => Handle, Nothing;
    11 Link => ChangeInfo, Files;
    12 Lock => StateId, State;
    13 LockTest => (), Nothing;
    14 Unlock => StateId, State;
    15 Lookup => (), Nothing;
    16 LookupParent => (), Nothing;
    17 NVerify => (), Nothing;
    18 Open => Opened, State;
    21 OpenDowngrade => StateId, State;
    22 PutFh => (), Nothing;
    23 PutPubFh => (), Nothing;
    24 PutRootFh => (), Nothing;
    25 Read => Data, Nothing;
    26 ReadDir => Listing, Nothing;
    27 ReadLink => Bytes, Nothing;
    28 Remove => ChangeInfo, Files;
    29 Rename => Renamed, Files;
    31 RestoreFh => (), Nothing;
    32 SaveFh => (), Nothing;
    33 SecInfo => Vec<u32>, Nothing;
    34 SetAttr => Bitmap, Files;
    37 Verify => (), Nothing;
    38 Write => Written, Files;
    40 BackChannelCtl => (), State;
    41 BindConnToSession => Bound, State;
    42 ExchangeId => Exchanged, State;
    43 CreateSession => SessionCreated, State;
    44 DestroySession => (), State;
    45 FreeStateId => (), State;
    52 SecInfoNoName => Vec<u32>, Nothing;
    53 Sequence => Sequenced, Nothing;
    54 SetSsv => Bytes, Nothing;
    55 TestStateId => Array<Result<(), Status>, 1024>, Nothing;
    57 DestroyClientId => (), State;
    58 ReclaimComplete => (), State;
    59 Allocate => (), Files;
    60 CopyRange => Copied, Files;
    62 Deallocate => (), Files;
    69 Seek => Sought, Nothing;
    72 GetXattr => Bytes, Nothing;
    73 SetXattr => ChangeInfo, Files;
    74 ListXattrs => XattrNames, Nothing;
    75 RemoveXattr => ChangeInfo, Files;
}

/// What a result calls an operation that the minor version does not define.
pub const ILLEGAL: u32 = 10_044;

/// Whether the minor version, 1 or 2, defines the operation.
pub fn is_defined(number: u32, minor_version: u32) -> bool {
    (Access::NUMBER..=if minor_version == 1 { ReclaimComplete::NUMBER } else { RemoveXattr::NUMBER }).contains(&number)
}
