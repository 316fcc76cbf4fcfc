//! The transport's tasks: reading the sockets, checking what arrives, making links, and resending.

use std::future::poll_fn;
use std::net::SocketAddr;

use zerocopy::FromBytes;

use super::seal::{DATAGRAM_SIZE, Header, Hello, Key, Kind, PROTOCOL_VERSION, ReplayWindow};
use super::stream::{Ack, Segment};
use super::{Mismatch, Seat, Session, Transport};
use crate::io::Signal;

/// Bytes read from a socket before other tasks get a turn.
const TURN_BYTES: usize = 256 << 10;

impl Transport {
    /// Runs for ever, showing `on_beacon` each beacon. An empty one means that a link has just been made.
    pub async fn run_control(&self, mut on_beacon: impl FnMut(Seat, &[u8])) {
        self.read_socket(0, &mut on_beacon).await;
    }

    /// Runs for ever. A beacon can come this way too, if the kernel merged it with data.
    pub async fn run_data(&self, mut on_beacon: impl FnMut(Seat, &[u8])) {
        futures_lite::future::or(self.read_socket(1, &mut on_beacon), self.resend()).await;
    }

    async fn resend(&self) {
        loop {
            let alarm = self.alarm_changed.wait_for(|| self.alarm.get()).await;
            let moved = self.alarm_changed.wait_until(|| self.alarm.get() != Some(alarm));
            futures_lite::future::or(moved, self.host.sleep_until(alarm)).await;
            if self.host.now() >= self.alarm.get().unwrap_or(alarm) {
                self.alarm.set(None);
                (0..self.progress.len()).for_each(|peer| self.transmit(peer));
            }
        }
    }

    async fn read_socket(&self, lane: usize, on_beacon: &mut impl FnMut(Seat, &[u8])) {
        let (socket, mut buffer) = (&self.sockets[lane], vec![0; 1 << 16]);
        let (mut turn, mut unanswered) = (0, Vec::new());
        loop {
            let poll = |context: &mut std::task::Context<'_>| {
                let received = socket.poll_receive(context, &mut buffer);
                // One acknowledgement covers all that was waiting in the socket.
                if received.is_pending() {
                    turn = 0;
                    unanswered.drain(..).for_each(|peer| self.transmit(peer));
                }
                received
            };
            let received = poll_fn(poll).await;
            self.counters.borrow_mut().bytes_received += received.length as u64;
            for datagram in buffer[..received.length].chunks_mut(received.stride.max(1)) {
                if let Some(peer) =
                    self.accept(received.from, datagram, on_beacon).filter(|peer| !unanswered.contains(peer))
                {
                    unanswered.push(peer);
                }
            }
            turn += received.length.max(DATAGRAM_SIZE);
            if turn >= TURN_BYTES {
                turn = 0;
                unanswered.drain(..).for_each(|peer| self.transmit(peer));
                self.host.yield_now().await;
            }
        }
    }

    /// Which peer a datagram claims to be from, if it is for this box and this version of the protocol.
    fn identify(&self, from: SocketAddr, datagram: &[u8]) -> Option<(Seat, Header, Kind)> {
        let (header, _) = Header::read_from_prefix(datagram).ok()?;
        if !self.tags.contains(&u32::from_be_bytes(header.tag)) {
            return None;
        }
        let links = &mut *self.links.borrow_mut();
        let named = links.iter().position(|link| link.name_digest == header.from).filter(|peer| *peer != self.me);
        if let (Some(peer), PROTOCOL_VERSION) = (named, header.version) {
            return Some((peer, header, header.kind()?));
        }
        let mismatch =
            if header.version == PROTOCOL_VERSION { Mismatch::Name } else { Mismatch::Version(header.version) };
        links.iter_mut().find(|link| link.member.address == from)?.mismatch = Some((mismatch, self.host.now()));
        None
    }

    /// Returns the peer if its link may now have something to send.
    fn accept(&self, from: SocketAddr, datagram: &mut [u8], on_beacon: &mut impl FnMut(Seat, &[u8])) -> Option<Seat> {
        let Some((peer, header, kind)) = self.identify(from, datagram) else {
            self.counters.borrow_mut().datagrams_foreign += 1;
            return None;
        };
        let mut links = self.links.borrow_mut();
        let known = links[peer].session.as_ref().filter(|session| session.boot == header.sender);
        let names = [&self.box_name, &links[peer].member.name, &links[self.me].member.name].map(String::as_str);
        let derived = known.is_none().then(|| Key::derive(&self.group_key, names, header.sender));
        let key = derived.as_ref().or(known.map(|session| &session.key)).expect("one or the other");
        let (body, link) = (key.open(&header, datagram), &mut links[peer]);
        let Some(body) = body else {
            self.counters.borrow_mut().datagrams_forged += 1;
            link.mismatch = Some((Mismatch::Key, self.host.now()));
            return None;
        };
        let fresh = match link.session.as_mut().filter(|_| derived.is_none()) {
            Some(session) if kind == Kind::Hello || header.receiver == self.boot => {
                let window = &mut session.windows[kind.lane()];
                (kind != Kind::Beacon || header.counter > window.highest()) && window.admit(header.counter)
            }
            _ => kind == Kind::Hello,
        };
        if !fresh {
            self.counters.borrow_mut().datagrams_replayed += 1;
            return None;
        }
        if kind.lane() == 1 {
            self.deliver(peer, link.session.as_mut()?, kind, header.counter, body);
            return Some(peer);
        }
        drop(links);
        match kind {
            Kind::Beacon => on_beacon(peer, body),
            _ if self.answer_hello(peer, &header, Hello::read_from_bytes(body).ok()?, derived) => on_beacon(peer, &[]),
            _ => {}
        }
        None
    }

    /// `key` is given if the hello is from an unknown boot. Returns whether both ends now have the link.
    fn answer_hello(&self, peer: Seat, header: &Header, hello: Hello, key: Option<Key>) -> bool {
        let mut linked = false;
        if let Some(key) = key {
            let link = &mut self.links.borrow_mut()[peer];
            linked = hello.echo == link.invitation;
            if linked {
                let (mut windows, senders, receivers): ([ReplayWindow; 2], _, _) = Default::default();
                windows[0].admit(header.counter);
                link.session = Some(Session { boot: header.sender, key, windows, senders, receivers });
                link.invitation = self.host.random().max(1);
                self.progress[peer].iter().for_each(Signal::notify);
            }
        }
        let known = self.generation(peer) == header.sender;
        // Two members that both lack the link have each seen the other's invitation after one exchange.
        if linked || header.receiver != self.boot || !known && hello.echo == 0 {
            self.send_hello(peer, hello.invitation);
        }
        known && (linked || hello.echo != 0)
    }

    fn deliver(&self, peer: Seat, session: &mut Session, kind: Kind, counter: u64, body: &[u8]) {
        if kind == Kind::Segment
            && let Ok((segment, bytes)) = Segment::read_from_prefix(body)
            && let Some(receiver) = session.receivers.get_mut(segment.channel as usize)
        {
            receiver.receive(counter, &segment, bytes);
            if receiver.has_message() {
                self.progress[peer][segment.channel as usize].notify();
            }
        } else if kind == Kind::Ack
            && let Ok(ack) = Ack::read_from_bytes(body)
            && let Some(sender) = session.senders.get_mut(ack.channel as usize)
        {
            sender.acknowledge(self.host.now(), &ack);
        } else {
            self.counters.borrow_mut().datagrams_foreign += 1;
        }
    }
}
