//! Taking a COMPOUND apart, and what any member can tell of it without a box.

use bytes::Bytes;

use super::wire::*;
use super::{COMPOUND, COMPOUND_READ_ONLY, MINOR_VERSIONS, OPERATIONS_MAX, VERSION};
use crate::fs;
use crate::nfs::v3;
use crate::rpc::xdr::{Decoder, Malformed, Xdr};
use crate::rpc::{self, CallHeader, RECORD_BYTES_MAX};

/// Where a call's header has its program, version and procedure.
const PROGRAM_AT: usize = 12;
const PROCEDURE_AT: usize = 20;
/// No less than the results of any operation whose size the client does not choose.
const RESULTS_BYTES_MAX: usize = 512;
/// The results of this many such operations are covered by what load control allows every call.
const OPERATIONS_FREE: usize = 12;

/// An operation that cannot run. Nothing after it is decoded.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unrunnable {
    pub number: u32,
    pub status: Status,
}

/// A COMPOUND up to its operations, which it decodes one by one, and no more of them than a session may allow.
pub(super) struct Opening<'a> {
    pub tag: Opaque,
    pub minor_version: u32,
    /// As the client says.
    pub count: u32,
    left: u32,
    pub input: Decoder<'a>,
}

impl<'a> Opening<'a> {
    pub fn decode(mut input: Decoder<'a>) -> Result<Opening<'a>, Malformed> {
        let (tag, minor_version, count) = (input.get()?, input.get()?, input.get()?);
        let left = if MINOR_VERSIONS.contains(&minor_version) { OPERATIONS_MAX.min(count) } else { 0 };
        Ok(Opening { tag, minor_version, count, left, input })
    }

    fn operation(&mut self) -> Result<Op, Unrunnable> {
        let number = self.input.get().map_err(|_| Unrunnable { number: ILLEGAL, status: Status::BadXdr })?;
        if !is_defined(number, self.minor_version) {
            return Err(Unrunnable { number: ILLEGAL, status: Status::OpIllegal });
        }
        let status = match Op::decode(number, &mut self.input) {
            Ok(Some(operation)) => return Ok(operation),
            Ok(None) => Status::NotSupp,
            // This version's handles may be longer than any of ours.
            Err(Malformed::TooLong) if number == PutFh::NUMBER => Status::BadHandle,
            Err(_) => Status::BadXdr,
        };
        Err(Unrunnable { number, status })
    }
}

impl Iterator for Opening<'_> {
    type Item = Result<Op, Unrunnable>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        Some(self.operation().inspect_err(|_| self.left = 0))
    }
}

/// What load control needs to know of a COMPOUND.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub is_change: bool,
    /// The memory that it can take, beyond its own bytes and a reply of ordinary size.
    pub bytes: usize,
}

impl Demand {
    /// From the arguments of a COMPOUND.
    pub fn of(arguments: Decoder<'_>) -> Demand {
        let mut demand = Demand::default();
        for (index, operation) in Opening::decode(arguments).into_iter().flatten().flatten().enumerate() {
            demand.add(index, &operation);
        }
        demand
    }

    pub(super) fn add(&mut self, index: usize, operation: &Op) {
        let chosen = match operation {
            Op::Read(read) => fs::TRANSFER_MAX.min(read.count as usize),
            Op::ReadDir(listing) => v3::LISTING_BYTES_MAX.min(listing.count) as usize,
            Op::ListXattrs(listing) => listing.count as usize,
            Op::GetXattr(_) => fs::XATTR_VALUE_MAX,
            Op::ReadLink(_) => fs::SYMLINK_MAX,
            Op::TestStateId(test) => 4 * test.stateids.0.len(),
            Op::Allocate(_) | Op::CopyRange(_) => fs::TRANSFER_MAX,
            _ => 0,
        };
        let fixed = if index < OPERATIONS_FREE { 0 } else { RESULTS_BYTES_MAX };
        self.bytes = RECORD_BYTES_MAX.min(self.bytes + chosen + fixed);
        self.is_change |= operation.reach() != Reach::Nothing;
    }
}

/// Whether the record has the numbers of a COMPOUND where a call has them.
pub fn is_compound(record: &[u8]) -> bool {
    let Some(words) = record.get(PROGRAM_AT..PROCEDURE_AT + 4) else { return false };
    let word = |index: usize| u32::from_be_bytes(words.as_chunks().0[index]);
    word(0) == v3::PROGRAM && word(1) == VERSION && matches!(word(2), COMPOUND | COMPOUND_READ_ONLY)
}

/// The COMPOUND as a member passes it on that lets its caller only read. That member cannot refuse the changes itself,
/// since only the box can answer in a session.
pub fn made_read_only(record: &Bytes) -> Bytes {
    [&record[..PROCEDURE_AT], &COMPOUND_READ_ONLY.to_be_bytes(), &record[PROCEDURE_AT + 4..]].concat().into()
}

/// The bytes of a COMPOUND's arguments that are the same in any slot: what follows SEQUENCE, or if nothing does, up to
/// its session.
pub(in crate::nfs) fn without_slot<'a>(arguments: Decoder<'a>) -> &'a [u8] {
    let whole = arguments.rest();
    let Ok(mut opening) = Opening::decode(arguments) else { return whole };
    let operations = opening.input.rest();
    match opening.next() {
        Some(Ok(Op::Sequence(_))) if opening.count > 1 => opening.input.rest(),
        Some(Ok(Op::Sequence(_))) => &operations[..size_of::<u32>() + size_of::<SessionId>()],
        _ => whole,
    }
}

/// The reply to a COMPOUND whose first operation fails, or for a minor version that is not served, none.
pub(in crate::nfs) fn failure(header: &CallHeader, arguments: Decoder<'_>, status: Status) -> Vec<u8> {
    let Ok(mut opening) = Opening::decode(arguments) else {
        return rpc::Rejection::GarbageArguments.to_reply(header.xid);
    };
    let first = opening.next().map(|first| first.map_or_else(|bad| bad.number, |operation| operation.number()));
    let mut reply = rpc::reply(header.xid, &status);
    opening.tag.encode(&mut reply);
    first.encode(&mut reply);
    if let Some(number) = first {
        encode_failure(number, status, &mut reply);
    }
    reply
}

/// What follows an operation's number when it fails for any reason but a lock.
pub(super) fn encode_failure(number: u32, status: Status, out: &mut Vec<u8>) {
    status.encode(out);
    if number == SetAttr::NUMBER {
        Bitmap::EMPTY.encode(out);
    }
}
