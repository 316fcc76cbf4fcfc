//! The superblock: all that a member knows about its own file.
//!
//! There are four copies, written as two pairs, one after the other. A crash can tear only one pair, and once an update
//! has returned all four hold it, so damage to any three loses nothing, a vote least of all.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{Copied, Error, Kind, Position, checksum, map};
use crate::io::{PAGE_SIZE, Page};

pub const FORMAT_VERSION: u32 = 1;
/// The newest level of the format that this release has. A box's level says what its pages and its members may use, and
/// rises only when an operator says so. At level 1, a release that knows of no levels can open it.
pub const LEVEL_NEWEST: u8 = 2;
/// Required bit 0, which every level has: locks, NFSv4 state, held files and extended attributes.
pub const FEATURES: u64 = 1;
/// Required only while part of the log lies behind the homes.
const SPLIT_LOG: u64 = 2;
/// Bit 2, only while it is so: the vote area holds a charter, from [`CHARTER_OFFSET`] on.
const CHARTER: u64 = 4;
pub const CHARTER_OFFSET: usize = 720;
/// A charter starts with its stamp, which is never zeros.
const CHARTER_STAMP_SIZE: usize = 16;
/// Bit 3, from level 2 on: `level` says which releases can open the box.
const LEVELLED: u64 = 8;
pub const MAGIC: [u8; 8] = *b"EchoBox\n";
pub const PAIRS: [[u64; 2]; 2] = [[0, 128], [64, 192]];
/// The superblocks' part of the file.
pub const HEADER_BLOCKS: u64 = 256;
pub const VOTE_SIZE: usize = 3072;

/// A place in the log: a batch, and the block after it. Blocks count up for ever; the log holds them modulo its size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Mark {
    pub position: Position,
    pub block: u64,
}

/// ```text
///   0 magic               48 incarnation     96 checkpoint (48)   232 generation
///   8 checksum            56 log_start      144 stable (40)       240 generation_from
///  16 version, kind       64 log_blocks     184 base (40)         248 copying
///  24 features_required   72 home_start     224 committed         256 copied (24)
///  32 features_optional   80 pages                                280 level
///  40 sequence            88 secret                               288 reserved, 1024 vote
/// ```
/// The first 20 bytes mean the same in every format.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub magic: [u8; 8],
    /// Of bytes 16 to 4096.
    pub checksum: u64,
    pub version: u32,
    /// 0 for a copy, 1 for a witness.
    pub kind: u32,
    /// A release refuses a box with a bit set here that it does not know.
    pub features_required: u64,
    pub features_optional: u64,
    /// The copy with the highest is the superblock.
    pub sequence: u64,
    /// Chosen at random by `format`. Votes are counted by it.
    pub incarnation: u64,
    pub log_start: u64,
    /// Those that do not fit before the homes lie behind them. Zero for a witness, whose log runs to the end
    /// of the file and never wraps.
    pub log_blocks: u64,
    /// The block that is home to page 0.
    pub home_start: u64,
    /// How many pages have a home in this file.
    pub pages: u64,
    /// Mixed into every frame's checksum, so that no file's contents can pass for a frame.
    pub secret: u64,
    /// Recovery starts here. On a copy, the homes hold all up to it.
    pub checkpoint: Mark,
    /// The log is known to have been flushed up to this batch.
    pub stable: Position,
    /// On a witness, the batch before its first.
    pub base: Position,
    /// No home holds anything newer than this committed batch.
    pub committed: u64,
    /// Batches from `generation_from` on count only in frames of this generation.
    pub generation: u64,
    pub generation_from: u64,
    /// Not zero while pages are being copied in: the log and the checkpoint are then void.
    pub copying: u64,
    pub copied: Copied,
    /// Zero stands for 1.
    pub level: u64,
    pub reserved: [u64; 92],
    /// The replication layer's.
    pub vote: [u8; VOTE_SIZE],
}

const _: () = assert!(size_of::<Superblock>() == PAGE_SIZE && std::mem::offset_of!(Superblock, level) == 280);

impl Superblock {
    /// Of no identity, and with no pages.
    pub fn blank(kind: Kind, log_blocks: u64) -> Superblock {
        let (log_blocks, home_start) =
            if kind == Kind::Copy { (log_blocks, HEADER_BLOCKS + log_blocks) } else { (0, 0) };
        let (magic, version, kind) = (MAGIC, FORMAT_VERSION, u32::from(kind == Kind::Witness));
        Superblock {
            magic,
            version,
            kind,
            log_start: HEADER_BLOCKS,
            log_blocks,
            home_start,
            ..Superblock::new_zeroed()
        }
    }

    pub fn kind(&self) -> Kind {
        if self.kind == 0 { Kind::Copy } else { Kind::Witness }
    }

    /// How long the file must be.
    pub fn blocks(&self) -> u64 {
        self.log_start.max(self.home_start + self.pages) + self.log_blocks_behind()
    }

    /// How much of a copy's log lies behind the homes.
    pub fn log_blocks_behind(&self) -> u64 {
        self.log_blocks.saturating_sub(self.home_start.saturating_sub(self.log_start))
    }

    pub fn claim_features(&mut self) {
        let has_charter = self.vote[CHARTER_OFFSET..][..CHARTER_STAMP_SIZE].iter().any(|byte| *byte != 0);
        let features = [(SPLIT_LOG, self.log_blocks_behind() > 0), (CHARTER, has_charter), (LEVELLED, self.level > 1)];
        self.features_required =
            features.iter().filter(|(_, is_used)| *is_used).fold(FEATURES, |bits, (bit, _)| bits | bit);
    }

    /// Ends the log at `head`, disowning whatever frames lie beyond it.
    pub fn end_log_at(&mut self, head: Position) {
        self.stable = head;
        self.generation += 1;
        self.generation_from = head.sequence + 1;
    }

    /// Empties the log, which goes on from the committed batch `position`.
    pub fn restart_log_at(&mut self, position: Position, secret: u64) {
        self.checkpoint = Mark { position, block: 0 };
        self.committed = position.sequence;
        self.secret = secret;
        self.end_log_at(position);
    }

    /// Records that `position` is committed, and flushed here.
    pub fn settle(&mut self, position: Position) {
        self.committed = self.committed.max(position.sequence);
        if position.sequence > self.stable.sequence {
            self.stable = position;
        }
    }

    pub fn encode(&self) -> Page {
        let mut page = Page::from_slice(self.as_bytes());
        let sum = checksum(&page[16..]);
        page.bytes_mut()[8..16].copy_from_slice(&sum.to_le_bytes());
        page
    }

    /// `Ok(None)` if this copy is damaged.
    pub fn decode(page: &Page) -> Result<Option<Superblock>, Error> {
        let block = Superblock::read_from_bytes(&page[..]).expect("a superblock is a page");
        if block.magic != MAGIC || block.checksum != checksum(&page[16..]) {
            return Ok(None);
        }
        if block.version > FORMAT_VERSION {
            return Err(Error::NewerFormat { found: block.version });
        }
        if let bits @ 1.. = block.features_required & !(FEATURES | SPLIT_LOG | CHARTER | LEVELLED) {
            return Err(Error::UnknownFeatures { bits });
        }
        if block.level > LEVEL_NEWEST.into() {
            return Err(Error::NewerLevel { found: block.level });
        }
        Ok(block.is_plausible().then_some(block))
    }

    /// Keeps the arithmetic on these fields in range.
    fn is_plausible(&self) -> bool {
        let places = [self.log_start, self.log_blocks, self.home_start, self.pages, self.checkpoint.position.pages];
        let counters = [self.sequence, self.generation, self.checkpoint.block, self.stable.sequence];
        places.iter().all(|blocks| *blocks <= map::PAGES_MAX)
            && counters.iter().all(|counter| *counter < 1 << 62)
            && self.kind <= 1
            && (self.kind() == Kind::Witness) == (self.log_blocks == 0)
            && self.base.sequence <= self.checkpoint.position.sequence
            && self.checkpoint.position.sequence <= self.committed
            && self.committed <= self.stable.sequence
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::testing::Sizes;
    use crate::fs::testing::{expect_sound, simulate};

    #[test]
    fn an_older_box_opens_and_is_marked_and_an_unknown_feature_or_level_is_refused() {
        simulate(1, Sizes::default(), async |rig, store| {
            let mark = |store: &crate::disk::Store, features_required, level| {
                let block = Superblock { features_required, level, ..store.volume().superblock().clone() };
                rig.cut_power();
                PAIRS.as_flattened().iter().for_each(|place| rig.disk.poke(*place, block.encode()));
            };
            mark(&store, 0, 0);
            let store = rig.boot().await.unwrap();
            assert_eq!(store.volume().superblock().features_required, FEATURES);
            assert_eq!(expect_sound(&store).await.directories, 1);
            mark(&store, FEATURES | 16, 0);
            assert!(matches!(rig.boot().await.err(), Some(Error::UnknownFeatures { bits: 16 })));
            mark(&store, FEATURES | LEVELLED, 3);
            assert!(matches!(rig.boot().await.err(), Some(Error::NewerLevel { found: 3 })));
        });
    }
}
