//! EchoDisk: an array of pages with transactions, kept by new-value logging.
//!
//! A [`Volume`] is the file and its superblock. A [`Log`] is the chain of batches on it. A full copy is a [`Store`]:
//! a log, a buffer pool and the pages' homes. A witness has a [`Journal`]: a log alone.
//!
//! The order that everything here keeps, by batch sequence number:
//!
//! ```text
//! floor <= checkpoint <= committed as the superblock records it <= committed <= head
//!                                                               <= stable    <= head
//! ```
//!
//! `docs/format.md` gives the layout and argues each crash case.

mod allocate;
mod apply;
pub mod backup;
mod batch;
mod cleaner;
mod commit;
mod copy;
mod error;
mod frame;
mod journal;
mod latency;
mod lineage;
mod load;
mod log;
mod map;
mod mend;
mod pool;
mod quarantine;
mod replay;
mod reshape;
mod salvage;
mod scan;
mod snapshot;
mod store;
mod superblock;
mod suspect;
pub mod testing;
#[cfg(test)]
mod tests;
mod txn;
mod usage;
mod volume;
mod walk;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub use batch::{Batch, Position};
pub use copy::{Copied, Ration, Receiver};
pub use error::{Abort, Error, Failure};
pub use journal::{Journal, JournalReader};
pub use lineage::{Comparison, Lineage, MapWalk};
pub use log::{Hold, Log, UNCOMMITTED_MAX};
pub use map::FIRST_PAGE;
pub use mend::{find_batches, mend_log};
pub use reshape::{Layout, Reshape};
pub use salvage::{Remains, View};
pub use store::{Counters, Peers, Store};
pub use superblock::{CHARTER_OFFSET, FORMAT_VERSION, LEVEL_NEWEST, VOTE_SIZE};
pub use txn::{TRANSACTION_PAGES_MAX, Txn};
pub use usage::{Headway, Occupancy};
pub use volume::{Contents, Format, LOG_SIZE_MIN, Volume, format, inspect};
pub use walk::{Verification, Visit, Walk};

#[cfg(target_endian = "big")]
compile_error!("the box format and the wire protocol are little-endian structs");

/// The address of a page in a box, the same on every copy. Page 0 belongs to the page map, so it can serve as null.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] //
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct PageNo(pub u64);

impl std::fmt::Display for PageNo {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A run of consecutive pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub first: PageNo,
    pub count: u64,
}

impl Extent {
    pub fn end(self) -> PageNo {
        PageNo(self.first.0.saturating_add(self.count))
    }

    pub fn pages(self) -> impl Iterator<Item = PageNo> {
        (self.first.0..self.end().0).map(PageNo)
    }

    pub fn contains(self, page: PageNo) -> bool {
        (self.first..self.end()).contains(&page)
    }

    /// Merges ascending pages into runs that one disk transfer can move.
    pub fn runs(pages: impl IntoIterator<Item = PageNo>) -> Vec<Extent> {
        let mut runs: Vec<Extent> = Vec::new();
        for page in pages {
            match runs.last_mut() {
                Some(run) if run.end() == page && run.count < crate::io::TRANSFER_BLOCKS_MAX as u64 => run.count += 1,
                _ => runs.push(Extent { first: page, count: 1 }),
            }
        }
        runs
    }
}

/// In pages, without those of the page map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub used: u64,
}

/// Whether a member keeps the box or only votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Copy,
    Witness,
}

/// CRC-64/NVME, which guards everything on disk.
pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes)
}
