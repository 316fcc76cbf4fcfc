//! Who an NLM client is, and how its locks are freed when it has rebooted.
//!
//! A client is an address together with the name that it gives. The name alone would let a host free the locks of
//! another that is also called `localhost`, and the address alone those of its neighbours behind a NAT.

use std::net::{IpAddr, Ipv6Addr};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::messages::{Holder, Region};
use crate::disk::{Abort, Txn};
use crate::nfs::Handle;
use crate::nfs::locks::{self, Client, Lock, Mode, Owner, Range};

/// As long as a DNS name. The rest of a longer one is ignored.
const NAME_BYTES_MAX: usize = 255;
/// How many clients one transaction looks through for a name.
const SEARCH_STEP: usize = 256;

/// The table keeps this as the client's label.
///
/// ```text
/// 0  state, little-endian    4  address, IPv4 mapped to IPv6    20  name
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Host {
    pub address: IpAddr,
    pub name: Vec<u8>,
    /// Its status monitor's, or zero if that is not known.
    pub state: u32,
}

impl Host {
    pub fn new(address: IpAddr, name: &[u8], state: u32) -> Host {
        Host { address: address.to_canonical(), name: name[..name.len().min(NAME_BYTES_MAX)].to_vec(), state }
    }

    pub fn from_label(label: &[u8]) -> Option<Host> {
        let (state, rest) = label.split_first_chunk()?;
        let (address, name) = rest.split_first_chunk::<16>()?;
        Some(Host::new(Ipv6Addr::from(*address).into(), name, u32::from_le_bytes(*state)))
    }

    fn label(&self) -> Vec<u8> {
        [&self.state.to_le_bytes()[..], &crate::io::address::octets(self.address), &self.name].concat()
    }

    pub fn client(&self) -> Client {
        let identity = &self.label()[size_of::<u32>()..];
        Client::Nlm(xxh3_64(&identity[..16]) & Client::ADDRESS_BITS | xxh3_64(identity) & !Client::ADDRESS_BITS)
    }

    pub fn owner(&self, process: u32, handle: &[u8]) -> Owner {
        Owner { client: self.client(), name: [&process.to_be_bytes(), handle].concat() }
    }

    /// `None` for a client that has no claims.
    pub fn find(txn: &mut Txn<'_>, client: Client) -> Result<Option<Host>, Abort> {
        Ok(locks::usage(txn, client)?.and_then(|usage| Host::from_label(&usage.label)))
    }

    /// Follows each new claim. A call that was delayed across a reboot does not turn the state back.
    pub fn record(&self, txn: &mut Txn<'_>) -> Result<(), Abort> {
        let state = Host::find(txn, self.client())?.map_or(0, |known| known.state).max(self.state);
        locks::describe(txn, self.client(), &Host { state, ..self.clone() }.label())
    }

    /// Whether the table holds claims from before this host's last boot, whose notice is late or was lost.
    pub fn has_rebooted(&self, txn: &mut Txn<'_>) -> Result<bool, Abort> {
        Ok(Host::find(txn, self.client())?.is_some_and(|known| (1..self.state).contains(&known.state)))
    }

    /// A status monitor may give the host's name with its domain where the lock manager gave it without, or the reverse.
    fn is_called(&self, name: &[u8]) -> bool {
        let short = |name: &[u8]| name.split(|byte| *byte == b'.').next().unwrap_or_default().to_vec();
        let same = <[u8]>::eq_ignore_ascii_case;
        same(&self.name, name) || same(&short(&self.name), name) || same(&self.name, &short(name))
    }

    /// Takes one step in looking, from the client `from` on, for what this host had before it booted. A state of zero
    /// matches whatever it has.
    pub fn find_former(&self, txn: &mut Txn<'_>, from: u64) -> Result<Search, Abort> {
        let clients = locks::clients(txn, Client::Nlm(from), SEARCH_STEP)?;
        let is_former = |known: Host| {
            known.address == self.address
                && known.is_called(&self.name)
                && (self.state == 0 || known.state != self.state)
        };
        let found = clients.iter().find(|usage| Host::from_label(&usage.label).is_some_and(is_former));
        Ok(match (found.map(|usage| usage.client), clients.get(SEARCH_STEP - 1).map(|usage| usage.client)) {
            (Some(Client::Nlm(id)), _) => Search::Found(id),
            (_, Some(Client::Nlm(id))) => Search::GoOn(id),
            _ => Search::Done,
        })
    }

    /// How this host named the lock.
    pub fn region(&self, file: Handle, lock: &Lock) -> Region {
        let Holder { process, owner, offset, length, .. } = holder(lock);
        Region { caller_name: self.name.clone().into(), file, owner, process, offset, length }
    }
}

pub(super) enum Search {
    Found(u64),
    GoOn(u64),
    Done,
}

/// `None` if it runs past the largest offset.
pub(super) fn range_of(region: &Region) -> Option<Range> {
    let last = region.length.checked_sub(1).map_or(Some(u64::MAX), |rest| region.offset.checked_add(rest))?;
    Some(Range { first: region.offset, last })
}

pub(super) fn mode_of(exclusive: bool) -> Mode {
    if exclusive { Mode::Exclusive } else { Mode::Shared }
}

/// An NFSv4 owner has no process.
pub(super) fn holder(lock: &Lock) -> Holder {
    let (process, owner) = match (lock.owner.client, lock.owner.name.split_first_chunk()) {
        (Client::Nlm(_), Some((process, owner))) => (u32::from_be_bytes(*process), owner),
        _ => (0, &lock.owner.name[..]),
    };
    let Range { first, last } = lock.range;
    let length = if last == u64::MAX { 0 } else { last - first + 1 };
    Holder {
        exclusive: lock.mode == Mode::Exclusive,
        process,
        owner: Bytes::copy_from_slice(owner),
        offset: first,
        length,
    }
}
