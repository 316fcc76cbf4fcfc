//! The guard: a small process that has a box's floating addresses for exactly as long as its server may serve.
//!
//! It takes [`Order`]s on its standard input, and ends soon after that does. Once it has given up the addresses it
//! keeps the connections open and silent while the group fails over, and then resets them. That reaches the clients
//! whom the new primary did not know of.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SendFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use socket2::Socket;

use super::orders::{Connection, Order, Setup};
use crate::io::link::{self, Link};
use crate::io::{Instant, uring::now};

/// The name under which `echo-server` runs as a guard.
pub const NAME: &str = "echo-guard";

/// In case the guard is killed or frozen along with its server.
const LIFETIME: Duration = Duration::from_secs(2);
const RENEWAL: Duration = Duration::from_millis(500);
/// When to announce and tickle, in milliseconds. Linux answers one tickle in 500 ms, so the first waits for the
/// announcement to take effect.
pub(super) const ROUNDS: [u64; 6] = [5, 50, 200, 550, 1100, 2200];
/// How much longer than two leases a failover is given.
const FAILOVER_MARGIN: Duration = Duration::from_millis(400);
/// How many orders are taken, or waiting connections accepted, before the clock is looked at again.
const BURST_MAX: usize = 4096;
const NEVER: Instant = Instant(u64::MAX);

struct Guard {
    links: Vec<(IpNet, Link)>,
    lease: Duration,
    /// The end of the server's lease.
    until: Instant,
    leaving: bool,
    /// `None` unless this host has the addresses.
    renew_at: Option<Instant>,
    failing: bool,
    rounds: VecDeque<Instant>,
    tickles: BTreeSet<Connection>,
    listeners: Vec<Socket>,
    connections: BTreeMap<u64, Socket>,
    /// Closed by the server, or never accepted, while this host did not have the addresses.
    abandoned: Vec<Socket>,
    reset_at: Instant,
}

/// `setup` is the process's argument.
pub fn run(setup: &str) -> Result<(), Box<dyn std::error::Error>> {
    // Whoever stops all of a service's processes, or all called echo-server, must not take the guard first.
    rustix::thread::set_name(c"echo-guard")?;
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let Setup { addresses, lease } = serde_json::from_str(setup)?;
    let mut links = Vec::new();
    for address in addresses {
        let address = address.parse()?;
        links.push((address, Link::open(address)?));
    }
    let (rounds, tickles, listeners, connections, abandoned) = Default::default();
    let mut guard = Guard {
        links,
        lease,
        until: Instant(0),
        leaving: false,
        renew_at: None,
        failing: false,
        rounds,
        tickles,
        listeners,
        connections,
        abandoned,
        reset_at: NEVER,
    };
    while guard.take_orders().is_ok() {
        guard.act();
    }
    guard.finish();
    Ok(())
}

impl Guard {
    /// Waits for an order or for the next thing to do. Fails when the server has gone.
    fn take_orders(&mut self) -> io::Result<()> {
        let held = self.renew_at.map(|renew_at| renew_at.min(self.until).min(*self.rounds.front().unwrap_or(&NEVER)));
        let wait = Timespec::try_from(held.unwrap_or(self.reset_at) - now()).ok();
        let _interrupted = poll(&mut [PollFd::new(&io::stdin(), PollFlags::IN)], wait.as_ref());
        for _ in 0..BURST_MAX {
            match Order::receive(io::stdin()) {
                Ok((order, descriptor)) => self.obey(order, descriptor),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn obey(&mut self, order: Order, descriptor: Option<OwnedFd>) {
        match order {
            Order::Hold(until) => {
                self.until = until;
                let _server_is_frozen = rustix::net::send(io::stdin(), &[1], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
            }
            Order::Tickle(connections) => {
                self.tickles.extend(connections);
                self.begin_rounds();
            }
            Order::Listener => self.listeners.extend(descriptor.map(Socket::from)),
            Order::Opened(id) => {
                self.connections.extend(descriptor.map(|descriptor| (id, descriptor.into())));
                if self.renew_at.is_none() {
                    self.reset_later();
                }
            }
            Order::Closed(id) => {
                let connection = self.connections.remove(&id);
                self.abandoned.extend(connection.filter(|_| self.renew_at.is_none() && self.reset_at != NEVER));
            }
            Order::Leave => {
                self.leaving = true;
                self.give_up();
            }
        }
    }

    fn act(&mut self) {
        let now = now();
        if self.leaving || now >= self.until {
            self.give_up();
        } else if self.renew_at.is_none_or(|renew_at| now >= renew_at) {
            self.take();
        }
        if self.renew_at.is_some() && self.rounds.pop_front_if(|due| now >= *due).is_some() {
            self.announce();
        }
        if now >= self.reset_at {
            self.reset();
        }
    }

    fn take(&mut self) {
        let was_failing = std::mem::take(&mut self.failing);
        for (address, link) in &mut self.links {
            // The interface may have been made anew.
            let reopen = |link: &mut Link| Link::open(*address).map(|new| *link = new);
            if let Err(error) = link.take(LIFETIME).or_else(|_| reopen(link).and_then(|()| Ok(link.take(LIFETIME)?))) {
                self.failing = true;
                if !was_failing {
                    tracing::error!("cannot take the floating address {address}, and will keep trying: {error}");
                }
            } else if self.renew_at.is_none() {
                tracing::info!("took the floating address {address}");
            }
        }
        if self.renew_at.replace(now() + RENEWAL).is_none() || was_failing && !self.failing {
            self.reset_at = NEVER;
            self.abandoned.clear();
            for (_, link) in &self.links {
                let _repeated_below = link.announce();
            }
            self.begin_rounds();
        }
    }

    fn begin_rounds(&mut self) {
        self.rounds = ROUNDS.map(|delay| now() + Duration::from_millis(delay)).into();
    }

    fn announce(&mut self) {
        for (address, link) in &self.links {
            let mut outcome = link.announce();
            for &Connection { local, peer } in &self.tickles {
                outcome = outcome.and(link.tickle(local, peer));
            }
            if let Err(error) = outcome {
                tracing::debug!("not every client of {address} was told that it has moved: {error}");
            }
        }
        if self.rounds.is_empty() {
            self.tickles.clear();
        }
    }

    fn give_up(&mut self) {
        if self.renew_at.take().is_none() {
            return;
        }
        let outcomes: Vec<_> = self.links.iter().map(|(address, link)| (*address, link.give_up())).collect();
        for (address, outcome) in outcomes {
            match outcome {
                Ok(()) => tracing::info!("gave up the floating address {address}"),
                Err(error) => tracing::error!("cannot give up {address}, which goes within {LIFETIME:?}: {error}"),
            }
        }
        self.tickles.clear();
        self.reset_later();
    }

    fn reset_later(&mut self) {
        self.reset_at = self.reset_at.min(now() + 2 * self.lease + FAILOVER_MARGIN);
    }

    /// The kernel goes on making connections for a server that is frozen.
    fn adopt_backlog(&mut self) {
        for listener in &self.listeners {
            self.abandoned.extend(std::iter::from_fn(|| Some(listener.accept().ok()?.0)).take(BURST_MAX));
        }
    }

    fn reset(&mut self) {
        self.adopt_backlog();
        self.abandoned.iter().chain(self.connections.values()).for_each(link::reset);
        self.abandoned.clear();
        self.connections.clear();
        self.reset_at = NEVER;
    }

    /// The ports are freed at once, for a server that is started again.
    fn finish(mut self) {
        self.give_up();
        self.adopt_backlog();
        self.listeners.clear();
        if self.reset_at != NEVER && !(self.abandoned.is_empty() && self.connections.is_empty()) {
            std::thread::sleep(self.reset_at - now());
        }
        self.reset();
    }
}
