//! Mending damaged pages and log batches from the other copies, and the scrubber that finds damage that nobody reads.
//!
//! A page is asked for by its checksum, so any peer that has that version will do, current or not, and a wrong answer
//! does no harm. A follower that has lost a page which keeps changing may never find its version anywhere. It asks the
//! primary to log that page whole instead.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use bytes::Bytes;

use super::election::{Plan, Seat, Set};
use super::message::{Note, join_batches, split_batches};
use super::storage::Storage;
use super::transport::Channel;
use super::{Replica, Scrub};
use crate::disk::{self, PageNo, Peers, Walk};
use crate::io::{HashMap, LocalFuture, PAGE_SIZE, Page, Signal, Task};

/// A follower may not have applied the wanted version yet, so a primary asks more than once.
const PRIMARY_ASKS: u32 = 3;
/// Fetches and relogs that this member works on at once for its peers. It turns down the rest.
const FAVOURS_MAX: usize = 64;
const HEAL_PAGES: usize = 64;
const HEAL_PAUSE_MIN: Duration = Duration::from_millis(50);
const HEAL_PAUSE_MAX: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Repairs {
    /// The fetches under way, each with its answer once that has come.
    fetches: RefCell<HashMap<u64, Option<Bytes>>>,
    answered: Signal,
    favours: Cell<usize>,
    pub batches_mended: Cell<u64>,
    pub scrub: Cell<Scrub>,
    scrubber: RefCell<Option<Task>>,
}

impl Repairs {
    pub fn fetched(&self, id: u64, bytes: Bytes) {
        if let Some(answer) = self.fetches.borrow_mut().get_mut(&id) {
            *answer = Some(bytes);
            self.answered.notify();
        }
    }

    pub fn end_scrub(&self) {
        self.scrubber.take();
    }
}

/// Forgets a fetch however its asker goes away.
struct Asking<'a>(&'a Repairs, u64);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.fetches.borrow_mut().remove(&self.1);
    }
}

impl Peers for Replica {
    fn fetch(&self, wanted: Vec<(PageNo, u64)>) -> LocalFuture<'_, Vec<Option<Page>>> {
        Box::pin(async move {
            let asks = if self.serving.borrow().is_some() { PRIMARY_ASKS } else { 1 };
            let mut found = vec![None; wanted.len()];
            for ask in 1..=asks {
                for peer in self.helpers().seats() {
                    self.fetch_from(peer, &wanted, &mut found).await;
                }
                if ask == asks || self.helpers().is_empty() || found.iter().all(Option::is_some) {
                    break;
                }
                self.host.sleep(self.config.lease / 4).await;
            }
            found
        })
    }
}

impl Replica {
    /// The other copies that can be asked.
    pub(super) fn helpers(&self) -> Set {
        let election = self.election.borrow();
        election.peers_where(|peer| peer.able != 0).and(election.rules().copies)
    }

    /// Mends a damaged log from the other copies' logs, and recovers the copy if that was enough.
    pub(super) async fn mend_log(&self, flushed: u64) -> Result<(), disk::Error> {
        let fetch = async |sequence| {
            let mut batches = Vec::new();
            for peer in self.helpers().seats() {
                batches.extend(self.ask(peer, Note::FetchBatches { sequence }).await.iter().flat_map(split_batches));
            }
            batches
        };
        let mended = disk::mend_log(&self.volume, flushed, fetch).await?;
        if mended > 0 {
            tracing::warn!("{mended} damaged batches of the log are repaired from another copy");
            self.repairs.batches_mended.update(|count| count + mended);
            self.set_storage(Storage::recover(&self.volume, self.cache_size.get(), false).await?);
        }
        Ok(())
    }

    /// Asks for the pages that have not been found yet, many at a time.
    async fn fetch_from(&self, peer: Seat, wanted: &[(PageNo, u64)], found: &mut [Option<Page>]) {
        let missing: Vec<_> = (0..wanted.len()).filter(|index| found[*index].is_none()).collect();
        for indexes in missing.chunks(FAVOURS_MAX / 2) {
            let question = |index: &usize| Note::Fetch { page: wanted[*index].0, checksum: wanted[*index].1 };
            let answers: Vec<_> = indexes.iter().map(|index| self.ask(peer, question(index))).collect();
            for (index, answer) in indexes.iter().zip(answers) {
                let Some(bytes) = answer.await else { return };
                found[*index] = (bytes.len() == PAGE_SIZE).then(|| Page::from_slice(&bytes));
            }
        }
    }

    /// The question goes out at once. `None` if the peer does not answer.
    fn ask(&self, peer: Seat, question: Note) -> impl Future<Output = Option<Bytes>> {
        let (id, repairs, transport) = (self.next_id(), &self.repairs, self.transport());
        repairs.fetches.borrow_mut().insert(id, None);
        let (asking, generation) = (Asking(repairs, id), transport.generation(peer));
        let posted = transport.post(peer, generation, Channel::Notes, question.encode(id));
        async move {
            let (_asking, ()) = (asking, posted.ok()?);
            let answer = repairs.answered.wait_for(|| repairs.fetches.borrow_mut().get_mut(&id)?.take().map(Some));
            let gone = async {
                self.changed.wait_until(|| !self.is_in_touch(peer) || transport.generation(peer) != generation).await;
                None
            };
            self.host.timeout(self.config.disk_timeout, futures_lite::future::or(answer, gone)).await?
        }
    }

    /// Runs `work` unless too much is being done for peers already.
    fn favour(&self, work: impl AsyncFnOnce(&Replica) + 'static) -> bool {
        let favours = &self.repairs.favours;
        let granted = favours.get() < FAVOURS_MAX;
        if granted {
            favours.update(|count| count + 1);
            self.detach(async |this| {
                work(this).await;
                this.repairs.favours.update(|count| count - 1);
            });
        }
        granted
    }

    fn answer(&self, peer: Seat, generation: u64, id: u64, bytes: Bytes) {
        let _ = self.transport().post(peer, generation, Channel::Notes, Note::Fetched(bytes).encode(id));
    }

    pub(super) fn answer_batches(&self, peer: Seat, generation: u64, id: u64, sequence: u64) {
        let search = async move |this: &Replica| {
            this.answer(peer, generation, id, join_batches(&disk::find_batches(&this.volume, sequence).await));
        };
        if !self.favour(search) {
            self.answer(peer, generation, id, Bytes::new());
        }
    }

    pub(super) fn answer_fetch(&self, peer: Seat, generation: u64, id: u64, page: PageNo, checksum: u64) {
        let answer = move |this: &Replica, contents: Option<Page>| {
            this.answer(
                peer,
                generation,
                id,
                contents.map(|page| Bytes::copy_from_slice(&page[..])).unwrap_or_default(),
            );
        };
        let cached = self.store().and_then(|store| store.find_in_pool(page, checksum));
        if cached.is_some()
            || !self.favour(async move |this| answer(this, this.volume.find_at_home(page, checksum).await))
        {
            answer(self, cached);
        }
    }

    pub(super) fn relog(&self, pages: Vec<PageNo>) {
        let Some(store) = self.store() else { return };
        self.favour(async move |_| {
            for page in pages.into_iter().take(HEAL_PAGES) {
                // If this fails, the follower asks again.
                let _ = store.transact(|txn| txn.relog(page)).await;
            }
        });
    }

    /// Keeps trying to mend the pages that are known to be damaged, less and less often while that gets nowhere.
    pub(super) async fn heal(&self) {
        let (mut from, mut pause, mut lost_before) = (PageNo(0), HEAL_PAUSE_MIN, 0);
        loop {
            let store = self.changed.wait_for(|| self.store().filter(|store| store.lost_count() > 0)).await;
            let pages = store.lost_pages(from, HEAL_PAGES);
            let Some(last) = pages.last() else {
                let stuck = std::mem::replace(&mut lost_before, store.lost_count()) == store.lost_count();
                (from, pause) = (PageNo(0), if stuck { HEAL_PAUSE_MAX.min(pause * 2) } else { HEAL_PAUSE_MIN });
                self.host.sleep(pause).await;
                continue;
            };
            from = PageNo(last.0 + 1);
            let still_lost = store.heal(pages).await;
            if let (Plan::Follow { leader, .. }, false) = (self.election.borrow().plan(), still_lost.is_empty()) {
                let (transport, note) = (self.transport(), Note::Relog(still_lost).encode(0));
                let _ = transport.post(leader, transport.generation(leader), Channel::Notes, note);
            }
            self.host.sleep(HEAL_PAUSE_MIN / 10).await;
        }
    }

    /// Starts reading every allocated page of this member's copy from its disk, at `rate` bytes a second at most, unless
    /// that is under way. [`Replica::status`] shows how it goes. Returns false if this member has no whole copy.
    pub fn scrub(&self, rate: u64) -> bool {
        let (Some(store), scrub) = (self.store(), &self.repairs.scrub) else { return false };
        if scrub.get().running {
            return true;
        }
        scrub.set(Scrub { running: true, pages: 0, ..scrub.get() });
        let task = self.spawn(async move |this| {
            let (scrub, before, mut walk) = (&this.repairs.scrub, store.counters(), Walk::since(0));
            store.checkpoint().await;
            while !store.log().is_closed()
                && let Some(visit) = walk.next(&store).await
            {
                let began = this.host.now();
                let pages = store.scrub(visit).await;
                scrub.update(|scrub| Scrub { pages: scrub.pages + pages as u64, ..scrub });
                let allowed = Duration::from_secs_f64((pages * PAGE_SIZE) as f64 / rate.max(1) as f64);
                this.host.sleep_until(began + allowed).await;
            }
            store.checkpoint().await;
            let (whole, after) = (!store.log().is_closed(), store.counters());
            scrub.update(|scrub| Scrub { running: false, completed: scrub.completed + u64::from(whole), ..scrub });
            tracing::info!(
                "scrub {} after {} pages: {} damaged, {} repaired",
                if whole { "finished" } else { "was interrupted" },
                scrub.get().pages,
                after.pages_damaged - before.pages_damaged,
                after.pages_repaired - before.pages_repaired,
            );
        });
        self.repairs.scrubber.replace(Some(task));
        true
    }
}
