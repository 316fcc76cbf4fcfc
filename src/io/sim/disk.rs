//! A simulated disk with a volatile write cache.
//!
//! A write is stable only after a flush that began after it ended, or if it was itself a stable write. When the power
//! is cut, each block of every other write is kept, lost or torn at sector boundaries, independently of the rest.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{Error, ErrorKind, Result};
use std::rc::Rc;
use std::time::Duration;

use super::{Fate, completion};
use crate::io::{Device, HashMap, LocalFuture, PAGE_SIZE, Page, TRANSFER_BLOCKS_MAX};

const SECTOR_SIZE: usize = 512;
const RETRY_WHILE_HUNG: Duration = Duration::from_millis(20);

/// How the disk misbehaves. All of it may change while the disk is in use.
#[derive(Clone, Debug, Default)]
pub struct DiskFaults {
    /// No operation completes.
    pub hung: bool,
    pub writes_fail: bool,
    /// A failed flush also drops some of the cache, as Linux does.
    pub flushes_fail: bool,
    /// Reading one of these blocks fails until it is rewritten.
    pub unreadable: BTreeSet<u64>,
    /// The next write to one of these blocks is acknowledged, but goes nowhere or to the block given.
    pub astray: BTreeMap<u64, Option<u64>>,
    /// The most blocks that the file can have.
    pub capacity: Option<u64>,
    /// The chance that an operation takes a hundred times as long.
    pub stall_chance: f64,
    /// What every operation takes beyond the usual.
    pub slowness: Duration,
}

#[derive(Default)]
struct State {
    blocks: u64,
    stable: HashMap<u64, Page>,
    /// Completed writes that are not yet stable: for each block, its versions with their order of completion.
    cache: BTreeMap<u64, Vec<(u64, Page)>>,
    in_flight: BTreeMap<u64, (u64, Vec<Page>)>,
    clock: u64,
    /// Operations of an earlier opening never complete.
    opening: u64,
    writes: u64,
    power_cut_at_write: Option<u64>,
    powered: bool,
    faults: DiskFaults,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn written(&self, block: u64) -> Option<&Page> {
        let cached = self.cache.get(&block).and_then(|versions| versions.last()).map(|(_, page)| page);
        cached.or_else(|| self.stable.get(&block))
    }

    fn visible(&self, block: u64) -> Page {
        self.written(block).cloned().unwrap_or_else(Page::zeroed)
    }

    fn store(&mut self, block: u64, page: Page, stable: bool) {
        let Some(block) = self.faults.astray.remove(&block).unwrap_or(Some(block)) else { return };
        self.faults.unreadable.remove(&block);
        if stable {
            self.cache.remove(&block);
            self.stable.insert(block, page);
        } else {
            let order = self.tick();
            self.cache.entry(block).or_default().push((order, page));
        }
    }

    fn flush(&mut self, before: u64) {
        self.cache.retain(|block, versions| {
            let flushed = versions.partition_point(|(order, _)| *order < before);
            self.stable.extend(versions.drain(..flushed).next_back().map(|(_, page)| (*block, page)));
            !versions.is_empty()
        });
    }
}

#[derive(Clone)]
pub struct Disk {
    fate: Fate,
    state: Rc<RefCell<State>>,
}

impl Disk {
    /// An empty file.
    pub fn new(fate: &Fate) -> Disk {
        Disk { fate: fate.clone(), state: Rc::default() }
    }

    /// Turns the power on and opens the disk for a new process. Writes that an earlier one left in flight may land.
    pub fn open(&self) -> Rc<dyn Device> {
        self.abandon_writes();
        let mut state = self.state.borrow_mut();
        state.powered = true;
        Rc::new(Opened { disk: self.clone(), opening: state.opening })
    }

    fn abandon_writes(&self) {
        let mut state = self.state.borrow_mut();
        state.opening += 1;
        for (first, pages) in std::mem::take(&mut state.in_flight).into_values() {
            let survival = self.survival();
            for (block, page) in (first..).zip(pages).filter(|_| self.fate.chance(survival)) {
                state.store(block, page, false);
            }
        }
    }

    /// Nearly whole writes matter as much as shredded ones, so the odds themselves vary.
    fn survival(&self) -> f64 {
        [0.0, 0.5, 0.9, 1.0, 1.0][self.fate.roll(|generator| generator.usize(..5))]
    }

    /// Nothing completes from now until the next [`Disk::open`].
    pub fn cut_power(&self) {
        self.abandon_writes();
        self.state.borrow_mut().powered = false;
        self.drop_cache();
    }

    fn drop_cache(&self) {
        let mut state = self.state.borrow_mut();
        let survival = self.survival();
        for (block, versions) in std::mem::take(&mut state.cache) {
            for (_, mut page) in versions.into_iter().filter(|_| self.fate.chance(survival)) {
                if survival < 1.0 && self.fate.chance(0.2) {
                    let old = state.visible(block);
                    let sectors = page.bytes_mut().chunks_mut(SECTOR_SIZE).zip(old.chunks(SECTOR_SIZE));
                    sectors.filter(|_| self.fate.chance(0.5)).for_each(|(new, old)| new.copy_from_slice(old));
                }
                state.stable.insert(block, page);
            }
        }
    }

    /// Cuts the power just after write number `write` (from 0, as [`Disk::writes`] counts) is submitted.
    pub fn cut_power_at_write(&self, write: u64) {
        self.state.borrow_mut().power_cut_at_write = Some(write);
    }

    pub fn is_powered(&self) -> bool {
        self.state.borrow().powered
    }

    /// How many writes have been submitted.
    pub fn writes(&self) -> u64 {
        self.state.borrow().writes
    }

    pub fn faults<T>(&self, change: impl FnOnce(&mut DiskFaults) -> T) -> T {
        change(&mut self.state.borrow_mut().faults)
    }

    /// What a read of the block would give.
    pub fn peek(&self, block: u64) -> Page {
        self.state.borrow().visible(block)
    }

    pub fn poke(&self, block: u64, page: Page) {
        self.state.borrow_mut().store(block, page, true);
    }

    pub fn flip_bit(&self, block: u64) {
        let bit = self.fate.roll(|generator| generator.usize(..PAGE_SIZE * 8));
        let mut page = self.peek(block);
        page.bytes_mut()[bit / 8] ^= 1 << (bit % 8);
        self.poke(block, page);
    }

    /// A new disk that holds what is stable on this one.
    pub fn duplicate(&self) -> Disk {
        let state = self.state.borrow();
        let copy = State { blocks: state.blocks, stable: state.stable.clone(), ..State::default() };
        Disk { fate: self.fate.clone(), state: Rc::new(RefCell::new(copy)) }
    }
}

#[derive(Clone)]
struct Opened {
    disk: Disk,
    opening: u64,
}

impl Opened {
    fn is_live(&self) -> bool {
        self.disk.state.borrow().opening == self.opening
    }

    fn submit<T: 'static>(
        &self,
        blocks: usize,
        effect: impl FnOnce(&Disk) -> Result<T> + 'static,
    ) -> LocalFuture<'static, Result<T>> {
        assert!(blocks <= TRANSFER_BLOCKS_MAX, "transfer too large");
        let fate = &self.disk.fate;
        let mut delay = fate.between(Duration::from_micros(40), Duration::from_micros(300 + 4 * blocks as u64));
        if fate.chance(self.disk.faults(|faults| faults.stall_chance)) {
            delay *= 100;
        }
        delay += self.disk.faults(|faults| faults.slowness);
        let (completer, completion) = completion();
        self.clone().finish_after(delay, Box::new(move |disk| completer.complete(effect(disk))));
        completion
    }

    fn finish_after(self, delay: Duration, finish: Box<dyn FnOnce(&Disk)>) {
        self.disk.fate.clone().after(delay, move || match (self.is_live(), self.disk.faults(|faults| faults.hung)) {
            (false, _) => {}
            (true, true) => self.finish_after(RETRY_WHILE_HUNG, finish),
            (true, false) => finish(&self.disk),
        });
    }

    fn submit_write(&self, first: u64, pages: Vec<Page>, stable: bool) -> LocalFuture<'static, Result<()>> {
        if !self.is_live() {
            return Box::pin(std::future::pending());
        }
        let count = pages.len();
        let mut state = self.disk.state.borrow_mut();
        assert!(count > 0 && first + count as u64 <= state.blocks, "write outside the disk");
        let id = state.tick();
        state.in_flight.insert(id, (first, pages));
        let cut = state.power_cut_at_write == Some(state.writes);
        state.writes += 1;
        drop(state);
        if cut {
            self.disk.cut_power();
        }
        self.submit(count, move |disk| {
            let mut state = disk.state.borrow_mut();
            let (first, pages) = state.in_flight.remove(&id).expect("in flight");
            let fails = state.faults.writes_fail;
            for (block, page) in (first..).zip(pages).filter(|_| !fails || disk.fate.chance(0.5)) {
                state.store(block, page, stable && !fails);
            }
            if fails { Err(Error::other("simulated write error")) } else { Ok(()) }
        })
    }
}

impl Device for Opened {
    fn blocks(&self) -> u64 {
        self.disk.state.borrow().blocks
    }

    fn read(&self, first: u64, count: usize) -> LocalFuture<'static, Result<Vec<Page>>> {
        self.submit(count, move |disk| {
            let state = disk.state.borrow();
            let blocks = first..first + count as u64;
            if blocks.end > state.blocks {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            if state.faults.unreadable.range(blocks.clone()).next().is_some() {
                return Err(Error::other("simulated read error"));
            }
            // Copies, because the pool does not evict a buffer that someone else holds.
            let zeros = Page::zeroed();
            Ok(blocks
                .map(|block| state.written(block).map_or(zeros.clone(), |page| Page::from_slice(&page[..])))
                .collect())
        })
    }

    fn write(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, Result<()>> {
        self.submit_write(block, copied(pages), false)
    }

    fn write_stable(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, Result<()>> {
        self.submit_write(block, copied(pages), true)
    }

    fn flush(&self) -> LocalFuture<'static, Result<()>> {
        let began = self.disk.state.borrow_mut().tick();
        self.submit(0, move |disk| {
            if disk.faults(|faults| faults.flushes_fail) {
                disk.drop_cache();
                return Err(Error::other("simulated flush error"));
            }
            disk.state.borrow_mut().flush(began);
            Ok(())
        })
    }

    fn resize(&self, blocks: u64) -> LocalFuture<'static, Result<()>> {
        self.submit(0, move |disk| {
            let mut state = disk.state.borrow_mut();
            if blocks > state.blocks && state.faults.capacity.is_some_and(|capacity| blocks > capacity) {
                return Err(ErrorKind::StorageFull.into());
            }
            state.blocks = blocks;
            state.stable.retain(|block, _| *block < blocks);
            state.cache.retain(|block, _| *block < blocks);
            Ok(())
        })
    }

    fn spare_blocks(&self) -> u64 {
        let state = self.disk.state.borrow();
        state.faults.capacity.unwrap_or(1 << 32).saturating_sub(state.blocks)
    }
}

fn copied(pages: Vec<Page>) -> Vec<Page> {
    pages.iter().map(|page| Page::from_slice(&page[..])).collect()
}
