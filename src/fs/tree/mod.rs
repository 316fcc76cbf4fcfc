//! The B+tree behind inodes, directories, extent maps, extended attributes, orphans and protocol state.
//!
//! Keys and values are byte strings, and keys sort as bytes do, so a number in a key is big-endian.
//!
//! - An empty tree has no pages. Any other keeps its root at one page for as long as it has entries.
//! - No node is empty, and all leaves are equally deep.
//! - A branch's cell holds a child and a lower bound on the child's keys. Its first cell's key is empty.
//! - Removing never allocates.

mod edit;
mod node;
#[cfg(test)]
mod tests;
mod walk;

use std::ops::ControlFlow;

use node::Node;
pub(super) use walk::Walk;

use crate::disk::{Abort, PageNo, Txn};

pub const KEY_MAX: usize = 288;
pub const VALUE_MAX: usize = 1024;

const NO_PAGE: PageNo = PageNo(0);

#[derive(Clone, Copy, Debug)]
pub struct Tree {
    root: PageNo,
    growth: i64,
}

/// An entry, borrowed from its leaf.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// The leaf: what to call damaged if the entry makes no sense.
    pub page: PageNo,
}

/// An entry as it was when it was found. It holds its leaf, so drop it before changing the tree, or pay for a copy.
pub struct Entry {
    leaf: Node,
    index: usize,
}

impl Entry {
    fn new(leaf: Node, index: usize) -> Result<Entry, Abort> {
        leaf.item(index)?;
        Ok(Entry { leaf, index })
    }

    pub fn item(&self) -> Item<'_> {
        self.leaf.item(self.index).expect("checked when the entry was made")
    }

    pub fn key(&self) -> &[u8] {
        self.item().key
    }

    pub fn value(&self) -> &[u8] {
        self.item().value
    }
}

impl Tree {
    pub(super) const EMPTY: Tree = Tree::at(NO_PAGE);

    pub(super) const fn at(root: PageNo) -> Tree {
        Tree { root, growth: 0 }
    }

    /// Page 0 for an empty tree. The tree's owner stores this after a change.
    pub(super) fn root(&self) -> PageNo {
        self.root
    }

    /// Pages allocated less pages freed through this handle.
    pub(super) fn growth(&self) -> i64 {
        self.growth
    }

    pub fn is_empty(&self) -> bool {
        self.root == NO_PAGE
    }

    pub fn get(&self, txn: &mut Txn<'_>, key: &[u8]) -> Result<Option<Entry>, Abort> {
        let Some(mut node) = self.root_node(txn)? else { return Ok(None) };
        while !node.is_leaf() {
            node = node.child(txn, node.route(key)?)?;
        }
        node.search(key)?.ok().map(|index| Entry::new(node, index)).transpose()
    }

    /// The last entry whose key is at most `key`.
    pub fn floor(&self, txn: &mut Txn<'_>, key: &[u8]) -> Result<Option<Entry>, Abort> {
        self.root_node(txn)?.map_or(Ok(None), |root| floor(txn, root, key))
    }

    /// The first entry whose key is at least `key`.
    pub fn ceiling(&self, txn: &mut Txn<'_>, key: &[u8]) -> Result<Option<Entry>, Abort> {
        let Some(root) = self.root_node(txn)? else { return Ok(None) };
        let first =
            scan(txn, &root, key, &mut |_, leaf, index| Entry::new(leaf.clone(), index).map(ControlFlow::Break));
        Ok(first?.break_value())
    }

    /// Visits in order the entries whose keys are at least `from`, until `visit` breaks. It must not change the tree.
    pub fn scan<B, E: From<Abort>>(
        &self,
        txn: &mut Txn<'_>,
        from: &[u8],
        mut visit: impl FnMut(&mut Txn<'_>, Item<'_>) -> Result<ControlFlow<B>, E>,
    ) -> Result<ControlFlow<B>, E> {
        let Some(root) = self.root_node(txn)? else { return Ok(ControlFlow::Continue(())) };
        scan(txn, &root, from, &mut |txn, leaf, index| visit(txn, leaf.item(index)?))
    }

    fn root_node(&self, txn: &mut Txn<'_>) -> Result<Option<Node>, Abort> {
        if self.is_empty() { Ok(None) } else { Node::read(txn, self.root).map(Some) }
    }
}

fn floor(txn: &mut Txn<'_>, node: Node, key: &[u8]) -> Result<Option<Entry>, Abort> {
    if node.is_leaf() {
        let index = node.search(key)?.map_or_else(|place| place.checked_sub(1), Some);
        return index.map(|index| Entry::new(node, index)).transpose();
    }
    // The child's keys may all be greater; then the answer is its left neighbour's last.
    for index in (0..=node.route(key)?).rev() {
        let child = node.child(txn, index)?;
        if let Some(entry) = floor(txn, child, key)? {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

fn scan<B, E: From<Abort>>(
    txn: &mut Txn<'_>,
    node: &Node,
    from: &[u8],
    visit: &mut impl FnMut(&mut Txn<'_>, &Node, usize) -> Result<ControlFlow<B>, E>,
) -> Result<ControlFlow<B>, E> {
    let first = if node.is_leaf() { node.search(from)?.unwrap_or_else(|place| place) } else { node.route(from)? };
    for index in first..node.count() {
        let flow = if node.is_leaf() {
            visit(txn, node, index)?
        } else {
            let child = node.child(txn, index)?;
            scan(txn, &child, from, visit)?
        };
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}
