//! The store on a simulated disk, against a model that is a map from page to contents.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::map::{LEAF_LEVEL, Node, ROOT};
use super::superblock::PAIRS;
use super::testing::{Rig, Sizes};
use super::*;
use crate::io::sim::World;
use crate::io::{PAGE_SIZE, Page};

const SMALL: Sizes = Sizes { size: 6 << 20, log_size: 512 << 10, cache_size: 512 << 10 };

/// The checksum of each allocated page.
type Model = BTreeMap<PageNo, u64>;

fn simulate(seed: u64, sizes: Sizes, test: impl AsyncFnOnce(Rig) + 'static) {
    let world = World::new(seed);
    let rig = Rig::new(&world.fate(), sizes);
    world.run(async move { test(rig).await });
}

fn filled(value: u64) -> Page {
    Page::from_slice(&value.to_le_bytes().repeat(PAGE_SIZE / 8))
}

/// Makes one random change, and gives the model after it.
fn step(txn: &mut Txn<'_>, before: &Model, seed: u64) -> Result<Model, Abort> {
    txn.begin_change()?;
    let (mut random, mut model) = (fastrand::Rng::with_seed(seed), before.clone());
    for _ in 0..random.usize(1..4) {
        let some_page = model.keys().nth(random.usize(..=model.len())).copied();
        match (random.u8(..5), some_page) {
            (0, _) if model.len() < 400 => {
                let pages: Vec<_> = (0..random.usize(8..60)).map(|_| filled(random.u64(..))).collect();
                let extents = txn.write_pages(PageNo(random.u64(..2000)), &pages)?.unwrap_or_default();
                let places = extents.into_iter().flat_map(Extent::pages);
                model.extend(places.zip(&pages).map(|(page, contents)| (page, checksum(&contents[..]))));
            }
            (1, Some(first)) => {
                let run = Extent::runs(model.range(first..).take(random.usize(1..60)).map(|(page, _)| *page))[0];
                txn.free(run)?;
                model.retain(|page, _| !run.contains(*page));
            }
            (2, Some(page)) => {
                txn.overwrite(page, filled(seed))?;
                model.insert(page, checksum(&filled(seed)[..]));
            }
            (kind, page) => {
                let page = match page.filter(|_| kind == 3) {
                    Some(page) => page,
                    None => txn.allocate(PageNo(random.u64(..2000)))?,
                };
                let (contents, offset) = (txn.write(page)?, random.usize(..PAGE_SIZE));
                let end = random.usize(offset..=PAGE_SIZE);
                random.fill(&mut contents[offset..end]);
                model.insert(page, checksum(contents));
            }
        }
    }
    Ok(model)
}

async fn contents(store: &Store) -> Model {
    let mut pages = Vec::new();
    store.allocated(|extent| pages.extend(extent.pages())).await;
    let images = store.images(&pages).await.unwrap();
    assert_eq!(store.verify().await.problems, Vec::<String>::new());
    assert_eq!(store.transact(|txn| Ok(txn.space().used)).await, Ok(images.len() as u64));
    images.into_iter().map(|(page, contents)| (page, checksum(&contents[..]))).collect()
}

#[test]
fn repeated_power_cuts_lose_nothing_acknowledged_and_tear_nothing() {
    cut_power_repeatedly(0..40, false);
}

/// The changes reach the pages that the box gains, where its log was before.
#[test]
fn nor_do_they_while_the_box_grows_and_its_log_is_resized() {
    cut_power_repeatedly(40..55, true);
}

async fn keep_reshaping(store: Rc<Store>) {
    let (host, patience) = (store.host(), Duration::from_secs(1));
    loop {
        host.sleep(Duration::from_millis(1 + host.random() % 20)).await;
        store.resize_log(128 + host.random() % 200, patience).await.unwrap();
        host.sleep(Duration::from_millis(1 + host.random() % 20)).await;
        store.grow(store.pages() + host.random() % 100, patience).await.unwrap();
    }
}

fn cut_power_repeatedly(seeds: std::ops::Range<u64>, reshaping: bool) {
    for seed in seeds {
        simulate(seed, SMALL, async move |rig| {
            let mut history = vec![Model::new()];
            for _ in 0..8 {
                let store = rig.boot().await.unwrap();
                let found = contents(&store).await;
                assert!(history.contains(&found), "the box is at no point since the last acknowledgement");
                // Every state so far, and how many of them are older than the last acknowledged one.
                let shared = Rc::new(RefCell::new((vec![found], 0)));
                for _ in 0..3 {
                    let (store, shared) = (store.clone(), shared.clone());
                    store.host().clone().detach(async move {
                        loop {
                            let seed = store.host().random();
                            let body = |txn: &mut Txn<'_>| {
                                let states = &mut shared.borrow_mut().0;
                                let after = step(txn, states.last().unwrap(), seed)?;
                                txn.end_change()?;
                                states.push(after);
                                Ok(states.len() - 1)
                            };
                            let index = store.transact(body).await.unwrap();
                            let acknowledged = &mut shared.borrow_mut().1;
                            *acknowledged = index.max(*acknowledged);
                        }
                    });
                }
                if reshaping {
                    store.host().detach(keep_reshaping(store.clone()));
                }
                rig.disk.cut_power_at_write(rig.disk.writes() + rig.fate.roll(|random| random.u64(..300)));
                rig.powered_off().await;
                let (states, acknowledged) = shared.take();
                history = states[acknowledged..].to_vec();
            }
        });
    }
}

async fn put(store: &Store, value: u64) -> PageNo {
    let body = |txn: &mut Txn<'_>| {
        let page = txn.allocate(FIRST_PAGE)?;
        txn.overwrite(page, filled(value))?;
        Ok(page)
    };
    store.transact(body).await.unwrap()
}

async fn get(store: &Store, page: PageNo) -> Result<u64, Failure> {
    store.transact(|txn| Ok(u64::from_le_bytes(txn.read(page)?[..8].try_into().unwrap()))).await
}

#[test]
fn damage_in_the_middle_of_the_log_is_not_taken_for_its_end() {
    for unreadable in [false, true] {
        simulate(1, SMALL, async move |rig| {
            let store = rig.boot().await.unwrap();
            for value in 1..=3 {
                put(&store, value).await;
            }
            let block = store.volume().log_blocks().start + store.log.mark(1).unwrap().block;
            rig.cut_power();
            match unreadable {
                true => drop(rig.disk.faults(|faults| faults.unreadable.replace(block))),
                false => rig.disk.flip_bit(block),
            }
            assert!(matches!(rig.boot().await.err(), Some(Error::LogDamaged { sequence: 2, .. })));
        });
    }
}

#[test]
fn a_damaged_or_stale_page_fails_only_those_who_need_it() {
    simulate(2, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let (rotten, stale, sound) = (put(&store, 1).await, put(&store, 2).await, put(&store, 3).await);
        store.checkpoint().await;
        rig.disk.faults(|faults| faults.astray.insert(store.volume().home(stale), None));
        store.transact(|txn| txn.overwrite(stale, filled(4))).await.unwrap();
        store.checkpoint().await;
        rig.disk.flip_bit(store.volume().home(rotten));

        let store = rig.boot().await.unwrap();
        assert_eq!(get(&store, rotten).await, Err(Failure::Damaged(rotten)));
        assert_eq!(get(&store, stale).await, Err(Failure::Damaged(stale)));
        assert_eq!(get(&store, sound).await, Ok(3));
        assert_eq!(store.verify().await.problems.len(), 2);
        store.transact(|txn| txn.overwrite(rotten, filled(5))).await.unwrap();
        assert_eq!((get(&store, rotten).await, store.lost_count()), (Ok(5), 1));
    });
}

#[test]
fn a_lost_write_of_any_map_page_is_caught() {
    for map_page in [ROOT, Node::covering(3, 0).page(), Node::covering(LEAF_LEVEL, FIRST_PAGE.0).page()] {
        simulate(3, SMALL, async move |rig| {
            let store = rig.boot().await.unwrap();
            let page = put(&store, 1).await;
            store.checkpoint().await;
            for lost in [page, map_page] {
                rig.disk.faults(|faults| faults.astray.insert(store.volume().home(lost), None));
            }
            store.transact(|txn| txn.overwrite(page, filled(2))).await.unwrap();
            store.checkpoint().await;
            assert_eq!(get(&rig.boot().await.unwrap(), page).await, Err(Failure::Damaged(page)));
        });
    }
}

#[test]
fn any_one_superblock_is_enough() {
    for survivor in PAIRS.as_flattened() {
        simulate(4, SMALL, async move |rig| {
            let store = rig.boot().await.unwrap();
            let page = put(&store, 7).await;
            store.checkpoint().await;
            PAIRS.as_flattened().iter().filter(|place| *place != survivor).for_each(|place| rig.disk.flip_bit(*place));
            assert_eq!(get(&rig.boot().await.unwrap(), page).await, Ok(7));
            PAIRS.as_flattened().iter().for_each(|place| rig.disk.flip_bit(*place));
            assert!(matches!(rig.boot().await.err(), Some(Error::SuperblocksDamaged)));
        });
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    simulate(5, SMALL, async |rig| {
        let mut block = rig.boot().await.unwrap().volume().superblock().clone();
        block.version += 1;
        rig.disk.poke(64, block.encode());
        assert!(matches!(rig.boot().await.err(), Some(Error::NewerFormat { found: 2 })));
    });
}

#[test]
fn nothing_is_acknowledged_after_a_failed_flush() {
    simulate(6, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        rig.disk.faults(|faults| faults.flushes_fail = true);
        let streamed = store.transact(|txn| txn.write_pages(FIRST_PAGE, &vec![filled(1); 16]));
        assert!(store.host().timeout(Duration::from_secs(1), streamed).await.is_none());
        rig.disk.faults(|faults| faults.flushes_fail = false);
        assert!(store.host().timeout(Duration::from_secs(1), put(&store, 2)).await.is_none());
        assert!(matches!(store.volume().failure(), Some(Error::Io { action: "flush", .. })));
    });
}

#[test]
fn a_read_waits_only_for_the_changes_that_it_saw() {
    simulate(7, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let (busy, quiet) = (put(&store, 1).await, put(&store, 2).await);
        rig.disk.faults(|faults| faults.hung = true);
        let wait = Duration::from_millis(50);
        assert!(store.host().timeout(wait, store.transact(|txn| txn.overwrite(busy, filled(3)))).await.is_none());
        assert_eq!(store.host().timeout(wait, get(&store, quiet)).await, Some(Ok(2)));
        assert_eq!(store.host().timeout(wait, get(&store, busy)).await, None);
        rig.disk.faults(|faults| faults.hung = false);
        assert_eq!(get(&store, busy).await, Ok(3));
    });
}

#[test]
fn a_query_sees_the_committed_state_without_waiting() {
    simulate(1, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let (kept, freed) = (put(&store, 1).await, put(&store, 2).await);
        let first_word = |page| move |txn: &mut Txn<'_>| Ok(txn.read(page)?[0]);
        rig.disk.faults(|faults| faults.hung = true);
        for value in [3, 4] {
            let change = |txn: &mut Txn<'_>| {
                txn.overwrite(kept, filled(value))?;
                if value == 4 { txn.free(Extent { first: freed, count: 1 }) } else { Ok(()) }
            };
            assert_eq!(store.host().timeout(Duration::from_millis(10), store.transact(change)).await, None);
            assert_eq!(store.query(first_word(kept)).await, Ok(1));
        }
        // Nothing is kept of a freed page, so this one cannot be answered yet.
        assert_eq!(store.host().timeout(Duration::from_millis(10), store.query(first_word(freed))).await, None);
        rig.disk.faults(|faults| faults.hung = false);
        store.settle().await.unwrap();
        assert_eq!(store.query(first_word(kept)).await, Ok(4));
    });
}

#[test]
fn a_freed_page_is_not_written_outside_the_log_before_a_checkpoint() {
    simulate(8, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let stream = async || store.transact(|txn| txn.write_pages(FIRST_PAGE, &vec![filled(1); 8])).await.unwrap();
        let extent = stream().await.unwrap()[0];
        store.transact(|txn| txn.free(extent)).await.unwrap();
        assert!(stream().await.unwrap()[0].first >= extent.end());
        store.checkpoint().await;
        assert_eq!(stream().await, Some(vec![extent]));
    });
}

#[test]
fn every_page_of_a_box_can_be_allocated_and_no_more() {
    simulate(9, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let mut count = 0;
        while store.transact(|txn| txn.allocate(PageNo(count * 7))).await != Err(Failure::NoSpace) {
            count += 1;
        }
        assert_eq!(store.transact(|txn| Ok(txn.space())).await, Ok(Space { total: count, used: count }));
        let swap = |txn: &mut Txn<'_>| {
            txn.free(Extent { first: PageNo(700), count: 1 })?;
            txn.allocate(FIRST_PAGE)
        };
        assert_eq!(store.transact(swap).await, Ok(PageNo(700)));
    });
}

#[test]
fn a_lone_box_stops_rather_than_redo_a_page_that_the_disk_will_not_read() {
    simulate(10, SMALL, async |rig| {
        let store = rig.boot().await.unwrap();
        let page = put(&store, 1).await;
        store.checkpoint().await;
        for value in 2..5 {
            store.transact(|txn| txn.write(page).map(|contents| contents[0] = value)).await.unwrap();
        }
        let block = store.volume().home(ROOT);
        rig.disk.faults(|faults| faults.unreadable.insert(block));
        assert!(matches!(rig.boot().await.err(), Some(Error::Unreadable { block: named }) if named == block));
        rig.disk.faults(|faults| faults.unreadable.clear());
        assert_eq!(get(&rig.boot().await.unwrap(), page).await, Ok(4));
    });
}

#[test]
fn a_search_of_a_journal_ends_when_the_journal_is_discarded() {
    simulate(1, SMALL, async |rig| {
        let (host, device) = (rig.fate.process("witness").host(), rig.disk.open());
        testing::format(&host, &*device, Kind::Witness, SMALL).await.unwrap();
        let volume = Volume::open(host, device).await.unwrap();
        let journal = Journal::recover(volume.clone()).await.unwrap();
        for sequence in 1..20 {
            let (position, previous) = (Position { sequence, ..Position::default() }, journal.log().head().checksum);
            let header = batch::Header { position, previous, committed: sequence - 1, ..Default::default() };
            journal.append(Rc::new(batch::Builder::default().finish(header))).await.unwrap();
            journal.log().drain().await;
        }
        assert_eq!(journal.read_after(10).await.unwrap().unwrap().position().sequence, 10);
        journal.close().await;
        Journal::restart(volume, Position::default()).await.unwrap();
        assert!(journal.read_after(10).await.unwrap().is_none());
    });
}
