//! READDIR.
//!
//! As in version 3, cookies never go bad, so the verifier is zero and is never checked. An entry is encoded and then
//! measured, so the results cannot exceed the size asked for.

use std::ops::ControlFlow;

use super::attributes::{Describer, OF_ENTRY, stand_in};
use super::scope::{Fault, PSEUDO_ROOT, Scope, require};
use super::wire::{ReadDir, Status, attribute};
use crate::disk::{Abort, Txn};
use crate::fs::{self, Cookie, DirectoryEntry, FileId, Kind};
use crate::nfs::v3::LISTING_BYTES_MAX;
use crate::rpc::xdr::{self, Xdr};

/// This version lists neither "." nor "..", and keeps their cookies from clients.
const AFTER_DOTS: u64 = 2;
/// The end of the list, and eof.
const TRAILER_BYTES: usize = 8;

struct Lister<'a> {
    describer: Describer,
    /// Whether the caller could look the names up.
    may_search: bool,
    out: &'a mut Vec<u8>,
    /// The length that `out` may reach.
    end: usize,
    /// Why an entry's attributes could not be had, for a client that has no place for that in the entry.
    failure: Option<Status>,
}

impl Lister<'_> {
    fn add(&mut self, txn: &mut Txn<'_>, entry: DirectoryEntry<'_>) -> Result<ControlFlow<()>, fs::Error> {
        let (mask, start) = (self.describer.mask, self.out.len());
        let known = stand_in(entry.file, entry.kind);
        let found = match () {
            () if mask.is_within(OF_ENTRY) => Ok(known),
            () if !self.may_search => Err(Status::Access),
            () => match fs::getattr(txn, entry.file) {
                Err(retry @ fs::Error::Abort(Abort::Retry)) => return Err(retry),
                found => found.map_err(|_| Status::Io),
            },
        };
        true.encode(self.out);
        entry.cookie.0.encode(self.out);
        xdr::encode_opaque(entry.name, self.out);
        match found {
            Ok(file) => self.describer.encode(&file, mask, Ok(()), self.out),
            Err(status) => {
                self.failure = self.failure.or(Some(status).filter(|_| !mask.has(attribute::RDATTR_ERROR)));
                self.describer.encode(&known, mask.and(OF_ENTRY), Err(status), self.out);
            }
        }
        if self.out.len() <= self.end {
            return Ok(ControlFlow::Continue(()));
        }
        self.out.truncate(start);
        Ok(ControlFlow::Break(()))
    }
}

impl ReadDir {
    /// The limit on the names alone is only a hint, and is ignored.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let directory = scope.getattr(scope.file()?)?;
        require(directory.kind == Kind::Directory, Status::NotDir)?;
        require(!(1..=AFTER_DOTS).contains(&self.cookie), Status::BadCookie)?;
        let describer = Describer::new(scope.txn, self.mask, scope.call.minor_version)?;
        let room = scope.room().min(self.count.min(LISTING_BYTES_MAX) as usize);
        let out = &mut scope.out.bytes;
        let end = (out.len() + room).saturating_sub(TRAILER_BYTES);
        0u64.encode(out);
        let start = out.len();
        let mut lister =
            Lister { describer, may_search: scope.caller.access(&directory).execute, out, end, failure: None };

        let eof = if directory.id != PSEUDO_ROOT {
            let cookie = Cookie(self.cookie.max(AFTER_DOTS));
            fs::readdir(scope.txn, &scope.caller, directory.id, cookie, |txn, entry| lister.add(txn, entry))?.eof
        } else {
            let box_name = scope.live.box_name.borrow().clone();
            let (name, cookie) = (box_name.as_bytes(), Cookie(AFTER_DOTS + 1));
            let entry = DirectoryEntry { name, file: FileId::ROOT, kind: Kind::Directory, cookie };
            self.cookie != 0 || lister.add(scope.txn, entry)?.is_continue()
        };
        lister.failure.map_or(Ok(()), Err)?;
        require(start <= end && (eof || lister.out.len() > start), Status::TooSmall)?;
        false.encode(lister.out);
        eof.encode(lister.out);
        Ok(())
    }
}
