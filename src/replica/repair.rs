//! Mending damaged pages from the other copies, and the scrubber that finds those that nobody reads.
//!
//! A page is asked for by its checksum, so any peer that has that version will do, current or not, and a wrong answer
//! does no harm. A follower that has lost a page which keeps changing may never find its version anywhere. It asks the
//! primary to log that page whole instead.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::election::{Plan, Seat};
use super::message::Note;
use super::transport::Channel;
use super::{Replica, Scrub};
use crate::disk::{PageNo, Peers, Walk};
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
    fetches: RefCell<HashMap<u64, Option<Option<Page>>>>,
    answered: Signal,
    favours: Cell<usize>,
    pub scrub: Cell<Scrub>,
    scrubber: RefCell<Option<Task>>,
}

impl Repairs {
    pub fn fetched(&self, id: u64, page: Option<Page>) {
        if let Some(answer) = self.fetches.borrow_mut().get_mut(&id) {
            *answer = Some(page);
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
    fn fetch(self: Rc<Self>, page: PageNo, checksum: u64) -> LocalFuture<'static, Option<Page>> {
        Box::pin(async move {
            let asks = if self.serving.borrow().is_some() { PRIMARY_ASKS } else { 1 };
            for ask in 1..=asks {
                let copies = self.election.borrow().rules().copies;
                let copies = self.election.borrow().peers_where(|peer| peer.able != 0).and(copies);
                for peer in copies.seats() {
                    if let Some(contents) = self.ask(peer, page, checksum).await {
                        return Some(contents);
                    }
                }
                if copies.is_empty() || ask == asks {
                    break;
                }
                self.host.sleep(self.config.lease / 4).await;
            }
            None
        })
    }
}

impl Replica {
    async fn ask(&self, peer: Seat, page: PageNo, checksum: u64) -> Option<Page> {
        let (id, repairs, transport) = (self.next_id(), &self.repairs, self.transport());
        repairs.fetches.borrow_mut().insert(id, None);
        let _asking = Asking(repairs, id);
        let generation = transport.generation(peer);
        transport.post(peer, generation, Channel::Notes, Note::Fetch { page, checksum }.encode(id)).ok()?;
        let answer = repairs.answered.wait_for(|| repairs.fetches.borrow_mut().get_mut(&id)?.take());
        let gone = async {
            self.changed.wait_until(|| !self.is_in_touch(peer) || transport.generation(peer) != generation).await;
            None
        };
        self.host.timeout(self.config.disk_timeout, futures_lite::future::or(answer, gone)).await?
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

    pub(super) fn answer_fetch(&self, peer: Seat, generation: u64, id: u64, page: PageNo, checksum: u64) {
        let answer = move |this: &Replica, contents| {
            let _ = this.transport().post(peer, generation, Channel::Notes, Note::Fetched(contents).encode(id));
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
