//! The transport's tasks: reading the sockets, checking what arrives, making links, and resending.

use std::future::poll_fn;
use std::net::SocketAddr;

use zerocopy::FromBytes;

use super::links::NOBODY;
use super::seal::{DATAGRAM_SIZE, Header, Hello, Key, Kind, ReplayWindow};
use super::stream::{Ack, Segment};
use super::{Link, Mismatch, Seat, Session, Transport};
use crate::io::Signal;

/// Bytes read from a socket before other tasks get a turn.
const TURN_BYTES: usize = 256 << 10;

/// What comes other than on a channel.
pub enum Heard<'a> {
    /// A link has just been made.
    Link,
    Beacon(Seat, &'a [u8]),
    Charter(&'a [u8]),
    /// A datagram that claims, with no proof, to be from somebody who is no peer. This is the checksum of that name.
    Stranger(u64),
}

impl Transport {
    /// Runs for ever.
    pub async fn run_control(&self, mut hear: impl FnMut(Heard)) {
        self.read_socket(0, &mut hear).await;
    }

    /// Runs for ever. A beacon can come this way too, if the kernel merged it with data.
    pub async fn run_data(&self, mut hear: impl FnMut(Heard)) {
        futures_lite::future::or(self.read_socket(1, &mut hear), self.resend()).await;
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

    async fn read_socket(&self, lane: usize, hear: &mut impl FnMut(Heard)) {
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
                if let Some(peer) = self.accept(received.from, datagram, hear).filter(|peer| !unanswered.contains(peer))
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

    /// The header and the version to use, if the datagram is for this box and its sender can be understood.
    fn parse(&self, from: SocketAddr, datagram: &[u8]) -> Option<(Header, Kind, u8)> {
        let (header, _) = Header::read_from_prefix(datagram).ok()?;
        if !self.tags.contains(&u32::from_be_bytes(header.tag)) {
            return None;
        }
        let protocol = header.agree(&self.protocols);
        if protocol.is_none() {
            self.blame(from, Mismatch::Version(header.oldest, header.newest.max(header.oldest)));
        }
        Some((header, header.kind()?, protocol?))
    }

    fn blame(&self, from: SocketAddr, mismatch: Mismatch) {
        let links = &mut self.links.borrow_mut().seats;
        let senders = links.iter_mut().flatten().filter(|link| link.peer.addresses.contains(&from));
        senders.for_each(|link| link.mismatch = Some((mismatch, self.host.now())));
    }

    /// Returns the peer if its link may now have something to send.
    fn accept(&self, from: SocketAddr, datagram: &mut [u8], hear: &mut impl FnMut(Heard)) -> Option<Seat> {
        let Some((header, kind, protocol)) = self.parse(from, datagram) else {
            self.counters.borrow_mut().datagrams_foreign += 1;
            return None;
        };
        if kind == Kind::Charter {
            let keys = self.links.borrow().derive([&self.box_name, NOBODY, NOBODY], header.sender);
            match Key::open(&keys, &header, datagram) {
                Some(charter) => hear(Heard::Charter(charter)),
                None => {
                    self.counters.borrow_mut().datagrams_forged += 1;
                    self.forged_charter.set(Some(self.host.now()));
                }
            }
            return None;
        }
        let mut links = self.links.borrow_mut();
        let named = |link: &Option<Link>| link.as_ref().is_some_and(|link| link.name_digest == header.from);
        let Some(peer) = links.seats.iter().position(named) else {
            drop(links);
            self.counters.borrow_mut().datagrams_foreign += 1;
            self.blame(from, Mismatch::Name);
            hear(Heard::Stranger(header.from));
            return None;
        };
        let known = links.session(peer).filter(|session| session.boot == header.sender);
        let names = [&self.box_name, &links.seats[peer].as_ref()?.peer.name, &links.name].map(String::as_str);
        let derived = known.is_none().then(|| links.derive(names, header.sender));
        let keys = derived.as_ref().or(known.map(|session| &session.keys)).expect("one or the other");
        let (body, link) = (Key::open(keys, &header, datagram), links.seats[peer].as_mut()?);
        let Some(body) = body else {
            self.counters.borrow_mut().datagrams_forged += 1;
            link.mismatch = Some((Mismatch::Key, self.host.now()));
            return None;
        };
        let fresh = match link.session.as_mut().filter(|_| derived.is_none()) {
            Some(session) if kind == Kind::Hello || header.receiver == link.boot => {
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
        link.address = link.peer.addresses[usize::from(from == link.peer.addresses[1])];
        drop(links);
        if kind == Kind::Beacon {
            hear(Heard::Beacon(peer, body));
        } else if self.answer_hello(peer, &header, protocol, Hello::read_from_bytes(body).ok()?, derived)? {
            hear(Heard::Link);
        }
        None
    }

    /// `keys` are given if the hello is from an unknown boot. Returns whether both ends now have the link.
    fn answer_hello(
        &self,
        peer: Seat,
        header: &Header,
        protocol: u8,
        hello: Hello,
        keys: Option<Vec<Key>>,
    ) -> Option<bool> {
        let mut links = self.links.borrow_mut();
        let link = links.seats[peer].as_mut()?;
        let (boot, keys) = (link.boot, keys.filter(|_| hello.echo == link.invitation));
        let linked = keys.is_some();
        if let Some(keys) = keys {
            let (mut windows, senders, receivers): ([ReplayWindow; 2], _, _) = Default::default();
            windows[0].admit(header.counter);
            link.session = Some(Session { boot: header.sender, protocol, keys, windows, senders, receivers });
            link.invitation = self.host.random().max(1);
            self.progress[peer].iter().for_each(Signal::notify);
        }
        drop(links);
        let known = self.generation(peer) == header.sender;
        // Two members that both lack the link have each seen the other's invitation after one exchange.
        if linked || header.receiver != boot || !known && hello.echo == 0 {
            self.send_hello(peer, hello.invitation);
        }
        Some(known && (linked || hello.echo != 0))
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
