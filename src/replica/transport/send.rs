//! Sending what is due on a link, in datagrams that fit its path.

use std::cell::RefMut;

use zerocopy::IntoBytes;

use super::parts::Part;
use super::path::DATAGRAM_MIN;
use super::seal::{ENVELOPE_SIZE, Header, Kind};
use super::stream::{Outgoing, Segment};
use super::{CHANNELS, Link, Seat, Transport};
use crate::io::Instant;

/// What the kernel takes in one call.
const BURST_BYTES_MAX: usize = 64_000;
/// What a segment's datagram has beside its bytes.
const SEGMENT_OVERHEAD: usize = ENVELOPE_SIZE + size_of::<Segment>();

impl Transport {
    pub(super) fn send_control(&self, peer: Seat, kind: Kind, body: &[u8]) {
        if let Some(mut burst) = self.burst(peer, kind.lane()) {
            burst.add(kind, |output| output.extend_from_slice(body));
        }
    }

    fn burst(&self, peer: Seat, lane: usize) -> Option<Burst<'_>> {
        let from = self.links.borrow().name_digest;
        let link = RefMut::filter_map(self.links.borrow_mut(), |links| links.seats[peer].as_mut()).ok()?;
        let stride = link.session.as_ref().map_or(DATAGRAM_MIN, |session| session.path.size());
        Some(Burst { transport: self, link, from, lane, stride, output: self.output.borrow_mut() })
    }

    fn wake_by(&self, deadline: Option<Instant>) {
        if deadline.is_some_and(|deadline| self.alarm.get().is_none_or(|alarm| deadline < alarm)) {
            self.alarm.set(deadline);
            self.alarm_changed.notify();
        }
    }

    /// Sends the acknowledgements, segments and probes that are due on a link.
    pub(super) fn transmit(&self, peer: Seat) {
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
                let (counter, room) = (burst.link.counters[1] + 1, burst.stride - SEGMENT_OVERHEAD);
                let sender = &mut burst.link.session.as_mut().expect("checked above").senders[channel];
                if let Some(segment) = sender.poll(now, counter, channel as u32, room) {
                    burst.add_segment(segment);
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
        burst.add_probes(now);
    }
}

/// Datagrams for one peer, gathered so that the kernel can take many at once. All but the last are of full size.
struct Burst<'a> {
    transport: &'a Transport,
    link: RefMut<'a, Link>,
    from: u64,
    lane: usize,
    /// The full size.
    stride: usize,
    output: RefMut<'a, Vec<u8>>,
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
        if !self.output.len().is_multiple_of(self.stride) || self.output.len() + self.stride > BURST_BYTES_MAX {
            self.send();
        }
    }

    fn add_segment(&mut self, mut segment: Outgoing) {
        let (header, length) = (segment.header, segment.length);
        if segment.casts_doubt && (DATAGRAM_MIN + 1..=self.stride).contains(&(length + SEGMENT_OVERHEAD)) {
            let path = &mut self.link.session.as_mut().expect("a segment has a session").path;
            path.doubt();
            let size = path.size();
            self.set_stride(size);
        }
        if length + SEGMENT_OVERHEAD <= self.stride {
            return self.add(Kind::Segment, |output| {
                output.extend_from_slice(header.as_bytes());
                segment.append_to(output, length);
            });
        }
        for (part, count) in Part::all(header, length) {
            self.add(Kind::SegmentPart, |output| {
                output.extend_from_slice(part.as_bytes());
                segment.append_to(output, count);
            });
        }
    }

    fn add_probes(&mut self, now: Instant) {
        let Some(session) = &mut self.link.session else { return };
        let (answers, probes) = (std::mem::take(&mut session.probes_unanswered), session.path.poll(now));
        for answer in answers {
            self.add(Kind::ProbeAnswer, |output| output.extend_from_slice(answer.as_bytes()));
        }
        for probe in probes {
            // Each goes by itself, since segmentation offload can take a train past a link that is too narrow for it.
            self.set_stride(probe.size as usize);
            self.add(Kind::Probe, |output| {
                let end = output.len() + probe.size as usize - ENVELOPE_SIZE;
                output.extend_from_slice(probe.as_bytes());
                output.resize(end, 0);
            });
        }
    }

    fn set_stride(&mut self, stride: usize) {
        self.send();
        self.stride = stride;
    }

    fn send(&mut self) {
        if let Some(address) = self.link.address.filter(|_| !self.output.is_empty()) {
            self.transport.counters.borrow_mut().bytes_sent += self.output.len() as u64;
            self.transport.sockets[self.lane].send(address, &self.output, self.stride);
        }
        self.output.clear();
    }
}

impl Drop for Burst<'_> {
    fn drop(&mut self) {
        self.send();
    }
}
