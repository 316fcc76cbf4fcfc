//! Attributes: reading, setting and comparing them, and ACCESS.
//!
//! Owners and groups are decimal numbers, as AUTH_SYS has them.

use super::LEASE_SECONDS;
use super::delegations::Own;
use super::scope::{Fault, PSEUDO_ROOT, Scope, patch, require};
use super::wire::attribute::*;
use super::wire::*;
use crate::disk::Txn;
use crate::fs::{self, FileId, InodeNo, Kind};
use crate::nfs::{Handle, Target, v3};
use crate::rpc::xdr::{Decoder, Xdr, encode_opaque};

const SETTABLE: Bitmap = Bitmap::of(&[SIZE, MODE, OWNER, OWNER_GROUP, TIME_ACCESS_SET, TIME_CREATE, TIME_MODIFY_SET]);
const WRITE_ONLY: Bitmap = Bitmap::of(&[TIME_ACCESS_SET, TIME_MODIFY_SET]);
const OF_SPACE: Bitmap = Bitmap::of(&[FILES_AVAIL, FILES_FREE, FILES_TOTAL, SPACE_AVAIL, SPACE_FREE, SPACE_TOTAL]);
/// What the holder of a write delegation may know better than the box.
const DELEGATED: Bitmap = Bitmap::of(&[CHANGE, SIZE, TIME_METADATA, TIME_MODIFY]);
/// What a directory entry tells without the inode.
pub(super) const OF_ENTRY: Bitmap = Bitmap::of(&[TYPE, FSID, RDATTR_ERROR, FILEID, MOUNTED_ON_FILEID]);

/// The change counter only goes up, but Linux must not be told so. It would then believe any GETATTR whose counter is above
/// the last that it saw. It sees none with a direct write, so a GETATTR that such a write has overtaken would shrink the file.
const CHANGE_TYPE_UNDEFINED: u32 = 4;

#[rustfmt::skip]
const SUPPORTED: Bitmap = SETTABLE.or(OF_SPACE).or(DELEGATED).or(OF_ENTRY).or(Bitmap::of(&[
    SUPPORTED_ATTRS, FH_EXPIRE_TYPE, LINK_SUPPORT, SYMLINK_SUPPORT, NAMED_ATTR, UNIQUE_HANDLES, LEASE_TIME, CANSETTIME,
    CASE_INSENSITIVE, CASE_PRESERVING, CHOWN_RESTRICTED, FILEHANDLE, HOMOGENEOUS, MAXFILESIZE, MAXLINK, MAXNAME,
    MAXREAD, MAXWRITE, NO_TRUNC, NUMLINKS, RAWDEV, SPACE_USED, TIME_ACCESS, TIME_DELTA, SUPPATTR_EXCLCREAT,
]));

fn supported(minor_version: u32) -> Bitmap {
    if minor_version == 1 { SUPPORTED } else { SUPPORTED.or(Bitmap::of(&[CHANGE_ATTR_TYPE, XATTR_SUPPORT])) }
}

/// The attributes of the pseudo root, and of a file that is known only from its directory entry.
pub(super) fn stand_in(id: FileId, kind: Kind) -> fs::Attributes {
    let (time, device) = (fs::Time::default(), fs::DeviceNo::default());
    let (atime, mtime, ctime, birth) = (time, time, time, time);
    fs::Attributes {
        id,
        kind,
        mode: 0o555,
        links: 3,
        uid: 0,
        gid: 0,
        size: 1,
        used: 0,
        device,
        atime,
        mtime,
        ctime,
        birth,
        change: 1,
    }
}

/// Encodes the attributes that one operation asks for, of any number of files.
pub(super) struct Describer {
    pub mask: Bitmap,
    box_id: u64,
    minor_version: u32,
    space: Option<fs::Statistics>,
}

impl Describer {
    pub fn new(txn: &mut Txn<'_>, asked: Bitmap, minor_version: u32) -> Result<Describer, Fault> {
        require(!asked.meets(WRITE_ONLY), Status::Inval)?;
        let space = asked.meets(OF_SPACE).then(|| fs::fsstat(txn)).transpose()?;
        Ok(Describer { mask: asked.and(supported(minor_version)), box_id: txn.box_id(), minor_version, space })
    }

    /// As a [`Fattr`]. `mask` is within this one's.
    pub fn encode(&self, file: &fs::Attributes, mask: Bitmap, error: Result<(), Status>, out: &mut Vec<u8>) {
        mask.encode(out);
        let place = out.len();
        0u32.encode(out);
        for number in mask.numbers() {
            if number == RDATTR_ERROR { error.encode(out) } else { self.encode_one(file, number, out) }
        }
        let length = out.len() - place - 4;
        patch(out, place, length as u32);
    }

    fn encode_one(&self, file: &fs::Attributes, number: u32, out: &mut Vec<u8>) {
        let space = || self.space.expect("read for this mask");
        // The pseudo root is a file system of its own, in which the box is mounted on a second directory.
        let fileid = file.id.inode.max(InodeNo(1)).0;
        match number {
            SUPPORTED_ATTRS => supported(self.minor_version).encode(out),
            SUPPATTR_EXCLCREAT => SETTABLE.encode(out),
            TYPE => (file.kind as u32).encode(out),
            CHANGE => file.change.encode(out),
            SIZE => file.size.encode(out),
            FSID => [self.box_id, (file.id == PSEUDO_ROOT).into()].iter().for_each(|half| half.encode(out)),
            FILEHANDLE => Handle::from(Target { box_id: self.box_id, file: file.id }).encode(out),
            FILEID => fileid.encode(out),
            MOUNTED_ON_FILEID => (fileid + u64::from(file.id == FileId::ROOT)).encode(out),
            MODE => file.mode.encode(out),
            NUMLINKS => file.links.encode(out),
            OWNER => encode_id(file.uid, out),
            OWNER_GROUP => encode_id(file.gid, out),
            RAWDEV => [file.device.major, file.device.minor].iter().for_each(|half| half.encode(out)),
            SPACE_USED => file.used.encode(out),
            TIME_ACCESS => Time::from(file.atime).encode(out),
            TIME_CREATE => Time::from(file.birth).encode(out),
            TIME_METADATA => Time::from(file.ctime).encode(out),
            TIME_MODIFY => Time::from(file.mtime).encode(out),
            TIME_DELTA => Time { seconds: 0, nanoseconds: 1 }.encode(out),
            FILES_AVAIL | FILES_FREE => space().files_free.encode(out),
            FILES_TOTAL => space().files_used.saturating_add(space().files_free).encode(out),
            SPACE_AVAIL | SPACE_FREE => space().bytes_free.encode(out),
            SPACE_TOTAL => space().bytes_total.encode(out),
            LEASE_TIME => (LEASE_SECONDS as u32).encode(out),
            MAXFILESIZE => fs::FILE_SIZE_MAX.encode(out),
            MAXLINK => fs::LINKS_MAX.encode(out),
            MAXNAME => (fs::NAME_MAX as u32).encode(out),
            MAXREAD | MAXWRITE => (fs::TRANSFER_MAX as u64).encode(out),
            // Handles never expire.
            FH_EXPIRE_TYPE => 0u32.encode(out),
            CHANGE_ATTR_TYPE => CHANGE_TYPE_UNDEFINED.encode(out),
            NAMED_ATTR | CASE_INSENSITIVE => false.encode(out),
            LINK_SUPPORT | SYMLINK_SUPPORT | UNIQUE_HANDLES | CANSETTIME | CASE_PRESERVING => true.encode(out),
            CHOWN_RESTRICTED | HOMOGENEOUS | NO_TRUNC | XATTR_SUPPORT => true.encode(out),
            _ => unreachable!("attribute {number} is supported but has no value"),
        }
    }
}

fn encode_id(mut id: u32, out: &mut Vec<u8>) {
    let mut digits = [0; 10];
    let length = id.checked_ilog10().unwrap_or(0) as usize + 1;
    for digit in digits[..length].iter_mut().rev() {
        *digit = b'0' + (id % 10) as u8;
        id /= 10;
    }
    encode_opaque(&digits[..length], out);
}

impl From<fs::Time> for Time {
    fn from(fs::Time { seconds, nanoseconds }: fs::Time) -> Time {
        Time { seconds, nanoseconds }
    }
}

impl From<Time> for fs::Time {
    fn from(Time { seconds, nanoseconds }: Time) -> fs::Time {
        fs::Time { seconds, nanoseconds }
    }
}

impl Fattr {
    pub(super) fn to_set(&self, minor_version: u32) -> Result<fs::SetAttributes, Status> {
        require(self.mask.is_within(supported(minor_version)), Status::AttrNotSupp)?;
        require(self.mask.is_within(SETTABLE), Status::Inval)?;
        let input = &mut Decoder::new(&self.values);
        let new = fs::SetAttributes {
            size: self.take(SIZE, input)?,
            mode: self.take(MODE, input)?,
            uid: self.take(OWNER, input)?.map(decode_id).transpose()?,
            gid: self.take(OWNER_GROUP, input)?.map(decode_id).transpose()?,
            atime: self.take(TIME_ACCESS_SET, input)?.map(decode_time),
            birth: self.take::<Time>(TIME_CREATE, input)?.map(Into::into),
            mtime: self.take(TIME_MODIFY_SET, input)?.map(decode_time),
        };
        require(input.rest().is_empty(), Status::BadXdr).map(|()| new)
    }

    fn take<T: Xdr>(&self, number: u32, input: &mut Decoder<'_>) -> Result<Option<T>, Status> {
        self.mask.has(number).then(|| input.get()).transpose().map_err(|_| Status::BadXdr)
    }

    /// Whether the current file has these values.
    fn matches(&self, scope: &mut Scope) -> Result<bool, Fault> {
        scope.file()?;
        require(self.mask.is_within(supported(scope.call.minor_version)), Status::AttrNotSupp)?;
        require(!self.mask.has(RDATTR_ERROR), Status::Inval)?;
        let start = scope.out.bytes.len();
        GetAttr { mask: self.mask }.run(scope)?;
        Ok(scope.out.bytes.split_off(start) == self.to_xdr())
    }
}

fn decode_id(name: Opaque) -> Result<u32, Status> {
    require(!name.0.is_empty(), Status::Inval)?;
    let digits = str::from_utf8(&name.0).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    // An id of -1 is "no id" to chown(2), so it must never come to own a file.
    digits.and_then(|digits| digits.parse().ok()).filter(|id| *id != u32::MAX).ok_or(Status::BadOwner)
}

fn decode_time(time: SetTime) -> fs::SetTime {
    match time {
        SetTime::Server => fs::SetTime::Now,
        SetTime::Client(time) => fs::SetTime::To(time.into()),
    }
}

impl GetAttr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let file = scope.getattr(scope.file()?)?;
        let describer = Describer::new(scope.txn, self.mask, scope.call.minor_version)?;
        if file.kind == Kind::File && self.mask.meets(DELEGATED) {
            scope.clear(file.id, false, Own::Spared)?;
        }
        describer.encode(&file, describer.mask, Ok(()), &mut scope.out.bytes);
        Ok(())
    }
}

impl SetAttr {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Bitmap, Fault> {
        let (file, new) = (scope.file_to_change()?, self.attributes.to_set(scope.call.minor_version)?);
        let mut caller = scope.caller;
        if new.size.is_some() {
            let opener = scope.authorize(scope.current, &self.stateid, share::WRITE)?;
            // An open allows truncating, with the time that comes with that, but nothing more.
            let time = new.mtime.filter(|time| *time == fs::SetTime::Now);
            if new == (fs::SetAttributes { size: new.size, mtime: time, ..fs::SetAttributes::default() }) {
                caller = opener;
            }
        }
        // Only a stateid that has been checked shows which of the client's caches is calling.
        let has_state = match new.size {
            Some(_) => !matches!(self.stateid, StateId::ANONYMOUS | StateId::BYPASS),
            None => match scope.state(&self.stateid, |class| class.is_delegation()) {
                Ok(_) => true,
                // Without a size, a bad stateid is no error.
                Err(Fault::Status(_)) => false,
                Err(fault) => return Err(fault),
            },
        };
        scope.clear(file, true, if has_state { Own::Spared } else { Own::Recalled })?;
        fs::setattr(scope.txn, &caller, file, &new, None)?;
        Ok(self.attributes.mask)
    }
}

impl Verify {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        Ok(require(self.attributes.matches(scope)?, Status::NotSame)?)
    }
}

impl NVerify {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        Ok(require(!self.attributes.matches(scope)?, Status::Same)?)
    }
}

impl Access {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Permitted, Fault> {
        const XATTR_READ_AND_LIST: u32 = 0x140;
        const XATTR_WRITE: u32 = 0x80;
        let file = scope.getattr(scope.file()?)?;
        let writable = scope.call.grant.writable && file.id != PSEUDO_ROOT;
        let may = scope.caller.access(&file);
        let granted = v3::access_granted(may, file.kind, writable)
            | if may.read { XATTR_READ_AND_LIST } else { 0 }
            | if may.write && writable { XATTR_WRITE } else { 0 };
        let supported = self.access & if scope.call.minor_version == 1 { 0x3f } else { 0x1ff };
        Ok(Permitted { supported, access: granted & supported })
    }
}
