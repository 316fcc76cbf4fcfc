//! Which of version 4's delegations a call of this version has to wait for.

use super::request::{Request, Scope};
use super::*;
use crate::disk::Abort;
use crate::nfs::Handle;
use crate::nfs::v4::Live;

impl Request {
    /// Whether no delegation is in its way. Starts recalling those that are.
    pub fn is_clear(&self, scope: &mut Scope<'_, '_>, live: &Live) -> Result<bool, Abort> {
        let file = |scope: &mut Scope, handle: &Handle, exclusive| {
            scope.file(handle).map_or(Ok(true), |file| live.clear(scope.txn, file, exclusive))
        };
        let place = |scope: &mut Scope, Place { directory, name }: &Place| {
            scope
                .file(directory)
                .map_or(Ok(true), |directory| live.clear_name(scope.txn, &scope.caller, directory, name))
        };
        let is_clear = match self {
            Request::GetAttr(GetAttr { file: handle }) | Request::Read(Read { file: handle, .. }) => {
                file(scope, handle, false)
            }
            Request::SetAttr(SetAttr { file: handle, .. })
            | Request::Write(Write { file: handle, .. })
            | Request::Link(Link { file: handle, .. }) => file(scope, handle, true),
            Request::Remove(Remove { place: name })
            | Request::Create(Create { place: name, how: CreateHow::Unchecked(SetAttributes { size: Some(_), .. }) }) => {
                place(scope, name)
            }
            Request::Rename(Rename { from, to }) => Ok(place(scope, from)? & place(scope, to)?),
            _ => Ok(true),
        };
        // Damage to protocol state must not keep anyone from reading the files.
        if matches!(is_clear, Err(Abort::Damaged(_))) && !self.is_change() { Ok(true) } else { is_clear }
    }

    /// The length of the file data in its reply, at most.
    pub fn bytes_asked_for(&self) -> usize {
        if let Request::Read(read) = self { read.count.min(TRANSFER_BYTES_MAX) as usize } else { 0 }
    }
}
