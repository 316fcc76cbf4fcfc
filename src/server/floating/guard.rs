//! The guard: a small process that has a box's floating addresses for exactly as long as its server may serve.
//!
//! It takes [`Order`]s on its standard input, and ends soon after that does. Once it has given up the addresses it
//! keeps the connections open and silent while the group fails over, until it hears that another host has the
//! addresses, and then resets them. That reaches the clients whom the new primary did not know of.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SendFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::connections::Connections;
use super::holder::Holder;
use super::orders::{Connection, Order, Report, Setup};
use crate::io::{Instant, link, uring::now};

/// The name under which `echo-server` runs as a guard.
pub const NAME: &str = "echo-guard";

/// When to announce and tickle, in milliseconds. Linux answers one tickle in 500 ms, so the first waits for the
/// announcement to take effect.
pub(super) const ROUNDS: [u64; 8] = [5, 50, 200, 550, 1100, 2200, 4400, 8800];
/// After two moves in a row, a client may be on a connection that the primary between them had no time to list. So in
/// these rounds, some clients are tickled at every port that Linux's might use.
const SWEEP_ROUNDS: [usize; 2] = [1, 3];
const SWEEP_PORTS: Range<u16> = 665..1024;
const SWEEP_CLIENTS_MAX: usize = 32;
/// How much longer than two leases a failover is given.
const FAILOVER_MARGIN: Duration = Duration::from_millis(400);
const FIREWALL_INTERVAL: Duration = Duration::from_secs(5);
/// How often a guard whose server has stepped down, or gone, looks whether another has taken the addresses.
const SUCCESSOR_LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// How many orders are taken before the clock is looked at again.
const BURST_MAX: usize = 4096;
const NEVER: Instant = Instant(u64::MAX);

struct Guard {
    holders: Vec<Holder>,
    lease: Duration,
    /// The end of the server's lease.
    until: Instant,
    epoch: u64,
    is_resigned: bool,
    leaving: bool,
    /// The lease runs, so this host has each address that is free.
    is_primary: bool,
    rounds: VecDeque<Instant>,
    tickles: BTreeSet<Connection>,
    must_sweep: bool,
    connections: Connections,
    reset_at: Instant,
    firewall_at: Instant,
    /// What the server was last told. `None` if it awaits an answer.
    reported: Option<Report>,
}

/// `setup` is the process's argument.
pub fn run(setup: &str) -> Result<(), Box<dyn std::error::Error>> {
    // Whoever stops all of a service's processes, or all called echo-server, must not take the guard first.
    rustix::thread::set_name(c"echo-guard")?;
    for signal in [SIGHUP, SIGINT, SIGTERM, libc::SIGPWR] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let setup: Setup = serde_json::from_str(setup)?;
    let holders = setup.addresses.iter().map(|address| address.parse().map(|address| Holder::new(address, &setup)));
    let mut guard = Guard {
        holders: holders.collect::<Result<_, _>>()?,
        lease: setup.lease,
        until: Instant(0),
        epoch: 0,
        is_resigned: false,
        leaving: false,
        is_primary: false,
        rounds: VecDeque::new(),
        tickles: BTreeSet::new(),
        must_sweep: false,
        connections: Connections::default(),
        reset_at: NEVER,
        firewall_at: now() + FIREWALL_INTERVAL,
        reported: Some(Report::default()),
    };
    while guard.take_orders().is_ok() {
        guard.act();
        guard.report();
    }
    guard.finish();
    Ok(())
}

impl Guard {
    /// Waits for an order or for the next thing to do. Fails when the server has gone.
    fn take_orders(&mut self) -> io::Result<()> {
        let due = if self.is_primary { self.until.min(*self.rounds.front().unwrap_or(&NEVER)) } else { self.reset_at };
        let due = self.holders.iter().map(|holder| holder.look_at).fold(due, Instant::min);
        let due = if self.awaits_successor() { due.min(now() + SUCCESSOR_LOOK_INTERVAL) } else { due };
        let wait = Timespec::try_from(due - now()).ok();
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
        match (order, descriptor) {
            (Order::Identity(box_id), _) => self.holders.iter_mut().for_each(|holder| holder.box_id = Some(box_id)),
            (Order::Serve(epoch), _) => {
                // Another member may have been primary in between, and was not heard.
                if epoch > std::mem::replace(&mut self.epoch, epoch) + 1 {
                    self.give_up();
                }
                self.set_resigned(false);
                self.begin_rounds();
            }
            (Order::Resign, _) => self.set_resigned(true),
            (Order::Hold(until), _) => (self.until, self.reported) = (until, None),
            (Order::Tickle(connections), _) => {
                self.tickles.extend(connections);
                self.begin_rounds();
            }
            (Order::Listener, Some(socket)) => {
                self.connections.listen(socket.into(), self.holders.iter().map(Holder::address));
            }
            (Order::Opened(id, connection), Some(socket)) => {
                self.connections.opened(id, connection, socket.into());
                if !self.is_primary {
                    self.reset_later();
                }
            }
            (Order::Listener | Order::Opened(..), None) => {}
            (Order::Closed(id), _) => self.connections.closed(id, self.reset_at != NEVER),
            (Order::Leave, _) => {
                self.leaving = true;
                self.give_up();
            }
        }
    }

    fn set_resigned(&mut self, is_resigned: bool) {
        self.is_resigned = is_resigned;
        self.holders.iter_mut().for_each(|holder| holder.is_resigned = is_resigned);
    }

    fn awaits_successor(&self) -> bool {
        if self.is_primary { self.is_resigned } else { self.reset_at != NEVER }
    }

    /// Until they are reset, the old connections send things again, which disturbs the clients' new ones.
    fn make_way(&mut self) {
        let (awaits_successor, mut have_moved) = (self.awaits_successor(), true);
        for holder in &mut self.holders {
            if awaits_successor {
                holder.hear();
            }
            holder.has_moved &= awaits_successor;
            have_moved &= holder.has_moved;
        }
        if have_moved {
            self.give_up();
            (self.until, self.reset_at) = (Instant(0), now());
        }
    }

    fn act(&mut self) {
        if self.leaving || now() >= self.until {
            self.give_up();
        } else if !self.is_primary {
            self.take();
        }
        self.make_way();
        let mut must_announce = false;
        for holder in &mut self.holders {
            if now() >= holder.look_at {
                holder.look();
            }
            must_announce |= std::mem::take(&mut holder.must_announce) && holder.announce();
        }
        if must_announce {
            self.begin_rounds();
        }
        if self.is_primary && self.rounds.pop_front_if(|due| now() >= *due).is_some() {
            self.announce();
        }
        if now() >= self.reset_at {
            self.connections.adopt_backlog();
            self.reset();
        }
        if now() >= self.firewall_at {
            self.firewall_at = now() + FIREWALL_INTERVAL;
            self.connections.install_firewall();
        }
    }

    /// A client connects again as soon as it is reset, and may answer a reset of an old socket as it does a tickle. So
    /// the addresses are here, and announced, before that.
    fn take(&mut self) {
        self.is_primary = true;
        if self.reset_at != NEVER {
            self.connections.adopt_backlog();
        }
        self.must_sweep = false;
        for holder in &mut self.holders {
            self.must_sweep |= holder.want();
            holder.announce();
        }
        self.tickles.extend(self.connections.open());
        self.reset();
    }

    fn begin_rounds(&mut self) {
        self.rounds = ROUNDS.map(|delay| now() + Duration::from_millis(delay)).into();
    }

    fn announce(&mut self) {
        let is_sweep = self.must_sweep && SWEEP_ROUNDS.contains(&(ROUNDS.len() - self.rounds.len() - 1));
        let unlisted = if is_sweep { self.unlisted() } else { BTreeSet::new() };
        // Those that are open here are spared: a client that has just answered a tickle ignores the next.
        let (open, mut has_all) = (self.connections.open(), true);
        for holder in &mut self.holders {
            if holder.announce() {
                let stranded = self.tickles.union(&unlisted).filter(|connection| !open.contains(connection));
                stranded.for_each(|connection| holder.tickle(*connection));
            } else {
                has_all = false;
            }
        }
        if self.rounds.is_empty() && has_all {
            self.tickles.clear();
        }
    }

    /// The connections that the listed clients could have made since.
    fn unlisted(&self) -> BTreeSet<Connection> {
        let reserved = self.tickles.iter().filter(|connection| SWEEP_PORTS.contains(&connection.peer.port()));
        let clients = BTreeSet::from_iter(reserved.map(|Connection { local, peer }| (*local, peer.ip())));
        let at_every_port =
            |(local, client)| SWEEP_PORTS.map(move |port| Connection { local, peer: SocketAddr::new(client, port) });
        clients.into_iter().take(SWEEP_CLIENTS_MAX).flat_map(at_every_port).collect()
    }

    fn report(&mut self) {
        let mut report = Report::default();
        self.holders.iter().for_each(|holder| holder.report(&mut report));
        if self.reported.as_ref() != Some(&report) {
            let bytes = serde_json::to_vec(&report).expect("plain data");
            // It fails if the server is frozen.
            let sent = rustix::net::send(io::stdin(), &bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
            self.reported = sent.is_ok().then_some(report);
        }
    }

    fn give_up(&mut self) {
        if std::mem::take(&mut self.is_primary) {
            self.holders.iter_mut().for_each(Holder::release);
            self.reset_later();
        }
    }

    fn reset_later(&mut self) {
        self.reset_at = self.reset_at.min(now() + 2 * self.lease + FAILOVER_MARGIN);
    }

    fn reset(&mut self) {
        self.connections.reset();
        self.reset_at = NEVER;
    }

    fn finish(mut self) {
        self.give_up();
        self.connections.stop_listening();
        while self.reset_at != NEVER && now() < self.reset_at && !self.connections.is_empty() {
            if self.holders.iter().any(|holder| link::is_on_this_host(holder.address())) {
                break;
            }
            std::thread::sleep(SUCCESSOR_LOOK_INTERVAL);
            self.make_way();
        }
        self.reset();
    }
}
