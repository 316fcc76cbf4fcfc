//! EchoBox: files and directories in the pages of one box. `docs/format-fs.md` describes the structures.
//!
//! Each operation is synchronous code over one transaction, and checks permissions itself, so that every protocol is
//! a translation onto it. After any error the transaction may hold half a change: the caller rolls it back, or passes
//! on the [`Abort`](crate::disk::Abort).
//!
//! No operation changes more than [`TRANSACTION_PAGES_MAX`](crate::disk::TRANSACTION_PAGES_MAX) pages, and none that
//! only reads changes anything, access times included.

mod attributes;
mod check;
mod contents;
mod create;
mod directory;
mod error;
mod extents;
mod file;
mod forget;
mod holds;
mod inode;
mod inventory;
mod link;
mod lookup;
mod orphans;
mod permissions;
mod root;
mod space;
mod sparse;
pub mod state;
pub mod testing;
#[cfg(test)]
mod tests;
pub mod tree;
mod types;
mod xattrs;

pub use attributes::{access, getattr, setattr};
pub use check::{Report, check};
pub use create::{CreateMode, Created, Special, create, mkdir, mknod, symlink};
pub use error::Error;
pub use file::{Data, read, readlink, write};
pub use forget::forget_clients;
pub use holds::{hold, let_go};
pub use inventory::{Inventory, Listed, Names};
pub use link::{Linked, Renamed, link, remove, rename, rmdir};
pub use lookup::{DirectoryEntry, Found, Listing, lookup, path_of, readdir};
pub use orphans::{has_orphans, reap};
pub use permissions::{Access, Credentials};
pub use root::{format, raise_level};
pub use space::{Statistics, fsstat};
pub use sparse::{Progress, Seek, allocate, copy, deallocate, seek};
pub use types::{Attributes, Change, Cookie, DeviceNo, FileId, InodeNo, Kind, SetAttributes, SetTime, Time};
pub use xattrs::{XATTR_VALUE_MAX, XattrMode, get_xattr, list_xattrs, remove_xattr, set_xattr};

/// The longest name in a directory, in bytes.
pub const NAME_MAX: usize = 255;
/// The longest target of a symbolic link, in bytes.
pub const SYMLINK_MAX: usize = 4095;
pub const LINKS_MAX: u32 = i32::MAX as u32;
pub const FILE_SIZE_MAX: u64 = i64::MAX as u64;
/// The most bytes that one read or write moves.
pub const TRANSFER_MAX: usize = 1 << 20;
