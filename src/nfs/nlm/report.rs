//! Listing the clients and locks of both protocols for an operator, and expelling a client.
//!
//! A listing comes in pages of one transaction each, so it is not a snapshot. Fields may be added, and never change.

use serde::Serialize;

use super::Manager;
use super::hosts::{Host, holder};
use super::waiters::{Stage, Waiter};
use crate::disk::{Abort, Failure, Store, Txn};
use crate::fs;
use crate::nfs::locks::{self, Claim, Class, Client, Mode, Usage};
use crate::nfs::v4::{self, Undone};

const PAGE_ENTRIES: usize = 128;
/// Of a longer path, the end is shown. This keeps a page within one reply.
const PATH_BYTES_MAX: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub enum Unanswered {
    #[error("'{0}' is not a client's id. Give one that `echo-ctl clients` lists")]
    NotAClient(String),
    #[error("'{0}' is not where a page of this listing ended")]
    NotACursor(String),
    #[error(transparent)]
    Undone(#[from] Undone),
}

impl From<Failure> for Unanswered {
    fn from(failure: Failure) -> Unanswered {
        Undone::Store(failure).into()
    }
}

#[derive(Debug, Serialize)]
pub struct Page<T> {
    pub entries: Vec<T>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct ClientReport {
    client: String,
    protocol: &'static str,
    address: String,
    name: String,
    locks: u64,
    shares: u64,
    waiting: u64,
    opens: u64,
    delegations: u64,
}

#[derive(Debug, Serialize)]
pub struct LockReport {
    client: String,
    /// In hexadecimal.
    owner: String,
    /// As an NLM client numbers it.
    process: Option<u32>,
    inode: u64,
    path: String,
    state: &'static str,
    mode: String,
    first: u64,
    /// `None` for the end of the file.
    last: Option<u64>,
}

fn id_of(client: Client) -> String {
    match client {
        Client::V4(id) => format!("v4-{id:016x}"),
        Client::Nlm(id) => format!("nlm-{id:016x}"),
    }
}

fn client_named(id: &str) -> Result<Client, Unanswered> {
    match id.split_once('-').map(|(protocol, number)| (protocol, u64::from_str_radix(number, 16))) {
        Some(("v4", Ok(number))) => Ok(Client::V4(number)),
        Some(("nlm", Ok(number))) => Ok(Client::Nlm(number)),
        _ => Err(Unanswered::NotAClient(id.into())),
    }
}

/// A client chooses its name, so it must not reach a terminal as it is.
fn printable(name: &[u8]) -> String {
    String::from_utf8_lossy(name).escape_debug().to_string()
}

impl ClientReport {
    fn of(client: Client, usage: Option<&Usage>) -> ClientReport {
        let [locks, shares, waiting] = usage.map_or([0; 3], |usage| usage.claims);
        ClientReport { client: id_of(client), locks, shares, waiting, ..ClientReport::default() }
    }
}

impl Manager {
    /// NFSv4's clients, and then the NLM clients that hold or wait for something.
    pub async fn clients(&self, store: &Store, from: Option<&str>) -> Result<Page<ClientReport>, Unanswered> {
        let from = from.map_or(Ok(Client::V4(0)), client_named)?;
        let mut entries = read(store, |txn| clients_from(txn, from)).await?;
        let next = entries.get(PAGE_ENTRIES).map(|entry| entry.client.clone());
        entries.truncate(PAGE_ENTRIES);
        Ok(Page { entries, next })
    }

    /// Locks, then shares, then waiters, each in order of file.
    pub async fn locks(&self, store: &Store, from: Option<&str>) -> Result<Page<LockReport>, Unanswered> {
        let after = from.map(|from| hex::decode(from).or(Err(Unanswered::NotACursor(from.into())))).transpose()?;
        let page = read(store, |txn| {
            let claims = locks::list_claims(txn, after.as_deref(), PAGE_ENTRIES)?;
            let entries = claims.iter().filter_map(|claim| report(txn, claim).transpose()).collect::<Result<_, _>>()?;
            Ok((entries, claims.get(PAGE_ENTRIES - 1).map(|last| hex::encode(last.key()))))
        });
        Ok(page.await.map(|(entries, next)| Page { entries, next })?)
    }

    /// Takes away all that the client has, and returns whether it was known. NLM has no way to tell it so.
    pub async fn expel(&self, store: &Store, id: &str) -> Result<bool, Unanswered> {
        let client = client_named(id)?;
        let known = match client {
            Client::V4(id) => return Ok(self.server.expel(store, id).await?),
            Client::Nlm(_) => read(store, |txn| Ok(locks::usage(txn, client)?.is_some())).await?,
        };
        if known {
            tracing::warn!("expelling the client {id}, at an operator's command");
            while !store.transact(|txn| self.server.locks.release_client(txn, client)).await? {}
        }
        Ok(known)
    }
}

/// A box that has not been formatted yet has nothing to list.
async fn read<T: Default>(store: &Store, mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>) -> Result<T, Failure> {
    store.transact(|txn| if txn.is_empty() { Ok(T::default()) } else { body(txn) }).await
}

/// A page of them and one more, if there are so many.
fn clients_from(txn: &mut Txn<'_>, from: Client) -> Result<Vec<ClientReport>, Abort> {
    let mut reports = Vec::new();
    if let Client::V4(first) = from {
        for summary in v4::clients(txn, first.checked_sub(1), PAGE_ENTRIES + 1)? {
            let client = Client::V4(summary.id);
            reports.push(ClientReport {
                protocol: "nfs4",
                address: summary.address.to_string(),
                name: summary.name,
                opens: summary.opens,
                delegations: summary.delegations,
                ..ClientReport::of(client, locks::usage(txn, client)?.as_ref())
            });
        }
    }
    for usage in locks::clients(txn, from.max(Client::Nlm(0)), PAGE_ENTRIES + 1 - reports.len())? {
        let host = Host::from_label(&usage.label);
        let (address, name) = host.map(|host| (host.address.to_string(), printable(&host.name))).unwrap_or_default();
        reports.push(ClientReport { protocol: "nlm", address, name, ..ClientReport::of(usage.client, Some(&usage)) });
    }
    Ok(reports)
}

/// `None` for a waiter that has its lock, which is listed as such.
fn report(txn: &mut Txn<'_>, claim: &Claim) -> Result<Option<LockReport>, Abort> {
    let lock = claim.to_lock(txn)?;
    let rights = |index: usize| {
        ["none", "read", "write", "read-write"][usize::from(claim.note.get(index).map_or(0, |mask| mask & 3))]
    };
    let mode = if claim.mode == Mode::Exclusive { "exclusive" } else { "shared" }.to_string();
    let (state, mode) = match claim.class {
        Class::Lock => ("held", mode),
        Class::Share => ("share", format!("{}, deny {}", rights(0), rights(1))),
        Class::Waiter if Waiter::decode(claim, lock.clone()).is_some_and(|one| one.stage != Stage::Waiting) => {
            return Ok(None);
        }
        Class::Waiter => ("waiting", mode),
    };
    let (holder, path) = (holder(&lock), fs::path_of(txn, claim.file)?);
    let cut = path.ceil_char_boundary(path.len().saturating_sub(PATH_BYTES_MAX));
    Ok(Some(LockReport {
        client: id_of(lock.owner.client),
        owner: hex::encode(holder.owner),
        process: matches!(lock.owner.client, Client::Nlm(_)).then_some(holder.process),
        inode: claim.file.0,
        path: if cut == 0 { path } else { format!("...{}", &path[cut..]) },
        state,
        mode,
        first: claim.range.first,
        last: Some(claim.range.last).filter(|last| *last != u64::MAX),
    }))
}
