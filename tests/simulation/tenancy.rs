//! What the NFSv4 clients do, and the model that their replies must agree with.
//!
//! - Each of a few locks guards a counter. A lock is never granted while another client believes that it has it, nor
//!   denied while none could have it, and its holder finds the count that the last holder left.
//! - A stateid's seqid counts its changes exactly, and a name is made once and removed once.
//! - A file that is open keeps its contents after it has lost its name.
//! - No write, of either version, is answered while another client believes in a delegation that it had before.
//!
//! A client believes in a lock or a delegation from the reply that grants it until it sends the call that gives it up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use echo::io::Signal;
use echo::nfs::client as v3;
use echo::nfs::v4::client::*;
use futures_lite::future::{or, zip};

use crate::clients::{Crowd, Mount};
use crate::cluster::Cluster;
use crate::history::{Wire, creation};
use crate::tenant::Tenant;

const LOCKS: usize = 2;
const CACHED_FILES: usize = 4;
/// The slots for work, for returning delegations, and for renewing the lease.
const WORK: u32 = 0;
const RETURNS: u32 = 1;
const RENEWALS: u32 = 2;

#[derive(Default)]
struct Guard {
    holder: Cell<Option<u8>>,
    /// The clients that have asked for it and not yet heard that they lack it, and how often one has joined them.
    contenders: Cell<u32>,
    contests: Cell<u64>,
    count: Cell<u64>,
}

#[derive(Clone, Copy)]
struct Files {
    root: Handle,
    counters: Handle,
    cached: [Handle; CACHED_FILES],
}

#[derive(Default)]
pub struct Tenancy {
    files: Cell<Option<Files>>,
    guards: [Guard; LOCKS],
    /// By client and file.
    delegations: RefCell<BTreeMap<(u8, usize), StateId>>,
    closing: Cell<bool>,
    present: Cell<u8>,
    changed: Signal,
}

impl Tenancy {
    pub fn start(cluster: &Rc<Cluster>, crowd: &Rc<Crowd>, clients: u8) -> Rc<Tenancy> {
        let tenancy = Rc::new(Tenancy { present: clients.into(), ..Tenancy::default() });
        for number in 0..clients {
            let (all, tenancy, crowd) = (crowd, tenancy.clone(), crowd.clone());
            let (tenant, mut mount) =
                (Tenant::new(cluster, number, &crowd.damage_possible), Mount::new(cluster, 100 + number));
            mount.damage_possible = crowd.damage_possible.clone();
            all.admit(tenant.host.clone().start(async move {
                if number == 0 {
                    tenancy.files.set(Some(Files::create(&mut mount).await));
                    tenancy.changed.notify();
                }
                let files = tenancy.changed.wait_for(|| tenancy.files.get()).await;
                tenant.join().await;
                Lodger { tenancy: &tenancy, tenant: &tenant, files, done: Cell::new(false) }.live(&crowd, mount).await;
                tenant.leave().await;
                tenancy.present.update(|count| count - 1);
            }));
        }
        tenancy
    }

    /// Every client checks what it holds, gives it up, and leaves.
    pub async fn end(&self, cluster: &Cluster) {
        self.closing.set(true);
        self.changed.notify();
        cluster.wait_until("the NFSv4 clients to leave", || self.present.get() == 0).await;
    }
}

impl Files {
    async fn create(mount: &mut Mount) -> Files {
        let (root, mut made) = (mount.root().await, Vec::new());
        for number in 0..=CACHED_FILES {
            made.push(mount.call(&creation(root, &format!("tenants-{number}"))).await.unwrap().handle.unwrap());
        }
        Files { root, counters: made.pop().unwrap(), cached: made.try_into().unwrap() }
    }
}

/// One client's part.
struct Lodger<'a> {
    tenancy: &'a Tenancy,
    tenant: &'a Tenant,
    files: Files,
    done: Cell<bool>,
}

/// What it has open and locked.
struct Holdings {
    counters: StateId,
    /// Each lock has an owner of its own.
    lockers: [Option<StateId>; LOCKS],
    nameless: Option<(Handle, StateId, Vec<u8>)>,
}

impl Lodger<'_> {
    async fn live(&self, crowd: &Crowd, mount: Mount) {
        let chores = zip(self.return_delegations(), self.renew());
        let work = async {
            self.work(crowd, mount).await;
            self.done.set(true);
            self.tenant.called.notify();
        };
        zip(work, chores).await;
        for file in 0..CACHED_FILES {
            self.give_back(WORK, file).await;
        }
    }

    async fn renew(&self) {
        let done = || self.tenant.called.wait_until(|| self.done.get());
        while self.tenant.host.timeout(Duration::from_secs(1), done()).await.is_none() {
            self.tenant.run(RENEWALS, &[]).await;
        }
    }

    async fn return_delegations(&self) {
        let next = || self.tenant.errands.borrow_mut().pop_front().map(Some).or(self.done.get().then_some(None));
        while let Some(errand) = self.tenant.called.wait_for(next).await {
            let CallbackOperation::Recall(recall) = errand else {
                tracing::info!("a waiter was told of a free lock");
                continue;
            };
            let file = self.files.cached.iter().position(|file| *file == recall.file).expect("no other is delegated");
            let known = self.tenancy.delegations.borrow().get(&(self.tenant.number, file)) == Some(&recall.stateid);
            if known {
                tracing::info!("a delegation was recalled");
                self.give_back(RETURNS, file).await;
            } else if self
                .tenant
                .on(RETURNS, recall.file, TestStateId { stateids: echo::rpc::xdr::Array(vec![recall.stateid]) })
                .await
                .unwrap()
                .0
                == [Ok(())]
            {
                // The recall has overtaken the reply that grants it.
                self.tenant.errands.borrow_mut().push_back(CallbackOperation::Recall(recall));
                self.tenant.host.sleep(Duration::from_millis(50)).await;
            }
        }
    }

    async fn give_back(&self, slot: u32, file: usize) {
        let Some(stateid) = self.tenancy.delegations.borrow_mut().remove(&(self.tenant.number, file)) else { return };
        self.tenant.on(slot, self.files.cached[file], DelegReturn { stateid }).await.expect("the delegation was kept");
    }

    async fn work(&self, crowd: &Crowd, mut mount: Mount) {
        let (tenant, fate) = (self.tenant, &self.tenant.cluster.fate);
        let open = Open::current("counters", share::BOTH | want::NONE);
        let counters = tenant.on(WORK, self.files.counters, open).await.unwrap().stateid;
        let mut holdings = Holdings { counters, lockers: [None; LOCKS], nameless: None };
        let closed = || async {
            self.tenancy.changed.wait_until(|| self.tenancy.closing.get()).await;
            None
        };
        while let Some(_turn) = or(closed(), async { Some(crowd.take_turn().await) }).await {
            let (lock, file) = fate.roll(|random| (random.usize(..LOCKS), random.usize(..CACHED_FILES)));
            match fate.roll(|random| random.u8(..10)) {
                0..4 => self.toggle_lock(&mut holdings, lock).await,
                4 => self.toggle_nameless(&mut holdings).await,
                5..8 => self.cache(file).await,
                _ => self.overwrite(file, fate.chance(0.5).then_some(&mut mount)).await,
            }
        }
        for lock in (0..LOCKS).filter(|lock| self.tenancy.guards[*lock].holder.get() == Some(tenant.number)) {
            self.toggle_lock(&mut holdings, lock).await;
        }
        if holdings.nameless.is_some() {
            self.toggle_nameless(&mut holdings).await;
        }
        tenant.on(WORK, self.files.counters, Close { seqid: 0, stateid: counters }).await.unwrap();
    }

    /// Takes the lock, or counts and releases it.
    async fn toggle_lock(&self, holdings: &mut Holdings, lock: usize) {
        let (tenant, guard, file, offset) =
            (self.tenant, &self.tenancy.guards[lock], self.files.counters, 8 * lock as u64);
        let before = holdings.lockers[lock];
        let after = if guard.holder.get() == Some(tenant.number) {
            let stateid = before.expect("it locked");
            let mut found = tenant.on(WORK, file, Read { stateid, offset, count: 8 }).await.unwrap().data.to_vec();
            found.resize(8, 0);
            assert_eq!(found, guard.count.get().to_be_bytes(), "a count was lost");
            guard.count.update(|count| count + 1);
            tenant
                .on(WORK, file, Write::stable(stateid, offset, guard.count.get().to_be_bytes().to_vec()))
                .await
                .unwrap();
            guard.holder.set(None);
            let after = tenant.on(WORK, file, Unlock::new(stateid, offset, 8)).await.expect("the lock was kept");
            guard.contenders.update(|count| count - 1);
            after
        } else {
            let was_free = guard.contenders.replace(guard.contenders.get() + 1) == 0;
            let contest = guard.contests.replace(guard.contests.get() + 1) + 1;
            match tenant
                .on(WORK, file, Lock::new(holdings.counters, vec![lock as u8], LockType::WriteWait, offset, 8))
                .await
            {
                Ok(after) => {
                    assert_eq!(guard.holder.replace(Some(tenant.number)), None, "a lock was granted twice");
                    after
                }
                Err(status) => {
                    assert!(status == Status::Denied && !(was_free && guard.contests.get() == contest), "{status:?}");
                    return guard.contenders.update(|count| count - 1);
                }
            }
        };
        assert_eq!(after.seqid, before.map_or(0, |before| before.seqid) + 1, "a change of a lock happened twice");
        holdings.lockers[lock] = Some(after);
    }

    /// Makes, writes and removes a file, or reads and closes the last one.
    async fn toggle_nameless(&self, holdings: &mut Holdings) {
        let (tenant, root, name) = (self.tenant, self.files.root, format!("nameless-{}", self.tenant.number));
        if let Some((file, stateid, data)) = holdings.nameless.take() {
            assert!(tenant.on(WORK, file, Read { stateid, offset: 0, count: 1 << 20 }).await.unwrap().data == data);
            tenant.on(WORK, file, Close { seqid: 0, stateid }).await.unwrap();
            return assert_eq!(tenant.on(WORK, file, GetAttr::of(&[])).await, Err(Status::Stale));
        }
        let create = Open::named("nameless", share::BOTH, &name, OpenHow::guarded(0o600));
        let results = tenant.run(WORK, &[PutFh { file: root }.into(), create.into(), GetFh {}.into()]).await;
        let (file, stateid) = (results.get::<GetFh>().unwrap(), results.get::<Open>().unwrap().stateid);
        tenant.on(WORK, root, Remove { name: name.into() }).await.unwrap();
        let data = tenant.cluster.fate.roll(|random| vec![random.u8(..); random.usize(1..80_000)]);
        tenant.on(WORK, file, Write::stable(stateid, 0, data.clone())).await.unwrap();
        holdings.nameless = Some((file, stateid, data));
    }

    /// Opens and closes a file, and keeps any delegation.
    async fn cache(&self, index: usize) {
        let (tenant, file) = (self.tenant, self.files.cached[index]);
        let access = if tenant.cluster.fate.chance(0.3) { share::BOTH } else { share::READ };
        let opened = tenant.on(WORK, file, Open::current("cache", access)).await.unwrap();
        assert_eq!(opened.stateid.seqid, 1, "an open happened twice");
        if let Some(stateid) = opened.delegation.stateid() {
            let earlier = self.tenancy.delegations.borrow_mut().insert((tenant.number, index), stateid);
            assert_eq!(earlier, None, "a delegation was lost");
        }
        tenant.on(WORK, file, Close { seqid: 0, stateid: opened.stateid }).await.unwrap();
    }

    /// Writes without an open, by version 3 if there is a mount.
    async fn overwrite(&self, index: usize, mount: Option<&mut Mount>) {
        let (tenant, file, delegations) = (self.tenant, self.files.cached[index], &self.tenancy.delegations);
        let mut in_the_way = delegations.borrow().clone();
        in_the_way.retain(|(holder, file), _| *file == index && (mount.is_some() || *holder != tenant.number));
        match mount {
            Some(mount) => _ = mount.call(&v3::Write::stable(file, 0, "three")).await.unwrap(),
            None => _ = tenant.on(WORK, file, Write::stable(StateId::ANONYMOUS, 0, "four")).await.unwrap(),
        }
        let is_kept = |(key, stateid)| delegations.borrow().get(key) == Some(stateid);
        assert!(!in_the_way.iter().any(is_kept), "a write went past a delegation");
    }
}
