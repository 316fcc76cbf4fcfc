//! What a group serves, as the replication layer sees it: opaque calls, run on the primary's store.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use crate::disk::Store;
use crate::io::{LocalFuture, Payload};

#[derive(Clone, Debug)]
pub struct Call {
    /// The client, wherever the call came into the group.
    pub caller: SocketAddr,
    /// One RPC message, without its record mark.
    pub record: Bytes,
    /// An upper bound on how long members have held it.
    pub age: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The call will be run again wherever the primary is.
    NotPrimary,
    /// See [`Reset`].
    Reset,
}

/// The call has no answer, and the client's connection must be reset so that it sends the call again if it cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reset;

pub trait Service {
    /// A call may be run more than once, on any primary, and must then take effect once.
    fn call<'a>(&'a self, store: &'a Store, call: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>>;
    /// Changes can be held back when reads are not, so they are forwarded apart.
    fn is_change(&self, record: &Bytes) -> bool;
    /// Runs while this member is primary, and is dropped when it no longer is.
    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()>;
    /// Comes before the first call, and before `background`, of each epoch in which this member is primary.
    fn take_over(&self, box_name: &str);
    /// The box has a new name, and the epoch goes on.
    fn rename(&self, box_name: &str);
    /// The next record for a client that did not ask for it. It goes to the connection from that address, on whichever
    /// member has one, and may be lost. Dropping the future loses nothing.
    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)>;
    /// What it finds wrong on this member, each a sentence with the cause and the cure. Asked often, so it is cheap.
    fn problems(&self) -> Vec<String> {
        Vec::new()
    }
    /// Why clients cannot reach this member, if they cannot. The box then moves to a copy that they can reach.
    fn cut_off(&self) -> Option<String> {
        None
    }
}
