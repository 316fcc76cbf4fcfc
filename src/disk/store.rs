//! A full copy of a box: its state in memory, and its life from recovery to close.
//!
//! The pool always shows the box as of one batch, `applied`, plus the open batch if this member is serving. A follower
//! applies only what is committed; a primary runs ahead, and its replies wait instead.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};

use super::backup::Brake;
use super::cleaner::Cleaning;
use super::commit::OpenBatch;
use super::map::{Entry, LEAF_SPAN, Node};
use super::pool::Pool;
use super::quarantine::Quarantine;
use super::replay::Replay;
use super::scan::{Scanned, scan};
use super::snapshot::Replaced;
use super::superblock::Mark;
use super::{Error, Extent, Kind, Log, PageNo, Volume};
use crate::io::{Device, HashSet, Host, Instant, LocalFuture, PAGE_SIZE, Page, Signal};

/// The most pages dirtied since the checkpoint. It bounds the reads of a recovery, whatever the size of the box.
const DIRTY_PAGES_MAX: usize = 16_384;
const RECENT_BYTES_MAX: u64 = 8 << 20;
/// Damage beyond this many pages is left for the scrubber to find again.
const LOST_PAGES_MAX: usize = 65_536;
pub(super) const OFFLINE_CACHE_SIZE: u64 = 128 << 20;

/// The other copies of the box.
pub trait Peers {
    /// For each page and checksum, that page, if a peer has it. Bounded in time.
    fn fetch(&self, wanted: Vec<(PageNo, u64)>) -> LocalFuture<'_, Vec<Option<Page>>>;
}

/// Totals since the store was recovered.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Counters {
    /// Transactions that changed something.
    pub transactions: u64,
    pub batches: u64,
    /// Flushes of the log.
    pub flushes: u64,
    pub bytes_logged: u64,
    /// Data that went straight to its home, outside the log.
    pub bytes_streamed: u64,
    pub checkpoints: u64,
    pub pages_read: u64,
    pub pages_cleaned: u64,
    pub pages_damaged: u64,
    pub pages_repaired: u64,
    pub batches_replayed: u64,
}

/// This member's time as primary in one epoch.
#[derive(Clone, Copy)]
pub(super) struct Tenure {
    pub epoch: u64,
    pub box_id: u64,
    pub lease: Instant,
    pub writable: bool,
    /// The write set holds the batches up to here, if only in memory.
    pub acknowledged: u64,
}

pub(super) struct State {
    pub pool: Pool,
    pub applied: Mark,
    pub open: OpenBatch,
    pub replaced: Replaced,
    pub quarantine: Quarantine,
    pub cleaning: Cleaning,
    pub tenure: Option<Tenure>,
    /// While a copy is being made: how many more pages may change.
    pub ration: Option<i64>,
    /// The same while a backup is catching up.
    pub brake: Option<Brake>,
    pub loading: HashSet<PageNo>,
    /// Pages known to be damaged.
    pub lost: BTreeSet<PageNo>,
    /// Redone pages that are not verified, and so not in the pool, until their homes have them.
    pub suspects: BTreeMap<PageNo, Page>,
    pub counters: Counters,
    /// The size of the box, which the next batch will state.
    pub pages: u64,
    /// Allocated data pages. Kept only while serving, and unknown until the map's root has been read.
    pub used: Option<u64>,
}

impl State {
    /// What the map says of a page, if its parent is in the pool.
    pub fn entry(&self, node: Node) -> Option<Entry> {
        match node.parent() {
            Some(parent) => Some(node.entry_in(&self.pool.peek(parent.page())?.contents)),
            None => Some(Entry { checksum: self.applied.position.root, stamp: self.applied.position.sequence }),
        }
    }

    /// Returns whether this is news.
    pub fn lose(&mut self, page: PageNo) -> bool {
        let news = self.lost.len() < LOST_PAGES_MAX && self.lost.insert(page);
        self.counters.pages_damaged += u64::from(news);
        news
    }

    /// The page is in the pool and sound, or free.
    pub fn regain(&mut self, page: PageNo) {
        self.suspects.remove(&page);
        self.counters.pages_repaired += u64::from(self.lost.remove(&page));
    }
}

pub struct Store {
    pub(super) this: Weak<Store>,
    pub(super) volume: Rc<Volume>,
    pub(super) log: Rc<Log>,
    pub(super) state: RefCell<State>,
    pub(super) peers: RefCell<Option<Weak<dyn Peers>>>,
    pub(super) dirty_max: Cell<usize>,
    pub(super) closed: Cell<bool>,
    pub(super) paused: Cell<bool>,
    tasks: Cell<usize>,
    /// For transactions that wait to be answered: notified when the commit point, the lease or the tenure changes.
    pub(super) answerable: Signal,
    /// For transactions that wait for room.
    pub(super) admitting: Signal,
    pub(super) loaded: Signal,
}

/// The most dirty pages, and the capacity of the pool.
fn divide(cache_size: u64) -> (usize, usize) {
    let cache_pages = (cache_size / PAGE_SIZE as u64) as usize;
    let dirty_max = (cache_pages / 4).clamp(2, DIRTY_PAGES_MAX);
    // The cleaner may hold an old image of each dirty page, and the index costs about 3%.
    let capacity = (cache_pages - cache_pages / 24).saturating_sub(dirty_max).max(1);
    (dirty_max, capacity)
}

impl Store {
    /// Replays the log and starts following. `cache_size` covers the pool, its index and the cleaner's images.
    /// A copy that is `alone` has nobody to repair it, so it stops rather than redo a page that it cannot read.
    pub async fn recover(volume: Rc<Volume>, cache_size: u64, alone: bool) -> Result<Rc<Store>, Error> {
        match Store::replay(volume.clone(), cache_size).await? {
            (_, Some(page)) if alone => Err(Error::Unreadable { block: volume.home(page) }),
            (store, _) => store.start().await,
        }
    }

    /// The box with all of its log applied, for reading. Nothing is written.
    pub async fn open_read_only(host: Host, device: Rc<dyn Device>) -> Result<Rc<Store>, Error> {
        let (store, _) = Store::replay(Volume::open(host, device).await?, OFFLINE_CACHE_SIZE).await?;
        let head = store.log.head();
        store.log.commit(head.sequence);
        while store.applied() < head.sequence {
            store.apply_next().await;
        }
        store.serve_read_only();
        Ok(store)
    }

    pub(super) fn serve_read_only(&self) {
        let epoch = self.log.head().epoch;
        let tenure = Tenure { epoch, box_id: 0, lease: Instant(u64::MAX), writable: false, acknowledged: 0 };
        self.state.borrow_mut().tenure = Some(tenure);
    }

    pub(super) fn expect_whole_copy(volume: &Volume) -> Result<(), Error> {
        match (volume.kind(), volume.superblock().copying) {
            (Kind::Witness, _) => Err(Error::Witness),
            (Kind::Copy, 1..) => Err(Error::Copying),
            (Kind::Copy, 0) => Ok(()),
        }
    }

    /// Also gives a page whose home could not be read, if there was one.
    async fn replay(volume: Rc<Volume>, cache_size: u64) -> Result<(Rc<Store>, Option<PageNo>), Error> {
        Store::expect_whole_copy(&volume)?;
        let mut replay = Replay::default();
        let scanned = scan(&volume, |batch| replay.add(batch)).await?;
        let store = Store::new(volume, scanned, cache_size);
        let unreadable = replay.install(&store).await;
        Ok((store, unreadable))
    }

    pub(super) fn new(volume: Rc<Volume>, scanned: Scanned, cache_size: u64) -> Rc<Store> {
        let (dirty_max, capacity) = divide(cache_size);
        let applied = scanned.settled;
        let log = Log::new(volume.clone(), scanned, RECENT_BYTES_MAX.min(cache_size / 8));
        let state = State {
            pool: Pool::new(capacity),
            applied,
            open: OpenBatch::default(),
            replaced: Replaced::default(),
            quarantine: Quarantine::default().with_floor(log.checkpoint()),
            cleaning: Cleaning::default(),
            tenure: None,
            ration: None,
            brake: None,
            loading: HashSet::default(),
            lost: BTreeSet::new(),
            suspects: BTreeMap::new(),
            counters: Counters::default(),
            used: None,
            // A box that has no batch yet takes its size from its first primary's file.
            pages: if applied.position.sequence == 0 { volume.superblock().pages } else { applied.position.pages },
        };
        Rc::new_cyclic(|this| Store {
            this: this.clone(),
            volume,
            log,
            state: RefCell::new(state),
            peers: RefCell::new(None),
            dirty_max: dirty_max.into(),
            closed: Cell::new(false),
            paused: Cell::new(false),
            tasks: Cell::new(0),
            answerable: Signal::default(),
            admitting: Signal::default(),
            loaded: Signal::default(),
        })
    }

    pub(super) async fn start(self: Rc<Self>) -> Result<Rc<Store>, Error> {
        let hold = self.log.hold(self.applied()).expect("the log starts at what was replayed");
        self.log.start().await?;
        self.spawn(async |store| store.apply_batches(hold).await);
        self.spawn(async |store| store.seal_batches().await);
        self.spawn(async |store| store.clean().await);
        Ok(self)
    }

    /// Runs a task that [`Store::close`] waits for.
    pub(super) fn spawn(&self, work: impl AsyncFnOnce(&Store) + 'static) {
        let store = self.this.upgrade().expect("called through the Rc");
        self.tasks.set(self.tasks.get() + 1);
        self.host().detach(async move {
            work(&store).await;
            store.tasks.set(store.tasks.get() - 1);
            if store.closed.get() {
                store.volume.changed.notify();
            }
        });
    }

    /// Waits until none of its writes are in flight, and drops the pool. The volume can then be recovered again.
    pub async fn close(&self) {
        self.stop_serving();
        self.closed.set(true);
        self.volume.changed.notify();
        self.log.close().await;
        self.volume.changed.wait_until(|| self.tasks.get() == 0 && !self.paused.get()).await;
        while self.state.borrow_mut().pool.shed() {
            self.host().yield_now().await;
        }
    }

    /// Starts answering as primary of `epoch`, without a lease as yet. The whole log is committed and applied.
    pub fn serve(&self, epoch: u64, box_id: u64) {
        let head = self.log.head();
        assert!(self.applied() == head.sequence && self.log.settled() == head.sequence && epoch > head.epoch);
        let tenure = Tenure { epoch, box_id, lease: Instant(0), writable: false, acknowledged: 0 };
        let previous = self.state.borrow_mut().tenure.replace(tenure);
        assert!(previous.is_none(), "already serving");
    }

    /// Replies go out until `lease`. Changes wait unless `writable`.
    pub fn set_terms(&self, lease: Instant, writable: bool) {
        let mut state = self.state.borrow_mut();
        let Some(tenure) = state.tenure.as_mut().filter(|tenure| (tenure.lease, tenure.writable) != (lease, writable))
        else {
            return;
        };
        (tenure.lease, tenure.writable) = (lease, writable);
        self.answerable.notify();
        self.admitting.notify();
    }

    /// Fails the transactions under way. What they changed stays in the log, for the next election to decide.
    pub fn stop_serving(&self) {
        self.seal();
        let state = &mut *self.state.borrow_mut();
        (state.tenure, state.used, state.replaced) = (None, None, Replaced::default());
        self.volume.changed.notify();
        self.answerable.notify();
        self.admitting.notify();
    }

    /// Ends when the pool has given up all that it can at once. The rest goes as it is cleaned.
    pub async fn set_cache_size(&self, cache_size: u64) {
        let (dirty_max, capacity) = divide(cache_size);
        self.dirty_max.set(dirty_max);
        self.volume.changed.notify();
        while self.state.borrow_mut().pool.shrink_towards(capacity) {
            self.host().yield_now().await;
        }
    }

    pub fn set_peers(&self, peers: Weak<dyn Peers>) {
        self.peers.replace(Some(peers));
    }

    pub fn host(&self) -> &Host {
        &self.volume.host
    }

    pub fn volume(&self) -> &Rc<Volume> {
        &self.volume
    }

    pub fn log(&self) -> &Rc<Log> {
        &self.log
    }

    /// Until when this member may answer. `None` unless it is serving.
    pub fn lease(&self) -> Option<Instant> {
        self.state.borrow().tenure.map(|tenure| tenure.lease)
    }

    /// `None` unless this member is primary.
    pub fn epoch(&self) -> Option<u64> {
        self.state.borrow().tenure.map(|tenure| tenure.epoch)
    }

    /// The last batch that the pool shows.
    pub fn applied(&self) -> u64 {
        self.state.borrow().applied.position.sequence
    }

    /// The pages that are known to be damaged and not yet repaired, in ascending order, from `from` on.
    pub fn lost_pages(&self, from: PageNo, most: usize) -> Vec<PageNo> {
        self.state.borrow().lost.range(from..).take(most).copied().collect()
    }

    /// A page of the extent that is known to be damaged, or to lie under a damaged page of the map.
    pub fn lost_within(&self, extent: Extent) -> Option<PageNo> {
        let state = self.state.borrow();
        let is_hidden = |page: &PageNo| {
            Node::at(*page, state.pages).is_some_and(|node| node.ancestors().any(|it| state.lost.contains(&it.page())))
        };
        let starts_leaf = |page: &PageNo| *page == extent.first || page.0.is_multiple_of(LEAF_SPAN);
        let own = state.lost.range(extent.first..extent.end()).next().copied();
        own.or_else(|| extent.pages().filter(starts_leaf).find(is_hidden))
    }

    /// Notes pages that are known not to be right, so that they are healed.
    pub fn mark_lost(&self, pages: &[PageNo]) {
        let state = &mut *self.state.borrow_mut();
        for page in pages.iter().filter(|page| Node::at(**page, state.pages).is_some()).collect::<Vec<_>>() {
            state.lose(*page);
        }
    }

    pub fn lost_count(&self) -> usize {
        self.state.borrow().lost.len()
    }

    pub fn counters(&self) -> Counters {
        Counters {
            flushes: self.log.flushes.get(),
            bytes_logged: self.log.blocks_logged.get() * PAGE_SIZE as u64,
            ..self.state.borrow().counters
        }
    }
}
