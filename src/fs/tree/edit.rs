//! Changing a tree: inserting, removing, and cutting it in two.
//!
//! Nodes split when they overflow and merge when they are nearly empty. They never borrow cells from one another,
//! since that changes a key in the parent, which could then overflow and make a removal allocate.
//! Tidying is skipped where it meets a damaged page, so that a removal needs only the pages on its own path.

use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::node::{self, CAPACITY, Cell, Node};
use super::{KEY_MAX, NO_PAGE, Tree, VALUE_MAX};
use crate::disk::{Abort, Extent, FIRST_PAGE, PageNo, Txn};

/// A node with less in it looks for a neighbour to merge with.
const SPARSE: usize = CAPACITY / 4;
/// Leaves room, so that the next insertion does not undo a merge.
const MERGED_MAX: usize = CAPACITY * 3 / 4;

/// The upper part of a node that overflowed, for its parent to take.
struct Split {
    key: Vec<u8>,
    page: U64,
}

impl Split {
    fn cell(&self) -> Cell<'_> {
        Cell { key: &self.key, value: self.page.as_bytes() }
    }
}

/// What became of a node when a key was removed below it.
#[derive(PartialEq)]
enum Removal {
    NotFound,
    Kept,
    Sparse,
    Freed,
}

/// How much of a node lay beyond a cut.
enum Cut {
    Nothing,
    Whole,
    /// Moved to this new node.
    Part(PageNo),
}

impl Tree {
    /// Adds an entry or replaces its value. Allocates at most a page for each level, and one more.
    pub(in crate::fs) fn insert(&mut self, txn: &mut Txn<'_>, key: &[u8], value: &[u8]) -> Result<(), Abort> {
        assert!(key.len() <= KEY_MAX && value.len() <= VALUE_MAX);
        let cell = Cell { key, value };
        let Some(root) = self.root_node(txn)? else {
            self.root = self.new_node(txn, FIRST_PAGE, 0, &[cell])?;
            return Ok(());
        };
        let Some(split) = self.insert_below(txn, root, cell, true)? else { return Ok(()) };

        // The root stays where it is, so its lower half moves out too.
        let lower = Node::read(txn, self.root)?;
        let page = U64::new(self.new_node(txn, self.root, lower.level(), &lower.cells()?)?.0);
        node::build(txn, self.root, lower.level() + 1, &[Cell { key: &[], value: page.as_bytes() }, split.cell()])
    }

    /// Returns whether the key was there.
    pub(in crate::fs) fn remove(&mut self, txn: &mut Txn<'_>, key: &[u8]) -> Result<bool, Abort> {
        let Some(root) = self.root_node(txn)? else { return Ok(false) };
        match self.remove_below(txn, root, key)? {
            Removal::NotFound => return Ok(false),
            Removal::Kept => {}
            Removal::Sparse => self.shorten(txn)?,
            Removal::Freed => self.root = NO_PAGE,
        }
        Ok(true)
    }

    /// Moves the entries whose keys are at least `key` to a new tree, touching one node at each level.
    pub(in crate::fs) fn split_off(&mut self, txn: &mut Txn<'_>, key: &[u8]) -> Result<Tree, Abort> {
        let Some(root) = self.root_node(txn)? else { return Ok(Tree::EMPTY) };
        let mut upper = Tree::at(match self.cut_below(txn, root, key)? {
            Cut::Nothing => NO_PAGE,
            Cut::Whole => std::mem::replace(&mut self.root, NO_PAGE),
            Cut::Part(page) => page,
        });
        self.shorten(txn)?;
        upper.shorten(txn)?;
        Ok(upper)
    }

    /// Frees every page of a tree that is known to be small. The leaves are not read.
    pub(in crate::fs) fn destroy(mut self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        self.root_node(txn)?.map_or(Ok(()), |root| self.destroy_below(txn, &root))
    }

    fn destroy_below(&mut self, txn: &mut Txn<'_>, node: &Node) -> Result<(), Abort> {
        for index in (0..node.count()).filter(|_| !node.is_leaf()) {
            if node.level() == 1 {
                self.free(txn, node.child_page(index)?)?;
            } else {
                let child = node.child(txn, index)?;
                self.destroy_below(txn, &child)?;
            }
        }
        self.free(txn, node.number)
    }

    fn insert_below(
        &mut self,
        txn: &mut Txn<'_>,
        node: Node,
        cell: Cell<'_>,
        rightmost: bool,
    ) -> Result<Option<Split>, Abort> {
        if node.is_leaf() {
            let place = node.search(cell.key)?;
            return self.put(txn, node, place, cell, rightmost);
        }
        let index = node.route(cell.key)?;
        let child = node.child(txn, index)?;
        match self.insert_below(txn, child, cell, rightmost && index + 1 == node.count())? {
            Some(split) => self.put(txn, node, Err(index + 1), split.cell(), rightmost),
            None => Ok(None),
        }
    }

    /// `place` is as [`Node::search`] gives it: `Ok` replaces a cell and `Err` adds one.
    fn put(
        &mut self,
        txn: &mut Txn<'_>,
        node: Node,
        place: Result<usize, usize>,
        cell: Cell<'_>,
        rightmost: bool,
    ) -> Result<Option<Split>, Abort> {
        let fits = cell.footprint() <= node.gap();
        match place {
            Ok(index) if fits || node.cell(index)?.footprint() == cell.footprint() => node.replace(txn, index, cell)?,
            Err(index) if fits => node.insert(txn, index, cell)?,
            _ => {
                let mut cells = node.cells()?;
                match place {
                    Ok(index) => cells[index] = cell,
                    Err(index) => cells.insert(index, cell),
                }
                if node::footprint(&cells) > CAPACITY {
                    let appending = rightmost && place == Err(node.count());
                    return self.split(txn, &node, &cells, appending).map(Some);
                }
                node::build(txn, node.number, node.level(), &cells)?;
            }
        }
        Ok(None)
    }

    /// A tree that grows at its end, as inodes and extents do, leaves full nodes behind it rather than half full ones.
    fn split(&mut self, txn: &mut Txn<'_>, node: &Node, cells: &[Cell<'_>], appending: bool) -> Result<Split, Abort> {
        let half = node::footprint(cells) / 2;
        let mut lower_size = 0;
        let reaches_half = |cell: &Cell<'_>| {
            lower_size += cell.footprint();
            lower_size >= half
        };
        let at = if appending { cells.len() - 1 } else { 1 + cells.iter().position(reaches_half).expect("all of it") };
        let (lower, upper) = cells.split_at(at);
        let page = self.new_node(txn, node.number, node.level(), upper)?;
        node::build(txn, node.number, node.level(), lower)?;
        Ok(Split { key: upper[0].key.to_vec(), page: page.0.into() })
    }

    fn remove_below(&mut self, txn: &mut Txn<'_>, node: Node, key: &[u8]) -> Result<Removal, Abort> {
        if node.is_leaf() {
            return node.search(key)?.map_or(Ok(Removal::NotFound), |index| self.take(txn, node, index));
        }
        let index = node.route(key)?;
        let child = node.child(txn, index)?;
        match self.remove_below(txn, child, key)? {
            Removal::Freed => self.take(txn, node, index),
            Removal::Sparse => {
                for upper in [index, index + 1] {
                    if (1..node.count()).contains(&upper) && self.merge(txn, &node, upper)? {
                        return self.take(txn, node, upper);
                    }
                }
                Ok(Removal::Kept)
            }
            unchanged => Ok(unchanged),
        }
    }

    /// Removes one cell, and with its last the node.
    fn take(&mut self, txn: &mut Txn<'_>, node: Node, index: usize) -> Result<Removal, Abort> {
        if node.count() == 1 {
            self.free(txn, node.number)?;
            return Ok(Removal::Freed);
        }
        let live = if index == 0 && !node.is_leaf() {
            // The empty key stays, and passes to the second child.
            let (number, second) = (node.number, U64::new(node.child_page(1)?.0));
            let first = Cell { key: &[], value: second.as_bytes() };
            if node.cell(0)?.footprint() != first.footprint() {
                return Err(node.damaged());
            }
            node.replace(txn, 0, first)?;
            Node::read(txn, number)?.remove(txn, 1)?
        } else {
            node.remove(txn, index)?
        };
        Ok(if live < SPARSE { Removal::Sparse } else { Removal::Kept })
    }

    /// Moves the cells of child `index` to the child before it and frees it, if they fit.
    fn merge(&mut self, txn: &mut Txn<'_>, parent: &Node, index: usize) -> Result<bool, Abort> {
        let (Some(lower), Some(upper)) = (sound_child(txn, parent, index - 1)?, sound_child(txn, parent, index)?)
        else {
            return Ok(false);
        };
        if lower.live() + upper.live() > MERGED_MAX {
            return Ok(false);
        }
        let mut cells = lower.cells()?;
        cells.extend(upper.cells()?);
        if !upper.is_leaf() {
            cells[lower.count()].key = parent.cell(index)?.key;
        }
        node::build(txn, lower.number, lower.level(), &cells)?;
        self.free(txn, upper.number)?;
        Ok(true)
    }

    /// Replaces a root that has one child by that child, as often as it can.
    fn shorten(&mut self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        while let Some(root) = self.root_node(txn)?.filter(|root| !root.is_leaf() && root.count() == 1) {
            let Some(child) = sound_child(txn, &root, 0)? else { break };
            child.copy_to(txn, self.root)?;
            self.free(txn, child.number)?;
        }
        Ok(())
    }

    fn cut_below(&mut self, txn: &mut Txn<'_>, node: Node, key: &[u8]) -> Result<Cut, Abort> {
        let mut cells = node.cells()?;
        let part;
        let at = if node.is_leaf() {
            node.search(key)?.unwrap_or_else(|place| place)
        } else {
            let index = node.route(key)?;
            let child = node.child(txn, index)?;
            match self.cut_below(txn, child, key)? {
                Cut::Whole => index,
                Cut::Nothing => index + 1,
                Cut::Part(page) => {
                    part = U64::new(page.0);
                    cells.insert(index + 1, Cell { key: &[], value: part.as_bytes() });
                    index + 1
                }
            }
        };
        Ok(match cells.split_at(at) {
            ([], _) => Cut::Whole,
            (_, []) => Cut::Nothing,
            (lower, upper) => {
                node::build(txn, node.number, node.level(), lower)?;
                Cut::Part(self.new_node(txn, node.number, node.level(), upper)?)
            }
        })
    }

    fn new_node(&mut self, txn: &mut Txn<'_>, near: PageNo, level: u8, cells: &[Cell<'_>]) -> Result<PageNo, Abort> {
        let page = txn.allocate(near)?;
        self.growth += 1;
        node::build(txn, page, level, cells)?;
        Ok(page)
    }

    fn free(&mut self, txn: &mut Txn<'_>, page: PageNo) -> Result<(), Abort> {
        self.growth -= 1;
        txn.free(Extent { first: page, count: 1 })
    }
}

fn sound_child(txn: &mut Txn<'_>, parent: &Node, index: usize) -> Result<Option<Node>, Abort> {
    match parent.child(txn, index) {
        Err(Abort::Damaged(_)) => Ok(None),
        child => child.map(Some),
    }
}
