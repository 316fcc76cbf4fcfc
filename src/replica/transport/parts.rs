//! A segment that was cut for a wider path than it now has goes in parts, each of which fits any path.
//!
//! Parts are not acknowledged. The sender repeats all of them until the segment is, and the receiver keeps those that it has.

use std::collections::BTreeMap;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::path::{DATAGRAM_MAX, DATAGRAM_MIN};
use super::seal::ENVELOPE_SIZE;
use super::stream::Segment;

/// The bytes of every part but the last.
const PART_SIZE: usize = DATAGRAM_MIN - ENVELOPE_SIZE - size_of::<Part>();

/// `0` the segment's header, `16` the length of the segment, `20` which part this is. The bytes follow.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Part {
    pub segment: Segment,
    length: u32,
    index: u32,
}

impl Part {
    /// In order, each with the number of its bytes.
    pub fn all(segment: Segment, length: usize) -> impl Iterator<Item = (Part, usize)> {
        let part =
            move |(start, index)| (Part { segment, length: length as u32, index }, PART_SIZE.min(length - start));
        (0..length).step_by(PART_SIZE).zip(0..).map(part)
    }
}

/// By segment: its bytes, and a bit for each part that is missing.
#[derive(Default)]
pub struct Parts(BTreeMap<u64, (Vec<u8>, u16)>);

impl Parts {
    /// Gives the segment's bytes if that was its last part.
    pub fn add(&mut self, part: &Part, bytes: &[u8]) -> Option<Vec<u8>> {
        let (length, start) = (part.length as usize, part.index as usize * PART_SIZE);
        if length > DATAGRAM_MAX || start >= length || bytes.len() != PART_SIZE.min(length - start) {
            return None;
        }
        let empty = || (vec![0; length], (1 << length.div_ceil(PART_SIZE)) - 1);
        let (whole, missing) = self.0.entry(part.segment.number).or_insert_with(empty);
        whole.get_mut(start..start + bytes.len())?.copy_from_slice(bytes);
        *missing &= !(1 << part.index);
        (*missing == 0).then(|| self.0.remove(&part.segment.number))?.map(|(whole, _)| whole)
    }

    pub fn forget(&mut self, number: u64) {
        self.0.remove(&number);
    }
}
