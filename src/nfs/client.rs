//! The client's side of NFSv3 and MOUNT, without I/O: for tests, the simulator and load generators.
//!
//! ```text
//! let call = client.call(&Lookup { place: Place::new(root, "name") });
//! stream.write_all(&call.framed())?;                  // to resend, write it again
//! let found = call.reply(&record)?.map_err(|failed| failed.status)?;
//! ```

use std::marker::PhantomData;

use bytes::Bytes;

pub use super::Handle;
pub use super::mount::{Export, Mnt, Mounted};
pub use super::v3::*;
use crate::rpc::{self, record_mark};
pub use crate::rpc::{Auth, Procedure, Rejection, ReplyError};

/// Gives each call its credentials and the next xid.
#[derive(Clone, Debug)]
pub struct Client {
    pub auth: Auth,
    next_xid: u32,
}

impl Client {
    /// Clients on one address need distant `first_xid`s, or a server takes their equal calls for resent ones.
    pub fn new(auth: Auth, first_xid: u32) -> Client {
        Client { auth, next_xid: first_xid }
    }

    pub fn call<P: Procedure>(&mut self, arguments: &P) -> Call<P> {
        let xid = self.next_xid;
        self.next_xid = xid.wrapping_add(1);
        Call { xid, record: arguments.to_call(xid, self.auth).into(), procedure: PhantomData }
    }
}

/// An encoded call, which knows the type of its reply.
#[derive(Clone, Debug)]
pub struct Call<P> {
    pub xid: u32,
    /// Without a record mark.
    pub record: Bytes,
    procedure: PhantomData<P>,
}

impl<P: Procedure> Call<P> {
    /// The bytes to write to a stream.
    pub fn framed(&self) -> Vec<u8> {
        [&record_mark(self.record.len())[..], &self.record].concat()
    }

    /// Decodes the reply, which has no record mark.
    pub fn reply(&self, record: &Bytes) -> Result<P::Reply, ReplyError> {
        rpc::decode_reply(self.xid, record)
    }
}

/// Which call a reply answers.
pub fn xid_of(record: &[u8]) -> Option<u32> {
    record.first_chunk().copied().map(u32::from_be_bytes)
}

impl Write {
    /// A FILE_SYNC write of all of `data`.
    pub fn stable(file: Handle, offset: u64, data: impl Into<Bytes>) -> Write {
        let data = data.into();
        let count = data.len().try_into().expect("a write is under 4 GiB");
        Write { file, offset, count, stability: Stability::FileSync, data }
    }
}

impl SetAttributes {
    pub fn with_mode(mode: u32) -> SetAttributes {
        SetAttributes { mode: Some(mode), ..SetAttributes::default() }
    }
}
