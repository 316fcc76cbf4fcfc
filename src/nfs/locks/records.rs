//! The table's one tree, and how to read it. Numbers are big-endian in keys and little-endian in values.
//!
//! ```text
//! key                                 value
//! 0                                   pages of the tree (8)
//! 1 client                            locks, shares, waiters, bytes (8 each), its protocol's label
//! 2 client owner                      the owner's name
//! 3 client owner file                 nothing: the owner has a claim on the file
//! 4, 5 or 6 file client owner first   last (8), mode (1), a note: a lock, a share or a waiter
//! ```

use std::ops::ControlFlow::{self, Break, Continue};

use xxhash_rust::xxh3::xxh3_128;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, big_endian, little_endian};

use super::{Client, Lock, Mode, Owner, Range};
use crate::disk::{Abort, Txn};
use crate::fs::InodeNo;
use crate::fs::state::{self, Slot};
use crate::fs::tree::Item;
use crate::nfs::slots::key_of;

pub(super) const SLOT: Slot = Slot::new(32);
pub(super) const PAGES: &[u8] = &[0];
pub(super) const CLIENT: u8 = 1;
const OWNER: u8 = 2;
const HOLDING: u8 = 3;

/// What an owner can have on a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::nfs) enum Class {
    Lock = 4,
    /// Of the whole file. Its note is the access and the denial, a byte each.
    Share = 5,
    /// A lock that is asked for. Its note is its protocol's.
    Waiter = 6,
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Lock, Class::Share, Class::Waiter];

    pub(super) fn index(self) -> usize {
        self as usize - Class::Lock as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)] //
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct ClientKey {
    /// 0 for NFSv4, 1 for NLM.
    protocol: u8,
    id: big_endian::U64,
}

impl From<Client> for ClientKey {
    fn from(client: Client) -> ClientKey {
        match client {
            Client::V4(id) => ClientKey { protocol: 0, id: id.into() },
            Client::Nlm(id) => ClientKey { protocol: 1, id: id.into() },
        }
    }
}

impl From<ClientKey> for Client {
    fn from(key: ClientKey) -> Client {
        if key.protocol == 0 { Client::V4(key.id.get()) } else { Client::Nlm(key.id.get()) }
    }
}

/// An owner, without its long name. A client that makes two digests collide confuses only its own locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)] //
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(in crate::nfs) struct OwnerKey {
    client: ClientKey,
    digest: big_endian::U128,
}

impl OwnerKey {
    pub fn client(&self) -> Client {
        self.client.into()
    }
}

impl Owner {
    pub(in crate::nfs) fn key(&self) -> OwnerKey {
        OwnerKey { client: self.client.into(), digest: xxh3_128(&self.name).into() }
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct HoldingKey {
    tag: u8,
    owner: OwnerKey,
    file: big_endian::U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ClaimKey {
    class: u8,
    file: big_endian::U64,
    owner: OwnerKey,
    first: big_endian::U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct ClaimValue {
    last: little_endian::U64,
    /// 0 for shared, 1 for exclusive.
    mode: u8,
}

pub(super) fn client_key(client: Client) -> Vec<u8> {
    [&[CLIENT], ClientKey::from(client).as_bytes()].concat()
}

pub(super) fn owner_key(owner: OwnerKey) -> Vec<u8> {
    [&[OWNER], owner.as_bytes()].concat()
}

pub(super) fn holding_key(owner: OwnerKey, file: InodeNo) -> Vec<u8> {
    HoldingKey { tag: HOLDING, owner, file: file.0.into() }.as_bytes().to_vec()
}

pub(super) fn claim_key(class: Class, file: InodeNo, owner: OwnerKey, first: u64) -> Vec<u8> {
    ClaimKey { class: class as u8, file: file.0.into(), owner, first: first.into() }.as_bytes().to_vec()
}

pub(super) fn claim_value(range: Range, mode: Mode, note: &[u8]) -> Vec<u8> {
    assert!(range.first <= range.last, "a range has at least one byte");
    [ClaimValue { last: range.last.into(), mode: mode as u8 }.as_bytes(), note].concat()
}

/// A lock, a share or a waiter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::nfs) struct Claim {
    pub class: Class,
    pub file: InodeNo,
    pub owner: OwnerKey,
    pub range: Range,
    pub mode: Mode,
    pub note: Vec<u8>,
}

impl Claim {
    fn decode(item: Item<'_>) -> Result<Claim, Abort> {
        let key: ClaimKey = key_of(item)?;
        let parse = || {
            let (value, note) = ClaimValue::ref_from_prefix(item.value).ok()?;
            Some(Claim {
                class: Class::ALL.into_iter().find(|class| *class as u8 == key.class)?,
                file: InodeNo(key.file.get()),
                owner: key.owner,
                range: Some(Range { first: key.first.get(), last: value.last.get() }).filter(|r| r.first <= r.last)?,
                mode: *[Mode::Shared, Mode::Exclusive].get(usize::from(value.mode))?,
                note: note.to_vec(),
            })
        };
        parse().ok_or(Abort::Damaged(item.page))
    }

    /// Its place in the order of [`list_claims`].
    pub fn key(&self) -> Vec<u8> {
        claim_key(self.class, self.file, self.owner, self.range.first)
    }

    /// Whether it would keep another owner from this lock.
    pub fn blocks(&self, range: Range, mode: Mode) -> bool {
        self.range.overlaps(range) && self.mode.max(mode) == Mode::Exclusive
    }

    pub fn clashes_with_share(&self, access: u32, deny: u32) -> bool {
        matches!(self.note[..], [its_access, its_deny] if u32::from(its_access) & deny | u32::from(its_deny) & access != 0)
    }

    /// With its owner's name.
    pub fn to_lock(&self, txn: &mut Txn<'_>) -> Result<Lock, Abort> {
        let name = state::tree(txn, SLOT)?.get(txn, &owner_key(self.owner))?.map(|entry| entry.value().to_vec());
        let owner = Owner { client: self.owner.client(), name: name.unwrap_or_default() };
        Ok(Lock { file: self.file, owner, range: self.range, mode: self.mode })
    }
}

/// Visits the entries whose keys start with `prefix`, until `visit` breaks with a value.
fn scan<B>(
    txn: &mut Txn<'_>,
    prefix: &[u8],
    mut visit: impl FnMut(Item<'_>) -> Result<ControlFlow<B>, Abort>,
) -> Result<Option<B>, Abort> {
    let flow = state::tree(txn, SLOT)?.scan(txn, prefix, |_, item| {
        Ok::<_, Abort>(if item.key.starts_with(prefix) { visit(item)?.map_break(Some) } else { Break(None) })
    })?;
    Ok(flow.break_value().flatten())
}

/// What the keys of claims start with. `owner` is an owner's key, or empty.
pub(in crate::nfs) fn prefix(class: Class, file: InodeNo, owner: &[u8]) -> Vec<u8> {
    [&[class as u8][..], &file.0.to_be_bytes(), owner].concat()
}

/// Visits everybody's claims of one class on a file, until `visit` breaks with a value.
pub(in crate::nfs) fn claims_on<B>(
    txn: &mut Txn<'_>,
    class: Class,
    file: InodeNo,
    mut visit: impl FnMut(Claim) -> ControlFlow<B>,
) -> Result<Option<B>, Abort> {
    scan(txn, &prefix(class, file, &[]), |item| Claim::decode(item).map(&mut visit))
}

/// In order of their first bytes.
pub(in crate::nfs) fn claims_of(
    txn: &mut Txn<'_>,
    class: Class,
    file: InodeNo,
    owner: OwnerKey,
) -> Result<Vec<Claim>, Abort> {
    let mut claims = Vec::new();
    scan::<()>(txn, &prefix(class, file, owner.as_bytes()), |item| {
        claims.push(Claim::decode(item)?);
        Ok(Continue(()))
    })?;
    Ok(claims)
}

pub(super) fn has_claim(txn: &mut Txn<'_>, class: Class, file: InodeNo, owner: OwnerKey) -> Result<bool, Abort> {
    Ok(scan(txn, &prefix(class, file, owner.as_bytes()), |_| Ok(Break(())))?.is_some())
}

/// An owner, and a file on which it has a claim. `holder` is the key of an owner or of a client.
pub(super) fn first_holding(txn: &mut Txn<'_>, holder: &[u8]) -> Result<Option<(OwnerKey, InodeNo)>, Abort> {
    let holding = scan(txn, &[&[HOLDING], holder].concat(), |item| key_of::<HoldingKey>(item).map(Break))?;
    Ok(holding.map(|key| (key.owner, InodeNo(key.file.get()))))
}

/// Up to `most` claims whose keys follow `after`: the locks, then the shares, then the waiters.
pub(in crate::nfs) fn list_claims(txn: &mut Txn<'_>, after: Option<&[u8]>, most: usize) -> Result<Vec<Claim>, Abort> {
    let from = [after.unwrap_or_default(), &[0]].concat().max(vec![Class::Lock as u8]);
    let mut claims = Vec::new();
    let _ = state::tree(txn, SLOT)?.scan(txn, &from, |_, item| {
        if claims.len() == most {
            return Ok::<_, Abort>(Break(()));
        }
        claims.push(Claim::decode(item)?);
        Ok(Continue(()))
    })?;
    Ok(claims)
}
