//! The three fixed pages from which everything else is found.
//!
//! They are three because a reply waits for the commit of every page that it read. Every operation reads the root,
//! so that changes only to name a feature; the slots change seldom; and what changes all the time is in the ledger, which no plain
//! read needs.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::inode::Inode;
use super::tree::Tree;
use super::{Error, FileId};
use crate::disk::{Abort, FIRST_PAGE, LEVEL_NEWEST, PageNo, Txn};

const MAGIC: [u8; 8] = *b"EchoBox\0";
const VERSION: u32 = 1;
/// Inodes may have holds and extended attributes. A release that ignored them would destroy open files and leak pages.
const FEATURE_EXTENDED_INODES: u64 = 1;
/// From level 2 on: `level` says which releases can serve the box.
const FEATURE_LEVELLED: u64 = 2;
pub(super) const SLOT_COUNT: usize = 64;

/// The box's first page. The rest of each of the three pages is zero, and kept for features.
///
/// ```text
///  0  magic              16  required_features  32  hash_key  56  ledger
///  8  version            24  optional_features  48  inodes    64  slots
/// 12  level
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Root {
    magic: [u8; 8],
    version: U32,
    /// Zero stands for 1. Every member had it stable before it was set here.
    level: U32,
    /// A program that does not know one of these must not open the box.
    required_features: U64,
    /// A program that does not know one of these may ignore it.
    optional_features: U64,
    /// Secret, so that no client can choose names that collide.
    pub hash_key: [u8; 16],
    inodes: U64,
    ledger: U64,
    slots: U64,
}

/// ```text
/// 0  next_inode    8  inodes    16  state_pages    24  orphans
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Ledger {
    pub next_inode: U64,
    /// How many exist.
    pub inodes: U64,
    /// How many pages the slots' trees have.
    pub state_pages: U64,
    /// The root of the orphan list.
    pub orphans: U64,
}

/// The root of each slot's tree, 8 bytes apiece.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Slots([U64; SLOT_COUNT]);

fn read<T: FromBytes>(txn: &mut Txn<'_>, page: PageNo) -> Result<T, Abort> {
    Ok(T::read_from_prefix(&txn.read(page)?[..]).expect("fits in a page").0)
}

fn write<'t, T>(txn: &'t mut Txn<'_>, page: PageNo) -> Result<&'t mut T, Abort>
where
    T: FromBytes + IntoBytes + KnownLayout + Unaligned,
{
    Ok(T::mut_from_prefix(txn.write(page)?).map_err(drop).expect("fits in a page").0)
}

impl Root {
    pub fn read(txn: &mut Txn<'_>) -> Result<Root, Abort> {
        let root: Root = read(txn, FIRST_PAGE)?;
        if root.magic == MAGIC { Ok(root) } else { Err(Abort::Damaged(FIRST_PAGE)) }
    }

    pub fn expect_known_format(&self) -> Result<(), Error> {
        let unknown = self.required_features.get() & !(FEATURE_EXTENDED_INODES | FEATURE_LEVELLED);
        if self.version == VERSION && unknown == 0 && self.level.get() <= LEVEL_NEWEST.into() {
            Ok(())
        } else {
            Err(Error::NewerFormat)
        }
    }

    /// The superblock keeps an older release from starting. This stops one that is still running on another member.
    pub fn require_extended_inodes(txn: &mut Txn<'_>) -> Result<(), Abort> {
        if Root::read(txn)?.required_features.get() & FEATURE_EXTENDED_INODES == 0 {
            write::<Root>(txn, FIRST_PAGE)?.required_features |= FEATURE_EXTENDED_INODES;
        }
        Ok(())
    }

    /// It always holds the root directory, so its own root never moves.
    pub fn inodes(&self) -> Tree {
        Tree::at(PageNo(self.inodes.get()))
    }

    pub fn fixed_pages(&self) -> [PageNo; 3] {
        [FIRST_PAGE, PageNo(self.ledger.get()), PageNo(self.slots.get())]
    }
}

impl Ledger {
    pub fn read(txn: &mut Txn<'_>) -> Result<Ledger, Abort> {
        let page = PageNo(Root::read(txn)?.ledger.get());
        read(txn, page)
    }

    pub fn write<'t>(txn: &'t mut Txn<'_>) -> Result<&'t mut Ledger, Abort> {
        let page = PageNo(Root::read(txn)?.ledger.get());
        write(txn, page)
    }
}

impl Slots {
    pub fn read(txn: &mut Txn<'_>) -> Result<Slots, Abort> {
        let page = PageNo(Root::read(txn)?.slots.get());
        read(txn, page)
    }

    pub fn write<'t>(txn: &'t mut Txn<'_>) -> Result<&'t mut Slots, Abort> {
        let page = PageNo(Root::read(txn)?.slots.get());
        write(txn, page)
    }

    pub fn root(&self, slot: usize) -> PageNo {
        PageNo(self.0[slot].get())
    }

    pub fn set_root(&mut self, slot: usize, root: PageNo) {
        self.0[slot].set(root.0);
    }
}

/// Gives an empty box its root directory, which belongs to root and has mode 1777. Of any other box, it only makes
/// sure that this program knows its format. A primary calls this before any other operation.
pub fn format(txn: &mut Txn<'_>) -> Result<(), Error> {
    if !txn.is_empty() {
        return Root::read(txn)?.expect_known_format();
    }
    txn.begin_change()?;
    let first = txn.allocate(FIRST_PAGE)?;
    assert_eq!(first, FIRST_PAGE, "an empty box starts at its first page");
    let mut root = Root { magic: MAGIC, version: VERSION.into(), ..Root::new_zeroed() };
    root.hash_key = (u128::from(txn.random()) << 64 | u128::from(txn.random())).to_le_bytes();
    root.ledger.set(txn.allocate(FIRST_PAGE)?.0);
    root.slots.set(txn.allocate(FIRST_PAGE)?.0);
    root.inodes.set(Inode::plant_root(txn)?.root().0);
    *write(txn, FIRST_PAGE)? = root;

    let ledger = Ledger::write(txn)?;
    ledger.next_inode.set(FileId::ROOT.inode.0 + 1);
    ledger.inodes.set(1);
    Ok(())
}

/// Raises the level that the box's pages may use, unless it is that high already. Gives the level that it then has.
pub fn raise_level(txn: &mut Txn<'_>, level: u8) -> Result<u8, Error> {
    if txn.is_empty() && level == 1 {
        return Ok(1);
    }
    format(txn)?;
    let present = Root::read(txn)?.level.get().max(1) as u8;
    if level > present {
        txn.begin_change()?;
        let root = write::<Root>(txn, FIRST_PAGE)?;
        root.level.set(level.into());
        root.required_features |= FEATURE_LEVELLED;
    }
    Ok(level.max(present))
}
