//! Authenticated UDP between the members of one box: beacons on one socket, reliable channels on the other.
//!
//! A *link* to a peer lasts as long as both processes do. When the peer restarts, the link's channels are emptied and
//! its generation changes, which tells their users that what they sent may never arrive.

mod receive;
mod seal;
mod stream;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use ring::hmac;
use zerocopy::IntoBytes;

pub use stream::MESSAGE_MAX;

use super::election::Seat;
use super::{Member, Sockets};
use crate::disk::checksum;
use crate::io::{Datagrams, Host, Instant, Payload, Signal};
use seal::{DATAGRAM_SIZE, Header, Hello, Key, Kind, PROTOCOL_VERSION, ReplayWindow};
use stream::{Receiver, Sender};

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
    Version(u8),
}

/// The peer has restarted, or has not been reached yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

struct Session {
    boot: u64,
    key: Key,
    windows: [ReplayWindow; 2],
    senders: [Sender; CHANNELS],
    receivers: [Receiver; CHANNELS],
}

struct Link {
    member: Member,
    name_digest: u64,
    key: Key,
    counters: [u64; 2],
    invitation: u64,
    session: Option<Session>,
    mismatch: Option<(Mismatch, Instant)>,
}

pub struct Transport {
    host: Host,
    sockets: [Rc<dyn Datagrams>; 2],
    box_name: String,
    tags: [u32; 2],
    group_key: hmac::Key,
    me: Seat,
    boot: u64,
    links: RefCell<Vec<Link>>,
    counters: RefCell<Counters>,
    output: RefCell<Vec<u8>>,
    /// When the resending task will next wake.
    alarm: Cell<Option<Instant>>,
    alarm_changed: Signal,
    /// For each peer and channel: a message has arrived, there is room to send, or the link has broken.
    progress: Vec<[Signal; CHANNELS]>,
}

impl Transport {
    pub fn new(
        host: Host,
        sockets: Sockets,
        box_name: &str,
        key: &[u8; 32],
        members: &[Member],
        me: Seat,
    ) -> Transport {
        let (group_key, boot) = (hmac::Key::new(hmac::HMAC_SHA256, key), host.random().max(1));
        let link = |member: &Member| Link {
            member: member.clone(),
            name_digest: checksum(member.name.as_bytes()),
            key: Key::derive(&group_key, [box_name, &members[me].name, &member.name], boot),
            counters: [0; 2],
            invitation: host.random().max(1),
            session: None,
            mismatch: None,
        };
        Transport {
            links: RefCell::new(members.iter().map(link).collect()),
            sockets: [sockets.control, sockets.data],
            box_name: box_name.to_owned(),
            tags: tags(box_name),
            progress: members.iter().map(|_| Default::default()).collect(),
            host,
            group_key,
            me,
            boot,
            counters: RefCell::default(),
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
        self.links.borrow()[peer].mismatch
    }

    /// Changes when the link breaks. Zero until it has been made.
    pub fn generation(&self, peer: Seat) -> u64 {
        self.links.borrow()[peer].session.as_ref().map_or(0, |session| session.boot)
    }

    /// Offers the peer a link. Call it now and then for each peer that is not being heard.
    pub fn greet(&self, peer: Seat) {
        self.send_hello(peer, 0);
    }

    fn send_hello(&self, peer: Seat, echo: u64) {
        let invitation = self.links.borrow()[peer].invitation;
        self.send_control(peer, Kind::Hello, Hello { invitation, echo }.as_bytes());
    }

    /// Unreliable, but never delivered after a later one.
    pub fn send_beacon(&self, peer: Seat, beacon: &[u8]) {
        if self.generation(peer) != 0 {
            self.send_control(peer, Kind::Beacon, beacon);
        }
    }

    fn send_control(&self, peer: Seat, kind: Kind, body: &[u8]) {
        let mut burst = self.burst(peer, kind.lane());
        burst.add(kind, |output| output.extend_from_slice(body));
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
        self.links.borrow_mut()[peer]
            .session
            .as_mut()
            .filter(|session| session.boot == generation)
            .map(action)
            .ok_or(Broken)
    }

    fn burst(&self, peer: Seat, lane: usize) -> Burst<'_> {
        let from = self.links.borrow()[self.me].name_digest;
        let link = std::cell::RefMut::map(self.links.borrow_mut(), |links| &mut links[peer]);
        Burst { transport: self, link, from, lane, output: self.output.borrow_mut() }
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
        let mut burst = self.burst(peer, 1);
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
            tag: self.transport.tags[self.lane].to_be_bytes(),
            version: PROTOCOL_VERSION,
            kind: kind as u8,
            reserved: [0; 2],
            from: self.from,
            sender: self.transport.boot,
            receiver: self.link.session.as_ref().map_or(0, |session| session.boot),
            counter: self.link.counters[self.lane],
        };
        self.link.key.seal(&header, &mut self.output, fill);
        if !self.output.len().is_multiple_of(DATAGRAM_SIZE) || self.output.len() >= BURST_BYTES {
            self.send();
        }
    }

    fn send(&mut self) {
        if !self.output.is_empty() {
            self.transport.counters.borrow_mut().bytes_sent += self.output.len() as u64;
            self.transport.sockets[self.lane].send(self.link.member.address, &self.output, DATAGRAM_SIZE);
            self.output.clear();
        }
    }
}

impl Drop for Burst<'_> {
    fn drop(&mut self) {
        self.send();
    }
}
