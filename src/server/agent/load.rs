//! What one connection has in flight, and the price of each call.
//!
//! A call is charged from before its bytes are read until its reply has been written. One connection is held to a
//! part of its address's share, so that it cannot block that address's other connections either.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;

use bytes::Bytes;

use super::budget::{Account, Pool, Ticket};
use crate::io::Signal;
use crate::nfs::v3;
use crate::rpc::{CallHeader, Procedure};

const CALLS_MAX: usize = 128;
/// Covers a call's task, and any reply whose size the client does not choose.
pub(super) const OVERHEAD_BYTES: usize = 8 << 10;
/// The longest record that counts as a small call.
pub(super) const SMALL_RECORD_BYTES: usize = 1 << 10;

/// The most memory that a call and its reply can take.
pub(super) fn price(record: &Bytes) -> usize {
    let asked = bytes_asked_for(record).unwrap_or(0).min(v3::TRANSFER_BYTES_MAX);
    record.len() + asked as usize + OVERHEAD_BYTES
}

fn bytes_asked_for(record: &Bytes) -> Option<u32> {
    match CallHeader::decode(record).ok()? {
        (header, _) if header.program != v3::PROGRAM => None,
        (header, mut arguments) => match header.procedure {
            v3::Read::NUMBER => Some(arguments.get::<v3::Read>().ok()?.count),
            v3::ReadDir::NUMBER => Some(arguments.get::<v3::ReadDir>().ok()?.count),
            v3::ReadDirPlus::NUMBER => Some(arguments.get::<v3::ReadDirPlus>().ok()?.count),
            _ => None,
        },
    }
}

pub(super) struct Load {
    small: Rc<Account>,
    bulk: Rc<Account>,
    calls: Cell<usize>,
    bytes: Cell<usize>,
    bytes_max: usize,
    lightened: Signal,
}

impl Load {
    pub(super) fn new(small: &Rc<Pool>, bulk: &Rc<Pool>, address: IpAddr) -> Rc<Load> {
        Rc::new(Load {
            small: small.account(address),
            bulk: bulk.account(address),
            calls: Cell::new(0),
            bytes: Cell::new(0),
            bytes_max: bulk.size() / 4,
            lightened: Signal::default(),
        })
    }

    pub(super) async fn charge(self: &Rc<Self>, bytes: usize) -> Charge {
        self.lightened.wait_until(|| self.calls.get() < CALLS_MAX && self.bytes.get() + bytes <= self.bytes_max).await;
        let account = if bytes <= SMALL_RECORD_BYTES + OVERHEAD_BYTES { &self.small } else { &self.bulk };
        let ticket = account.take(bytes).await;
        self.calls.update(|calls| calls + 1);
        self.bytes.update(|held| held + bytes);
        Charge { load: self.clone(), ticket }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.calls.get() == 0
    }

    pub(super) async fn idle(&self) {
        self.lightened.wait_until(|| self.is_idle()).await;
    }

    pub(super) fn is_contended(&self) -> bool {
        self.small.is_contended() || self.bulk.is_contended()
    }
}

pub(super) struct Charge {
    load: Rc<Load>,
    ticket: Ticket,
}

impl Charge {
    pub(super) fn bytes(&self) -> usize {
        self.ticket.bytes()
    }

    /// Records what is really in use. Growth is not waited for.
    pub(super) fn resize(&mut self, bytes: usize) {
        self.load.bytes.update(|held| held - self.ticket.bytes() + bytes);
        self.ticket.resize(bytes);
        self.load.lightened.notify();
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.load.calls.update(|calls| calls - 1);
        self.resize(0);
    }
}
