//! The data types that the procedures share (RFC 1813, section 2).

use bytes::Bytes;

use crate::nfs::Handle;
use crate::rpc::xdr::{Decoder, Malformed, Xdr, xdr_structs, xdr_unions};

/// The bits of ACCESS.
pub mod access {
    pub const READ: u32 = 0x01;
    pub const LOOKUP: u32 = 0x02;
    pub const MODIFY: u32 = 0x04;
    pub const EXTEND: u32 = 0x08;
    pub const DELETE: u32 = 0x10;
    pub const EXECUTE: u32 = 0x20;
}

xdr_unions! {
    /// `nfsstat3`, but for success.
    enum Status {
        Perm = 1,
        NoEnt = 2,
        Io = 5,
        NxIo = 6,
        Access = 13,
        Exist = 17,
        XDev = 18,
        NoDev = 19,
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
        Remote = 71,
        BadHandle = 10_001,
        NotSync = 10_002,
        BadCookie = 10_003,
        NotSupp = 10_004,
        TooSmall = 10_005,
        ServerFault = 10_006,
        BadType = 10_007,
        Jukebox = 10_008,
    }

    enum FileType { Regular = 1, Directory = 2, Block = 3, Character = 4, Symlink = 5, Socket = 6, Fifo = 7 }

    #[derive(Default)]
    enum SetTime {
        #[default]
        Keep = 0,
        Server = 1,
        Client(time: Time) = 2,
    }

    enum Stability { Unstable = 0, DataSync = 1, FileSync = 2 }
}

xdr_structs! {
    #[derive(Copy, Default, PartialOrd, Ord)]
    struct Time { seconds: u32, nanoseconds: u32 }

    #[derive(Copy, Default)]
    struct DeviceNumber { major: u32, minor: u32 }

    /// `fattr3`.
    #[derive(Copy)]
    struct Attributes {
        file_type: FileType,
        mode: u32,
        links: u32,
        uid: u32,
        gid: u32,
        size: u64,
        used: u64,
        device: DeviceNumber,
        fsid: u64,
        fileid: u64,
        atime: Time,
        mtime: Time,
        ctime: Time,
    }

    /// `wcc_attr`.
    #[derive(Copy)]
    struct Before { size: u64, mtime: Time, ctime: Time }

    /// `wcc_data`: a file just before a change and just after it.
    #[derive(Copy, Default)]
    struct Wcc { before: Option<Before>, after: Option<Attributes> }

    /// `sattr3`.
    #[derive(Copy, Default)]
    struct SetAttributes {
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: SetTime,
        mtime: SetTime,
    }

    /// `diropargs3`: a name in a directory.
    struct Place { directory: Handle, name: Bytes }
}

impl Place {
    pub fn new(directory: Handle, name: impl AsRef<[u8]>) -> Place {
        Place { directory, name: Bytes::copy_from_slice(name.as_ref()) }
    }
}

/// The results of a procedure: `T` if it succeeded, or a status and `F`.
pub type Outcome<T, F> = Result<T, Failed<F>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failed<F> {
    pub status: Status,
    pub attributes: F,
}

pub(in crate::nfs) const OK: u32 = 0;

impl<T: Xdr, F: Xdr> Xdr for Outcome<T, F> {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Ok(results) => {
                OK.encode(out);
                results.encode(out);
            }
            Err(failed) => {
                failed.status.encode(out);
                failed.attributes.encode(out);
            }
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        if input.clone().get::<u32>()? != OK {
            return Ok(Err(Failed { status: input.get()?, attributes: input.get()? }));
        }
        input.get::<u32>()?;
        input.get().map(Ok)
    }
}
