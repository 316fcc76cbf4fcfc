//! Authenticated UDP between the members of one box: beacons on one socket, reliable channels on the other.
//!
//! A *link* to a peer lasts as long as both processes do. When the peer restarts, the link's channels are emptied and
//! its generation changes, which tells their users that what they sent may never arrive.

mod links;
mod receive;
mod seal;
mod stream;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::rc::Rc;

use bytes::Bytes;
use zerocopy::IntoBytes;

pub use links::Peer;
pub use receive::Heard;
pub use seal::PROTOCOLS;
pub use stream::MESSAGE_MAX;

use super::election::Seat;
use super::{MEMBERS_MAX, Sockets};
use crate::disk::checksum;
use crate::io::{Datagrams, Host, Instant, Payload, Signal};
use links::{Link, Links, Session};
use seal::{DATAGRAM_SIZE, Header, Hello, Kind};

/// Datagrams that the kernel takes in one call.
const BURST_BYTES: usize = 44 * DATAGRAM_SIZE;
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
        self.links.borrow().session(peer).map_or(0, |session| session.boot)
    }

    /// The version that the link uses, once it has been made.
    pub fn protocol(&self, peer: Seat) -> Option<u8> {
        self.links.borrow().session(peer).map(|session| session.protocol)
    }

    /// Offers the peer a link. Call it now and then for each peer that is not being heard.
    pub fn greet(&self, peer: Seat) {
        for address in self.addresses(peer).into_iter().rev() {
            self.links.borrow_mut().seats[peer].iter_mut().for_each(|link| link.address = address);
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

    fn send_control(&self, peer: Seat, kind: Kind, body: &[u8]) {
        if let Some(mut burst) = self.burst(peer, kind.lane()) {
            burst.add(kind, |output| output.extend_from_slice(body));
        }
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
        session.filter(|session| session.boot == generation).map(action).ok_or(Broken)
    }

    fn burst(&self, peer: Seat, lane: usize) -> Option<Burst<'_>> {
        let from = self.links.borrow().name_digest;
        let link = std::cell::RefMut::filter_map(self.links.borrow_mut(), |links| links.seats[peer].as_mut()).ok()?;
        Some(Burst { transport: self, link, from, lane, output: self.output.borrow_mut() })
    }

    fn header(&self, kind: Kind, from: u64, sender: u64) -> Header {
        let (tag, (oldest, newest)) = (self.tags[kind.lane()].to_be_bytes(), self.protocols.clone().into_inner());
        Header { tag, oldest, kind: kind as u8, newest, reserved: 0, from, sender, receiver: 0, counter: 0 }
    }

    fn wake_by(&self, deadline: Option<Instant>) {
        if deadline.is_some_and(|deadline| self.alarm.get().is_none_or(|alarm| deadline < alarm)) {
            self.alarm.set(deadline);
            self.alarm_changed.notify();
        }
    }

    /// Sends the acknowledgements and segments that are due on a link.
    fn transmit(&self, peer: Seat) {
        let now = self.host.now();
        let Some(mut burst) = self.burst(peer, 1) else { return };
        for channel in 0..CHANNELS {
            let Some(session) = &mut burst.link.session else { return };
            let had_room = session.senders[channel].has_room();
            let ack = session.receivers[channel].poll_ack(now, channel as u64);
            self.wake_by(session.receivers[channel].deadline());
            if let Some(ack) = ack {
                burst.add(Kind::Ack, |output| output.extend_from_slice(ack.as_bytes()));
            }
            loop {
                let counter = burst.link.counters[1] + 1;
                let sender = &mut burst.link.session.as_mut().expect("checked above").senders[channel];
                if let Some(segment) = sender.poll(now, counter, channel as u32) {
                    burst.add(Kind::Segment, |output| segment.append_to(output));
                    continue;
                }
                self.counters.borrow_mut().segments_resent += std::mem::take(&mut sender.resent);
                if !had_room && sender.has_room() {
                    self.progress[peer][channel].notify();
                }
                self.wake_by(sender.deadline());
                break;
            }
        }
    }
}

/// Datagrams for one peer, gathered so that the kernel can take many at once. All but the last are of full size.
struct Burst<'a> {
    transport: &'a Transport,
    link: std::cell::RefMut<'a, Link>,
    from: u64,
    lane: usize,
    output: std::cell::RefMut<'a, Vec<u8>>,
}

impl Burst<'_> {
    fn add(&mut self, kind: Kind, fill: impl FnOnce(&mut Vec<u8>)) {
        self.link.counters[self.lane] += 1;
        let header = Header {
            receiver: self.link.session.as_ref().map_or(0, |session| session.boot),
            counter: self.link.counters[self.lane],
            ..self.transport.header(kind, self.from, self.link.boot)
        };
        self.link.key.seal(&header, &mut self.output, fill);
        if !self.output.len().is_multiple_of(DATAGRAM_SIZE) || self.output.len() >= BURST_BYTES {
            self.send();
        }
    }

    fn send(&mut self) {
        if !self.output.is_empty() {
            self.transport.counters.borrow_mut().bytes_sent += self.output.len() as u64;
            self.transport.sockets[self.lane].send(self.link.address, &self.output, DATAGRAM_SIZE);
            self.output.clear();
        }
    }
}

impl Drop for Burst<'_> {
    fn drop(&mut self) {
        self.send();
    }
}
