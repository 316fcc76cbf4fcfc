//! READDIR and READDIRPLUS.
//!
//! Both hand out the cookies of `fs`, which never go bad, so the cookie verifier is always zero and is never checked.
//! An entry is encoded and then measured, so the results cannot exceed the size asked for.

use std::ops::ControlFlow;

use super::convert::Fault;
use super::request::{Reply, Results, Scope};
use super::*;
use crate::disk::Abort;
use crate::fs::{self, Cookie};
use crate::nfs::Handle;
use crate::rpc::xdr::{self, Xdr};

/// The most that one reply holds, which bounds the inodes that it must have in the pool at once.
pub(in crate::nfs) const LISTING_BYTES_MAX: u32 = 64 << 10;

/// The status, the directory's attributes, the verifier, the end of the list, and eof.
const FRAME_BYTES: usize = 4 + 88 + 8 + 4 + 4;

/// A [`Listing`] whose entries are encoded already.
pub(super) struct EncodedListing {
    attributes: Option<Attributes>,
    entries: Vec<u8>,
    eof: bool,
}

impl Results for EncodedListing {
    fn append_to(self, reply: &mut Reply) {
        reply.head.reserve(FRAME_BYTES + self.entries.len());
        self.attributes.encode(&mut reply.head);
        0u64.encode(&mut reply.head);
        reply.head.extend_from_slice(&self.entries);
        false.encode(&mut reply.head);
        self.eof.encode(&mut reply.head);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    /// READDIR.
    Names,
    /// READDIRPLUS for a caller that could not look the names up.
    Withheld,
    Full,
}

impl ReadDir {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<EncodedListing, Fault> {
        list(scope, &self.directory, Cookie(self.cookie), Detail::Names, self.count, self.count)
    }
}

impl ReadDirPlus {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<EncodedListing, Fault> {
        let directory = scope.getattr(&self.directory)?;
        let detail = if scope.caller.access(&directory).execute { Detail::Full } else { Detail::Withheld };
        // Some clients leave the smaller limit at zero.
        let names_count = if self.names_count == 0 { self.count } else { self.names_count };
        list(scope, &self.directory, Cookie(self.cookie), detail, names_count, self.count)
    }
}

fn list(
    scope: &mut Scope,
    directory: &Handle,
    cookie: Cookie,
    detail: Detail,
    names_count: u32,
    count: u32,
) -> Result<EncodedListing, Fault> {
    let directory = scope.file(directory)?;
    let room = (count.min(LISTING_BYTES_MAX) as usize).checked_sub(FRAME_BYTES).ok_or(Status::TooSmall)?;
    let (caller, writable) = (scope.caller, scope.writable);
    let mut entries = Vec::new();
    let mut names_bytes = 0;
    let mut missed = false;
    let listing = fs::readdir(scope.txn, &caller, directory, cookie, |txn, entry| {
        let start = entries.len();
        true.encode(&mut entries);
        entry.file.inode.0.encode(&mut entries);
        xdr::encode_opaque(entry.name, &mut entries);
        entry.cookie.0.encode(&mut entries);
        names_bytes += entries.len() - start;
        if detail != Detail::Names {
            let mut scope = Scope { txn, caller, writable };
            let file = Some(entry.file).filter(|_| detail == Detail::Full);
            // Going on after a miss gets all the inodes read at once, instead of one in each run.
            let attributes = file.map_or(Ok(None), |file| scope.attributes_if_any(file));
            missed |= attributes.is_err();
            attributes.unwrap_or_default().encode(&mut entries);
            file.map(|file| scope.handle(file)).encode(&mut entries);
        }
        if entries.len() <= room && names_bytes <= names_count as usize {
            return Ok(ControlFlow::Continue(()));
        }
        entries.truncate(start);
        Ok(ControlFlow::Break(()))
    });
    if missed {
        return Err(Abort::Retry.into());
    }
    let listing = listing?;
    if entries.is_empty() && !listing.eof {
        return Err(Status::TooSmall.into());
    }
    Ok(EncodedListing { attributes: scope.attributes(&listing.directory), entries, eof: listing.eof })
}
