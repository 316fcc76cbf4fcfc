//! Redo after a crash, in one pass over the log.
//!
//! The new values are gathered first and laid over the homes afterwards, so each home is read at most once, in order,
//! and not at all if the log holds the whole page. A home may be torn between two of its versions; the log covers every
//! word in which they differ. Pages are therefore verified after redo, never before.

use std::collections::BTreeMap;

use super::batch::{Record, WORD};
use super::quarantine::Quarantine;
use super::{Batch, PageNo, Store};
use crate::io::{PAGE_SIZE, Page};

const WORDS: usize = PAGE_SIZE / WORD;

struct Patch {
    contents: Page,
    /// A bit for each word that the log has given.
    known: [u64; WORDS / 64],
}

#[derive(Default)]
pub struct Replay {
    patches: BTreeMap<PageNo, Patch>,
    freed: Quarantine,
    batches: u64,
}

impl Replay {
    pub fn add(&mut self, batch: &Batch) {
        self.batches += 1;
        for record in batch.records() {
            match record {
                // The data is in its homes, which the quarantine kept clear of every earlier record.
                Record::Written { .. } => {}
                Record::Freed(extent) => {
                    self.patches.extract_if(extent.first..extent.end(), |_, _| true).for_each(drop);
                    self.freed.add(extent);
                }
                Record::Zeroed(page) => {
                    self.patches.insert(page, Patch { contents: Page::zeroed(), known: [u64::MAX; _] });
                }
                Record::Bytes { page, offset, bytes } => {
                    let patch =
                        self.patches.entry(page).or_insert_with(|| Patch { contents: Page::zeroed(), known: [0; _] });
                    patch.contents.bytes_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
                    for word in offset / WORD..(offset + bytes.len()) / WORD {
                        patch.known[word / 64] |= 1 << (word % 64);
                    }
                }
            }
        }
    }

    /// Puts the replayed pages in the pool of a store that shows the last batch added. Returns one whose home
    /// could not be read, if there was any.
    pub async fn install(mut self, store: &Store) -> Option<PageNo> {
        let partial = self.patches.iter().filter(|(_, patch)| patch.known != [u64::MAX; _]);
        let partial = partial.map(|(page, _)| *page).collect();
        let fill = |page, home: Page| {
            let patch = self.patches.get_mut(&page).expect("read for its patch");
            let words = patch.contents.bytes_mut().as_chunks_mut::<WORD>().0.iter_mut().zip(home.as_chunks().0);
            for (_, (new, old)) in words.enumerate().filter(|(word, _)| patch.known[word / 64] >> (word % 64) & 1 == 0)
            {
                *new = *old;
            }
        };
        let unreadable = store.read_bases(partial, fill).await;

        let mut state = store.state.borrow_mut();
        let pages = self.patches.keys().copied().collect();
        for (page, patch) in self.patches {
            state.pool.insert_dirty(page, patch.contents, 0);
        }
        state.verify_redone(pages, false);
        state.quarantine = self.freed.with_floor(store.log.checkpoint());
        state.counters.batches_replayed = self.batches;
        unreadable.first().copied()
    }
}
