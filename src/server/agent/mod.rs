//! One core's client connections: calls come in, go to their boxes, and replies go out in whatever order they finish.
//!
//! This module reaches the world only through the seam and [`Boxes`], so the simulator can run it.
//!
//! - Before a call is read beyond its first kilobyte, or run, memory is set aside for it and for the largest reply it
//!   could get. Without that memory the connection is not read: the client waits, and no call is dropped.
//! - Small calls and bulk, queries and changes, each have a pool of their own, so that none holds up another.
//! - A connection is reset for being slow only while somebody waits for the memory that it holds.

mod budget;
mod callbacks;
mod connection;
mod gate;
mod intake;
mod load;
pub mod meter;
mod outbox;
mod pauses;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use bytes::Bytes;

use crate::io::{Host, Payload, Signal, Stream};
use crate::nfs::Front;
use crate::replica::{Call, Reset};
use callbacks::Directory;
use connection::Connection;
pub use gate::Gate;
use intake::Buffers;
use load::Pools;
use meter::Meter;
use pauses::Pauses;

/// With less, one connection's share could not hold two of the largest calls.
pub const MEMORY_MIN: usize = 24 << 20;

/// A server's boxes, by index, as one core sees them.
pub trait Boxes: 'static {
    /// `None` until this member has learnt it.
    fn id(&self, index: usize) -> Option<u64>;
    /// Whether the server may be about to get a box with this id.
    fn may_come(&self, _id: u64) -> bool {
        false
    }
    /// The core that owns the box, unless it is this one.
    fn other_core(&self, index: usize) -> Option<usize>;
    fn call(&self, index: usize, call: Call) -> impl Future<Output = Result<Payload, Reset>>;
    /// Where the box's calls are counted, if anywhere.
    fn meter(&self, _index: usize) -> Option<&Meter> {
        None
    }
}

/// What one listening address serves, which can change under its connections.
pub struct Entrance(RwLock<Arc<Hall>>);

impl Entrance {
    pub fn new(hall: Hall) -> Arc<Entrance> {
        Arc::new(Entrance(RwLock::new(hall.into())))
    }

    pub fn hall(&self) -> Arc<Hall> {
        self.0.read().expect("nothing panics under this lock").clone()
    }

    pub fn set(&self, hall: Hall) {
        *self.0.write().expect("nothing panics under this lock") = hall.into();
    }
}

pub struct Hall {
    pub front: Front,
    /// The index of each box that `front` names, in its order. There is one even if it names none.
    pub boxes: Vec<usize>,
}

/// Who is on the other end of a connection.
#[derive(Clone)]
pub struct Caller {
    pub address: SocketAddr,
    pub entrance: Arc<Entrance>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// Drop the stream.
    Closed,
    /// The connection is idle, and its calls are for this other core. Serve it there.
    MoveTo(usize),
}

pub struct Agent<B> {
    host: Host,
    boxes: B,
    pools: Pools,
    buffers: Buffers,
    pauses: Pauses,
    directory: Directory,
    connections: Cell<usize>,
    closing: Cell<bool>,
    changed: Signal,
}

impl<B: Boxes> Agent<B> {
    /// `memory` bounds the bytes of all the calls and replies of its connections.
    pub fn new(host: Host, boxes: B, memory: usize) -> Rc<Agent<B>> {
        assert!(memory >= MEMORY_MIN);
        Rc::new(Agent {
            pauses: Pauses::watch(&host),
            host,
            boxes,
            pools: Pools::new(memory / 8, memory / 32 * 11),
            buffers: Buffers::new(memory / 16),
            directory: Directory::default(),
            connections: Cell::new(0),
            closing: Cell::new(false),
            changed: Signal::default(),
        })
    }

    pub fn boxes(&self) -> &B {
        &self.boxes
    }

    pub async fn serve(self: &Rc<Self>, stream: &impl Stream, caller: Caller) -> Departure {
        self.connections.update(|count| count + 1);
        let departure = Connection::new(self, stream, caller).run().await;
        self.connections.update(|count| count - 1);
        if self.closing.get() && self.connections.get() == 0 {
            self.changed.notify();
        }
        departure
    }

    /// Sends a callback from the box with this index, if its client's connection is on this core, and says so.
    pub fn call_back(&self, index: usize, client: SocketAddr, record: &Bytes) -> bool {
        self.directory.find(index, client).map(|outbox| outbox.call_back(record.clone())).is_some()
    }

    /// Reads no more calls, and ends when every connection has. Those still owed replies after a second are reset.
    pub async fn close(&self) {
        self.closing.set(true);
        self.changed.notify();
        self.changed.wait_until(|| self.connections.get() == 0).await;
    }

    /// Ends when a closing agent's connections have had their time.
    async fn closed(&self) {
        const GRACE: Duration = Duration::from_secs(1);
        self.changed.wait_until(|| self.closing.get()).await;
        self.host.sleep(GRACE).await;
    }
}
