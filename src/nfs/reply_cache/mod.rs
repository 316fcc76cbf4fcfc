//! The reply cache, which makes a change happen once however often it is sent.
//!
//! - A reply is stored by the transaction that makes its change, so whichever member has the change has the reply.
//!   A duplicate that finds it has read its page, and so is not answered before the first call has committed.
//! - A call is known by its client's address, its xid, and a digest of its credentials, procedure and arguments.
//! - Every reply, but those abandoned to damage, is in one batch of its client, which loses its batches oldest first.
//! - Nothing is forgotten within [`LIFETIME`] while the budget for protocol state has room. Then old batches go. A recent one goes only
//!   from a client that has at least as many as the one whose call needs the room, unless that one has only a few.
//! - The cache has whatever part of that budget NFSv4 and the lock table do not use. Their limits leave it a quarter.
//! - Each client's record bounds the time of what it has lost, on a clock that never runs ahead of real time.
//!
//! A change dirties two pages here, both hot: its client's record, and the leaf with that client's latest replies.

pub(super) mod pack;
mod records;

use std::cmp::Reverse;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromZeros, IntoBytes};

pub(super) use self::records::ReplyKey;
use self::records::{Address, BATCH_CALLS, Batch, BatchKey, BoxTime, CallId, Client, Header};
use super::slots::{self, CACHE_BATCHES, CACHE_CLIENTS, CACHE_HEADER, CACHE_REPLIES, ONLY};
use super::{locks, v4};
use crate::disk::{Abort, Txn};
use crate::fs::state;
use crate::io::Instant;
use crate::rpc::{Auth, CallHeader, Groups};

/// A reply older than this goes before any other. By then Linux has resent a call three times.
const RECENT: Duration = Duration::from_secs(600);
/// A call that matches a reply older than this is a new one, from a client that has restarted with the same xids.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// A call held for no longer than this is as good as new.
const HELD_BRIEFLY: Duration = Duration::from_secs(1);
/// The most time that the box's clock loses when another process takes it over, besides the time that nobody ran it.
const CLOCK_STEP: Duration = Duration::from_secs(1);
/// Clients with no more batches than this lose them by age alone. Else a crowd of idle clients would leave an active
/// one no room even for the calls that it has in flight.
const BATCHES_MODEST: u64 = 4;
/// How many other clients one eviction considers.
const CANDIDATES_MAX: usize = 64;
/// Enough to remember one reply, which may insert into each of the four trees.
const PAGES_NEEDED: u64 = 4 * state::INSERT_PAGES_MAX;

impl ReplyKey {
    pub fn new(client: IpAddr, header: &CallHeader, arguments: &[u8]) -> ReplyKey {
        let mut words = [[0; 4]; 4 + Groups::MAX];
        words[0] = header.procedure.to_be_bytes();
        let mut count = 1;
        if let Auth::Sys(user) = &header.auth {
            for (word, id) in words[1..].iter_mut().zip([user.uid, user.gid].iter().chain(&*user.groups)) {
                *word = id.to_be_bytes();
                count += 1;
            }
        }
        let digest = xxh3_64_with_seed(arguments, xxh3_64_with_seed(words[..count].as_flattened(), 0));
        ReplyKey { client: client.into(), call: CallId { xid: header.xid.into(), digest: digest.into() } }
    }
}

/// A reading of one process's monotonic clock.
#[derive(Clone, Copy)]
pub(super) struct Now {
    /// Random, and the same for as long as `instant` is on the same clock.
    pub process: u64,
    pub instant: Instant,
}

/// The results that the call was first answered with.
pub(super) fn find(txn: &mut Txn<'_>, key: &ReplyKey) -> Result<Option<Vec<u8>>, Abort> {
    let entry = state::tree(txn, CACHE_REPLIES)?.get(txn, key.as_bytes())?;
    entry.map(|entry| pack::unpack(entry.value()).ok_or(Abort::Damaged(entry.item().page))).transpose()
}

/// Comes before trusting what [`find`] found. Drops the client's oldest batch if that has expired, and returns whether
/// it did. The transaction should then end, and the call start again.
pub(super) fn expire(txn: &mut Txn<'_>, key: &ReplyKey, now: Now) -> Result<bool, Abort> {
    let header = read_header(txn)?;
    let expired = |client: &Client| header.time_at(now).since(client.next_loss()) > LIFETIME;
    let Some(client) = read_client(txn, key.client)?.filter(expired) else { return Ok(false) };
    drop_batch(txn, header, key.client, client, Disposal::Remove).map(|()| true)
}

/// Whether a call that is not in the cache could have run, and been forgotten, in the `age` for which it was held.
pub(super) fn may_have_forgotten(txn: &mut Txn<'_>, key: &ReplyKey, age: Duration, now: Now) -> Result<bool, Abort> {
    if age <= HELD_BRIEFLY {
        return Ok(false);
    }
    let header = read_header(txn)?;
    let forgotten = read_client(txn, key.client)?.map_or(header.forgotten, |client| client.forgotten);
    // The age was measured on other hosts' clocks, which may run a little slower.
    Ok(forgotten != BoxTime::NEVER && header.time_at(now).since(forgotten) <= age.saturating_add(age / 16))
}

/// Comes before any other change in the transaction, and evicts a batch if room is getting short. Returns whether
/// [`remember`] may go ahead. If not, the transaction should end and the call start again, since there is no bound on
/// how many batches it takes to empty a page.
pub(super) fn make_room(txn: &mut Txn<'_>, key: &ReplyKey, now: Now) -> Result<bool, Abort> {
    make_room_for(txn, key.client, now)
}

/// The same, before adding to any other tree of protocol state.
pub(super) fn yield_room(txn: &mut Txn<'_>, now: Now) -> Result<bool, Abort> {
    make_room_for(txn, Address::new_zeroed(), now)
}

fn make_room_for(txn: &mut Txn<'_>, caller: Address, now: Now) -> Result<bool, Abort> {
    let (free, total) = (state::pages_free(txn)?, state::pages_total(txn));
    // Starting early spares nearly every call that extra transaction.
    if free >= PAGES_NEEDED + total / 16 || (total - free).saturating_sub(pages_of_others(txn)?) <= total / 4 {
        return Ok(true);
    }
    let evicted = match evict(txn, caller, now, Disposal::Remove) {
        Err(Abort::Damaged(_)) => {
            txn.rollback();
            evict(txn, caller, now, Disposal::Abandon)?
        }
        other => other?,
    };
    Ok(!evicted || state::pages_free(txn)? >= PAGES_NEEDED)
}

/// Those of NFSv4 and of the lock table. If a count is damaged, its pages are taken for the cache's.
fn pages_of_others(txn: &mut Txn<'_>) -> Result<u64, Abort> {
    let known = |count| if let Err(Abort::Damaged(_)) = count { Ok(0) } else { count };
    Ok(known(v4::pages(txn))?.saturating_add(known(locks::pages(txn))?))
}

/// Stores the results of a call that [`find`] did not.
pub(super) fn remember(txn: &mut Txn<'_>, key: &ReplyKey, results: &[u8], now: Now) -> Result<(), Abort> {
    let mut header = read_header(txn)?;
    let time = header.time_at(now);
    if header.keeper != now.process || time.since(header.time) >= CLOCK_STEP {
        header = Header { keeper: now.process.into(), keeper_instant: now.instant.0.into(), time, ..header };
        state::insert(txn, CACHE_HEADER, ONLY, header.as_bytes())?;
    }

    let newcomer = Client { forgotten: header.forgotten, ..Client::new_zeroed() };
    let mut client = read_client(txn, key.client)?.unwrap_or(newcomer);
    if client.open.count.get() as usize >= BATCH_CALLS {
        state::insert(txn, CACHE_BATCHES, batch_key(key.client, client.end.get()).as_bytes(), client.open.as_bytes())?;
        client.first_newest = client.next_loss();
        client.end = client.end.get().wrapping_add(1).into();
        client.open.count.set(0);
    }
    client.open.calls[client.open.count.get() as usize] = key.call;
    client.open.count += 1;
    client.open.newest = client.open.newest.max(time);
    state::insert(txn, CACHE_CLIENTS, key.client.as_bytes(), client.as_bytes())?;
    state::insert(txn, CACHE_REPLIES, key.as_bytes(), &pack::pack(results))
}

/// What becomes of an evicted batch and its replies.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Disposal {
    Remove,
    /// They keep their space: a damaged page of old replies must not stop every change.
    Abandon,
}

/// Takes the oldest batch from one client to make room for `caller`. Returns false if the cache is empty.
fn evict(txn: &mut Txn<'_>, caller: Address, now: Now, disposal: Disposal) -> Result<bool, Abort> {
    let mut header = read_header(txn)?;
    let Some((address, client)) = choose_victim(txn, &mut header, caller, now)? else { return Ok(false) };
    drop_batch(txn, header, address, client, disposal).map(|()| true)
}

fn drop_batch(
    txn: &mut Txn<'_>,
    mut header: Header,
    address: Address,
    mut client: Client,
    disposal: Disposal,
) -> Result<(), Abort> {
    let mut batch = None;
    if client.full_batches() == 0 {
        batch = Some(client.open).filter(|_| disposal == Disposal::Remove);
        header.forgotten = header.forgotten.max(client.forgotten).max(client.open.newest);
        state::remove(txn, CACHE_CLIENTS, address.as_bytes())?;
    } else {
        if disposal == Disposal::Remove {
            let key = batch_key(address, client.first.get());
            batch = read_batch(txn, key)?;
            state::remove(txn, CACHE_BATCHES, key.as_bytes())?;
        }
        client.forgotten = batch.map_or(client.forgotten, |batch| batch.newest.max(client.forgotten));
        client.first += 1;
        match read_batch(txn, batch_key(address, client.first.get())) {
            Ok(Some(next)) => client.first_newest = next.newest,
            Ok(None) | Err(Abort::Damaged(_)) => {}
            Err(abort) => return Err(abort),
        }
        state::insert(txn, CACHE_CLIENTS, address.as_bytes(), client.as_bytes())?;
    }
    for &call in batch.iter().flat_map(|batch| batch.calls.iter().take(batch.count.get() as usize)) {
        state::remove(txn, CACHE_REPLIES, ReplyKey { client: address, call }.as_bytes())?;
    }
    state::insert(txn, CACHE_HEADER, ONLY, header.as_bytes())
}

/// Picks among the caller and the clients at the hand, which then moves past them.
fn choose_victim(
    txn: &mut Txn<'_>,
    header: &mut Header,
    caller: Address,
    now: Now,
) -> Result<Option<(Address, Client)>, Abort> {
    let time = header.time_at(now);
    let rank = |client: &Client| {
        let old = time.since(client.next_loss()) > RECENT;
        (old, if old { 0 } else { client.full_batches().saturating_sub(BATCHES_MODEST) }, Reverse(client.next_loss()))
    };
    let mut victim = read_client(txn, caller)?.map(|client| (caller, client));
    let mut considered = 0;
    let start = std::mem::replace(&mut header.hand, Address::new_zeroed());
    // Going round to the first client means that a short list is always considered whole.
    for from in [start, Address::new_zeroed()] {
        let flow = state::tree(txn, CACHE_CLIENTS)?.scan(txn, from.as_bytes(), |_, item| {
            let (address, client) = (slots::key_of(item)?, slots::value_of(item)?);
            if considered == CANDIDATES_MAX {
                return Ok::<_, Abort>(ControlFlow::Break(address));
            }
            considered += 1;
            if victim.as_ref().is_none_or(|(_, best)| rank(&client) > rank(best)) {
                victim = Some((address, client));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        header.hand = flow.break_value().unwrap_or(header.hand);
        if flow.is_break() || from == Address::new_zeroed() {
            break;
        }
    }
    Ok(victim)
}

impl Header {
    /// A process can tell how much time has passed only since it set the clock itself.
    fn time_at(&self, now: Now) -> BoxTime {
        let ours = self.keeper == now.process;
        if ours { self.time.plus(now.instant - Instant(self.keeper_instant.get())) } else { self.time }
    }
}

fn read_header(txn: &mut Txn<'_>) -> Result<Header, Abort> {
    Ok(slots::get(txn, CACHE_HEADER, ONLY)?.unwrap_or(Header { time: BoxTime::START, ..Header::new_zeroed() }))
}

fn read_client(txn: &mut Txn<'_>, address: Address) -> Result<Option<Client>, Abort> {
    slots::get(txn, CACHE_CLIENTS, address.as_bytes())
}

fn read_batch(txn: &mut Txn<'_>, key: BatchKey) -> Result<Option<Batch>, Abort> {
    slots::get(txn, CACHE_BATCHES, key.as_bytes())
}

fn batch_key(client: Address, number: u64) -> BatchKey {
    BatchKey { client, number: number.into() }
}
