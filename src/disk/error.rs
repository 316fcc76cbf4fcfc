//! What can go wrong with a box's file, and with a transaction.

use std::rc::Rc;

use indicatif::HumanBytes;

use super::{FORMAT_VERSION, LEVEL_NEWEST, PageNo};

/// The messages leave out the file's name, which the caller puts before them.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk failed to {action}: {cause}. Check the disk and the kernel's log, then restart")]
    Io { action: &'static str, cause: Rc<str> },
    #[error("no space for {bytes} bytes. Free some space, use a larger disk, or choose a smaller --size")]
    NoSpace { bytes: u64 },
    #[error(
        "it needs {} more, but its disk has {} to spare. Free some space, or enlarge the disk",
        HumanBytes(*needed),
        HumanBytes(*spare)
    )]
    NoRoom { needed: u64, spare: u64 },
    #[error("its changes could not be committed in time. `echo-ctl status` says what holds them up")]
    Interrupted,
    #[error("this is not an Echo box. It was left untouched: check the path")]
    NotABox,
    #[error("all four superblocks are damaged. In a group, move the file away and restart; alone, restore a backup")]
    SuperblocksDamaged,
    #[error("the box has format {found}, newer than format {FORMAT_VERSION} that this release reads. Upgrade Echo")]
    NewerFormat { found: u32 },
    #[error("the box uses features (bits {bits:#x}) of a newer release. Upgrade Echo")]
    UnknownFeatures { bits: u64 },
    #[error("the box is at level {found} of the format, and this release has only {LEVEL_NEWEST}. Upgrade Echo")]
    NewerLevel { found: u64 },
    #[error(
        "the box needs {needed} bytes but has only {found}: it was cut short. Restore the whole file, or use `echo-ctl salvage`"
    )]
    Truncated { needed: u64, found: u64 },
    #[error("{0}")]
    BadSize(String),
    #[error(
        "the log is damaged at batch {sequence}, which had been flushed, so this copy lacks changes that it once held. \
         In a group it is mended from another copy. Alone, copy its files out with `echo-ctl salvage`, or restore a \
         backup"
    )]
    LogDamaged {
        sequence: u64,
        /// The log is known to have reached this batch.
        flushed: u64,
    },
    #[error(
        "the disk cannot read the 4 KiB block {block}, which recovery needs. Nothing was changed: restart once it can. \
         If it never will, overwrite that block with zeros, which gives up the page in it, or copy the box's files out \
         with `echo-ctl salvage`"
    )]
    Unreadable { block: u64 },
    #[error("this copy is incomplete: it was being resynchronised. Start it with its group to let that finish")]
    Copying,
    #[error("this is a witness's file, which holds no copy of the box")]
    Witness,
}

impl Error {
    pub(super) fn io(action: &'static str, cause: &std::io::Error) -> Error {
        Error::Io { action, cause: cause.to_string().into() }
    }
}

/// Why a transaction's body stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Abort {
    /// A cache miss or back-pressure. Pass it up, and the body runs again.
    #[error("the transaction must run again")]
    Retry,
    #[error("the box is full")]
    NoSpace,
    /// No copy of the page is sound, or it is not allocated.
    #[error("page {0} is damaged")]
    Damaged(PageNo),
}

/// Why a transaction gave no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Its changes may yet commit under the next primary. After any other failure there were none.
    #[error("this member is not the primary")]
    NotPrimary,
    #[error("the box is full")]
    NoSpace,
    #[error("page {0} is damaged")]
    Damaged(PageNo),
    #[error("the transaction is too large for the log")]
    TooLarge,
}
