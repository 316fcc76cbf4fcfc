//! Extended attributes (RFC 8276).

use bytes::Bytes;

use super::delegations::Own;
use super::scope::{Fault, PSEUDO_ROOT, Scope, require};
use super::wire::*;
use crate::fs::{self, XattrMode};
use crate::rpc::xdr::{self, Array};

fn fault(error: fs::Error) -> Fault {
    match error {
        fs::Error::NotFound => Status::NoXattr.into(),
        fs::Error::FileTooLarge => Status::Xattr2Big.into(),
        other => other.into(),
    }
}

impl GetXattr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Bytes, Fault> {
        let file = scope.file()?;
        require(file != PSEUDO_ROOT, Status::NoXattr)?;
        fs::get_xattr(scope.txn, &scope.caller, file, &self.name).map(Bytes::from).map_err(fault)
    }
}

impl SetXattr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<ChangeInfo, Fault> {
        let file = scope.file_to_change()?;
        scope.clear(file, true, Own::Recalled)?;
        let mode = match self.how {
            XattrHow::Either => XattrMode::Either,
            XattrHow::Create => XattrMode::Create,
            XattrHow::Replace => XattrMode::Replace,
        };
        fs::set_xattr(scope.txn, &scope.caller, file, &self.name, &self.value, mode).map(Into::into).map_err(fault)
    }
}

impl RemoveXattr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<ChangeInfo, Fault> {
        let file = scope.file_to_change()?;
        scope.clear(file, true, Own::Recalled)?;
        fs::remove_xattr(scope.txn, &scope.caller, file, &self.name).map(Into::into).map_err(fault)
    }
}

impl ListXattrs {
    /// A cookie counts the names before it, in their order as bytes.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<XattrNames, Fault> {
        /// The cookie, the count of names, and eof.
        const FRAME_BYTES: usize = 16;
        let file = scope.file()?;
        let all = if file == PSEUDO_ROOT { Vec::new() } else { fs::list_xattrs(scope.txn, &scope.caller, file)? };
        let mut room = scope.room().min(self.count as usize).checked_sub(FRAME_BYTES).ok_or(Status::TooSmall)?;
        let (total, mut names) = (all.len() as u64, Vec::new());
        for name in all.into_iter().skip(self.cookie as usize) {
            let Some(left) = room.checked_sub(xdr::opaque_size(name.len())) else { break };
            names.push(Bytes::from(name));
            room = left;
        }
        let cookie = self.cookie + names.len() as u64;
        require(cookie >= total || !names.is_empty(), Status::TooSmall)?;
        Ok(XattrNames { cookie, names: Array(names), eof: cookie >= total })
    }
}
