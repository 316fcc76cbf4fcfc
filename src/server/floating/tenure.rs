//! What a primary does for its floating addresses: it passes its lease on to the guard, and keeps the list of
//! connections in the box.
//!
//! A connection leaves the list when its client knows that it has ended: it was closed under an unbroken lease, or it
//! has been tickled. The list is only an aid, so a failure to keep it stops nothing.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::future::{pending, poll_fn};
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_lite::FutureExt;
use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::orders::{Connection, Order, TICKLES_MAX};
use super::{Float, guard};
use crate::disk::{Abort, Failure, Store, Txn};
use crate::fs::{self, state};
use crate::io::Instant;
use crate::io::uring::{Core, Receiver};

const SLOT: state::Slot = state::Slot::new(33);
/// For each page of the budget for protocol state, which makes the list at most about 4% of it.
const CONNECTIONS_PER_PAGE: u64 = 2;
/// How many one transaction adds, and removes.
const CHANGES_MAX: usize = 64;
const RENEWALS_PER_LEASE: u32 = 10;
const RETRY: Duration = Duration::from_secs(10);

/// The key of an entry, which has no value. An IPv4 address is mapped to IPv6.
///
/// ```text
/// 0  floating address    16  its port    18  client's address    34  its port
/// ```
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Key([End; 2]);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct End([u8; 16], U16);

impl Key {
    fn of(connection: &Connection) -> Key {
        Key([connection.local, connection.peer].map(|end| End(crate::io::address::octets(end.ip()), end.port().into())))
    }

    fn connection(&self) -> Connection {
        let [local, peer] = self.0.map(|end| SocketAddr::new(Ipv6Addr::from(end.0).to_canonical(), end.1.get()));
        Connection { local, peer }
    }
}

/// A box's [`Float`], on the box's core.
pub struct Keeper {
    float: Arc<Float>,
    bell: Receiver<()>,
}

impl Keeper {
    pub fn new(core: &Core, float: Arc<Float>) -> Keeper {
        Keeper { bell: float.bell.receiver(core), float }
    }

    pub fn problems(&self) -> Vec<String> {
        self.float.report().problems.clone()
    }

    pub fn cut_off(&self) -> Option<String> {
        self.float.report().cut_off.clone()
    }

    /// Runs while this member is primary. When it is dropped the addresses stay for the moment, so they do not move in
    /// an election that the same member wins.
    pub async fn run(&self, store: &Store) {
        let (host, _resignation) = (store.host(), Resignation(&self.float));
        while let Ok(box_id) = store.transact(|txn| Ok(txn.box_id())).await {
            self.float.identify(box_id);
            self.float.order(&Order::Serve(store.epoch().unwrap_or_default()), None);
            let until = Cell::new(Instant(u64::MAX));
            let renew = async {
                loop {
                    until.set(store.lease().unwrap_or_default());
                    self.float.hold(until.get());
                    host.sleep(self.float.lease / RENEWALS_PER_LEASE).await;
                }
            };
            // This comes first, so that nothing is struck off the list once the guard may have given up.
            let lapsed = poll_fn(|_| if host.now() < until.get() { Poll::Pending } else { Poll::Ready(()) });
            lapsed.or(renew).or(self.keep_list(store)).await;
            host.yield_now().await;
        }
    }

    async fn keep_list(&self, store: &Store) {
        loop {
            let Err(failure) = self.follow_roll(store).await;
            if failure != Failure::NotPrimary {
                tracing::warn!("cannot list the clients of the floating address, so a failover may be slow: {failure}");
            }
            store.host().sleep(RETRY).await;
        }
    }

    async fn follow_roll(&self, store: &Store) -> Result<std::convert::Infallible, Failure> {
        let host = store.host();
        let mut listed = store.transact(list).await?;
        let mut inherited = listed.clone();
        for some in Vec::from_iter(listed.iter().copied()).chunks(TICKLES_MAX) {
            self.float.order(&Order::Tickle(some.to_vec()), None);
        }
        let tickled = host.now() + Duration::from_millis(guard::ROUNDS[guard::ROUNDS.len() - 1]);
        loop {
            let Some(open) = self.float.connections() else { return pending().await };
            if host.now() >= tickled {
                inherited.clear();
            }
            let new: Vec<_> = open.difference(&listed).take(CHANGES_MAX).copied().collect();
            let ended = listed.difference(&open).filter(|connection| !inherited.contains(connection));
            let ended: Vec<_> = ended.take(CHANGES_MAX).copied().collect();
            let mut added = 0;
            if !(new.is_empty() && ended.is_empty()) {
                added = store.transact(|txn| amend(txn, listed.len() - ended.len(), &new, &ended)).await?;
                listed.retain(|connection| !ended.contains(connection));
                listed.extend(&new[..added]);
            }
            if added == 0 && ended.is_empty() {
                let forgotten =
                    async { if inherited.is_empty() { pending().await } else { host.sleep_until(tickled).await } };
                forgotten.or(async { drop(self.bell.receive().await) }).await;
            }
        }
    }
}

struct Resignation<'a>(&'a Float);

impl Drop for Resignation<'_> {
    fn drop(&mut self) {
        self.0.order(&Order::Resign, None);
    }
}

fn list(txn: &mut Txn<'_>) -> Result<BTreeSet<Connection>, Abort> {
    let mut listed = BTreeSet::new();
    if !txn.is_empty() {
        let _ = state::tree(txn, SLOT)?.scan::<(), Abort>(txn, &[], |_, item| {
            listed.insert(Key::ref_from_bytes(item.key).or(Err(Abort::Damaged(item.page)))?.connection());
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(listed)
}

/// Returns how many of the `new` there was room for, beside those that are `kept`.
fn amend(txn: &mut Txn<'_>, kept: usize, new: &[Connection], ended: &[Connection]) -> Result<usize, Abort> {
    txn.begin_change()?;
    let formatted = fs::format(txn);
    if fs::Error::settle(txn, formatted)?.is_err() {
        return Err(Abort::NoSpace);
    }
    for connection in ended {
        state::remove(txn, SLOT, Key::of(connection).as_bytes())?;
    }
    let room = ((state::pages_total(txn) * CONNECTIONS_PER_PAGE) as usize).saturating_sub(kept).min(new.len());
    for connection in &new[..room] {
        state::insert(txn, SLOT, Key::of(connection).as_bytes(), &[])?;
    }
    Ok(room)
}
