//! Opens, delegations, lockers and waiters: found by their stateid, or by their file.
//!
//! - Every state is counted in its client's tally, and every one but a revoked delegation is in one index.
//! - An open or a delegation holds its file, which therefore outlives its last name.
//! - What can stop a call that has no open (a delegation, an open that denies) has an index of its own, which plain
//!   opens leave alone. So such a call searches only a small tree.

use std::ops::ControlFlow::{self, Break, Continue};

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::budget::{delete, put};
use super::records::{Class, ClientId, HolderKey, StateKey, StateRecord, Tally};
use super::wire::{StateId, share};
use crate::disk::{Abort, Txn};
use crate::fs::state::{self, Slot};
use crate::fs::tree::Item;
use crate::fs::{self, FileId, InodeNo};
use crate::nfs::slots::{self, V4_CLAIMS, V4_OPENS, V4_STATES, V4_WAITERS};

impl Class {
    pub fn open(access: u32, deny: u32) -> Class {
        Class((access | deny << 2) as u8)
    }

    pub fn is_open(self) -> bool {
        self.0 < Class::READ_DELEGATION.0
    }

    pub fn is_delegation(self) -> bool {
        matches!(self, Class::READ_DELEGATION | Class::WRITE_DELEGATION)
    }

    /// What an open or a delegation lets its holder do.
    pub fn access(self) -> u32 {
        match self {
            Class::READ_DELEGATION => share::READ,
            Class::WRITE_DELEGATION => share::BOTH,
            _ if self.is_open() => u32::from(self.0) & share::BOTH,
            _ => share::NONE,
        }
    }

    pub fn deny(self) -> u32 {
        if self.is_open() { u32::from(self.0 >> 2) } else { share::NONE }
    }

    /// Whether it is an open that denies this access, or has access that this would deny.
    pub fn clashes(self, access: u32, deny: u32) -> bool {
        self.is_open() && (self.deny() & access | self.access() & deny) != 0
    }

    fn index(self) -> Slot {
        match self {
            Class::WAITER => V4_WAITERS,
            _ if self.is_delegation() || self.deny() != share::NONE => V4_CLAIMS,
            _ => V4_OPENS,
        }
    }

    fn holds_file(self) -> bool {
        self.is_open() || self.is_delegation()
    }
}

/// The classes of the states on one file.
#[derive(Clone, Copy)]
pub(super) struct Classes(u64);

impl Classes {
    /// Only delegations, and opens that deny.
    pub fn claimed(txn: &mut Txn<'_>, file: InodeNo) -> Result<Classes, Abort> {
        Classes(0).with(txn, V4_CLAIMS, file)
    }

    /// All but waiters.
    pub fn all(txn: &mut Txn<'_>, file: InodeNo) -> Result<Classes, Abort> {
        Classes::claimed(txn, file)?.with(txn, V4_OPENS, file)
    }

    /// Costs one search for each class, however many states it has.
    fn with(mut self, txn: &mut Txn<'_>, index: Slot, file: InodeNo) -> Result<Classes, Abort> {
        let (tree, mut from) = (state::tree(txn, index)?, HolderKey::first(file, Class(0)));
        while let Some(entry) = tree.ceiling(txn, from.as_bytes())? {
            let found: HolderKey = slots::key_of(entry.item())?;
            if found.inode != from.inode {
                break;
            }
            self.0 |= 1u64.checked_shl(found.class.0.into()).ok_or(Abort::Damaged(entry.item().page))?;
            from.class = Class(found.class.0 + 1);
        }
        Ok(self)
    }

    pub fn each(mut self) -> impl Iterator<Item = Class> {
        std::iter::from_fn(move || {
            let class = Class(self.0.trailing_zeros() as u8);
            self.0 &= self.0.checked_sub(1)?;
            Some(class)
        })
    }
}

impl HolderKey {
    /// Not after any key of the class on the file.
    pub fn first(file: InodeNo, class: Class) -> HolderKey {
        HolderKey { inode: file.0.into(), class, ..HolderKey::new_zeroed() }
    }
}

/// Visits the states of `from`'s file and class, from `from` on.
pub(super) fn holders<B>(
    txn: &mut Txn<'_>,
    from: HolderKey,
    mut visit: impl FnMut(&mut Txn<'_>, StateKey) -> Result<ControlFlow<B>, Abort>,
) -> Result<Option<B>, Abort> {
    let flow = state::tree(txn, from.class.index())?.scan(txn, from.as_bytes(), |txn, item| {
        let (key, number): (HolderKey, U64) = (slots::key_of(item)?, slots::value_of(item)?);
        if (key.inode, key.class) != (from.inode, from.class) {
            return Ok(Break(None));
        }
        visit(txn, StateKey::new(key.client, number.get())).map(|flow| flow.map_break(Some))
    })?;
    Ok(flow.break_value().flatten())
}

/// Whether the file has any state of the class but this one.
pub(super) fn has_other(txn: &mut Txn<'_>, file: InodeNo, class: Class, own: StateKey) -> Result<bool, Abort> {
    let visit = |_: &mut Txn<'_>, state| Ok(if state == own { Continue(()) } else { Break(()) });
    Ok(holders(txn, HolderKey::first(file, class), visit)?.is_some())
}

impl StateKey {
    pub fn new(client: ClientId, number: u64) -> StateKey {
        StateKey { client, number: number.into() }
    }

    /// `None` unless the stateid could be one of the client's. It is half the client's id, and then the number.
    pub fn of(client: ClientId, stateid: &StateId) -> Option<StateKey> {
        let number = big_endian_number(stateid.other.strip_prefix(&client.as_bytes()[4..])?)?;
        (number != 0).then(|| StateKey::new(client, number))
    }
}

fn big_endian_number(bytes: &[u8]) -> Option<u64> {
    bytes.try_into().ok().map(u64::from_be_bytes)
}

impl Tally {
    pub fn read(txn: &mut Txn<'_>, client: ClientId) -> Result<Tally, Abort> {
        Ok(slots::get(txn, V4_STATES, StateKey::new(client, 0).as_bytes())?.unwrap_or(Tally::new_zeroed()))
    }

    pub fn store(&self, txn: &mut Txn<'_>, client: ClientId) -> Result<(), Abort> {
        put(txn, V4_STATES, StateKey::new(client, 0).as_bytes(), self.as_bytes())
    }

    pub fn states(&self) -> u64 {
        [self.opens, self.delegations, self.revoked, self.others].into_iter().map(|count| u64::from(count.get())).sum()
    }

    fn count(&mut self, class: Class, change: i32) {
        let count = match class {
            Class::REVOKED => &mut self.revoked,
            _ if class.is_open() => &mut self.opens,
            _ if class.is_delegation() => &mut self.delegations,
            _ => &mut self.others,
        };
        count.set(count.get().saturating_add_signed(change));
    }
}

/// What a state counts for in its client's tally. A long name would otherwise let one client fill the space of all.
fn weight(note: &[u8]) -> i32 {
    1 + (note.len() / 48) as i32
}

pub(super) fn owner_digest(name: &[u8]) -> u64 {
    xxh3_64(name)
}

#[derive(Clone)]
pub(super) struct State {
    pub key: StateKey,
    pub record: StateRecord,
    /// What follows the record.
    pub note: Vec<u8>,
}

impl StateRecord {
    pub fn new(class: Class, file: FileId, owner: u64) -> StateRecord {
        let (inode, generation) = (file.inode.0.into(), file.generation.into());
        StateRecord { class, seqid: 1.into(), inode, generation, owner: owner.into(), open: 0.into() }
    }
}

impl State {
    fn decode(item: Item<'_>) -> Result<State, Abort> {
        let (record, note) = StateRecord::read_from_prefix(item.value).map_err(|_| Abort::Damaged(item.page))?;
        Ok(State { key: slots::key_of(item)?, record, note: note.to_vec() })
    }

    pub fn get(txn: &mut Txn<'_>, key: StateKey) -> Result<Option<State>, Abort> {
        state::tree(txn, V4_STATES)?.get(txn, key.as_bytes())?.map(|entry| State::decode(entry.item())).transpose()
    }

    /// The client's oldest whose number is above `after`.
    pub fn next_of(txn: &mut Txn<'_>, client: ClientId, after: u64) -> Result<Option<State>, Abort> {
        let entry = state::tree(txn, V4_STATES)?.ceiling(txn, StateKey::new(client, after + 1).as_bytes())?;
        let entry = entry.filter(|entry| entry.key().starts_with(client.as_bytes()));
        entry.map(|entry| State::decode(entry.item())).transpose()
    }

    pub fn find(
        txn: &mut Txn<'_>,
        file: InodeNo,
        class: Class,
        client: ClientId,
        owner: u64,
    ) -> Result<Option<State>, Abort> {
        let key = HolderKey { inode: file.0.into(), class, client, owner: owner.into() };
        let number: Option<U64> = slots::get(txn, class.index(), key.as_bytes())?;
        number.map_or(Ok(None), |number| State::get(txn, StateKey::new(client, number.get())))
    }

    /// Up to `most` of the lockers or waiters that end with this open.
    pub fn dependants(&self, txn: &mut Txn<'_>, class: Class, most: usize) -> Result<Vec<State>, Abort> {
        let mut found = Vec::new();
        holders(txn, HolderKey { class, owner: 0.into(), ..self.holder_key() }, |txn, key| {
            if key.client != self.key.client || found.len() == most {
                return Ok(Break(()));
            }
            found.extend(State::get(txn, key)?.filter(|state| state.record.open == self.key.number.get()));
            Ok(Continue(()))
        })?;
        Ok(found)
    }

    pub fn create(txn: &mut Txn<'_>, client: ClientId, record: StateRecord, note: Vec<u8>) -> Result<State, fs::Error> {
        let mut tally = Tally::read(txn, client)?;
        tally.last_number += 1;
        tally.count(record.class, weight(&note));
        tally.store(txn, client)?;
        let state = State { key: StateKey::new(client, tally.last_number.get()), record, note };
        state.store(txn)?;
        state.list(txn)?;
        if record.class.holds_file() {
            fs::hold(txn, record.file())?;
        }
        Ok(state)
    }

    /// For a change of anything but its class.
    pub fn store(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        put(txn, V4_STATES, self.key.as_bytes(), &[self.record.as_bytes(), &self.note].concat())
    }

    /// Stores it with the next seqid. An open stays an open.
    pub fn advance(&mut self, txn: &mut Txn<'_>, class: Class) -> Result<(), Abort> {
        if class != self.record.class {
            self.unlist(txn)?;
            self.record.class = class;
            self.list(txn)?;
        }
        self.record.seqid.set(self.record.seqid.get().checked_add(1).unwrap_or(1));
        self.store(txn)
    }

    /// Leaves of a delegation only the fact that it was revoked. May leave an orphan.
    pub fn revoke(mut self, txn: &mut Txn<'_>) -> Result<(), fs::Error> {
        self.release(txn, Some(Class::REVOKED))?;
        self.record.class = Class::REVOKED;
        Ok(self.store(txn)?)
    }

    /// A locker's locks are not released. May leave an orphan.
    pub fn remove(&self, txn: &mut Txn<'_>) -> Result<(), fs::Error> {
        self.release(txn, None)?;
        Ok(delete(txn, V4_STATES, self.key.as_bytes())?)
    }

    fn release(&self, txn: &mut Txn<'_>, becomes: Option<Class>) -> Result<(), fs::Error> {
        let mut tally = Tally::read(txn, self.key.client)?;
        tally.count(self.record.class, -weight(&self.note));
        becomes.into_iter().for_each(|class| tally.count(class, 1));
        tally.store(txn, self.key.client)?;
        if self.record.class != Class::REVOKED {
            self.unlist(txn)?;
        }
        if self.record.class.holds_file() { fs::let_go(txn, self.record.file()) } else { Ok(()) }
    }

    pub fn stateid(&self) -> StateId {
        StateId { seqid: self.record.seqid.get(), other: *self.key.as_bytes().last_chunk().expect("it is longer") }
    }

    fn holder_key(&self) -> HolderKey {
        let StateRecord { inode, class, owner, .. } = self.record;
        HolderKey { inode: inode.get().into(), class, client: self.key.client, owner: owner.get().into() }
    }

    fn list(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        put(txn, self.record.class.index(), self.holder_key().as_bytes(), U64::new(self.key.number.get()).as_bytes())
    }

    fn unlist(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        delete(txn, self.record.class.index(), self.holder_key().as_bytes())
    }
}
