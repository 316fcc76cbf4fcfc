//! The procedures that change nothing, but for the two that list a directory.

use super::convert::Fault;
use super::listing::LISTING_BYTES_MAX;
use super::request::{Reply, Results, Scope};
use super::*;
use crate::fs::{self, FileId, Kind};
use crate::io::PAGE_SIZE;
use crate::nfs::mount::{Mnt, Mounted};
use crate::nfs::slots;
use crate::rpc::Auth;
use crate::rpc::xdr::{self, Xdr};

const _: () = assert!(TRANSFER_BYTES_MAX as usize == fs::TRANSFER_MAX);

impl Mnt {
    /// Walks down as the caller, so that mounting opens no door that LOOKUP would not. Follows no symbolic link.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Mounted, Fault> {
        let mut directory = FileId::ROOT;
        for name in self.components().skip(1) {
            let found = fs::lookup(scope.txn, &scope.caller, directory, name)?.file;
            if found.kind != Kind::Directory {
                return Err(Status::NotDir.into());
            }
            directory = found.id;
        }
        Ok(Mounted { handle: scope.handle(directory), auth_flavors: vec![Auth::FLAVOR_SYS] })
    }
}

impl GetAttr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Attributes, Fault> {
        Ok(Attributes::of(&scope.getattr(&self.file)?, scope.txn.box_id()))
    }
}

impl Lookup {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Found, Fault> {
        let directory = scope.file(&self.place.directory)?;
        let found = fs::lookup(scope.txn, &scope.caller, directory, &self.place.name)?;
        Ok(Found {
            handle: scope.handle(found.file.id),
            attributes: scope.attributes(&found.file),
            directory: scope.attributes(&found.directory),
        })
    }
}

/// The bits of ACCESS, which version 4 shares.
pub(in crate::nfs) fn access_granted(may: fs::Access, kind: Kind, writable: bool) -> u32 {
    let bits = |granted, bits| if granted { bits } else { 0 };
    let write = access::MODIFY | access::EXTEND;
    bits(may.read, access::READ)
        | match kind {
            Kind::Directory => {
                bits(may.execute, access::LOOKUP) | bits(may.execute && may.write && writable, write | access::DELETE)
            }
            Kind::File | Kind::Symlink => bits(may.execute, access::EXECUTE) | bits(may.write && writable, write),
            // What is written to a device, a socket or a FIFO stays on the client.
            _ => bits(may.execute, access::EXECUTE) | bits(may.write, write),
        }
}

impl Access {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Permitted, Fault> {
        let file = scope.getattr(&self.file)?;
        let granted = access_granted(scope.caller.access(&file), file.kind, scope.writable);
        Ok(Permitted { attributes: scope.attributes(&file), access: granted & self.access })
    }
}

impl ReadLink {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<LinkText, Fault> {
        let link = scope.file(&self.file)?;
        let found = fs::readlink(scope.txn, link)?;
        Ok(LinkText { attributes: scope.attributes(&found.attributes), target: found.bytes.to_vec().into() })
    }
}

/// [`Data`] whose bytes are still in the pool's pages.
pub(super) struct PooledData {
    attributes: Option<Attributes>,
    data: fs::Data,
}

impl Results for PooledData {
    fn append_to(self, reply: &mut Reply) {
        let length = self.data.bytes.len();
        self.attributes.encode(&mut reply.head);
        xdr::encode_length(length, &mut reply.head);
        self.data.eof.encode(&mut reply.head);
        xdr::encode_length(length, &mut reply.head);
        reply.tail = self.data.bytes;
        reply.tail.push_zeros(xdr::padding(length));
    }
}

impl Read {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<PooledData, Fault> {
        let file = scope.file(&self.file)?;
        let data = fs::read(scope.txn, &scope.caller, file, self.offset, self.count as usize)?;
        Ok(PooledData { attributes: scope.attributes(&data.attributes), data })
    }
}

impl FsStat {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Usage, Fault> {
        let file = scope.getattr(&self.file)?;
        let usage = fs::fsstat(scope.txn)?;
        Ok(Usage {
            attributes: scope.attributes(&file),
            bytes_total: usage.bytes_total,
            bytes_free: usage.bytes_free,
            bytes_available: usage.bytes_free,
            files_total: usage.files_used.saturating_add(usage.files_free),
            files_free: usage.files_free,
            files_available: usage.files_free,
            invariant_seconds: 0,
        })
    }
}

impl FsInfo {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Limits, Fault> {
        const HARD_LINKS: u32 = 0x01;
        const SYMLINKS: u32 = 0x02;
        const HOMOGENEOUS: u32 = 0x08;
        const CAN_SET_TIME: u32 = 0x10;
        let file = scope.getattr(&self.file)?;
        let sizes =
            TransferSizes { max: TRANSFER_BYTES_MAX, preferred: TRANSFER_BYTES_MAX, multiple: PAGE_SIZE as u32 };
        Ok(Limits {
            attributes: scope.attributes(&file),
            read: sizes,
            write: sizes,
            listing_preferred: LISTING_BYTES_MAX,
            file_size_max: fs::FILE_SIZE_MAX,
            time_resolution: Time { seconds: 0, nanoseconds: 1 },
            properties: HARD_LINKS | SYMLINKS | HOMOGENEOUS | CAN_SET_TIME,
        })
    }
}

impl PathConf {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<PathLimits, Fault> {
        let file = scope.getattr(&self.file)?;
        Ok(PathLimits {
            attributes: scope.attributes(&file),
            links_max: fs::LINKS_MAX,
            name_max: fs::NAME_MAX as u32,
            no_truncation: true,
            chown_restricted: true,
            case_insensitive: false,
            case_preserving: true,
        })
    }
}

impl Commit {
    /// Every WRITE was committed before it was answered, so there is nothing left to do.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Committed, Fault> {
        let file = scope.getattr(&self.file)?;
        let attributes = scope.attributes(&file);
        Ok(Committed { wcc: Wcc::between(attributes, attributes), verifier: slots::write_verifier(scope.txn)? })
    }
}
