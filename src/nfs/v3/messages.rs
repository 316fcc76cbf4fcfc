//! The arguments and results of each procedure (RFC 1813, section 3). The server and the client share them.

use bytes::Bytes;

use super::types::*;
use super::{PROGRAM, VERSION};
use crate::nfs::Handle;
use crate::rpc::xdr::{Decoder, List, Malformed, Xdr, xdr_structs, xdr_unions};

/// Numbers the procedures of the `PROGRAM` and `VERSION` in scope, and gives each its reply.
macro_rules! procedures {
    ($($number:literal $name:ident => $reply:ty,)*) => {$(
        impl $crate::rpc::Procedure for $name {
            const PROGRAM: u32 = PROGRAM;
            const VERSION: u32 = VERSION;
            const NUMBER: u32 = $number;
            type Reply = $reply;
        }
    )*};
}
pub(in crate::nfs) use procedures;

procedures! {
    0 Null => (),
    1 GetAttr => Outcome<Attributes, ()>,
    2 SetAttr => Outcome<Wcc, Wcc>,
    3 Lookup => Outcome<Found, Option<Attributes>>,
    4 Access => Outcome<Permitted, Option<Attributes>>,
    5 ReadLink => Outcome<LinkText, Option<Attributes>>,
    6 Read => Outcome<Data, Option<Attributes>>,
    7 Write => Outcome<Written, Wcc>,
    8 Create => Outcome<Created, Wcc>,
    9 MkDir => Outcome<Created, Wcc>,
    10 Symlink => Outcome<Created, Wcc>,
    11 MkNod => Outcome<Created, Wcc>,
    12 Remove => Outcome<Wcc, Wcc>,
    13 RmDir => Outcome<Wcc, Wcc>,
    14 Rename => Outcome<Renamed, Renamed>,
    15 Link => Outcome<Linked, Linked>,
    16 ReadDir => Outcome<Listing<Entry>, Option<Attributes>>,
    17 ReadDirPlus => Outcome<Listing<EntryPlus>, Option<Attributes>>,
    18 FsStat => Outcome<Usage, Option<Attributes>>,
    19 FsInfo => Outcome<Limits, Option<Attributes>>,
    20 PathConf => Outcome<PathLimits, Option<Attributes>>,
    21 Commit => Outcome<Committed, Wcc>,
}

xdr_unions! {
    enum CreateHow {
        Unchecked(attributes: SetAttributes) = 0,
        Guarded(attributes: SetAttributes) = 1,
        Exclusive(verifier: u64) = 2,
    }

    /// `mknoddata3`. The types without a body cannot be made with MKNOD.
    enum Node {
        Regular = 1,
        Directory = 2,
        Block(device: DeviceNode) = 3,
        Character(device: DeviceNode) = 4,
        Symlink = 5,
        Socket(attributes: SetAttributes) = 6,
        Fifo(attributes: SetAttributes) = 7,
    }
}

xdr_structs! {
    struct Null {}
    struct GetAttr { file: Handle }
    struct SetAttr { file: Handle, attributes: SetAttributes, ctime_guard: Option<Time> }

    struct Lookup { place: Place }
    struct Found { handle: Handle, attributes: Option<Attributes>, directory: Option<Attributes> }

    struct Access { file: Handle, access: u32 }
    struct Permitted { attributes: Option<Attributes>, access: u32 }

    struct ReadLink { file: Handle }
    struct LinkText { attributes: Option<Attributes>, target: Bytes }

    struct Read { file: Handle, offset: u64, count: u32 }
    struct Data { attributes: Option<Attributes>, count: u32, eof: bool, data: Bytes }

    struct Write { file: Handle, offset: u64, count: u32, stability: Stability, data: Bytes }
    struct Written { wcc: Wcc, count: u32, stability: Stability, verifier: u64 }

    struct Create { place: Place, how: CreateHow }
    struct MkDir { place: Place, attributes: SetAttributes }
    struct Symlink { place: Place, attributes: SetAttributes, target: Bytes }
    struct MkNod { place: Place, node: Node }
    #[derive(Copy)]
    struct DeviceNode { attributes: SetAttributes, number: DeviceNumber }
    struct Created { handle: Option<Handle>, attributes: Option<Attributes>, directory: Wcc }

    struct Remove { place: Place }
    struct RmDir { place: Place }

    struct Rename { from: Place, to: Place }
    struct Renamed { from: Wcc, to: Wcc }

    struct Link { file: Handle, place: Place }
    struct Linked { attributes: Option<Attributes>, directory: Wcc }

    struct ReadDir { directory: Handle, cookie: u64, verifier: u64, count: u32 }
    struct Entry { fileid: u64, name: Bytes, cookie: u64 }
    struct ReadDirPlus { directory: Handle, cookie: u64, verifier: u64, names_count: u32, count: u32 }
    struct EntryPlus { entry: Entry, attributes: Option<Attributes>, handle: Option<Handle> }

    struct FsStat { file: Handle }
    struct Usage {
        attributes: Option<Attributes>,
        bytes_total: u64,
        bytes_free: u64,
        bytes_available: u64,
        files_total: u64,
        files_free: u64,
        files_available: u64,
        invariant_seconds: u32,
    }

    struct FsInfo { file: Handle }
    #[derive(Copy)]
    struct TransferSizes { max: u32, preferred: u32, multiple: u32 }
    struct Limits {
        attributes: Option<Attributes>,
        read: TransferSizes,
        write: TransferSizes,
        listing_preferred: u32,
        file_size_max: u64,
        time_resolution: Time,
        properties: u32,
    }

    struct PathConf { file: Handle }
    struct PathLimits {
        attributes: Option<Attributes>,
        links_max: u32,
        name_max: u32,
        no_truncation: bool,
        chown_restricted: bool,
        case_insensitive: bool,
        case_preserving: bool,
    }

    struct Commit { file: Handle, offset: u64, count: u32 }
    struct Committed { wcc: Wcc, verifier: u64 }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing<E> {
    pub attributes: Option<Attributes>,
    pub verifier: u64,
    pub entries: Vec<E>,
    pub eof: bool,
}

impl<E: Xdr + Clone> Xdr for Listing<E> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.attributes.encode(out);
        self.verifier.encode(out);
        List(self.entries.clone()).encode(out);
        self.eof.encode(out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let (attributes, verifier, List(entries), eof) = (input.get()?, input.get()?, input.get()?, input.get()?);
        Ok(Listing { attributes, verifier, entries, eof })
    }
}
