//! A simulated datagram network that loses, duplicates, delays, reorders and partitions.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::Fate;
use crate::io::{Datagrams, Received};

const MTU_USUAL: usize = 1500;
/// The headers of IPv4 and UDP.
const OVERHEAD: usize = 28;
const LATENCY: Duration = Duration::from_micros(60);
const QUEUE_MAX: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct Weather {
    pub loss: f64,
    pub duplication: f64,
    /// The chance that a datagram is held up, for at most `straggle`.
    pub reordering: f64,
    pub straggle: Duration,
    /// Links that carry nothing, as (from, to).
    pub cut: BTreeSet<(SocketAddr, SocketAddr)>,
    /// Of the links that do not have the usual one. A packet that is too large is dropped in silence.
    pub mtu: BTreeMap<(SocketAddr, SocketAddr), usize>,
}

#[derive(Default)]
struct Inbox {
    queue: VecDeque<(SocketAddr, Vec<u8>)>,
    waker: Option<Waker>,
}

/// The sockets on one address, each with the tag that steers datagrams to it.
type Port = Vec<(u32, Weak<RefCell<Inbox>>)>;
type Tap = Box<dyn FnMut(SocketAddr, SocketAddr, &[u8])>;

#[derive(Default)]
struct State {
    weather: Weather,
    ports: BTreeMap<SocketAddr, Port>,
    tap: Option<Tap>,
}

#[derive(Clone)]
pub struct Network {
    fate: Fate,
    state: Rc<RefCell<State>>,
}

impl Network {
    pub fn new(fate: &Fate) -> Network {
        Network { fate: fate.clone(), state: Rc::default() }
    }

    pub fn weather<T>(&self, change: impl FnOnce(&mut Weather) -> T) -> T {
        change(&mut self.state.borrow_mut().weather)
    }

    /// Shows `tap` the source, destination and bytes of every datagram sent from now on.
    pub fn tap(&self, tap: impl FnMut(SocketAddr, SocketAddr, &[u8]) + 'static) {
        self.state.borrow_mut().tap = Some(Box::new(tap));
    }

    /// One socket for each tag. A datagram goes to the socket whose tag it starts with, or else to the first.
    pub fn bind<const N: usize>(&self, address: SocketAddr, tags: [u32; N]) -> [Rc<dyn Datagrams>; N] {
        let mut port = Port::new();
        let sockets = tags.map(|tag| {
            let inbox = Rc::default();
            port.push((tag, Rc::downgrade(&inbox)));
            Rc::new(Socket { network: self.clone(), address, inbox }) as Rc<dyn Datagrams>
        });
        self.state.borrow_mut().ports.insert(address, port);
        sockets
    }

    /// Takes the sockets off an address, and gives the means to put them back.
    pub fn unplug(&self, address: SocketAddr) -> impl FnOnce() + use<> {
        let (state, port) = (self.state.clone(), self.state.borrow_mut().ports.remove(&address));
        move || state.borrow_mut().ports.extend(port.map(|port| (address, port)))
    }

    /// Hands over a datagram at once, whatever the weather.
    pub fn deliver(&self, from: SocketAddr, to: SocketAddr, bytes: Vec<u8>) {
        let state = self.state.borrow();
        let Some(port) = state.ports.get(&to) else { return };
        let socket = port.iter().find(|(tag, _)| bytes.starts_with(&tag.to_be_bytes())).unwrap_or(&port[0]);
        let Some(inbox) = socket.1.upgrade() else { return };
        let mut inbox = inbox.borrow_mut();
        if inbox.queue.len() < QUEUE_MAX {
            inbox.queue.push_back((from, bytes));
            inbox.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    fn deliver_after(&self, delay: Duration, from: SocketAddr, to: SocketAddr, datagrams: Vec<Vec<u8>>) {
        let network = self.clone();
        self.fate.after(delay, move || datagrams.into_iter().for_each(|bytes| network.deliver(from, to, bytes)));
    }
}

struct Socket {
    network: Network,
    address: SocketAddr,
    inbox: Rc<RefCell<Inbox>>,
}

impl Datagrams for Socket {
    fn send(&self, to: SocketAddr, bytes: &[u8], stride: usize) {
        assert!(bytes.len() <= 64_000 && bytes.len().div_ceil(stride) <= 64, "datagram too large");
        let Network { fate, state } = &self.network;
        let State { weather, tap, .. } = &mut *state.borrow_mut();
        if weather.cut.contains(&(self.address, to)) {
            return;
        }
        let (mut punctual, mtu) = (Vec::new(), weather.mtu.get(&(self.address, to)).copied().unwrap_or(MTU_USUAL));
        for datagram in bytes.chunks(stride).filter(|datagram| datagram.len() + OVERHEAD <= mtu) {
            tap.iter_mut().for_each(|tap| tap(self.address, to, datagram));
            let copies = 1 + usize::from(fate.chance(weather.duplication));
            for _ in (0..copies).filter(|_| !fate.chance(weather.loss)) {
                if fate.chance(weather.reordering) {
                    let delay = LATENCY + fate.between(Duration::ZERO, weather.straggle);
                    self.network.deliver_after(delay, self.address, to, vec![datagram.to_vec()]);
                } else {
                    punctual.push(datagram.to_vec());
                }
            }
        }
        self.network.deliver_after(LATENCY, self.address, to, punctual);
    }

    fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Received> {
        let mut inbox = self.inbox.borrow_mut();
        let Some((from, bytes)) = inbox.queue.pop_front() else {
            inbox.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Poll::Ready(Received { from, length: bytes.len(), stride: bytes.len().max(1) })
    }
}
