//! Changing an owner's claims on a file, while keeping the indexes and the counts that the limits rest on.
//!
//! An owner's name and a client's record exist exactly as long as they have a claim, so nothing needs to expire.

use std::ops::ControlFlow::{Break, Continue};

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::records::{self, CLIENT, Class, ClientKey, OwnerKey, PAGES, SLOT};
use super::{Client, Mode, OWNER_NAME_MAX, Owner, Range};
use crate::disk::{Abort, Txn};
use crate::fs::tree::Item;
use crate::fs::{InodeNo, state};
use crate::io::PAGE_SIZE;
use crate::nfs::slots;

/// What one client has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::nfs) struct Usage {
    pub client: Client,
    /// Locks, shares and waiters.
    pub claims: [u64; 3],
    /// Of all its keys and values.
    bytes: u64,
    /// See [`describe`].
    pub label: Vec<u8>,
}

impl Usage {
    fn decode(item: Item<'_>) -> Result<Usage, Abort> {
        let parse = || {
            let client = ClientKey::read_from_bytes(item.key.get(1..)?).ok()?.into();
            let (counts, label) = <[U64; 4]>::read_from_prefix(item.value).ok()?;
            let [locks, shares, waiters, bytes] = counts.map(U64::get);
            Some(Usage { client, claims: [locks, shares, waiters], bytes, label: label.to_vec() })
        };
        parse().ok_or(Abort::Damaged(item.page))
    }

    fn store(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        let ([locks, shares, waiters], key) = (self.claims, records::client_key(self.client));
        if self.claims == [0; 3] {
            return state::remove(txn, SLOT, &key).map(drop);
        }
        let counts = [locks, shares, waiters, self.bytes].map(U64::new);
        state::insert(txn, SLOT, &key, &[counts.as_bytes(), &self.label].concat())
    }
}

/// `None` for a client without claims.
pub(in crate::nfs) fn usage(txn: &mut Txn<'_>, client: Client) -> Result<Option<Usage>, Abort> {
    let entry = state::tree(txn, SLOT)?.get(txn, &records::client_key(client))?;
    entry.map(|entry| Usage::decode(entry.item())).transpose()
}

/// Up to `most` of the clients that have claims, in order, from `from` on.
pub(in crate::nfs) fn clients(txn: &mut Txn<'_>, from: Client, most: usize) -> Result<Vec<Usage>, Abort> {
    let mut clients = Vec::new();
    let _ = state::tree(txn, SLOT)?.scan(txn, &records::client_key(from), |_, item| {
        if clients.len() == most || item.key.first() != Some(&CLIENT) {
            return Ok::<_, Abort>(Break(()));
        }
        clients.push(Usage::decode(item)?);
        Ok(Continue(()))
    })?;
    Ok(clients)
}

/// Keeps a few hundred bytes about a client, for as long as it has claims.
pub(in crate::nfs) fn describe(txn: &mut Txn<'_>, client: Client, label: &[u8]) -> Result<(), Abort> {
    let Some(usage) = usage(txn, client)?.filter(|usage| usage.label != label) else { return Ok(()) };
    let pages_free = state::pages_free(txn)?;
    Usage { label: label.to_vec(), ..usage }.store(txn)?;
    count_pages(txn, pages_free)
}

/// The table may have a quarter of the budget for protocol state, and a client's entries may fill a quarter of that.
pub(in crate::nfs) fn has_room(txn: &mut Txn<'_>, owner: &Owner) -> Result<bool, Abort> {
    let quota = state::pages_total(txn) / 4;
    // What one call may add. A tree needs many pages to be deep, so this can be small where the quota is.
    let margin = (quota / 8).clamp(4, 4 * state::INSERT_PAGES_MAX);
    if owner.name.len() > OWNER_NAME_MAX || pages(txn)? + margin > quota {
        return Ok(false);
    }
    let (party, mut bytes) = (owner.client.party(), 0);
    let full = state::tree(txn, SLOT)?.scan(txn, &records::client_key(party), |_, item| {
        let usage = (item.key.first() == Some(&CLIENT)).then(|| Usage::decode(item)).transpose()?;
        let Some(usage) = usage.filter(|usage| usage.client.party() == party) else {
            return Ok::<_, Abort>(Break(false));
        };
        bytes += usage.bytes + item.value.len() as u64;
        Ok(if bytes < quota * PAGE_SIZE as u64 / 4 { Continue(()) } else { Break(true) })
    })?;
    Ok(full != Break(true))
}

/// How much of the budget for protocol state the table has.
pub(in crate::nfs) fn pages(txn: &mut Txn<'_>) -> Result<u64, Abort> {
    Ok(slots::get::<U64>(txn, SLOT, PAGES)?.map_or(0, U64::get))
}

/// Charges the table with what the budget has lost since it had `pages_free`.
fn count_pages(txn: &mut Txn<'_>, pages_free: u64) -> Result<(), Abort> {
    let before = pages(txn)?;
    if before == 0 {
        // Making room for the count may take a page itself.
        state::insert(txn, SLOT, PAGES, U64::ZERO.as_bytes())?;
    }
    let after = (before + pages_free).saturating_sub(state::pages_free(txn)?);
    if after == before { Ok(()) } else { state::insert(txn, SLOT, PAGES, U64::new(after).as_bytes()) }
}

/// One owner's claims on one file, being changed. Nothing else may change protocol state until it is closed.
#[must_use]
pub(in crate::nfs) struct Account {
    file: InodeNo,
    owner: OwnerKey,
    usage: Usage,
    pages_free: u64,
}

impl Account {
    pub fn open(txn: &mut Txn<'_>, file: InodeNo, owner: OwnerKey) -> Result<Account, Abort> {
        let newcomer = Usage { client: owner.client(), claims: [0; 3], bytes: 0, label: Vec::new() };
        let usage = usage(txn, owner.client())?.unwrap_or(newcomer);
        Ok(Account { file, owner, usage, pages_free: state::pages_free(txn)? })
    }

    /// Replaces the claim of this class that starts at the same byte, if there is one.
    pub fn put(&mut self, txn: &mut Txn<'_>, class: Class, range: Range, mode: Mode, note: &[u8]) -> Result<(), Abort> {
        let key = records::claim_key(class, self.file, self.owner, range.first);
        let existed = self.set(txn, &key, Some(&records::claim_value(range, mode, note)))?;
        self.usage.claims[class.index()] += u64::from(!existed);
        Ok(())
    }

    pub fn remove(&mut self, txn: &mut Txn<'_>, class: Class, first: u64) -> Result<(), Abort> {
        let existed = self.set(txn, &records::claim_key(class, self.file, self.owner, first), None)?;
        let count = &mut self.usage.claims[class.index()];
        *count = count.saturating_sub(existed.into());
        Ok(())
    }

    /// `name` is needed only if this may be the owner's first claim.
    pub fn close(mut self, txn: &mut Txn<'_>, name: &[u8]) -> Result<(), Abort> {
        let mut holds = false;
        for class in Class::ALL {
            holds = holds || records::has_claim(txn, class, self.file, self.owner)?;
        }
        let was_known = records::first_holding(txn, self.owner.as_bytes())?.is_some();
        self.set(txn, &records::holding_key(self.owner, self.file), holds.then_some(&[]))?;
        if was_known != records::first_holding(txn, self.owner.as_bytes())?.is_some() {
            self.set(txn, &records::owner_key(self.owner), holds.then_some(name))?;
        }
        self.usage.store(txn)?;
        count_pages(txn, self.pages_free)
    }

    /// Returns whether the key was there.
    fn set(&mut self, txn: &mut Txn<'_>, key: &[u8], value: Option<&[u8]>) -> Result<bool, Abort> {
        let old = state::tree(txn, SLOT)?.get(txn, key)?.map(|entry| entry.value().to_vec());
        let size = |value: Option<&[u8]>| value.map_or(0, |value| (key.len() + value.len()) as u64);
        self.usage.bytes = (self.usage.bytes + size(value)).saturating_sub(size(old.as_deref()));
        match value {
            _ if value == old.as_deref() => {}
            Some(value) => state::insert(txn, SLOT, key, value)?,
            None => drop(state::remove(txn, SLOT, key)?),
        }
        Ok(old.is_some())
    }
}
