//! A box's file: formatting, opening, the superblock, and the health of the disk under it.
//!
//! All I/O of an open box passes through here. The first failed write or flush fails the volume for good: the kernel
//! may have dropped the data, so a retry that succeeds would prove nothing.

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::Future;
use std::rc::Rc;
use std::time::Duration;

use super::latency::Latency;
use super::superblock::{HEADER_BLOCKS, MAGIC, PAIRS, Superblock, VOTE_SIZE};
use super::{Error, Extent, Kind, PageNo, map};
use crate::io::{Device, Host, Instant, LocalFuture, PAGE_SIZE, Page, Signal, TRANSFER_BLOCKS_MAX};

/// Any batch fits in a log of this size, so members' logs may differ.
pub const LOG_SIZE_MIN: u64 = 8 << 20;
/// The page map's first pages, and room for a file system.
const PAGES_MIN: u64 = 1024;
const BLOCK: u64 = PAGE_SIZE as u64;
/// Transfers that one background job keeps in flight.
const QUEUE_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub kind: Kind,
    /// Of the whole file, in bytes. A witness ignores both sizes.
    pub size: u64,
    pub log_size: u64,
}

impl Format {
    /// A copy with homes for `pages` pages.
    pub fn holding(pages: u64, log_blocks: u64) -> Format {
        let blocks = HEADER_BLOCKS.saturating_add(log_blocks).saturating_add(pages);
        Format { kind: Kind::Copy, size: blocks.saturating_mul(BLOCK), log_size: log_blocks.saturating_mul(BLOCK) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Blank,
    Box,
    Foreign,
}

/// Looks at the first and the last mebibyte, where file systems, partition tables and volume managers sign.
pub async fn inspect(device: &dyn Device) -> Result<Contents, Error> {
    let count = device.blocks().min(HEADER_BLOCKS);
    let mut blank = true;
    for start in [0, device.blocks() - count].into_iter().filter(|_| count > 0) {
        let pages = device.read(start, count as usize).await.map_err(|cause| Error::io("read", &cause))?;
        let signed = |block: &u64| pages.get(*block as usize).is_some_and(|page| page.starts_with(&MAGIC));
        if start == 0 && PAIRS.as_flattened().iter().any(signed) {
            return Ok(Contents::Box);
        }
        blank &= pages.iter().all(|page| **page == [0; PAGE_SIZE]);
    }
    Ok(if blank { Contents::Blank } else { Contents::Foreign })
}

/// Makes a blank member of no group. The caller has made sure that the device holds nothing.
pub async fn format(host: &Host, device: &dyn Device, format: &Format) -> Result<(), Error> {
    if format.kind == Kind::Copy && format.log_size < LOG_SIZE_MIN {
        return Err(Error::BadSize(format!("the log is too small: give --log-size at least {}M", LOG_SIZE_MIN >> 20)));
    }
    format_any_log(host, device, format).await
}

pub(super) async fn format_any_log(host: &Host, device: &dyn Device, format: &Format) -> Result<(), Error> {
    let mut block = Superblock::blank(format.kind, format.log_size / BLOCK);
    block.incarnation = host.random().max(1);
    block.secret = host.random();
    if format.kind == Kind::Copy {
        block.pages = (format.size / BLOCK).saturating_sub(block.home_start);
        if block.pages < PAGES_MIN {
            let needed = ((block.home_start + PAGES_MIN) * BLOCK).div_ceil(1 << 20);
            let advice = format!("give --size at least {needed}M, or a smaller --log-size");
            return Err(Error::BadSize(format!("the box is too small to hold its log: {advice}")));
        }
        if block.blocks() > map::PAGES_MAX {
            return Err(Error::BadSize("the box is too large: --size can be at most 256T".into()));
        }
    }
    device.resize(block.blocks()).await.map_err(|cause| resize_error(block.blocks(), &cause))?;
    let failed = |cause| Error::io("write", &cause);
    // The first write to a preallocated extent is slow, so the log takes it now.
    let zeros = vec![Page::zeroed(); TRANSFER_BLOCKS_MAX];
    for start in (0..block.log_blocks).step_by(TRANSFER_BLOCKS_MAX) {
        let count = zeros.len().min((block.log_blocks - start) as usize);
        device.write(block.log_start + start, zeros[..count].to_vec()).await.map_err(failed)?;
    }
    device.flush().await.map_err(failed)?;
    for place in PAIRS.as_flattened() {
        device.write_stable(*place, vec![block.encode()]).await.map_err(failed)?;
    }
    Ok(())
}

fn resize_error(blocks: u64, cause: &std::io::Error) -> Error {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => Error::NoSpace { bytes: blocks * BLOCK },
        _ => Error::io("allocate space", cause),
    }
}

pub struct Volume {
    pub(super) host: Host,
    device: Rc<dyn Device>,
    /// As it is on disk.
    superblock: RefCell<Superblock>,
    /// The pair to write first: the other one is sound.
    first_pair: usize,
    damaged_superblocks: usize,
    updating: Cell<bool>,
    /// Someone is changing the length of a copy's file.
    pub(super) sizing: Cell<bool>,
    /// This process has cut the log and written nothing since, so there is nothing to look for past its end.
    pub(super) log_just_cut: Cell<bool>,
    failure: RefCell<Option<Error>>,
    /// When each operation in flight began.
    in_flight: RefCell<BTreeMap<u64, Instant>>,
    operations: Cell<u64>,
    /// Each read that is awaited holds a clone.
    reads: Rc<()>,
    latency: RefCell<Latency>,
    /// Notified when the superblock, the log, the cleaner or the disk's health moves on.
    pub changed: Signal,
}

struct InFlight(Rc<Volume>, u64);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.borrow_mut().remove(&self.1);
    }
}

impl Volume {
    /// Writes nothing.
    pub async fn open(host: Host, device: Rc<dyn Device>) -> Result<Rc<Volume>, Error> {
        let mut copies = Vec::new();
        for (pair, places) in PAIRS.iter().enumerate() {
            for place in places.iter().filter(|place| **place < device.blocks()) {
                if let Ok(pages) = device.read(*place, 1).await {
                    copies.extend(Superblock::decode(&pages[0])?.map(|block| (pair, block)));
                }
            }
        }
        let damaged_superblocks = PAIRS.as_flattened().len() - copies.len();
        let Some((pair, superblock)) = copies.into_iter().max_by_key(|(_, block)| block.sequence) else {
            let is_box = inspect(&*device).await? == Contents::Box;
            return Err(if is_box { Error::SuperblocksDamaged } else { Error::NotABox });
        };
        if device.blocks() < superblock.blocks() {
            return Err(Error::Truncated { needed: superblock.blocks() * BLOCK, found: device.blocks() * BLOCK });
        }
        Ok(Rc::new(Volume {
            host,
            device,
            superblock: RefCell::new(superblock),
            first_pair: 1 - pair,
            damaged_superblocks,
            updating: Cell::new(false),
            sizing: Cell::new(false),
            log_just_cut: Cell::new(false),
            failure: RefCell::new(None),
            in_flight: RefCell::default(),
            operations: Cell::new(0),
            reads: Rc::default(),
            latency: RefCell::default(),
            changed: Signal::default(),
        }))
    }

    pub(super) fn superblock(&self) -> Ref<'_, Superblock> {
        self.superblock.borrow()
    }

    pub fn kind(&self) -> Kind {
        self.superblock().kind()
    }

    pub fn incarnation(&self) -> u64 {
        self.superblock().incarnation
    }

    /// How many of the four copies were unsound when the volume was opened. The next update rewrites them.
    pub fn damaged_superblocks(&self) -> usize {
        self.damaged_superblocks
    }

    /// Zeros on a new volume.
    pub fn vote(&self) -> [u8; VOTE_SIZE] {
        self.superblock().vote
    }

    pub async fn set_vote(self: &Rc<Self>, vote: &[u8]) -> Result<(), Error> {
        self.update(|block| block.vote[..vote.len()].copy_from_slice(vote)).await
    }

    pub fn level(&self) -> u8 {
        self.superblock().level.max(1) as u8
    }

    /// Sets all three in one step. The level never falls.
    pub async fn set_identity(self: &Rc<Self>, vote: &[u8], incarnation: u64, level: u8) -> Result<(), Error> {
        self.update(|block| {
            block.vote[..vote.len()].copy_from_slice(vote);
            block.incarnation = incarnation;
            block.level = block.level.max(if level > 1 { level.into() } else { 0 });
        })
        .await
    }

    /// Makes a change to the superblock stable. Must not be cancelled.
    pub(super) async fn update(self: &Rc<Self>, change: impl FnOnce(&mut Superblock)) -> Result<(), Error> {
        self.changed.wait_until(|| !self.updating.replace(true)).await;
        let mut block = self.superblock().clone();
        change(&mut block);
        block.sequence += 1;
        block.claim_features();
        let (page, began) = (block.encode(), self.host.now());
        let outcome = async {
            for pair in [self.first_pair, 1 - self.first_pair] {
                let [one, other] = PAIRS[pair].map(|place| self.write(place, vec![page.clone()], true));
                one.await.and(other.await)?;
            }
            self.superblock.replace(block);
            self.note_write((self.host.now() - began) / PAIRS.len() as u32, 0);
            Ok(())
        }
        .await;
        self.updating.set(false);
        self.changed.notify();
        outcome
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.borrow().clone()
    }

    /// Gives the first failure.
    pub(super) fn fail(&self, error: Error) -> Error {
        let first = self.failure.borrow_mut().get_or_insert(error).clone();
        self.changed.notify();
        first
    }

    /// How long the oldest operation in flight has taken so far.
    pub fn delay(&self) -> Duration {
        self.in_flight.borrow().first_key_value().map_or(Duration::ZERO, |(_, began)| self.host.now() - *began)
    }

    /// Making so many blocks stable has just taken this long.
    pub(super) fn note_write(&self, took: Duration, blocks: usize) {
        self.latency.borrow_mut().note(self.host.now(), took, blocks, Rc::strong_count(&self.reads) - 1);
    }

    /// What a small stable write usually takes, and what the last one took.
    pub fn latency(&self) -> (Duration, Duration) {
        (self.latency.borrow().median(), self.latency.borrow().last())
    }

    fn begin(self: &Rc<Self>) -> InFlight {
        let id = self.operations.replace(self.operations.get() + 1);
        self.in_flight.borrow_mut().insert(id, self.host.now());
        InFlight(self.clone(), id)
    }

    /// Starts a change to the disk, unless the volume has failed.
    fn change<Start: FnOnce(&dyn Device) -> LocalFuture<'static, std::io::Result<()>>>(
        self: &Rc<Self>,
        action: &'static str,
        start: Start,
    ) -> impl Future<Output = Result<(), Error>> + use<Start> {
        let in_flight = self.begin();
        let operation = self.failure().is_none().then(|| start(&*self.device));
        async move {
            let volume = &in_flight.0;
            if let Some(operation) = operation
                && let Err(cause) = operation.await
            {
                volume.fail(Error::io(action, &cause));
            }
            volume.failure().map_or(Ok(()), Err)
        }
    }

    pub(super) fn write(
        self: &Rc<Self>,
        block: u64,
        pages: Vec<Page>,
        stable: bool,
    ) -> impl Future<Output = Result<(), Error>> + use<> {
        self.change("write", move |device| match stable {
            true => device.write_stable(block, pages),
            false => device.write(block, pages),
        })
    }

    pub async fn flush(self: &Rc<Self>) -> Result<(), Error> {
        self.change("flush", |device| device.flush()).await
    }

    /// Writes runs of blocks, several at a time, without flushing.
    pub(super) async fn write_all(
        self: &Rc<Self>,
        runs: impl IntoIterator<Item = (u64, Vec<Page>)>,
    ) -> Result<(), Error> {
        let mut writes = VecDeque::new();
        for (block, pages) in runs {
            if writes.len() == QUEUE_DEPTH {
                // A failure is sticky, and is reported below once nothing is in flight.
                let _ = writes.pop_front().expect("full").await;
            }
            writes.push_back(self.write(block, pages, false));
        }
        for write in writes {
            let _ = write.await;
        }
        self.failure().map_or(Ok(()), Err)
    }

    /// `None` for each block that the disk cannot read.
    pub(super) fn read(self: &Rc<Self>, block: u64, count: usize) -> LocalFuture<'static, Vec<Option<Page>>> {
        let (volume, whole) = (self.clone(), self.device.read(block, count));
        Box::pin(async move {
            // Timed only while it is awaited: a read-ahead that nobody has asked for yet says nothing about the disk.
            let (in_flight, _counted) = (volume.begin(), volume.reads.clone());
            if let Ok(pages) = whole.await {
                return pages.into_iter().map(Some).collect();
            }
            let mut pages = Vec::with_capacity(count);
            for block in block..block + count as u64 {
                pages.push(in_flight.0.device.read(block, 1).await.ok().and_then(|mut one| one.pop()));
            }
            pages
        })
    }

    /// The block of the file that is home to a page.
    pub fn home(&self, page: PageNo) -> u64 {
        self.superblock().home_start + page.0
    }

    /// The blocks of the file that hold a copy's log, or the part of it that lies before the homes.
    pub fn log_blocks(&self) -> std::ops::Range<u64> {
        let block = self.superblock();
        block.log_start..block.log_start + block.log_blocks - block.log_blocks_behind()
    }

    /// Reads the homes of `runs`, several at a time, and shows `visit` each page unverified.
    pub(super) async fn read_homes(self: &Rc<Self>, runs: &[Extent], mut visit: impl FnMut(PageNo, Option<Page>)) {
        let start = |run: &Extent| self.read(self.home(run.first), run.count as usize);
        let mut reads: VecDeque<_> = runs.iter().take(QUEUE_DEPTH).map(start).collect();
        for (index, run) in runs.iter().enumerate() {
            let pages = reads.pop_front().expect("started").await;
            reads.extend(runs.get(index + QUEUE_DEPTH).map(start));
            run.pages().zip(pages).for_each(|(page, contents)| visit(page, contents));
        }
    }

    /// Writes ascending pages to their homes, merged into runs, without flushing.
    pub(super) async fn write_homes(self: &Rc<Self>, pages: &[(PageNo, Page)]) -> Result<(), Error> {
        let mut contents = pages.iter().map(|(_, contents)| contents.clone());
        let runs = Extent::runs(pages.iter().map(|(page, _)| *page)).into_iter();
        self.write_all(runs.map(|run| (self.home(run.first), contents.by_ref().take(run.count as usize).collect())))
            .await
    }

    /// The page's home, if it has this checksum. That needs no map, so even a stale or half-copied box can help a peer.
    pub async fn find_at_home(self: &Rc<Self>, page: PageNo, checksum: u64) -> Option<Page> {
        if page.0 >= self.superblock().pages {
            return None;
        }
        let contents = self.read(self.home(page), 1).await.pop().flatten()?;
        (super::checksum(&contents[..]) == checksum).then_some(contents)
    }

    pub(super) fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    pub(super) fn spare_blocks(&self) -> u64 {
        self.device.spare_blocks()
    }

    pub(super) async fn resize(self: &Rc<Self>, blocks: u64) -> Result<(), Error> {
        let _in_flight = self.begin();
        if let Err(cause) = self.device.resize(blocks).await {
            self.fail(resize_error(blocks, &cause));
        }
        self.flush().await
    }

    /// Makes the file at least this long, without flushing. If it cannot, it is as it was, and the volume goes on.
    pub(super) async fn extend(self: &Rc<Self>, blocks: u64) -> Result<(), Error> {
        let _in_flight = self.begin();
        match self.failure() {
            Some(failure) => Err(failure),
            None if blocks <= self.blocks() => Ok(()),
            None => self.device.resize(blocks).await.map_err(|cause| resize_error(blocks, &cause)),
        }
    }
}
