//! Opening a box that is too damaged to be recovered, to read what is left of it. Nothing is written.
//!
//! Redo steps over batches that are lost. A page that one of them changed then fails its checksum, and so does the part
//! of the page map above it, which would hide every page under that. So map pages are taken as they are, and each entry
//! in one is judged alone. A data page is still shown only if it has its entry's checksum.
//!
//! | an entry in a map page that                 | is                                                        |
//! | ------------------------------------------- | --------------------------------------------------------- |
//! | the root vouches for                        | right                                                     |
//! | it does not, stamped after the last gap     | right: redo has written all of it since                   |
//! | it does not, stamped before that            | doubtful: a lost batch may have changed it, and its page  |
//!
//! The box is also opened as it was before the first gap. There the doubtful entries are those with later stamps, which
//! the cleaner has written home.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::frame::Reader;
use super::map::{self, Entry, Node};
use super::replay::Replay;
use super::scan::{Scanned, with_data};
use super::store::OFFLINE_CACHE_SIZE;
use super::superblock::Mark;
use super::{Batch, Error, Extent, PageNo, Store, Volume, checksum};
use crate::io::{PAGE_SIZE, Page};

pub struct Remains {
    /// With every batch that is left.
    pub latest: View,
    /// With those before the first that is lost, if later ones are left.
    pub earlier: Option<View>,
    /// Of those that are known to have been flushed.
    pub batches_lost: u64,
}

/// The box at one batch, for reading.
pub struct View {
    pub store: Rc<Store>,
    doubtful: BTreeSet<PageNo>,
}

impl Remains {
    pub async fn open(volume: Rc<Volume>) -> Result<Remains, Error> {
        Store::expect_whole_copy(&volume)?;
        let (batches, flushed) = gather(&volume).await;
        let start = volume.superblock().checkpoint.position.sequence;
        let sequences = || batches.iter().map(|(batch, _)| batch.sequence());
        let unbroken = sequences().zip(start + 1..).take_while(|(found, expected)| found == expected).count();
        let end = sequences().next_back().unwrap_or(start);
        let batches_lost = end.max(flushed) - start - batches.len() as u64;
        if unbroken == batches.len() {
            return Ok(Remains { latest: View::open(&volume, &batches, 1..=end).await, earlier: None, batches_lost });
        }
        let since_gap = sequences().rev().zip(0..).take_while(|(found, back)| found + back == end).count() as u64;
        Ok(Remains {
            latest: View::open(&volume, &batches, end + 1 - since_gap..=end).await,
            earlier: Some(View::open(&volume, &batches[..unbroken], 1..=start + unbroken as u64).await),
            batches_lost,
        })
    }
}

/// The log's sound batches, each with the block that follows it, and the last batch that is known to have been flushed.
async fn gather(volume: &Rc<Volume>) -> (Vec<(Batch, u64)>, u64) {
    let superblock = volume.superblock().clone();
    let (mut block, mut last) = (superblock.checkpoint.block, superblock.checkpoint.position.sequence);
    let mut reader = Reader::new(volume.clone(), block, block + superblock.log_blocks);
    let (mut batches, mut flushed) = (Vec::new(), superblock.stable.sequence.max(last));
    while block < reader.limit {
        match reader.header(block).await {
            Ok(header) if header.sequence > last && header.belongs_to(&superblock) => {
                (block, last, flushed) = (header.end(), header.sequence, flushed.max(header.flushed));
                batches.extend(reader.batch(&header).await.map(|batch| (batch, block)));
            }
            _ => block += 1,
        }
    }
    // Those that were never acknowledged count only as far as they are whole.
    let tail = batches.split_off(batches.partition_point(|(batch, _)| batch.sequence() <= flushed));
    let tail = tail.into_iter().zip(flushed + 1..).take_while(|((batch, _), expected)| batch.sequence() == *expected);
    batches.extend(with_data(volume, tail.map(|(next, _)| next).collect()).await.0);
    (batches, flushed)
}

impl View {
    /// Entries with the stamps in `trusted` are right wherever they are found.
    async fn open(volume: &Rc<Volume>, batches: &[(Batch, u64)], trusted: RangeInclusive<u64>) -> View {
        let (mut replay, mut settled) = (Replay::default(), volume.superblock().checkpoint);
        for (batch, block) in batches {
            replay.add(batch);
            settled = Mark { position: batch.position(), block: *block };
        }
        let scanned = Scanned { settled, tail: Vec::new(), committed: settled.position.sequence };
        let mut view =
            View { store: Store::new(volume.clone(), scanned, OFFLINE_CACHE_SIZE), doubtful: BTreeSet::new() };
        replay.install(&view.store).await;
        view.accept_map(trusted).await;
        view.store.serve_read_only();
        view
    }

    /// Puts each map page that fails its checksum in the pool, where it is believed.
    async fn accept_map(&mut self, trusted: RangeInclusive<u64>) {
        let (root, pages) = (self.store.state.borrow().entry(Node::ROOT), self.store.state.borrow().pages);
        let mut pending = Vec::from_iter(root.filter(|entry| entry.stamp != 0).map(|entry| (Node::ROOT, entry, true)));
        while let Some((node, entry, is_right)) = pending.pop() {
            let mut contents = self.unverified(node.page()).await;
            if entry.stamp == 0 && *contents == [0; PAGE_SIZE] {
                continue;
            }
            let is_sound = entry.stamp != 0 && checksum(&contents[..]) == entry.checksum;
            let children = (0..map::span(node.level) / map::span(node.level - 1)).map(|slot| node.child(slot as usize));
            for child in children.filter(|child| Node::at(child.page(), pages) == Some(*child)) {
                let entry = child.entry_in(&contents);
                let is_right = is_sound && is_right || trusted.contains(&entry.stamp);
                match (child.level, entry.stamp) {
                    (0, 0) => {}
                    (0, _) => self.doubtful.extend((!is_right).then(|| child.page())),
                    (_, 0) if is_sound => {}
                    // A map page has a fixed place, so it can be found though its entry has been wiped.
                    (_, 0) => {
                        child.set_entry_in(contents.bytes_mut(), Entry { stamp: 1, ..entry });
                        pending.push((child, entry, false));
                    }
                    _ => pending.push((child, entry, is_right)),
                }
            }
            if !is_sound {
                let mut state = self.store.state.borrow_mut();
                state.pool.insert_dirty(node.page(), contents, 0);
                state.regain(node.page());
            }
        }
    }

    async fn unverified(&self, page: PageNo) -> Page {
        let Store { state, volume, .. } = &*self.store;
        let pooled = state.borrow().pool.peek(page).map(|frame| frame.contents.clone());
        let redone = pooled.or_else(|| state.borrow().suspects.get(&page).cloned());
        match redone {
            Some(contents) => contents,
            None => volume.read(volume.home(page), 1).await.pop().flatten().unwrap_or_else(Page::zeroed),
        }
    }

    /// Whether any of the pages may be from another moment than the rest of the view, though it has its checksum.
    pub fn doubts(&self, extent: Extent) -> bool {
        self.doubtful.range(extent.first..extent.end()).next().is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::disk::FIRST_PAGE;
    use crate::disk::testing::{Rig, Sizes};
    use crate::io::sim::World;

    const PAGES: usize = 600;

    /// Each batch writes its number into a word of a few pages. Gives how many pages could be shown, in each view.
    async fn cut_the_power_and_rot_the_log(rig: Rig, mut random: fastrand::Rng) -> Vec<usize> {
        let store = rig.boot().await.unwrap();
        let mut pages = Vec::new();
        for _ in 0..PAGES {
            pages.push(store.transact(|txn| txn.allocate(FIRST_PAGE)).await.unwrap());
        }
        let first = store.applied() + 1;
        let changes = Vec::from_iter((0..3000).map(|_| (random.usize(..PAGES), random.usize(..8) * 64)));
        let (done, writer) = (Rc::new(Cell::new(0)), store.clone());
        rig.disk.cut_power_at_write(rig.disk.writes() + random.u64(100..600));
        let (work, numbers, count) = (changes.clone(), pages.clone(), done.clone());
        store.host().detach(async move {
            for (batch, changes) in (first..).zip(work.chunks(3)) {
                let change = |txn: &mut crate::disk::Txn<'_>| {
                    for (page, offset) in changes {
                        txn.write(numbers[*page])?[*offset..][..8].copy_from_slice(&batch.to_le_bytes());
                    }
                    Ok(())
                };
                writer.transact(change).await.unwrap();
                count.set(batch);
            }
        });
        rig.powered_off().await;
        rig.cut_power();

        let volume = Volume::open(rig.fate.process("salvage").host(), rig.disk.open()).await.unwrap();
        let (log, start) = (volume.log_blocks(), volume.superblock().checkpoint);
        let behind = done.get().saturating_sub(start.position.sequence).max(1);
        rig.disk.poke(log.start + (start.block + random.u64(..behind)) % (log.end - log.start), Page::zeroed());
        let (remains, mut shown) = (Remains::open(volume).await.unwrap(), Vec::new());
        for view in remains.earlier.iter().chain([&remains.latest]) {
            let mut expected = vec![Page::zeroed(); PAGES];
            for (batch, changes) in (first..=view.store.applied()).zip(changes.chunks(3)) {
                for (page, offset) in changes {
                    expected[*page].bytes_mut()[*offset..][..8].copy_from_slice(&batch.to_le_bytes());
                }
            }
            let mut count = 0;
            for (&page, expected) in pages.iter().zip(expected) {
                if !view.doubts(Extent { first: page, count: 1 })
                    && let Ok(contents) = view.store.transact(|txn| txn.read(page)).await
                {
                    assert!(*contents == *expected, "page {page} is not as of batch {}", view.store.applied());
                    count += 1;
                }
            }
            shown.push(count);
        }
        shown
    }

    #[test]
    fn a_page_that_is_shown_without_doubt_is_as_of_its_view_whatever_the_cleaner_had_done() {
        let run = |seed| {
            let world = World::new(seed);
            let rig = Rig::new(&world.fate(), Sizes { size: 8 << 20, log_size: 1 << 20, cache_size: 1 << 20 });
            world.run(cut_the_power_and_rot_the_log(rig, fastrand::Rng::with_seed(seed)))
        };
        let gaps = Vec::from_iter((0..60).map(run).filter(|views| views.len() == 2));
        assert!(gaps.len() > 20 && gaps.iter().all(|shown| shown[0] > PAGES / 2), "{gaps:?}");
        assert!(gaps.iter().any(|shown| shown[0] < PAGES), "the cleaner was to get ahead of a gap: {gaps:?}");
    }
}
