//! Authenticated UDP between the members of one box: beacons on one socket, reliable channels on the other.
//!
//! A *link* to a peer lasts as long as both processes do. When the peer restarts, the link's channels are emptied and
//! its generation changes, which tells their users that what they sent may never arrive.

mod linkless;
mod links;
mod parts;
mod path;
mod receive;
mod seal;
mod send;
mod stream;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use zerocopy::IntoBytes;

pub use links::Peer;
pub use path::{MTU_MIN, Mtu};
pub use receive::Heard;
pub use seal::PROTOCOLS;
pub use stream::MESSAGE_MAX;

use super::election::Seat;
use super::{MEMBERS_MAX, Sockets};
use crate::disk::checksum;
use crate::io::{Datagrams, Host, Instant, Payload, Signal};
use links::{Link, Links, Session};
use seal::{Header, Hello, Kind};

const CHANNELS: usize = 5;

/// Each has its own back-pressure, so that none waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    /// Small messages, which are always read at once.
    Notes,
    /// Batches and pages.
    Feed,
    /// Forwarded calls of each class, and the replies to both.
    Queries,
    Changes,
    Replies,
}

/// What every datagram of a box starts with, big-endian: on the control socket, and on the data socket.
pub fn tags(box_name: &str) -> [u32; 2] {
    let tag = checksum(box_name.as_bytes()) as u32;
    [tag & !1, tag | 1]
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Counters {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub segments_resent: u64,
    /// Dropped: not sealed with the group's key.
    pub datagrams_forged: u64,
    /// Dropped: seen before, or from an earlier run of either member.
    pub datagrams_replayed: u64,
    /// Dropped: for another box, member or protocol version, or malformed.
    pub datagrams_foreign: u64,
}

/// Why a datagram that named a peer, or came from a peer's address, was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    Key,
    Name,
    /// The oldest and the newest that it speaks.
    Version(u8, u8),
}

/// The peer has restarted, or has not been reached yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

pub struct Transport {
    host: Host,
    sockets: [Rc<dyn Datagrams>; 2],
    box_name: String,
    tags: [u32; 2],
    protocols: RangeInclusive<u8>,
    links: RefCell<Links>,
    counters: RefCell<Counters>,
    /// When a charter last came under a key that this member lacks.
    pub forged_charter: Cell<Option<Instant>>,
    /// The first half of a charter, and its sender's boot.
    charter_front: Cell<Option<(u64, Vec<u8>)>>,
    /// How long a link must have been silent before a process at another address can take it over.
    pub link_hold: Cell<Duration>,
    output: RefCell<Vec<u8>>,
    /// When the resending task will next wake.
    alarm: Cell<Option<Instant>>,
    alarm_changed: Signal,
    /// For each peer and channel: a message has arrived, there is room to send, or the link has broken.
    progress: [[Signal; CHANNELS]; MEMBERS_MAX],
}

impl Transport {
    /// It has no peers until [`Transport::configure`].
    pub fn new(host: Host, sockets: Sockets, box_name: &str, protocols: RangeInclusive<u8>) -> Transport {
        Transport {
            links: RefCell::default(),
            sockets: [sockets.control, sockets.data],
            box_name: box_name.to_owned(),
            tags: tags(box_name),
            progress: Default::default(),
            host,
            protocols,
            counters: RefCell::default(),
            forged_charter: Cell::new(None),
            charter_front: Cell::new(None),
            link_hold: Cell::default(),
            output: RefCell::default(),
            alarm: Cell::new(None),
            alarm_changed: Signal::default(),
        }
    }

    pub fn counters(&self) -> Counters {
        *self.counters.borrow()
    }

    /// What was last wrong with a datagram from the peer, and when.
    pub fn mismatch(&self, peer: Seat) -> Option<(Mismatch, Instant)> {
        self.links.borrow().seats[peer].as_ref()?.mismatch
    }

    /// Changes when the link breaks. Zero until it has been made.
    pub fn generation(&self, peer: Seat) -> u64 {
        self.links.borrow().session(peer).map_or(0, |session| session.generation)
    }

    /// The version that the link uses, once it has been made.
    pub fn protocol(&self, peer: Seat) -> Option<u8> {
        self.links.borrow().session(peer).map(|session| session.protocol)
    }

    /// Of the path to the peer.
    pub fn mtu(&self, peer: Seat) -> Mtu {
        self.links.borrow().session(peer).map_or(Mtu::Unknown, |session| session.path.mtu())
    }

    pub fn measure_again(&self, peer: Seat) {
        let _unlinked = self.with_session(peer, self.generation(peer), |session| session.path.measure_again());
        self.transmit(peer);
    }

    /// Offers the peer a link. Call it now and then for each peer that is not being heard.
    pub fn greet(&self, peer: Seat) {
        for address in self.addresses(peer).into_iter().rev() {
            self.links.borrow_mut().seats[peer].iter_mut().for_each(|link| link.address = Some(address));
            self.send_hello(peer, 0);
        }
    }

    fn send_hello(&self, peer: Seat, echo: u64) {
        let invitation = self.links.borrow().seats[peer].as_ref().map_or(0, |link| link.invitation);
        self.send_control(peer, Kind::Hello, Hello { invitation, echo }.as_bytes());
    }

    /// Unreliable, but never delivered after a later one, nor before the link is made.
    pub fn send_beacon(&self, peer: Seat, beacon: &[u8]) {
        self.send_control(peer, Kind::Beacon, beacon);
    }

    /// Queues a message without waiting for room, and sends what the windows allow.
    pub fn post(&self, peer: Seat, generation: u64, channel: Channel, message: Payload) -> Result<(), Broken> {
        self.with_session(peer, generation, |session| session.senders[channel as usize].push(message))?;
        self.transmit(peer);
        Ok(())
    }

    pub async fn send(&self, peer: Seat, generation: u64, channel: Channel, message: Payload) -> Result<(), Broken> {
        let blocked = || self.with_session(peer, generation, |session| session.senders[channel as usize].has_room());
        self.progress[peer][channel as usize].wait_until(|| blocked() != Ok(false)).await;
        self.post(peer, generation, channel, message)
    }

    /// The next message, with the generation of the link that brought it.
    pub async fn receive(&self, peer: Seat, channel: Channel) -> (Bytes, u64) {
        let next = || {
            let generation = self.generation(peer);
            let message = self.with_session(peer, generation, |session| session.receivers[channel as usize].pop());
            Some((message.ok()??, generation))
        };
        let received = self.progress[peer][channel as usize].wait_for(next).await;
        self.transmit(peer);
        received
    }

    fn with_session<T>(
        &self,
        peer: Seat,
        generation: u64,
        action: impl FnOnce(&mut Session) -> T,
    ) -> Result<T, Broken> {
        let links = &mut self.links.borrow_mut().seats;
        let session = links[peer].as_mut().and_then(|link| link.session.as_mut());
        session.filter(|session| session.generation == generation).map(action).ok_or(Broken)
    }

    fn header(&self, kind: Kind, from: u64, sender: u64) -> Header {
        let (tag, (oldest, newest)) = (self.tags[kind.lane()].to_be_bytes(), self.protocols.clone().into_inner());
        Header { tag, oldest, kind: kind as u8, newest, reserved: 0, from, sender, receiver: 0, counter: 0 }
    }
}
