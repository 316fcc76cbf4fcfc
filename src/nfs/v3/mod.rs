//! NFS version 3 (RFC 1813).

mod messages;
mod types;

pub use messages::*;
pub use types::*;

pub const PROGRAM: u32 = 100_003;
pub const VERSION: u32 = 3;

/// The most that one READ or WRITE moves.
pub const TRANSFER_BYTES_MAX: u32 = 1 << 20;
