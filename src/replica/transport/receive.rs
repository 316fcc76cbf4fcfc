//! The transport's tasks: reading the sockets, checking what arrives, making links, and resending.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use super::parts::Part;
use super::path::{DATAGRAM_FIXED, Path, Probe};
use super::seal::{Header, Hello, Key, Kind, ReplayWindow};
use super::stream::{Ack, Segment};
use super::{Link, Mismatch, Seat, Session, Transport};
use crate::io::Signal;

/// The least time between telling a peer twice that it repeats its counters.
const WARNING_INTERVAL: Duration = Duration::from_millis(10);
const PROBES_UNANSWERED_MAX: usize = 32;
const PARTNERS_MAX: usize = 64;
/// Bytes read from a socket before other tasks get a turn.
const TURN_BYTES: usize = 256 << 10;

/// What comes other than on a channel.
pub enum Heard<'a> {
    /// A link has just been made.
    Link,
    Beacon(Seat, &'a [u8]),
    Charter(SocketAddr, &'a [u8]),
    /// A process that has the key and a peer's name greets from this address, where that peer is not.
    Rival(Seat, SocketAddr),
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
            turn += received.length.max(DATAGRAM_FIXED);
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
        Some((header, header.kind(protocol?)?, protocol?))
    }

    fn blame(&self, from: SocketAddr, mismatch: Mismatch) {
        let links = &mut self.links.borrow_mut().seats;
        let senders = links.iter_mut().flatten().filter(|link| link.peer.known().any(|known| known == from));
        senders.for_each(|link| link.mismatch = Some((mismatch, self.host.now())));
    }

    /// Returns the peer if its link may now have something to send.
    fn accept(&self, from: SocketAddr, datagram: &mut [u8], hear: &mut impl FnMut(Heard)) -> Option<Seat> {
        let Some((header, kind, protocol)) = self.parse(from, datagram) else {
            self.counters.borrow_mut().datagrams_foreign += 1;
            return None;
        };
        if matches!(kind, Kind::Charter | Kind::CharterFront | Kind::CharterBack) {
            self.accept_charter(from, (&header, kind), datagram, hear);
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
        let is_repeating = |seen: [u64; 2]| seen[0] > link.counters[0] || seen[1] > link.counters[1];
        if kind == Kind::Seen
            && header.receiver == link.boot
            && <[u64; 2]>::read_from_bytes(body).is_ok_and(is_repeating)
        {
            tracing::warn!(
                "member {} has had datagrams that this machine has forgotten: it has gone back in time",
                link.peer.name
            );
            drop(links);
            self.start_again(peer);
            return None;
        }
        let fresh = match link.session.as_mut().filter(|_| derived.is_none()) {
            Some(session) if kind == Kind::Hello || header.receiver == link.boot => {
                let window = &mut session.windows[kind.lane()];
                (kind != Kind::Beacon || header.counter > window.highest()) && window.admit(header.counter)
            }
            _ => kind == Kind::Hello,
        };
        if !fresh {
            self.counters.borrow_mut().datagrams_replayed += 1;
            drop(links);
            if derived.is_none() && kind != Kind::Seen {
                self.warn_of_repeat(peer);
            }
            return None;
        }
        if kind.lane() == 1 {
            self.deliver(peer, link.session.as_mut()?, kind, header.counter, body);
            return Some(peer);
        }
        let now = self.host.now();
        let is_taken = |session: &Session| session.source != from && now < session.heard + self.link_hold.get();
        if derived.is_some() && (link.peer.has_left(from) || link.session.as_ref().is_some_and(is_taken)) {
            drop(links);
            hear(Heard::Rival(peer, from));
            return None;
        }
        link.address = link.peer.known().find(|known| *known == from).or(link.address);
        let session = link.session.as_mut().filter(|_| derived.is_none());
        let probes_are_due = session.is_some_and(|session| {
            (session.source, session.heard) = (from, now);
            session.path.is_due(now)
        });
        drop(links);
        if kind == Kind::Beacon {
            hear(Heard::Beacon(peer, body));
        } else if kind == Kind::Hello
            && self.answer_hello((peer, from), &header, protocol, Hello::read_from_bytes(body).ok()?, derived)?
        {
            hear(Heard::Link);
        }
        (probes_are_due && kind == Kind::Beacon).then_some(peer)
    }

    /// A replay, or the network's duplicate, gets the same answer, which then means nothing.
    fn warn_of_repeat(&self, peer: Seat) {
        let (now, mut links) = (self.host.now(), self.links.borrow_mut());
        let session = links.seats[peer].as_mut().and_then(|link| link.session.as_mut());
        let Some(session) = session.filter(|session| session.protocol >= 3 && now >= session.warned + WARNING_INTERVAL)
        else {
            return;
        };
        session.warned = now;
        let seen = session.windows.each_ref().map(ReplayWindow::highest);
        drop(links);
        self.send_control(peer, Kind::Seen, seen.as_bytes());
    }

    /// `keys` are given if the hello is from an unknown boot. Returns whether both ends now have the link.
    fn answer_hello(
        &self,
        (peer, from): (Seat, SocketAddr),
        header: &Header,
        protocol: u8,
        hello: Hello,
        keys: Option<Vec<Key>>,
    ) -> Option<bool> {
        let mut links = self.links.borrow_mut();
        let link = links.seats[peer].as_mut()?;
        let (boot, keys) = (link.boot, keys.filter(|_| hello.echo == link.invitation));
        let linked = keys.is_some();
        // A process that returns after another has had its place would go on with channels that this end has emptied.
        if linked && (link.partners.contains(&header.sender) || link.partners.len() == PARTNERS_MAX) {
            drop(links);
            self.start_again(peer);
            return None;
        }
        if let Some(keys) = keys {
            link.partners.push(header.sender);
            let (mut windows, senders, receivers): ([ReplayWindow; 2], _, _) = Default::default();
            windows[0].admit(header.counter);
            link.session = Some(Session {
                boot: header.sender,
                generation: header.sender.wrapping_add(boot).max(1),
                protocol,
                keys,
                source: from,
                heard: self.host.now(),
                windows,
                warned: Default::default(),
                path: Path::new(from, protocol >= 3),
                probes_unanswered: Vec::new(),
                senders,
                receivers,
            });
            link.invitation = self.host.random().max(1);
            self.progress[peer].iter().for_each(Signal::notify);
        }
        let known = links.session(peer).is_some_and(|session| session.boot == header.sender);
        drop(links);
        // Two members that both lack the link have each seen the other's invitation after one exchange.
        if linked || header.receiver != boot || !known && hello.echo == 0 {
            self.send_hello(peer, hello.invitation);
        }
        Some(known && (linked || hello.echo != 0))
    }

    fn deliver(&self, peer: Seat, session: &mut Session, kind: Kind, counter: u64, body: &[u8]) {
        let mut take = || {
            let channel = match kind {
                Kind::Segment => {
                    let (segment, bytes) = Segment::read_from_prefix(body).ok()?;
                    session.receivers.get_mut(segment.channel as usize)?.receive(counter, &segment, bytes);
                    segment.channel as usize
                }
                Kind::SegmentPart => {
                    let (part, bytes) = Part::read_from_prefix(body).ok()?;
                    session.receivers.get_mut(part.segment.channel as usize)?.receive_part(counter, &part, bytes);
                    part.segment.channel as usize
                }
                Kind::Ack => {
                    let ack = Ack::read_from_bytes(body).ok()?;
                    return session
                        .senders
                        .get_mut(ack.channel as usize)
                        .map(|to| to.acknowledge(self.host.now(), &ack));
                }
                Kind::Probe => {
                    let (probe, _) = Probe::read_from_prefix(body).ok()?;
                    let has_room = session.probes_unanswered.len() < PROBES_UNANSWERED_MAX;
                    return has_room.then(|| session.probes_unanswered.push(probe));
                }
                _ => {
                    return Probe::read_from_bytes(body)
                        .ok()
                        .map(|probe| session.path.answered(self.host.now(), probe));
                }
            };
            if session.receivers[channel].has_message() {
                self.progress[peer][channel].notify();
            }
            Some(())
        };
        if take().is_none() {
            self.counters.borrow_mut().datagrams_foreign += 1;
        }
    }
}
