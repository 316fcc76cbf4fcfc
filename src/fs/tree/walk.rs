//! Visiting every node of a tree in key order, and verifying its shape on the way.
//!
//! The walk does no I/O, so it can span many transactions: it names a page, and is given that page's bytes.

use super::node::Node;
use super::{Entry, Tree};
use crate::disk::{Abort, PageNo};
use crate::io::Page;

/// A node still to visit, and what its parent says of it.
pub struct Visit {
    pub page: PageNo,
    /// `None` for the root.
    level: Option<u8>,
    low: Vec<u8>,
    /// Exclusive.
    high: Option<Vec<u8>>,
}

pub struct Walk {
    pending: Vec<Visit>,
}

impl Walk {
    pub fn new(tree: Tree) -> Walk {
        let root = Visit { page: tree.root, level: None, low: Vec::new(), high: None };
        Walk { pending: if tree.is_empty() { Vec::new() } else { vec![root] } }
    }

    pub fn next_visit(&mut self) -> Option<Visit> {
        self.pending.pop()
    }

    /// Returns a leaf's entries, or none for a branch. After a fault the walk goes on without that node's children.
    pub fn enter(&mut self, visit: Visit, page: Page) -> Result<Vec<Entry>, &'static str> {
        let malformed = |_: Abort| "is not a well-formed tree node";
        let node = Node::parse(visit.page, page).map_err(malformed)?;
        let cells = node.cells().map_err(malformed)?;
        let keyed = &cells[usize::from(!node.is_leaf())..];
        if node.has_overlapping_cells().map_err(malformed)? {
            return Err("has cells that overlap");
        }
        if visit.level.is_some_and(|level| level != node.level()) {
            return Err("is at the wrong level");
        }
        if !cells.is_sorted_by(|left, right| left.key < right.key) || !(node.is_leaf() || cells[0].key.is_empty()) {
            return Err("has keys out of order");
        }
        if keyed.iter().any(|cell| *cell.key < *visit.low || visit.high.as_deref().is_some_and(|high| cell.key >= high))
        {
            return Err("has keys that belong in another node");
        }
        if node.is_leaf() {
            return Ok((0..node.count()).map(|index| Entry { leaf: node.clone(), index }).collect());
        }

        let children = (0..node.count()).rev().map(|index| {
            Ok(Visit {
                page: node.child_page(index)?,
                level: Some(node.level() - 1),
                low: if index == 0 { visit.low.clone() } else { cells[index].key.to_vec() },
                high: cells.get(index + 1).map(|next| next.key.to_vec()).or_else(|| visit.high.clone()),
            })
        });
        self.pending.extend(children.collect::<Result<Vec<_>, _>>().map_err(malformed)?);
        Ok(Vec::new())
    }
}
