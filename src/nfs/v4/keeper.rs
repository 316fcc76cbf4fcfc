//! A primary's chores: taking over its predecessor's clients, ending those that have fallen silent, revoking
//! delegations that are not returned, and telling waiters of free locks.

use std::time::Duration;

use futures_lite::future::{or, zip};

use super::courier::Errand;
use super::locking::ready_waiters;
use super::records::{Class, ClientId, HolderKey, StateKey, standing};
use super::states::State;
use super::{LEASE_SECONDS, Live, budget, clients};
use crate::disk::{Failure, Store, Txn};
use crate::fs::{self, InodeNo};
use crate::nfs::Server;
use crate::nfs::locks::Changed;

const TICK: Duration = Duration::from_secs(1);
/// How many clients one transaction takes over.
const ADOPTIONS_MAX: usize = 256;
/// How many states one transaction looks at when a client loses all its delegations.
const REVOCATIONS_MAX: usize = 32;

/// One transaction of a chore.
pub(super) async fn attempt<T>(
    store: &Store,
    mut body: impl FnMut(&mut Txn<'_>) -> Result<T, fs::Error>,
) -> Result<Result<T, fs::Error>, Failure> {
    let transaction = |txn: &mut Txn<'_>| {
        let result = fs::format(txn).and_then(|()| body(txn));
        fs::Error::settle(txn, result)
    };
    store.transact(transaction).await
}

/// Why a chore was not done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undone {
    #[error(transparent)]
    Store(#[from] Failure),
    #[error(transparent)]
    Box(#[from] fs::Error),
}

impl Server {
    /// Ends when this member is no longer primary.
    pub(in crate::nfs) async fn keep(&self, store: &Store, live: &Live) {
        let leases = or(self.keep_time(store, live), self.enforce_deadlines(store, live));
        zip(leases, zip(self.run_errands(store, live), self.watch_locks(store, live))).await;
    }

    /// Ends a client at once, with all its state, as if its lease had run out. Returns whether there was such a client.
    pub async fn expel(&self, store: &Store, id: u64) -> Result<bool, Undone> {
        self.dismiss(store, &self.live(), ClientId::new(id), || true).await.map(|client| client.is_some())
    }

    /// Returns whether to go on. A chore that fails is done again later.
    async fn survive(&self, store: &Store, chore: &str, outcome: Result<(), Undone>) -> bool {
        match outcome {
            Ok(()) => {}
            Err(Undone::Store(Failure::NotPrimary)) => return false,
            Err(undone) => self.complain(store, chore, None, &undone.to_string(), None).await,
        }
        true
    }

    async fn keep_time(&self, store: &Store, live: &Live) {
        loop {
            let adopted = adopt(store, live).await;
            if !self.survive(store, "taking over NFSv4 clients", adopted).await {
                return;
            } else if adopted.is_ok() {
                break;
            }
            store.host().sleep(TICK * LEASE_SECONDS as u32).await;
        }
        loop {
            live.leased.wait_until(|| live.has_leases()).await;
            store.host().sleep(TICK).await;
            // While changes wait, so may the calls that would renew a lease.
            if store.transact(|txn| txn.begin_change()).await == Err(Failure::NotPrimary) {
                return;
            }
            live.clock.update(|seconds| seconds + 1);
            // A waiter need not ask again, and the holder's renewals have undone its wish.
            if live.has_new_timeout() {
                self.locks.announce_all();
            }
            live.due.notify();
        }
    }

    async fn enforce_deadlines(&self, store: &Store, live: &Live) {
        loop {
            let mut outcomes = Vec::new();
            for client in live.lapsed() {
                outcomes.push(("ending an NFSv4 client", self.expire(store, live, client).await));
            }
            for client in live.deserters() {
                outcomes.push(("revoking delegations", self.revoke_all(store, live, client).await));
            }
            for delegation in live.overdue() {
                outcomes.push(("revoking a delegation", self.revoke(store, live, delegation).await));
            }
            outcomes.push(("making room for NFSv4 clients", self.make_room(store, live).await));
            for (chore, outcome) in outcomes {
                if !self.survive(store, chore, outcome).await {
                    return;
                }
            }
            live.due.notified().await;
        }
    }

    async fn make_room(&self, store: &Store, live: &Live) -> Result<(), Undone> {
        while let Some(client) = live.longest_silent()
            && attempt(store, budget::is_short).await??
            && live.want_state_of(client)
        {
            self.expire(store, live, client).await?;
        }
        Ok(())
    }

    async fn expire(&self, store: &Store, live: &Live, client: ClientId) -> Result<(), Undone> {
        let silence = live.silence(client);
        if let Some(Some(name)) = self.dismiss(store, live, client, || live.has_lapsed(client)).await? {
            tracing::warn!("the NFSv4 client '{name}' has been silent for {silence} s, and loses its opens and locks");
        }
        Ok(())
    }

    /// If the client was there to dismiss, gives its name too if it had any state.
    async fn dismiss(
        &self,
        store: &Store,
        live: &Live,
        id: ClientId,
        is_due: impl Fn() -> bool,
    ) -> Result<Option<Option<String>>, Undone> {
        let depart = |txn: &mut Txn<'_>| {
            txn.begin_change()?;
            if !is_due() {
                return Ok(None);
            }
            let had_state = super::records::Tally::read(txn, id)?.states() > 0;
            let name = clients::get(txn, id)?.map(|client| had_state.then(|| client.label()));
            clients::depart(txn, id)?;
            Ok(Some(name))
        };
        let Some(name) = attempt(store, depart).await?? else { return Ok(None) };
        live.end_lease(id);
        self.clear_away(store, live, id).await.map(|()| name)
    }

    /// Removes what a client that has departed has left.
    pub(super) async fn clear_away(&self, store: &Store, live: &Live, client: ClientId) -> Result<(), Undone> {
        let step = |txn: &mut Txn<'_>| {
            let is_done = clients::clear_away(txn, &self.locks, client)?;
            self.note_orphans(txn)?;
            Ok(is_done)
        };
        while !attempt(store, step).await?? {}
        live.forget(client);
        Ok(())
    }

    async fn revoke(&self, store: &Store, live: &Live, key: StateKey) -> Result<(), Undone> {
        let revoke = |txn: &mut Txn<'_>| {
            txn.begin_change()?;
            let Some(state) = State::get(txn, key)?.filter(|state| state.record.class.is_delegation()) else {
                return Ok(None);
            };
            let path = fs::path_of(txn, state.record.file().inode)?;
            Ok(Some((path, self.take_back(txn, live, vec![state])?)))
        };
        if let Some((path, name)) = attempt(store, revoke).await?? {
            tracing::warn!("the NFSv4 client '{name}' did not return its delegation of {path}, which is revoked");
        }
        live.note_return(key);
        Ok(())
    }

    /// Stops if the client is heard again.
    async fn revoke_all(&self, store: &Store, live: &Live, client: ClientId) -> Result<(), Undone> {
        let (mut after, mut revoked, mut name) = (Some(0), Vec::new(), String::new());
        while let Some(from) = after {
            let step = |txn: &mut Txn<'_>| {
                txn.begin_change()?;
                let (mut states, mut last) = (Vec::new(), from);
                while states.len() < REVOCATIONS_MAX
                    && live.has_deserted(client)
                    && let Some(state) = State::next_of(txn, client, last)?
                {
                    last = state.key.number.get();
                    states.push(state);
                }
                let next = (states.len() == REVOCATIONS_MAX).then_some(last);
                states.retain(|state| state.record.class.is_delegation());
                let keys = Vec::from_iter(states.iter().map(|state| state.key));
                Ok((next, keys, self.take_back(txn, live, states)?))
            };
            let (next, keys, label) = attempt(store, step).await??;
            (after, name) = (next, name.max(label));
            revoked.extend(keys);
            live.recalls.wake_held_calls();
        }
        if !revoked.is_empty() {
            let count = revoked.len();
            tracing::warn!(
                "the NFSv4 client '{name}' is silent and ignored a recall, so its {count} delegations are revoked"
            );
        }
        revoked.into_iter().for_each(|key| live.note_return(key));
        Ok(())
    }

    /// Revokes delegations of one client, and gives its name if there were any.
    fn take_back(&self, txn: &mut Txn<'_>, live: &Live, delegations: Vec<State>) -> Result<String, fs::Error> {
        let Some(client) = delegations.first().map(|state| state.key.client) else { return Ok(String::new()) };
        for state in delegations {
            self.locks.announce(state.record.file().inode);
            // A client frees only the revoked delegations that it knows of.
            if live.is_disowned(state.key) { state.remove(txn) } else { state.revoke(txn) }?;
        }
        clients::note_revocations(txn, client)?;
        self.note_orphans(txn)?;
        Ok(clients::get(txn, client)?.map(|client| client.label()).unwrap_or_default())
    }

    async fn watch_locks(&self, store: &Store, live: &Live) {
        let watcher = self.locks.watch();
        // The last primary may have freed a lock and told nobody.
        let mut changed = Changed::All;
        loop {
            let files = match changed {
                Changed::Files(files) => files.into_iter().map(Some).collect(),
                Changed::All => vec![None],
            };
            for file in files {
                if !self.survive(store, "telling the waiters for a lock", tell_waiters(store, live, file).await).await {
                    return;
                }
            }
            changed = watcher.next().await;
        }
    }
}

/// Starts every client's lease afresh.
async fn adopt(store: &Store, live: &Live) -> Result<(), Undone> {
    let mut after = None;
    loop {
        let clients = attempt(store, |txn| Ok(clients::list(txn, after, ADOPTIONS_MAX)?)).await??;
        for (id, client) in &clients {
            match client.standing {
                standing::DEPARTED => live.end_lease(*id),
                standing::UNCONFIRMED => live.begin_lease(*id),
                _ => live.renew(*id),
            }
        }
        let Some((last, _)) = clients.get(ADOPTIONS_MAX - 1) else { return Ok(()) };
        after = Some(last.get());
    }
}

/// Of one file, or of all.
async fn tell_waiters(store: &Store, live: &Live, file: Option<InodeNo>) -> Result<(), Undone> {
    let mut next = Some(HolderKey::first(file.unwrap_or(InodeNo(0)), Class::WAITER));
    while let Some(from) = next {
        let ready;
        (ready, next) = attempt(store, |txn| ready_waiters(txn, live, from, file)).await??;
        ready.into_iter().for_each(|waiter| live.errands.add(waiter.client, Errand::Tell(waiter)));
    }
    Ok(())
}
