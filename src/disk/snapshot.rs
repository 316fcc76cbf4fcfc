//! Queries that wait for no change: they read the box as of the last batch that replies may show.
//!
//! That is linearizable, because no reply has shown anything later. The pool runs ahead of that batch, so the images
//! that later batches replaced are kept until those are acknowledged. A query that finds no such image, or meets
//! anything else out of the ordinary, runs again as a transaction.

use std::collections::BTreeMap;

use super::pool::Frame;
use super::{Abort, Failure, PageNo, Store, Txn};
use crate::io::Page;

const IMAGES_MAX: usize = 1024;

/// By the batch that replaced it and its page: an image, and the batch that made it.
#[derive(Default)]
pub(super) struct Replaced(BTreeMap<(u64, PageNo), (Page, u64)>);

impl Replaced {
    /// The batch `sequence` is about to change the page.
    pub fn keep(&mut self, page: PageNo, frame: &Frame, sequence: u64) {
        if self.0.len() < IMAGES_MAX && frame.sequence < sequence {
            self.0.insert((sequence, page), (frame.contents.clone(), frame.sequence));
        }
    }

    /// No query will look at the box as it was before the batch `sequence`.
    pub fn release(&mut self, sequence: u64) {
        while let Some(entry) = self.0.first_entry().filter(|entry| entry.key().0 <= sequence) {
            entry.remove();
        }
    }

    /// The page as of the batch `sequence`, given its frame in the pool.
    pub fn as_of<'a>(&'a self, sequence: u64, page: PageNo, frame: &'a Frame) -> Option<&'a Page> {
        if frame.sequence <= sequence {
            return Some(&frame.contents);
        }
        let (image, made) = (sequence + 1..=frame.sequence).find_map(|later| self.0.get(&(later, page)))?;
        (*made <= sequence).then_some(image)
    }
}

impl Store {
    /// Like [`Store::transact`], for a body that seldom changes anything and that may see any state which is current
    /// at some moment of the call.
    pub async fn query<T>(&self, mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>) -> Result<T, Failure> {
        let lease = self.state.borrow().tenure.ok_or(Failure::NotPrimary)?.lease;
        match self.glance(&mut body) {
            Some(value) if self.host().now() < lease => Ok(value),
            _ => self.transact(body).await,
        }
    }

    /// `None` unless the body succeeds on the acknowledged state alone.
    fn glance<T>(&self, body: impl FnOnce(&mut Txn<'_>) -> Result<T, Abort>) -> Option<T> {
        let acknowledged = self.acknowledged();
        let mut state = self.state.borrow_mut();
        state.used?;
        let mut txn = Txn::new(self, &mut state, &[]);
        txn.as_of = Some(acknowledged);
        let value = body(&mut txn).ok();
        let Txn { changes, seen, missing, held_back, wanted_soon, .. } = txn;
        drop(state);
        let sound = seen <= acknowledged && missing.is_empty() && held_back.is_none() && changes.cost() == 0;
        let value = value.filter(|_| sound)?;
        self.read_ahead(wanted_soon);
        Some(value)
    }
}
