//! What one connection has in flight, and the class and price of each call.
//!
//! A call is charged from before its bytes are read until its reply has been written. Each class has its own pool
//! and its own limits, so changes that are held back leave the room of queries alone, and bulk that of small calls.
//! One connection is held to a part of its address's share, so that it cannot block that address's other connections.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;

use bytes::Bytes;

use super::budget::{Account, Pool, Ticket};
use crate::io::Signal;
use crate::nfs::{nlm, v3, v4};
use crate::rpc::xdr::Decoder;
use crate::rpc::{CallHeader, Procedure};

/// Of one class on one connection.
const CALLS_MAX: usize = 128;
/// Covers a call's task, and any reply whose size the client does not choose.
pub(super) const OVERHEAD_BYTES: usize = 8 << 10;
/// The longest record that counts as a small call.
pub(super) const SMALL_RECORD_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    SmallQuery,
    SmallChange,
    BulkQuery,
    /// And any long call until it has been read.
    BulkChange,
}

impl Class {
    fn is_change(self) -> bool {
        matches!(self, Class::SmallChange | Class::BulkChange)
    }
}

const CLASSES: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Price {
    pub class: Class,
    /// The most memory that the call and its reply can take.
    pub bytes: usize,
}

impl Price {
    pub(super) fn of(record: &Bytes) -> Price {
        let (is_change, asked) = match CallHeader::decode(record) {
            Ok((_, arguments)) if v4::is_compound(record) => {
                let demand = v4::Demand::of(arguments);
                (demand.is_change, demand.bytes)
            }
            Ok((header, arguments)) if header.program == v3::PROGRAM => {
                let asked = bytes_asked_for(header.procedure, arguments).unwrap_or(0);
                (v3::is_change(header.procedure), asked.min(v3::TRANSFER_BYTES_MAX) as usize)
            }
            Ok((header, _)) => (nlm::is_change(&header), 0),
            Err(_) => (false, 0),
        };
        let bytes = record.len() + asked;
        let class = match (bytes <= SMALL_RECORD_BYTES, is_change) {
            (true, false) => Class::SmallQuery,
            (true, true) => Class::SmallChange,
            (false, false) => Class::BulkQuery,
            (false, true) => Class::BulkChange,
        };
        Price { class, bytes: bytes + OVERHEAD_BYTES }
    }

    pub(super) fn is_change(self) -> bool {
        self.class.is_change()
    }
}

fn bytes_asked_for(procedure: u32, mut arguments: Decoder<'_>) -> Option<u32> {
    match procedure {
        v3::Read::NUMBER => Some(arguments.get::<v3::Read>().ok()?.count),
        v3::ReadDir::NUMBER => Some(arguments.get::<v3::ReadDir>().ok()?.count),
        v3::ReadDirPlus::NUMBER => Some(arguments.get::<v3::ReadDirPlus>().ok()?.count),
        _ => None,
    }
}

/// A core's pools, in the order of [`Class`].
pub(super) struct Pools([Rc<Pool>; CLASSES]);

impl Pools {
    pub(super) fn new(small_bytes: usize, bulk_bytes: usize) -> Pools {
        Pools([small_bytes, small_bytes, bulk_bytes, bulk_bytes].map(Pool::new))
    }
}

/// One connection's calls of one class.
struct Share {
    account: Rc<Account>,
    calls: Cell<usize>,
    bytes: Cell<usize>,
}

pub(super) struct Load {
    shares: [Share; CLASSES],
    /// Of one class.
    bytes_max: usize,
    lightened: Signal,
}

impl Load {
    pub(super) fn new(Pools(pools): &Pools, address: IpAddr) -> Rc<Load> {
        let share = |pool: &Rc<Pool>| Share { account: pool.account(address), calls: 0.into(), bytes: 0.into() };
        let bytes_max = pools[Class::BulkQuery as usize].size() / 4;
        Rc::new(Load { shares: pools.each_ref().map(share), bytes_max, lightened: Signal::default() })
    }

    pub(super) async fn charge(self: &Rc<Self>, Price { class, bytes }: Price) -> Charge {
        let share = &self.shares[class as usize];
        self.lightened
            .wait_until(|| share.calls.get() < CALLS_MAX && share.bytes.get() + bytes <= self.bytes_max)
            .await;
        let ticket = share.account.take(bytes).await;
        share.calls.update(|calls| calls + 1);
        share.bytes.update(|held| held + bytes);
        Charge { load: self.clone(), class, ticket }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.shares.iter().all(|share| share.calls.get() == 0)
    }

    pub(super) async fn idle(&self) {
        self.lightened.wait_until(|| self.is_idle()).await;
    }

    /// Whether somebody waits for a pool of which this connection holds some.
    pub(super) fn is_contended(&self) -> bool {
        self.shares.iter().any(|share| share.calls.get() > 0 && share.account.is_contended())
    }
}

pub(super) struct Charge {
    load: Rc<Load>,
    class: Class,
    ticket: Ticket,
}

impl Charge {
    pub(super) fn is_for_change(&self) -> bool {
        self.class.is_change()
    }

    /// Records what is really in use. Growth is not waited for.
    pub(super) fn resize(&mut self, bytes: usize) {
        self.load.shares[self.class as usize].bytes.update(|held| held - self.ticket.bytes() + bytes);
        self.ticket.resize(bytes);
        self.load.lightened.notify();
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.load.shares[self.class as usize].calls.update(|calls| calls - 1);
        self.resize(0);
    }
}
