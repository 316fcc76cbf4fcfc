//! Inodes: entries of one tree, keyed by numbers that only go up.
//!
//! An inode is a fixed record followed by a body, whose meaning depends on its kind and [`Layout`]. An operation works
//! on a copy and stores it once, at the end.

use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::permissions::{MODE_BITS, STICKY};
use super::root::{Ledger, Root};
use super::tree::{Item, Tree, VALUE_MAX};
use super::{Attributes, Cookie, DeviceNo, Error, FILE_SIZE_MAX, FileId, InodeNo, Kind, LINKS_MAX, SYMLINK_MAX, Time};
use crate::disk::{Abort, PageNo, Txn};
use crate::io::PAGE_SIZE;

const RECORD_SIZE: usize = size_of::<Record>();
pub(super) const BODY_MAX: usize = VALUE_MAX - RECORD_SIZE;
/// How many empty files one page holds, with their names.
pub(super) const PER_PAGE_TYPICAL: u64 = 16;

const FLAG_VERIFIER: u32 = 1;

/// ```text
///  0  kind         16  uid      48  atime     96  parent     128  subdirectories
///  1  layout       20  gid      60  mtime    104  cookie     132  project
///  2  mode         24  size     72  ctime    112  verifier   136  holds
///  4  flags        32  pages    84  birth    120  xattrs     140  xattr_pages
///  8  generation   40  change                                144  the body
/// 12  names
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Record {
    kind: u8,
    layout: u8,
    mode: U16,
    flags: U32,
    generation: U32,
    /// How many directory entries refer to it. The root counts as having one.
    pub names: U32,
    pub uid: U32,
    pub gid: U32,
    /// Bytes; for a directory, entries.
    pub size: U64,
    /// Data pages, those that orphans cut off it still hold included; for a directory, the pages of its tree.
    pub pages: U64,
    change: U64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub birth: Timestamp,
    /// With `cookie`, the entry that it was last given. Only a directory's is sure to exist still.
    pub parent: U64,
    pub cookie: U64,
    /// Of an exclusive create, if [`FLAG_VERIFIER`] is set.
    verifier: [u8; 8],
    /// The root of the tree of its extended attributes.
    xattrs: U64,
    pub subdirectories: U32,
    /// Zero, and kept for quotas.
    project: U32,
    /// How often it is held open. While it is, it can do without a name.
    pub holds: U32,
    pub xattr_pages: U32,
}

const _: () = assert!(RECORD_SIZE == 144);

/// ```text
/// 0  seconds    8  nanoseconds
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Timestamp(I64, U32);

impl From<Time> for Timestamp {
    fn from(time: Time) -> Timestamp {
        Timestamp(time.seconds.into(), time.nanoseconds.into())
    }
}

impl From<Timestamp> for Time {
    fn from(stamp: Timestamp) -> Time {
        Time { seconds: stamp.0.get(), nanoseconds: stamp.1.get() }
    }
}

/// What the body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    /// The first bytes of the contents, whose rest is zeros; a device's major and minor numbers; or nothing.
    Inline = 0,
    /// A few extents.
    Extents = 1,
    /// The root page of a tree of extents or directory entries.
    Tree = 2,
}

#[derive(Clone)]
pub(super) struct Inode {
    pub number: InodeNo,
    pub kind: Kind,
    pub record: Record,
    layout: Layout,
    body: [u8; BODY_MAX],
    body_length: usize,
}

pub(super) fn key(number: InodeNo) -> [u8; 8] {
    number.0.to_be_bytes()
}

impl Inode {
    fn new(txn: &Txn<'_>, id: FileId, kind: Kind) -> Inode {
        let now = Time::from_clock(txn.wall_clock()).into();
        let mut record = Record { atime: now, mtime: now, ctime: now, birth: now, ..Record::new_zeroed() };
        record.generation.set(id.generation);
        record.change.set(1);
        Inode { number: id.inode, kind, record, layout: Layout::Inline, body: [0; BODY_MAX], body_length: 0 }
    }

    /// A new inode without a name, which the caller must store.
    pub fn allocate(txn: &mut Txn<'_>, kind: Kind) -> Result<Inode, Error> {
        let generation = txn.random() as u32;
        let ledger = Ledger::write(txn)?;
        let inode = InodeNo(ledger.next_inode.get());
        ledger.next_inode.set(inode.0.checked_add(1).ok_or(Error::NoSpace)?);
        ledger.inodes.set(ledger.inodes.get().saturating_add(1));
        Ok(Inode::new(txn, FileId { inode, generation }, kind))
    }

    /// Makes the inode tree, with the root directory in it.
    pub fn plant_root(txn: &mut Txn<'_>) -> Result<Tree, Abort> {
        let mut root = Inode::new(txn, FileId::ROOT, Kind::Directory);
        root.set_mode(STICKY | 0o777);
        root.record.names.set(1);
        root.record.parent.set(root.number.0);
        let mut inodes = Tree::EMPTY;
        root.insert_into(txn, &mut inodes)?;
        Ok(inodes)
    }

    pub fn find(txn: &mut Txn<'_>, number: InodeNo) -> Result<Option<Inode>, Error> {
        Root::read(txn)?.inodes().get(txn, &key(number))?.map(|entry| Inode::decode(&entry.item())).transpose()
    }

    /// The inode that a client names.
    pub fn load(txn: &mut Txn<'_>, id: FileId) -> Result<Inode, Error> {
        Inode::find(txn, id.inode)?.filter(|inode| inode.id() == id).ok_or(Error::Stale)
    }

    /// An inode that the box itself names, and so must exist.
    pub fn follow(txn: &mut Txn<'_>, number: InodeNo) -> Result<Inode, Error> {
        Inode::find(txn, number)?.ok_or(Error::Corrupt(number))
    }

    pub fn decode(item: &Item<'_>) -> Result<Inode, Error> {
        let number = InodeNo(u64::from_be_bytes(item.key.try_into().map_err(|_| Abort::Damaged(item.page))?));
        let corrupt = Error::Corrupt(number);
        let (record, body) = Record::read_from_prefix(item.value).map_err(|_| corrupt)?;
        let kind = Kind::decode(record.kind).ok_or(corrupt)?;
        let layout = *[Layout::Inline, Layout::Extents, Layout::Tree].get(usize::from(record.layout)).ok_or(corrupt)?;
        let mut inode = Inode { number, kind, record, layout, body: [0; BODY_MAX], body_length: 0 };
        inode.set_body(layout, body);
        if inode.is_plausible() { Ok(inode) } else { Err(corrupt) }
    }

    /// What the rest of the code takes for granted, in its arithmetic above all.
    fn is_plausible(&self) -> bool {
        let record = &self.record;
        let body_fits = match (self.kind, self.layout) {
            (Kind::File | Kind::Symlink, Layout::Inline) => self.body_length as u64 <= self.size(),
            (Kind::File | Kind::Symlink, Layout::Extents) => true,
            (Kind::File | Kind::Directory, Layout::Tree) => self.body_length == size_of::<U64>(),
            (Kind::BlockDevice | Kind::CharacterDevice, Layout::Inline) => self.body_length == size_of::<[U32; 2]>(),
            (_, layout) => layout == Layout::Inline && self.body_length == 0,
        };
        body_fits
            && self.size() <= if self.kind == Kind::Symlink { SYMLINK_MAX as u64 } else { FILE_SIZE_MAX }
            && record.pages <= FILE_SIZE_MAX / PAGE_SIZE as u64
            && record.names <= LINKS_MAX
            && record.subdirectories <= LINKS_MAX
            && u32::from(record.mode.get()) <= MODE_BITS
            && [record.atime, record.mtime, record.ctime, record.birth].into_iter().all(|t| Time::from(t).is_valid())
    }

    /// Returns the attributes that were stored.
    pub fn store(&self, txn: &mut Txn<'_>) -> Result<Attributes, Error> {
        let mut inodes = Root::read(txn)?.inodes();
        self.insert_into(txn, &mut inodes)?;
        Ok(self.attributes())
    }

    fn insert_into(&self, txn: &mut Txn<'_>, inodes: &mut Tree) -> Result<(), Abort> {
        let mut value = [0; VALUE_MAX];
        let (record, body) = value.split_at_mut(RECORD_SIZE);
        record.copy_from_slice(Record { kind: self.kind as u8, layout: self.layout as u8, ..self.record }.as_bytes());
        body[..self.body_length].copy_from_slice(self.body());
        inodes.insert(txn, &key(self.number), &value[..RECORD_SIZE + self.body_length])
    }

    /// It must have no name and no pages of its own.
    pub fn destroy(self, txn: &mut Txn<'_>) -> Result<(), Error> {
        if self.layout != Layout::Inline || !Root::read(txn)?.inodes().remove(txn, &key(self.number))? {
            return Err(self.corrupt());
        }
        let inodes = &mut Ledger::write(txn)?.inodes;
        inodes.set(inodes.get().saturating_sub(1));
        Ok(())
    }

    pub fn attributes(&self) -> Attributes {
        const PAGE: u64 = PAGE_SIZE as u64;
        let record = &self.record;
        let (mut links, mut size, mut used, mut device) = (self.names(), self.size(), 0, DeviceNo::default());
        match (self.kind, self.layout) {
            (Kind::Directory, _) => {
                links = 2 + record.subdirectories.get();
                used = record.pages.get() * PAGE;
                size = used.max(PAGE);
            }
            // Never zero for a file with data, which archivers would take for one big hole.
            (Kind::File | Kind::Symlink, Layout::Inline) => used = self.body_length.next_multiple_of(512) as u64,
            // The limit hides the pages that a truncation has left to be reaped.
            (Kind::File | Kind::Symlink, _) => used = record.pages.get().min(size.div_ceil(PAGE)) * PAGE,
            _ => {
                if let Ok([major, minor]) = <[U32; 2]>::read_from_bytes(self.body()) {
                    device = DeviceNo { major: major.get(), minor: minor.get() };
                }
            }
        }
        Attributes {
            id: self.id(),
            kind: self.kind,
            mode: record.mode.get().into(),
            links,
            uid: record.uid.get(),
            gid: record.gid.get(),
            size,
            used,
            device,
            atime: record.atime.into(),
            mtime: record.mtime.into(),
            ctime: record.ctime.into(),
            birth: record.birth.into(),
            change: record.change.get(),
        }
    }

    pub fn id(&self) -> FileId {
        FileId { inode: self.number, generation: self.record.generation.get() }
    }

    pub fn size(&self) -> u64 {
        self.record.size.get()
    }

    pub fn names(&self) -> u32 {
        self.record.names.get()
    }

    pub fn has_subdirectories(&self) -> bool {
        self.record.subdirectories > 0
    }

    pub fn parent(&self) -> InodeNo {
        InodeNo(self.record.parent.get())
    }

    pub fn cookie(&self) -> Cookie {
        Cookie(self.record.cookie.get())
    }

    pub fn corrupt(&self) -> Error {
        Error::Corrupt(self.number)
    }

    pub fn expect_directory(&self) -> Result<(), Error> {
        if self.kind == Kind::Directory { Ok(()) } else { Err(Error::NotDirectory) }
    }

    pub fn expect_file(&self) -> Result<(), Error> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// Notes a change of attributes. The ctime changes even if the clock stands still.
    pub fn mark_changed(&mut self, txn: &Txn<'_>) {
        self.record.ctime = Time::from(self.record.ctime).next_change(Time::from_clock(txn.wall_clock())).into();
        self.record.change.set(self.record.change.get().wrapping_add(1));
    }

    /// Notes a change of contents.
    pub fn mark_modified(&mut self, txn: &Txn<'_>) {
        self.mark_changed(txn);
        self.record.mtime = self.record.ctime;
    }

    pub fn set_mode(&mut self, mode: u32) {
        self.record.mode.set((mode & MODE_BITS) as u16);
    }

    pub fn verifier(&self) -> Option<[u8; 8]> {
        (self.record.flags.get() & FLAG_VERIFIER != 0).then_some(self.record.verifier)
    }

    pub fn set_verifier(&mut self, verifier: [u8; 8]) {
        self.record.flags |= FLAG_VERIFIER;
        self.record.verifier = verifier;
    }

    pub fn adjust_pages(&mut self, gained: u64, lost: u64) -> Result<(), Error> {
        self.record.pages.set((self.record.pages.get() + gained).checked_sub(lost).ok_or(self.corrupt())?);
        Ok(())
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn body(&self) -> &[u8] {
        &self.body[..self.body_length]
    }

    /// An empty body is always [`Layout::Inline`].
    pub fn set_body(&mut self, layout: Layout, body: &[u8]) {
        self.layout = if body.is_empty() { Layout::Inline } else { layout };
        self.resize_body(body.len()).copy_from_slice(body);
    }

    /// Cuts the body short, or extends it with zeros.
    pub fn resize_body(&mut self, length: usize) -> &mut [u8] {
        self.body[self.body_length.min(length)..length].fill(0);
        self.body_length = length;
        &mut self.body[..length]
    }

    pub fn set_device(&mut self, device: DeviceNo) {
        self.set_body(Layout::Inline, [U32::new(device.major), U32::new(device.minor)].as_bytes());
    }

    /// Empty unless the layout is [`Layout::Tree`].
    pub fn tree(&self) -> Tree {
        match U64::ref_from_bytes(self.body()) {
            Ok(root) if self.layout == Layout::Tree => Tree::at(PageNo(root.get())),
            _ => Tree::EMPTY,
        }
    }

    pub fn xattrs(&self) -> Tree {
        Tree::at(PageNo(self.record.xattrs.get()))
    }

    pub fn set_xattrs(&mut self, tree: Tree, pages: u32) {
        self.record.xattrs.set(tree.root().0);
        self.record.xattr_pages.set(pages);
    }

    pub fn set_tree(&mut self, tree: Tree) {
        let root = U64::new(tree.root().0);
        self.set_body(Layout::Tree, if tree.is_empty() { &[] } else { root.as_bytes() });
    }
}
