//! ONC RPC (RFC 5531) without I/O: XDR, record marking, message headers, credentials and the portmapper.
//!
//! Every parser here takes bytes that a stranger may have chosen. It gives a typed error, and allocates in proportion
//! to the bytes it was given, never to a length that they claim.

mod auth;
mod message;
pub mod portmap;
mod record;
pub mod xdr;

pub use auth::{Auth, AuthSys, Groups};
pub use message::{
    BadCall, CallHeader, Procedure, Rejection, ReplyError, decode_reply, decode_reply_with, is_reply, reply,
    reply_header, reply_header_in,
};
pub use record::{Fragment, RECORD_BYTES_MAX, RecordReader, RecordTooLarge, record_mark};
