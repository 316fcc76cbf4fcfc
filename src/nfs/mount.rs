//! The messages of MOUNT version 3 (RFC 1813, appendix I).

use bytes::Bytes;

use super::Handle;
use super::v3::{Outcome, procedures};
use crate::rpc::xdr::{List, xdr_structs};

pub const PROGRAM: u32 = 100_005;
pub const VERSION: u32 = 3;
pub const PATH_BYTES_MAX: usize = 1024;

xdr_structs! {
    struct Null {}
    struct Mnt { path: Bytes }
    struct Mounted { handle: Handle, auth_flavors: Vec<u32> }
    struct Dump {}
    struct Mount { host: Bytes, path: Bytes }
    struct Umnt { path: Bytes }
    struct UmntAll {}
    struct Export {}
    struct Exported { path: Bytes, clients: List<Bytes> }
}

// The statuses of MOUNT are a subset of those of NFS, with the same numbers.
procedures! {
    0 Null => (),
    1 Mnt => Outcome<Mounted, ()>,
    2 Dump => List<Mount>,
    3 Umnt => (),
    4 UmntAll => (),
    5 Export => List<Exported>,
}

impl Mnt {
    /// The name of the box, then those of the directories below its root.
    pub(super) fn components(&self) -> impl Iterator<Item = &[u8]> {
        self.path.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
    }
}
