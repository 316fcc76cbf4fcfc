//! One page of a tree: a header, then the cells' offsets in key order, then a gap, then the cells in any order.
//!
//! Adding or removing a cell moves only offsets, so little is logged. The bytes of dead cells are reclaimed when the
//! gap runs out, by building the page afresh. Nothing here trusts the page: a cell is checked whenever it is used.

use std::cmp::Ordering;

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Item, KEY_MAX, VALUE_MAX};
use crate::disk::{Abort, PageNo, Txn};
use crate::io::{PAGE_SIZE, Page, PageBytes};

const MAGIC: [u8; 4] = *b"Tree";
/// Beyond any real tree. It bounds recursion on a damaged one.
const LEVEL_MAX: u8 = 32;
const HEADER_SIZE: usize = size_of::<Header>();
const OFFSET_SIZE: usize = size_of::<U16>();
/// The room for cells and their offsets.
pub const CAPACITY: usize = PAGE_SIZE - HEADER_SIZE;

// So an overfull node always splits into two that fit.
const _: () = assert!(3 * (OFFSET_SIZE + size_of::<Lengths>() + KEY_MAX + VALUE_MAX) <= CAPACITY);

/// ```text
/// 0  magic    4  level    5  reserved    6  count    8  heap    10  live    12  reserved
/// ```
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    /// Zero in a leaf.
    level: u8,
    reserved_5: u8,
    count: U16,
    /// Where the gap ends.
    heap: U16,
    /// The sum of the cells' footprints.
    live: U16,
    reserved_12: [u8; 4],
}

impl Header {
    fn gap(&self) -> Option<usize> {
        usize::from(self.heap.get()).checked_sub(offset_position(self.count.get().into()))
    }
}

/// ```text
/// 0  key length    2  value length    4  key, then value
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Lengths {
    key: U16,
    value: U16,
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Cell<'_> {
    fn length(&self) -> usize {
        size_of::<Lengths>() + self.key.len() + self.value.len()
    }

    /// What it takes of [`CAPACITY`].
    pub fn footprint(&self) -> usize {
        OFFSET_SIZE + self.length()
    }

    fn encode(&self, target: &mut [u8]) {
        let (lengths, rest) = target.split_at_mut(size_of::<Lengths>());
        lengths.copy_from_slice(Lengths { key: narrow(self.key.len()), value: narrow(self.value.len()) }.as_bytes());
        let (key, rest) = rest.split_at_mut(self.key.len());
        key.copy_from_slice(self.key);
        rest[..self.value.len()].copy_from_slice(self.value);
    }
}

pub fn footprint(cells: &[Cell<'_>]) -> usize {
    cells.iter().map(Cell::footprint).sum()
}

fn narrow(number: usize) -> U16 {
    U16::new(number.try_into().expect("within a page"))
}

fn offset_position(index: usize) -> usize {
    HEADER_SIZE + index * OFFSET_SIZE
}

/// A node as it was when it was read.
#[derive(Clone)]
pub struct Node {
    pub number: PageNo,
    header: Header,
    page: Page,
}

impl Node {
    pub fn read(txn: &mut Txn<'_>, number: PageNo) -> Result<Node, Abort> {
        Node::parse(number, txn.read(number)?)
    }

    pub fn parse(number: PageNo, page: Page) -> Result<Node, Abort> {
        let (header, _) = Header::read_from_prefix(&page[..]).expect("fits in a page");
        let sound = header.magic == MAGIC
            && header.level <= LEVEL_MAX
            && header.count > 0
            && header.gap().is_some()
            && usize::from(header.heap.get()) <= PAGE_SIZE
            && usize::from(header.live.get()) <= CAPACITY;
        if sound { Ok(Node { number, header, page }) } else { Err(Abort::Damaged(number)) }
    }

    pub fn level(&self) -> u8 {
        self.header.level
    }

    pub fn is_leaf(&self) -> bool {
        self.level() == 0
    }

    pub fn count(&self) -> usize {
        self.header.count.get().into()
    }

    pub fn live(&self) -> usize {
        self.header.live.get().into()
    }

    pub fn gap(&self) -> usize {
        self.header.gap().expect("checked by parse")
    }

    pub fn damaged(&self) -> Abort {
        Abort::Damaged(self.number)
    }

    fn offset(&self, index: usize) -> usize {
        assert!(index < self.count());
        let position = offset_position(index);
        u16::from_le_bytes([self.page[position], self.page[position + 1]]).into()
    }

    pub fn cell(&self, index: usize) -> Result<Cell<'_>, Abort> {
        let offset = self.offset(index);
        let parse = || {
            let (lengths, rest) = Lengths::ref_from_prefix(self.page.get(offset..)?).ok()?;
            let (key, rest) = rest.split_at_checked(lengths.key.get().into())?;
            let value = rest.get(..lengths.value.get().into())?;
            let sound = offset >= self.header.heap.get().into() && key.len() <= KEY_MAX && value.len() <= VALUE_MAX;
            sound.then_some(Cell { key, value })
        };
        parse().ok_or(self.damaged())
    }

    pub fn item(&self, index: usize) -> Result<Item<'_>, Abort> {
        self.cell(index).map(|Cell { key, value }| Item { key, value, page: self.number })
    }

    /// All the cells, which fit in one node, and room for another.
    pub fn cells(&self) -> Result<Vec<Cell<'_>>, Abort> {
        let mut cells = Vec::with_capacity(self.count() + 1);
        for index in 0..self.count() {
            cells.push(self.cell(index)?);
        }
        if footprint(&cells) == self.live() { Ok(cells) } else { Err(self.damaged()) }
    }

    pub fn has_overlapping_cells(&self) -> Result<bool, Abort> {
        let cells = self.cells()?;
        let mut spans: Vec<_> = cells.iter().enumerate().map(|(i, cell)| (self.offset(i), cell.length())).collect();
        spans.sort_unstable();
        Ok(spans.windows(2).any(|pair| pair[0].0 + pair[0].1 > pair[1].0))
    }

    /// Where `key` is, or else where it would go.
    pub fn search(&self, key: &[u8]) -> Result<Result<usize, usize>, Abort> {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            match compare(self.cell(middle)?.key, key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(Ok(middle)),
                Ordering::Greater => high = middle,
            }
        }
        Ok(Err(low))
    }

    /// The child of a branch in which `key` belongs.
    pub fn route(&self, key: &[u8]) -> Result<usize, Abort> {
        self.search(key)?.or_else(|place| place.checked_sub(1).ok_or(self.damaged()))
    }

    pub fn child_page(&self, index: usize) -> Result<PageNo, Abort> {
        U64::ref_from_bytes(self.cell(index)?.value).map(|page| PageNo(page.get())).map_err(|_| self.damaged())
    }

    pub fn child(&self, txn: &mut Txn<'_>, index: usize) -> Result<Node, Abort> {
        let child = Node::read(txn, self.child_page(index)?)?;
        if child.level() + 1 == self.level() { Ok(child) } else { Err(self.damaged()) }
    }

    /// Lets go of this image first, so that writing a page that the transaction already owns copies nothing.
    fn edit<'t>(self, txn: &'t mut Txn<'_>) -> Result<Editor<'t>, Abort> {
        let Node { number, header, page } = self;
        drop(page);
        Ok(Editor { header, bytes: txn.write(number)? })
    }

    /// The cell's footprint must fit in the gap.
    pub fn insert(self, txn: &mut Txn<'_>, index: usize, cell: Cell<'_>) -> Result<(), Abort> {
        let mut editor = self.edit(txn)?;
        editor.open_offset(index);
        editor.place(index, cell);
        Ok(())
    }

    /// The cell must be as long as the one that it replaces, or else its footprint must fit in the gap.
    pub fn replace(self, txn: &mut Txn<'_>, index: usize, cell: Cell<'_>) -> Result<(), Abort> {
        let (offset, length) = (self.offset(index), self.cell(index)?.length());
        let mut editor = self.edit(txn)?;
        if length == cell.length() {
            cell.encode(&mut editor.bytes[offset..]);
        } else {
            editor.discard(offset, length);
            editor.place(index, cell);
        }
        Ok(())
    }

    /// Returns what [`Node::live`] becomes.
    pub fn remove(self, txn: &mut Txn<'_>, index: usize) -> Result<usize, Abort> {
        let (offset, length) = (self.offset(index), self.cell(index)?.length());
        let mut editor = self.edit(txn)?;
        editor.discard(offset, length);
        editor.close_offset(index);
        Ok(editor.header.live.get().into())
    }

    pub fn copy_to(&self, txn: &mut Txn<'_>, target: PageNo) -> Result<(), Abort> {
        *txn.write(target)? = *self.page;
        Ok(())
    }
}

/// Most keys are one number, and comparing those as numbers is several times faster than comparing bytes.
fn compare(left: &[u8], right: &[u8]) -> Ordering {
    match (left.try_into(), right.try_into()) {
        (Ok(left), Ok(right)) => u64::from_be_bytes(left).cmp(&u64::from_be_bytes(right)),
        _ => left.cmp(right),
    }
}

/// Makes `page` a node of `cells`, which must fit. A branch loses the key of its first cell.
pub fn build(txn: &mut Txn<'_>, page: PageNo, level: u8, cells: &[Cell<'_>]) -> Result<(), Abort> {
    assert!(!cells.is_empty() && footprint(cells) <= CAPACITY);
    let header =
        Header { magic: MAGIC, level, count: narrow(cells.len()), heap: narrow(PAGE_SIZE), ..Header::new_zeroed() };
    let mut editor = Editor { header, bytes: txn.write(page)? };
    for (index, &cell) in cells.iter().enumerate() {
        editor.place(index, if level > 0 && index == 0 { Cell { key: &[], ..cell } } else { cell });
    }
    Ok(())
}

/// Writes the header back when dropped.
struct Editor<'t> {
    header: Header,
    bytes: &'t mut PageBytes,
}

impl Editor<'_> {
    fn open_offset(&mut self, index: usize) {
        let end = offset_position(self.header.count.get().into());
        self.bytes.copy_within(offset_position(index)..end, offset_position(index + 1));
        self.header.count += 1;
    }

    fn close_offset(&mut self, index: usize) {
        let end = offset_position(self.header.count.get().into());
        self.bytes.copy_within(offset_position(index + 1)..end, offset_position(index));
        self.header.count -= 1;
    }

    fn place(&mut self, index: usize, cell: Cell<'_>) {
        self.header.heap -= narrow(cell.length());
        self.header.live += narrow(cell.footprint());
        cell.encode(&mut self.bytes[self.header.heap.get().into()..]);
        self.bytes[offset_position(index)..][..OFFSET_SIZE].copy_from_slice(self.header.heap.as_bytes());
    }

    fn discard(&mut self, offset: usize, length: usize) {
        if offset == usize::from(self.header.heap.get()) {
            self.header.heap += narrow(length);
        }
        self.header.live = narrow(usize::from(self.header.live.get()).saturating_sub(OFFSET_SIZE + length));
    }
}

impl Drop for Editor<'_> {
    fn drop(&mut self) {
        self.bytes[..HEADER_SIZE].copy_from_slice(self.header.as_bytes());
    }
}
