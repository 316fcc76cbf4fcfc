//! One direction of one channel: whole messages, in order, exactly once, over datagrams that may be lost, repeated or
//! reordered. No I/O: time and datagram counters are arguments.
//!
//! Every acknowledgement lists all that has arrived and names the newest datagram among it, so a segment is resent as
//! soon as later ones have overtaken it, and round trips are timed without ambiguity. The congestion window shrinks
//! only under heavy loss, or behind a long queue: on a LAN a little loss is noise, and halving for it would stall commits.
//!
//! A segment is cut to fit its path, and keeps its number and length for good. Windows count one of a jumbo frame as several.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::parts::{Part, Parts};
use crate::io::{Instant, Payload};

pub const MESSAGE_MAX: usize = 13 << 20;
/// What a segment holds on the usual path, and so what counts as one in a window.
const UNIT: usize = 1400;
/// Segments beyond the first missing one that a receiver keeps.
const WINDOW: u64 = 1024;
const CONGESTION_WINDOW_MIN: usize = 32;
/// Bytes of whole messages that may wait for their reader, and of messages that may wait to be sent.
const INBOX_MAX: usize = 2 << 20;
const OUTBOX_MAX: usize = 2 << 20;
/// Segments that come in order are acknowledged this many at a time, or after this long. Commits do not wait for that,
/// and a datagram saved is worth more than a prompt estimate.
const ACK_SEGMENTS: usize = CONGESTION_WINDOW_MIN * 3 / 4;
const ACK_DELAY: Duration = Duration::from_millis(2);
const TIMEOUT_MIN: Duration = Duration::from_millis(4);
const TIMEOUT_MAX: Duration = Duration::from_millis(100);
/// The window shrinks while round trips take this much longer than the shortest. Beacons wait in the same queue.
const QUEUEING_MAX: Duration = Duration::from_millis(40);
/// A segment that is sent this often in vain may be too large for its path.
const TRIES_BEFORE_DOUBT: u8 = 3;

fn weight(length: usize) -> usize {
    length.div_ceil(UNIT).max(1)
}

/// `0` number, `8` the length of the message that it is part of, `12` channel. The bytes follow.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Segment {
    pub number: u64,
    pub length: u32,
    pub channel: u32,
}

/// `0` next, `8` limit, `16` newest, `24` channel, `32` a bit for each segment from `next` on that has arrived.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Ack {
    /// The first segment that has not arrived.
    pub next: u64,
    /// The first segment that there is no room for.
    pub limit: u64,
    /// The counter of the newest datagram that has arrived on this channel.
    pub newest: u64,
    pub channel: u64,
    pub arrived: [u64; WINDOW as usize / 64],
}

/// A stretch of a message.
#[derive(Clone)]
struct Cursor {
    message: Rc<Payload>,
    piece: usize,
    offset: usize,
    left: usize,
}

impl Cursor {
    fn take(&mut self, mut count: usize, mut sink: impl FnMut(&[u8])) {
        self.left -= count;
        while count > 0 {
            let rest = &self.message.slice(self.piece)[self.offset..];
            let taken = rest.len().min(count);
            sink(&rest[..taken]);
            count -= taken;
            (self.piece, self.offset) =
                if taken == rest.len() { (self.piece + 1, 0) } else { (self.piece, self.offset + taken) };
        }
    }
}

/// A segment that is to be sent.
pub struct Outgoing {
    pub header: Segment,
    pub length: usize,
    /// It has been lost so often that its size may be to blame.
    pub casts_doubt: bool,
    bytes: Cursor,
}

impl Outgoing {
    /// Appends the next `count` of its bytes.
    pub fn append_to(&mut self, output: &mut Vec<u8>, count: usize) {
        self.bytes.take(count, |bytes| output.extend_from_slice(bytes));
    }
}

struct Unacknowledged {
    bytes: Cursor,
    length: usize,
    tries: u8,
    /// The datagram that last carried it, and when. `None` once it has arrived.
    sent: Option<(u64, Instant)>,
}

pub struct Sender {
    queue: VecDeque<Cursor>,
    queued_bytes: usize,
    /// Segments from `first` on.
    window: VecDeque<Unacknowledged>,
    first: u64,
    limit: u64,
    lost: BTreeSet<u64>,
    in_flight: usize,
    congestion_window: usize,
    /// Segments that arrived and that were lost since the window was last adjusted.
    round: (usize, usize),
    round_trip: Duration,
    round_trip_min: Duration,
    timeouts: u32,
    deadline: Option<Instant>,
    /// One segment may go whatever the windows say.
    probing: bool,
    pub resent: u64,
}

impl Default for Sender {
    fn default() -> Sender {
        Sender {
            queue: VecDeque::new(),
            queued_bytes: 0,
            window: VecDeque::new(),
            first: 0,
            limit: WINDOW,
            lost: BTreeSet::new(),
            in_flight: 0,
            congestion_window: 4 * CONGESTION_WINDOW_MIN,
            round: (0, 0),
            round_trip: ACK_DELAY,
            round_trip_min: Duration::MAX,
            timeouts: 0,
            deadline: None,
            probing: false,
            resent: 0,
        }
    }
}

impl Sender {
    pub fn push(&mut self, message: Payload) {
        assert!((1..=MESSAGE_MAX).contains(&message.len()), "message too large");
        self.queued_bytes += message.len();
        self.queue.push_back(Cursor { left: message.len(), message: Rc::new(message), piece: 0, offset: 0 });
    }

    pub fn has_room(&self) -> bool {
        self.queued_bytes < OUTBOX_MAX
    }

    /// When [`Sender::poll`] is next due if no acknowledgement comes.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    fn timeout(&self) -> Duration {
        ((self.round_trip * 2).max(TIMEOUT_MIN) * (1 << self.timeouts.min(6))).min(TIMEOUT_MAX.max(self.round_trip * 2))
    }

    /// The next segment to send, in the datagram numbered `counter`. A new one has at most `room` bytes.
    pub fn poll(&mut self, now: Instant, counter: u64, channel: u32, room: usize) -> Option<Outgoing> {
        if self.deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.timeouts += 1;
            self.probing = true;
            self.lose(self.first);
        }
        if self.deadline.is_none() && !(self.window.is_empty() && self.queue.is_empty()) {
            self.deadline = Some(now + self.timeout());
        }
        let probing = std::mem::take(&mut self.probing);
        if self.in_flight >= self.congestion_window && !probing {
            return None;
        }
        let number = match self.lost.pop_first() {
            Some(number) => {
                self.resent += 1;
                number
            }
            None => self.cut_segment(probing, room)?,
        };
        let segment = &mut self.window[(number - self.first) as usize];
        self.in_flight += weight(segment.length);
        let casts_doubt = segment.tries == TRIES_BEFORE_DOUBT;
        (segment.sent, segment.tries) = (Some((counter, now)), if casts_doubt { 0 } else { segment.tries + 1 });
        let header = Segment { number, length: segment.bytes.message.len() as u32, channel };
        Some(Outgoing { header, length: segment.length, casts_doubt, bytes: segment.bytes.clone() })
    }

    fn cut_segment(&mut self, probing: bool, room: usize) -> Option<u64> {
        let number = self.first + self.window.len() as u64;
        let message = self.queue.front_mut().filter(|_| number < self.limit || probing)?;
        let count = message.left.min(room);
        self.window.push_back(Unacknowledged { bytes: message.clone(), length: count, tries: 0, sent: None });
        message.take(count, |_| {});
        self.queued_bytes -= count;
        self.queue.pop_front_if(|message| message.left == 0);
        Some(number)
    }

    fn lose(&mut self, number: u64) {
        let unacknowledged = self.window.get((number - self.first) as usize).filter(|segment| segment.sent.is_some());
        if let Some(segment) = unacknowledged.filter(|_| self.lost.insert(number)) {
            self.in_flight -= weight(segment.length);
            self.round.1 += weight(segment.length);
        }
    }

    pub fn acknowledge(&mut self, now: Instant, ack: &Ack) {
        if !(self.first..=self.first + self.window.len() as u64).contains(&ack.next) {
            return;
        }
        self.limit = self.limit.max(ack.limit.min(ack.next + WINDOW));
        let limited = self.in_flight * 2 >= self.congestion_window;
        for number in self.first..self.first + self.window.len() as u64 {
            let segment = &mut self.window[(number - self.first) as usize];
            let Some((counter, sent)) = segment.sent else { continue };
            let bit = number.checked_sub(ack.next);
            if bit.is_none_or(|bit| bit < WINDOW && ack.arrived[bit as usize / 64] >> (bit % 64) & 1 == 1) {
                segment.sent = None;
                self.in_flight -= if self.lost.remove(&number) { 0 } else { weight(segment.length) };
                self.round.0 += weight(segment.length);
                (self.timeouts, self.deadline) = (0, None);
                if counter == ack.newest {
                    self.round_trip = (self.round_trip * 7 + (now - sent).min(TIMEOUT_MAX * 10)) / 8;
                    self.round_trip_min = self.round_trip_min.min(now - sent);
                }
            } else if counter < ack.newest && number < self.limit {
                self.lose(number);
            }
        }
        self.window.drain(..(ack.next - self.first) as usize);
        self.first = ack.next;
        self.adjust_window(limited);
    }

    fn adjust_window(&mut self, limited: bool) {
        let (arrived, lost) = self.round;
        if arrived + lost < self.congestion_window {
            return;
        }
        let window = self.congestion_window;
        let congested = lost * 16 > arrived || self.round_trip.saturating_sub(self.round_trip_min) > QUEUEING_MAX;
        let adjusted = if congested { window * 3 / 4 } else { window + usize::from(limited) * window / 8 };
        self.congestion_window = adjusted.clamp(CONGESTION_WINDOW_MIN, WINDOW as usize);
        self.round = (0, 0);
    }
}

pub struct Receiver {
    next: u64,
    limit: u64,
    newest: u64,
    /// Segments that came early, each with its message's length.
    early: BTreeMap<u64, (usize, Vec<u8>)>,
    parts: Parts,
    /// The weight of the largest segment so far.
    heaviest: usize,
    partial: Vec<u8>,
    inbox: VecDeque<Bytes>,
    inbox_bytes: usize,
    ack_due: bool,
    unacknowledged: usize,
    deadline: Option<Instant>,
}

impl Default for Receiver {
    fn default() -> Receiver {
        let (early, partial, inbox, inbox_bytes) = Default::default();
        let (ack_due, unacknowledged, deadline) = Default::default();
        Receiver {
            next: 0,
            limit: WINDOW,
            newest: 0,
            early,
            parts: Parts::default(),
            heaviest: 1,
            partial,
            inbox,
            inbox_bytes,
            ack_due,
            unacknowledged,
            deadline,
        }
    }
}

impl Receiver {
    /// Takes a segment that came in the datagram numbered `counter`.
    pub fn receive(&mut self, counter: u64, segment: &Segment, bytes: &[u8]) {
        self.unacknowledged += weight(bytes.len());
        self.heaviest = self.heaviest.max(weight(bytes.len()));
        let in_order = segment.number == self.next && self.next < self.limit && self.early.is_empty();
        self.ack_due |= !in_order || self.unacknowledged >= ACK_SEGMENTS;
        self.newest = self.newest.max(counter);
        let length = segment.length as usize;
        if !(self.next..self.limit).contains(&segment.number) || length > MESSAGE_MAX {
            return;
        }
        if segment.number > self.next {
            self.early.insert(segment.number, (length, bytes.to_vec()));
            return;
        }
        self.assemble(length, bytes);
        while let Some((length, bytes)) = self.early.remove(&self.next) {
            self.assemble(length, &bytes);
        }
        self.open_window();
    }

    pub fn receive_part(&mut self, counter: u64, part: &Part, bytes: &[u8]) {
        if !(self.next..self.limit).contains(&part.segment.number) {
            self.receive(counter, &part.segment, &[]);
        } else if let Some(whole) = self.parts.add(part, bytes) {
            self.receive(counter, &part.segment, &whole);
        }
    }

    fn assemble(&mut self, length: usize, bytes: &[u8]) {
        self.parts.forget(self.next);
        self.next += 1;
        self.partial.reserve_exact(length.saturating_sub(self.partial.len()));
        self.partial.extend_from_slice(bytes);
        if self.partial.len() >= length {
            self.inbox_bytes += self.partial.len();
            self.inbox.push_back(std::mem::take(&mut self.partial).into());
        }
    }

    fn open_window(&mut self) {
        if self.inbox_bytes < INBOX_MAX {
            let window = WINDOW / self.heaviest as u64;
            self.ack_due |= self.limit < self.next + window / 2;
            self.limit = self.limit.max(self.next + window);
        }
    }

    pub fn has_message(&self) -> bool {
        !self.inbox.is_empty()
    }

    pub fn pop(&mut self) -> Option<Bytes> {
        let message = self.inbox.pop_front()?;
        self.inbox_bytes -= message.len();
        self.open_window();
        Some(message)
    }

    /// When [`Receiver::poll_ack`] is next due if nothing more comes.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn poll_ack(&mut self, now: Instant, channel: u64) -> Option<Ack> {
        let overdue = self.unacknowledged > 0 && *self.deadline.get_or_insert(now + ACK_DELAY) <= now;
        (self.ack_due || overdue).then(|| {
            (self.ack_due, self.unacknowledged, self.deadline) = (false, 0, None);
            let mut arrived = [0; _];
            self.early
                .keys()
                .map(|number| (number - self.next) as usize)
                .for_each(|bit| arrived[bit / 64] |= 1 << (bit % 64));
            Ack { next: self.next, limit: self.limit, newest: self.newest, channel, arrived }
        })
    }
}
