//! Clients and their sessions in the box: finding them, making them, and taking them away.
//!
//! A name has at most one confirmed client and one unconfirmed one. A client leaves in two stages: one transaction
//! takes its name and its sessions, after which it can do nothing, and a chain of others removes the rest.

use std::ops::ControlFlow::{Break, Continue};

use zerocopy::{FromBytes, IntoBytes};

use super::budget::{self, delete, put};
use super::records::{BackChannel, Client, ClientId, Session, SlotKey, StateKey, Tally, standing};
use super::states::State;
use super::wire::SessionId;
use crate::disk::{Abort, Txn};
use crate::fs;
use crate::fs::state::{self, Slot};
use crate::nfs::locks;
use crate::nfs::slots::{self, V4_CLIENTS, V4_REPLIES, V4_SESSIONS, V4_STATES};

/// The first bytes of the keys among clients. Zero is that of the usage.
const BY_ID: u8 = 1;
const BY_NAME: u8 = 2;
/// A step of a removal goes on until it has changed this many pages, or removed this many entries.
const STEP_PAGES: usize = 48;
const STEP_ENTRIES: usize = 256;

fn id_key(id: ClientId) -> Vec<u8> {
    [&[BY_ID], id.as_bytes()].concat()
}

fn name_key(owner: &[u8; 16], standing: u8) -> Vec<u8> {
    [&[BY_NAME][..], owner, &[standing]].concat()
}

/// `None` for one that has departed, too.
pub(super) fn get(txn: &mut Txn<'_>, id: ClientId) -> Result<Option<Client>, Abort> {
    Ok(slots::get(txn, V4_CLIENTS, &id_key(id))?.filter(|client: &Client| client.standing != standing::DEPARTED))
}

pub(super) fn named(txn: &mut Txn<'_>, owner: &[u8; 16], standing: u8) -> Result<Option<(ClientId, Client)>, Abort> {
    let Some(id) = slots::get(txn, V4_CLIENTS, &name_key(owner, standing))? else { return Ok(None) };
    Ok(get(txn, id)?.map(|client| (id, client)))
}

/// Up to `most` of the entries from `from` on whose keys start with `prefix`, with the rest of each key.
fn entries<K: FromBytes, V: FromBytes>(
    txn: &mut Txn<'_>,
    slot: Slot,
    prefix: &[u8],
    from: &[u8],
    most: usize,
) -> Result<Vec<(K, V)>, Abort> {
    let mut found = Vec::new();
    let _ = state::tree(txn, slot)?.scan(txn, from, |_, item| {
        if found.len() == most || !item.key.starts_with(prefix) {
            return Ok::<_, Abort>(Break(()));
        }
        let (_, key) = K::read_from_suffix(item.key).map_err(|_| Abort::Damaged(item.page))?;
        let (value, _) = V::read_from_prefix(item.value).map_err(|_| Abort::Damaged(item.page))?;
        found.push((key, value));
        Ok(Continue(()))
    })?;
    Ok(found)
}

/// Up to `most` clients, in order, those that have departed too.
pub(super) fn list(txn: &mut Txn<'_>, after: Option<u64>, most: usize) -> Result<Vec<(ClientId, Client)>, Abort> {
    let from = after.map_or(vec![BY_ID], |id| [&id_key(ClientId::new(id))[..], &[0]].concat());
    entries(txn, V4_CLIENTS, &[BY_ID], &from, most)
}

/// Its name must have no other unconfirmed client.
pub(super) fn add(txn: &mut Txn<'_>, client: &Client) -> Result<ClientId, Abort> {
    let id = loop {
        // Zero is what a client sends for none.
        let id = ClientId::new(txn.random().max(1));
        if slots::get::<Client>(txn, V4_CLIENTS, &id_key(id))?.is_none() {
            break id;
        }
    };
    budget::open_account(txn)?;
    budget::adjust(txn, |usage| usage.clients += 1)?;
    store(txn, id, client)?;
    put(txn, V4_CLIENTS, &name_key(&client.owner, client.standing), id.as_bytes())?;
    Ok(id)
}

pub(super) fn store(txn: &mut Txn<'_>, id: ClientId, client: &Client) -> Result<(), Abort> {
    put(txn, V4_CLIENTS, &id_key(id), client.as_bytes())
}

/// Its name must have no other confirmed client. The caller stores it.
pub(super) fn confirm(txn: &mut Txn<'_>, id: ClientId, client: &mut Client) -> Result<(), Abort> {
    delete(txn, V4_CLIENTS, &name_key(&client.owner, client.standing))?;
    client.standing = standing::CONFIRMED;
    put(txn, V4_CLIENTS, &name_key(&client.owner, client.standing), id.as_bytes())
}

/// The first stage of leaving. Returns whether the client was still there.
pub(super) fn depart(txn: &mut Txn<'_>, id: ClientId) -> Result<bool, Abort> {
    let Some(client) = get(txn, id)? else { return Ok(false) };
    for (session, record) in sessions(txn, id)? {
        remove_session(txn, &session, &record)?;
    }
    delete(txn, V4_CLIENTS, &name_key(&client.owner, client.standing))?;
    store(txn, id, &Client { standing: standing::DEPARTED, ..client }).map(|()| true)
}

/// One step of the second stage. Returns whether nothing is left. May leave an orphan.
pub(super) fn clear_away(txn: &mut Txn<'_>, table: &locks::Table, id: ClientId) -> Result<bool, fs::Error> {
    if slots::get(txn, V4_CLIENTS, &id_key(id))?.is_none_or(|client: Client| client.standing != standing::DEPARTED) {
        return Ok(true);
    }
    txn.begin_change()?;
    // Locks go first and by themselves, so that damage to anything else does not keep them held.
    if !table.release_client(txn, id.into())? || txn.changed_pages() > 0 {
        return Ok(false);
    }
    for _ in 0..STEP_ENTRIES {
        if txn.changed_pages() >= STEP_PAGES {
            break;
        } else if let Some(state) = State::next_of(txn, id, 0)? {
            state.remove(txn)?;
            table.announce(state.record.file().inode);
        } else if !forget_replies(txn, id.as_bytes(), 1)? {
            delete(txn, V4_STATES, StateKey::new(id, 0).as_bytes())?;
            delete(txn, V4_CLIENTS, &id_key(id))?;
            budget::adjust(txn, |usage| usage.clients.set(usage.clients.get().saturating_sub(1)))?;
            return Ok(true);
        }
    }
    Ok(false)
}

/// Removes up to `most` entries of the sessions whose ids start with `prefix`. Returns whether there were any.
pub(super) fn forget_replies(txn: &mut Txn<'_>, prefix: &[u8], most: usize) -> Result<bool, Abort> {
    let keys: Vec<(SlotKey, ())> = entries(txn, V4_REPLIES, prefix, prefix, most)?;
    keys.iter().try_for_each(|(key, ())| delete(txn, V4_REPLIES, key.as_bytes()))?;
    Ok(!keys.is_empty())
}

pub(super) fn session(txn: &mut Txn<'_>, id: &SessionId) -> Result<Option<Session>, Abort> {
    slots::get(txn, V4_SESSIONS, id)
}

pub(super) fn sessions(txn: &mut Txn<'_>, client: ClientId) -> Result<Vec<(SessionId, Session)>, Abort> {
    entries(txn, V4_SESSIONS, client.as_bytes(), client.as_bytes(), usize::MAX)
}

pub(super) fn store_session(txn: &mut Txn<'_>, id: &SessionId, session: &Session) -> Result<(), Abort> {
    put(txn, V4_SESSIONS, id, session.as_bytes())
}

/// Its replies stay.
pub(super) fn remove_session(txn: &mut Txn<'_>, id: &SessionId, session: &Session) -> Result<(), Abort> {
    delete(txn, V4_SESSIONS, id)?;
    budget::adjust(txn, |usage| usage.slots.set(usage.slots.get().saturating_sub(session.slots.get().into())))
}

/// Every session has one, if only to remember how to call.
pub(super) fn back_channel(txn: &mut Txn<'_>, id: &SessionId) -> Result<Option<BackChannel>, Abort> {
    slots::get(txn, V4_REPLIES, SlotKey::new(*id, SlotKey::BACK).as_bytes())
}

pub(super) fn store_back_channel(txn: &mut Txn<'_>, id: &SessionId, channel: &BackChannel) -> Result<(), Abort> {
    put(txn, V4_REPLIES, SlotKey::new(*id, SlotKey::BACK).as_bytes(), channel.as_bytes())
}

/// Follows a change in the number of the client's revoked delegations.
pub(super) fn note_revocations(txn: &mut Txn<'_>, client: ClientId) -> Result<(), Abort> {
    let has_revoked = u8::from(Tally::read(txn, client)?.revoked != 0);
    let mut outdated = sessions(txn, client)?.into_iter().filter(|(_, session)| session.has_revoked != has_revoked);
    outdated.try_for_each(|(id, session)| store_session(txn, &id, &Session { has_revoked, ..session }))
}

/// What an operator sees of a client.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ClientSummary {
    pub id: u64,
    /// The start of what it calls itself, escaped.
    pub name: String,
    /// From where it last made a session.
    pub address: std::net::IpAddr,
    /// Whether it has ever had a session.
    pub confirmed: bool,
    pub sessions: u64,
    pub opens: u64,
    pub delegations: u64,
    pub locks: u64,
}

/// Up to `most` clients, in order of id. Fewer mean that there are no more.
pub fn clients(txn: &mut Txn<'_>, mut after: Option<u64>, most: usize) -> Result<Vec<ClientSummary>, Abort> {
    let mut summaries = Vec::new();
    while summaries.len() < most
        && let Some((id, client)) = list(txn, after, 1)?.pop()
    {
        after = Some(id.get());
        if client.standing == standing::DEPARTED {
            continue;
        }
        let tally = Tally::read(txn, id)?;
        summaries.push(ClientSummary {
            id: id.get(),
            name: client.label(),
            address: client.address.get().map_or(std::net::Ipv6Addr::UNSPECIFIED.into(), |address| address.ip()),
            confirmed: client.standing == standing::CONFIRMED,
            sessions: sessions(txn, id)?.len() as u64,
            opens: tally.opens.get().into(),
            delegations: tally.delegations.get().into(),
            locks: locks::count(txn, id.into())?,
        });
    }
    Ok(summaries)
}

impl Client {
    pub fn label(&self) -> String {
        self.name[..self.name.len().min(self.name_length.into())].escape_ascii().to_string()
    }
}
