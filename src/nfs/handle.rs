//! File handles. Clients keep them for ever, so the layout is as permanent as the box format.
//!
//! A handle says nothing about a host or a path: it means the same on every member, and after a rename.

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::fs::{FileId, InodeNo};
use crate::rpc::xdr::{Decoder, Malformed, Xdr, encode_opaque};

const VERSION: u32 = 1;

/// Big-endian.
///
/// ```text
///  0  4  version, 1
///  4  8  box id
/// 12  8  inode number
/// 20  4  generation of the inode
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Layout {
    version: U32,
    box_id: U64,
    inode: U64,
    generation: U32,
}

/// What one of our handles names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub box_id: u64,
    pub file: FileId,
}

/// A handle as the protocol carries it: opaque, and from any server.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle {
    length: u8,
    bytes: [u8; Handle::BYTES_MAX],
}

impl Handle {
    pub const BYTES_MAX: usize = 64;

    /// `None` if the protocol could not carry it.
    pub fn from_bytes(data: &[u8]) -> Option<Handle> {
        let mut bytes = [0; Handle::BYTES_MAX];
        bytes.get_mut(..data.len())?.copy_from_slice(data);
        Some(Handle { length: data.len() as u8, bytes })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    /// `None` if no Echo server of this version made it.
    pub fn target(&self) -> Option<Target> {
        let layout = Layout::ref_from_bytes(self.as_bytes()).ok().filter(|layout| layout.version == VERSION)?;
        let file = FileId { inode: InodeNo(layout.inode.get()), generation: layout.generation.get() };
        Some(Target { box_id: layout.box_id.get(), file })
    }
}

impl From<Target> for Handle {
    fn from(Target { box_id, file }: Target) -> Handle {
        let layout = Layout {
            version: VERSION.into(),
            box_id: box_id.into(),
            inode: file.inode.0.into(),
            generation: file.generation.into(),
        };
        Handle::from_bytes(layout.as_bytes()).expect("the layout is shorter than the limit")
    }
}

impl Xdr for Handle {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_opaque(self.as_bytes(), out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Handle, Malformed> {
        Handle::from_bytes(input.opaque(usize::MAX)?).ok_or(Malformed::TooLong)
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Handle({})", hex::encode(self.as_bytes()))
    }
}
